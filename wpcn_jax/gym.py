"""The learning environment for Gymnasium, as `WPCN-v0`. It needs the `gym` extra.

Importing this module registers it: `gymnasium.make("wpcn_jax.gym:WPCN-v0", ...)` and
`gymnasium.make_vec` do both at once.
"""

import os
import re
from typing import Any

import numpy as np

try:
    import gymnasium
except ImportError:
    _REMEDY = "In a checkout of wpcn-jax, run: pip install '.[gym]'"
    raise ImportError(f"wpcn_jax.gym needs Gymnasium. {_REMEDY}") from None
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from wpcn_jax import env
from wpcn_jax.core.fields import check_count
from wpcn_jax.core.problem import Problem
from wpcn_jax.env.dynamics import MOST_OBSERVED
from wpcn_jax.env.episodes import Episodes, Played, Seeds, seeds_from
from wpcn_jax.env.from_keys import environment
from wpcn_jax.env.scoring import as_function, contents_of
from wpcn_jax.schemes import Scheme

__all__ = ["WPCNEnv", "WPCNVectorEnv", "score"]

_EXAMPLE = {"epochs": 200, "nodes": 5, "path_loss_db": 60, "p_avg": 1, "noise": 1e-12}
_EXAMPLE |= {"circuit_power": 1e-6, "capacity": 10e-6}

_MOST_DECISIONS = 2 * 10**8
"""Each takes up to 32 bytes. A step's own buffers are like those of 16 more epochs."""
_TRANSPARENT_WRAPPERS = {"Autoreset", "Monitor", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit"}
_TRANSPARENT_WRAPPERS |= {"ClipAction", "NormalizeReward", "ClipReward", "TransformReward"}
_TRANSPARENT_WRAPPERS |= {"RecordEpisodeStatistics", "VecMonitor", "VecCheckNan", "DictInfoToList"}
"""They change nothing that a policy sees or does. By name, since some are Stable-Baselines3's."""
_USERS_OF_JAX: set[int] = set()
"""The processes that have made an environment. Another than this one has forked it."""
_AFTER_FORK = "This process was forked from one that runs JAX, so it would hang. Start it by spawn:"
_AFTER_FORK += ' vector_kwargs={"context": "spawn"} in Gymnasium, or start_method="spawn" in'
_AFTER_FORK += " Stable-Baselines3. make_vec with no vectorization_mode is quicker, in one process."

Info = dict[str, Any]

Start = tuple[np.ndarray, Info]


class WPCNEnv(gymnasium.Env):
    """One network with batteries. Observations, actions and rewards are those of `wpcn.env`.

    Args:
        problem: A problem whose gains every episode replays, or `wpcn.env.Params`.
        **keys: Otherwise, those of `wpcn.environment`. With none, or `epochs` alone, it is the
            manual's example: 5 nodes at 60 dB with batteries of 10 uJ, for 200 epochs.

    Attributes:
        params: The same environment for `wpcn.env`.
    """

    _episodes: Episodes | None = None

    def __init__(self, problem: Problem | env.Params | None = None, **keys: Any) -> None:
        if _USERS_OF_JAX - {os.getpid()}:
            self.observation_space = self.action_space = _SpaceAfterFork(0, 1)
            return
        self.params: env.Params = _params(problem, keys)
        self.observation_space, self.action_space = _spaces(self.params)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> Start:
        """Start an episode.

        Args:
            seed: It repeats this episode and the following ones. None continues the sequence.
            options: Gymnasium's argument. This environment takes none.

        Returns:
            The float32 observation, `(3 nodes + 2,)`, and an empty dictionary.
        """
        _check_start(options or {})
        super().reset(seed=seed)
        return _restarted(self, seeds_from(self.np_random), np.array(True)), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, Info]:
        """Run one epoch.

        Args:
            action: `(2 nodes + 1,)`, each from -1 to 1, as for `wpcn.env.step`.

        Returns:
            The observation, the reward in bit/symbol, whether the episode has ended, False since
            none is truncated, and an empty dictionary.
        """
        episodes, epochs = _running(self._episodes), self.params.epochs
        if episodes.times == epochs:
            raise gymnasium.error.ResetNeeded("The episode has ended. Call reset() first.")
        reward, observation = episodes.step(action), episodes.observations.astype(np.float32)
        return observation, float(reward), bool(episodes.times == epochs), False, {}

    def episode(self, *, finished: bool = False) -> Played:
        """The problem and the allocation of the epochs so far, for `wpcn.certify`.

        Between a reset and the next step, they are those of the episode before. Until an episode
        ends, an agent may be ahead of its budget. `p_avg` is then the mean power that it has used.

        Args:
            finished: Whether to give the last episode that ended, or that a reset cut short.

        Returns:
            The problem and the allocation, each with a row for every step that was taken.
        """
        return _episode(_running(self._episodes), finished, self.params.epochs)


class WPCNVectorEnv(VectorEnv):
    """Many networks that step in one compiled call, as a Gymnasium vector environment.

    `reset` and `step` are those of `WPCNEnv`, with the networks on a first axis. `reset` also takes
    the option `reset_mask`, and a list of seeds, which gives each network the episodes of a
    `WPCNEnv` with its seed. One number seeds a single generator for them all.

    Args:
        num_envs: The number of networks. Times (epochs + 16) x (nodes + 1), it may be 2e8.
        problem: As for `WPCNEnv`.
        autoreset_mode: When a network that has ended is reset: Gymnasium's `AutoresetMode`.
        max_episode_steps: After how many steps an episode is truncated. None is never.
        **keys: As for `WPCNEnv`.
    """

    _episodes: Episodes | None = None

    def __init__(
        self,
        num_envs: int = 1,
        problem: Problem | env.Params | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **keys: Any,
    ) -> None:
        check_count("num_envs", num_envs)
        self.num_envs, self.metadata = num_envs, {"autoreset_mode": AutoresetMode(autoreset_mode)}
        self.params: env.Params = _params(problem, keys)
        # As in `gymnasium.make`, -1 is no limit too.
        is_endless = max_episode_steps is None or max_episode_steps == -1
        self._most_steps: Any = self.params.epochs + 1 if is_endless else max_episode_steps
        check_count("max_episode_steps", self._most_steps)
        most = _MOST_DECISIONS // ((self.params.epochs + 16) * (self.params.nodes + 1))
        if num_envs > most:
            fault = f"num_envs is {num_envs:,}, but each network keeps its episodes' decisions"
            raise ValueError(f"{fault}, so at most {most:,} fit. Use fewer, or shorter episodes.")
        spaces = self.single_observation_space, self.single_action_space = _spaces(self.params)
        self.observation_space, self.action_space = (batch_space(one, num_envs) for one in spaces)
        self._generators: dict[int, np.random.Generator] = {}

    def reset(self, *, seed: Any = None, options: Info | None = None) -> Start:
        others = dict(options or {})
        which = np.asarray(others.pop("reset_mask", [True] * self.num_envs))
        _check_start(others)
        seeds: list[Any] = np.asarray(seed).tolist() if np.ndim(seed) else [None] * self.num_envs
        if which.dtype != bool or not which.shape == (len(seeds),) == (self.num_envs,):
            fault = f"A reset_mask needs {self.num_envs} booleans"
            raise ValueError(f"{fault}, and a list of seeds as many.")
        if not which.all():
            _running(self._episodes)
        for index in np.flatnonzero(which).tolist():
            if seeds[index] is not None:
                self._generators[index] = seeding.np_random(seeds[index])[0]
            elif np.isscalar(seed):
                self._generators.pop(index, None)
        super().reset(seed=None if np.ndim(seed) else seed)
        return self._restart(which), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        episodes, mode, info = _running(self._episodes), self.metadata["autoreset_mode"], Info()
        if has_ended := (waiting := np.logical_or(*self._ends())).any():
            if mode is AutoresetMode.DISABLED:
                raise gymnasium.error.ResetNeeded("An episode has ended. Reset it with reset_mask.")
            self._restart(waiting)
        rewards = episodes.step(actions, waiting if has_ended else None).astype(float)
        observations, ends = episodes.observations.astype(np.float32), self._ends()
        if mode is AutoresetMode.SAME_STEP and (ended := np.logical_or(*ends)).any():
            for index in np.flatnonzero(ended).tolist():
                self._add_info(info, {"final_obs": observations[index], "final_info": {}}, index)
            observations = self._restart(ended)
        return observations, rewards, *ends, info

    def episode(self, index: int = 0, *, finished: bool = False) -> Played:
        """The problem and the allocation of one network's epochs so far.

        Args:
            index: Which network, from 0.
            finished: As for `WPCNEnv.episode`.

        Returns:
            The same as `WPCNEnv.episode`.
        """
        length = min(self.params.epochs, self._most_steps)
        return _episode(_running(self._episodes), finished, length, index)

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Which networks have terminated, and which are truncated."""
        times = _running(self._episodes).times
        return times == self.params.epochs, times == self._most_steps

    def _restart(self, which: np.ndarray) -> np.ndarray:
        seeds = seeds_from(self.np_random, self.num_envs)
        for index in self._generators.keys() & np.flatnonzero(which).tolist():
            seeds[index] = seeds_from(self._generators[index])
        return _restarted(self, seeds, which)


def score(
    policy: Any, environment: Any, episodes: int = 100, seed: int = 0, *, batched: bool = False
) -> env.Score:
    """Score a policy against the optimum in a Gymnasium environment, which it leaves as it is.

    Args:
        policy: As for `wpcn.env.score`. It gets the environment's own float32 observations.
        environment: A `WPCN-v0`, or a vector of them: ours, Gymnasium's or Stable-Baselines3's. A
            wrapper that may change the observations or the actions is refused.
        episodes: How many episodes to run and to solve.
        seed: The same seed gives every policy the same episodes.
        batched: Whether the function takes many episodes' observations at once, on a first axis.

    Returns:
        The `Score` of `wpcn.env.score`.
    """
    core, names = environment, []
    while (inner := vars(core).get("env") or vars(core).get("venv")) is not None:
        # VecNormalize may scale the rewards alone.
        names += [type(core).__name__] * vars(core).get("norm_obs", True)
        core = inner
    is_vector = hasattr(core, "get_attr")
    params, *others = core.get_attr("params") if is_vector else [getattr(core, "params", core)]
    if others and len({*map(contents_of, (params, *others))}) > 1:
        raise ValueError("The vector's environments differ. Score the policy in each of them.")
    if isinstance(policy, Scheme):
        return env.score(policy, params, episodes, seed)
    if call := getattr(core, "env_method", getattr(core, "call", None)):
        # The wrappers in another process show only in their text.
        names += re.findall(r"<(\w+)(?=<(?!WPCN-v0))", " ".join(call("__str__")))
    for name in sorted({*names} - _TRANSPARENT_WRAPPERS):
        fault = f"score runs its own episodes, so the wrapper {name} would have no effect"
        remedy = "and convert the observation and the action in the policy"
        raise ValueError(f"{fault}. Give the environment without it, {remedy}.")
    act = as_function(policy)
    return env.score(lambda v: act(v.astype(np.float32)), params, episodes, seed, batched=batched)


class _SpaceAfterFork(gymnasium.spaces.Box):
    """Gymnasium's workers report no error of a constructor, but they first compare the spaces."""

    def __eq__(self, other: object) -> bool:
        raise RuntimeError(_AFTER_FORK)


def _params(problem: Problem | env.Params | None, keys: dict[str, Any]) -> env.Params:
    _USERS_OF_JAX.add(os.getpid())
    _check_start({})
    if keys.pop("render_mode", None) is not None:
        # Stable-Baselines3 asks for one, and tries again without it after this kind of error.
        raise TypeError("WPCN-v0 has no render_mode. Use wpcn.plot.levels(*env.episode()).")
    if problem is None:
        return environment(**_EXAMPLE | keys if keys.keys() <= {"epochs"} else keys)
    if keys:
        raise ValueError(f"problem gives the whole network, so {min(keys)} cannot apply. Drop one.")
    return problem if isinstance(problem, env.Params) else env.Params(problem)


def _spaces(params: env.Params) -> tuple[gymnasium.spaces.Box, gymnasium.spaces.Box]:
    box = gymnasium.spaces.Box
    return box(0, MOST_OBSERVED, (params.observation_size,)), box(-1, 1, (params.action_size,))


def _check_start(options: Info) -> None:
    """Refuse a forked process, and any of these options."""
    if _USERS_OF_JAX - {os.getpid()}:
        raise RuntimeError(_AFTER_FORK)
    if options:
        raise ValueError(f"reset has no option {min(options)!r}. Drop it.")


def _restarted(owner: WPCNEnv | WPCNVectorEnv, seeds: Seeds, which: np.ndarray) -> np.ndarray:
    """The observations, once these networks have new episodes."""
    if owner._episodes is None:
        owner._episodes = Episodes(owner.params, seeds)
    else:
        owner._episodes.restart(seeds, which)
    return owner._episodes.observations.astype(np.float32)


def _episode(episodes: Episodes, finished: bool, length: int, *index: int) -> Played:
    time = episodes.times[index]
    return episodes.episode(*index, before=bool(time < length if finished else time == 0))


def _running(episodes: Episodes | None) -> Episodes:
    if episodes is None:
        raise gymnasium.error.ResetNeeded("No episode has started. Call reset() first.")
    return episodes


gymnasium.register("WPCN-v0", f"{__name__}:WPCNEnv", vector_entry_point=f"{__name__}:WPCNVectorEnv")
