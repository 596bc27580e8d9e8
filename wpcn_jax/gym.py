"""The learning environment for Gymnasium, as `WPCN-v0`. It needs the `gym` extra.

Importing this module registers it: `gymnasium.make("wpcn_jax.gym:WPCN-v0", ...)` and
`gymnasium.make_vec` do both at once.
"""

from typing import Any, ClassVar

import numpy as np

try:
    import gymnasium
except ImportError:
    raise ImportError(
        "wpcn_jax.gym needs Gymnasium. In a checkout of wpcn-jax, run: pip install '.[gym]'"
    ) from None
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from wpcn_jax import env
from wpcn_jax.core.fields import check_count
from wpcn_jax.core.problem import Problem
from wpcn_jax.env.dynamics import MOST_OBSERVED
from wpcn_jax.env.episodes import Episodes, seeds_from
from wpcn_jax.env.from_keys import environment
from wpcn_jax.env.scoring import Policy
from wpcn_jax.models.batteries.problem import BatteryAllocation, BatteryProblem
from wpcn_jax.schemes import Scheme

__all__ = ["WPCNEnv", "WPCNVectorEnv", "score"]

_EXAMPLE = {
    "epochs": 200,
    "nodes": 5,
    "path_loss_db": 60,
    "p_avg": 1,
    "noise": 1e-12,
    "circuit_power": 1e-6,
    "capacity": 10e-6,
}

_MOST_DECISIONS = 2 * 10**8
"""Each takes up to 16 bytes. A step's own buffers are like those of 16 more epochs."""
_TRANSPARENT_WRAPPERS = {
    *("Autoreset", "Monitor", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("TimeLimit", "ClipAction", "NormalizeReward", "ClipReward", "TransformReward"),
}
"""They change nothing that a policy sees or does. By name, since Monitor is Stable-Baselines3's."""

Info = dict[str, Any]


class WPCNEnv(gymnasium.Env):
    """One network with batteries. Observations, actions and rewards are those of `wpcn.env`.

    Args:
        problem: A problem whose gains every episode replays, or `wpcn.env.Params`.
        **keys: Otherwise, those of `wpcn.environment`. With none, or `epochs` alone, it is the
            manual's example: 5 nodes at 60 dB with batteries of 10 uJ, for 200 epochs.

    Attributes:
        params: The same environment for `wpcn.env`.
    """

    def __init__(self, problem: Problem | env.Params | None = None, **keys: Any) -> None:
        self.params: env.Params = _params(problem, keys)
        self.observation_space, self.action_space = _spaces(self.params)
        self._episodes: Episodes | None = None

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        """Start an episode.

        Args:
            seed: It repeats this episode and the following ones. None continues the sequence.
            options: Gymnasium's argument. This environment takes none.

        Returns:
            The float32 observation, `(3 nodes + 2,)`, and an empty dictionary.
        """
        super().reset(seed=seed)
        self._episodes = _started(self.params, self.np_random, options)
        return self._episodes.first_observation.astype(np.float32), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, Info]:
        """Run one epoch.

        Args:
            action: `(2 nodes + 1,)`, each from -1 to 1, as for `wpcn.env.step`.

        Returns:
            The observation, the reward in bit/symbol, whether the episode has ended, False since
            none is truncated, and an empty dictionary.
        """
        episodes = _running(self._episodes)
        if episodes.have_ended:
            raise gymnasium.error.ResetNeeded("The episode has ended. Call reset() first.")
        observation, reward = episodes.step(action)
        return observation.astype(np.float32), float(reward), episodes.have_ended, False, {}

    def episode(self) -> tuple[BatteryProblem, BatteryAllocation]:
        """The problem and the allocation of the epochs so far, for `wpcn.certify`.

        Until the episode ends, an agent may be ahead of its budget. `p_avg` is then raised to the
        mean power that it has used.

        Returns:
            The problem and the allocation, each with a row for every step that was taken.
        """
        return _running(self._episodes).so_far()


class WPCNVectorEnv(VectorEnv):
    """Many networks that step in one compiled call, as a Gymnasium vector environment.

    `reset` and `step` are those of `WPCNEnv`, with the networks on a first axis. They end
    together, and the next step resets them and ignores its actions, as is Gymnasium's default.

    Args:
        num_envs: The number of networks. Times (epochs + 16) x (nodes + 1), it may be 2e8.
        problem: As for `WPCNEnv`.
        **keys: As for `WPCNEnv`.
    """

    metadata: ClassVar[Info] = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(
        self, num_envs: int = 1, problem: Problem | env.Params | None = None, **keys: Any
    ) -> None:
        check_count("num_envs", num_envs)
        self.num_envs = num_envs
        self.params: env.Params = _params(problem, keys)
        most = _MOST_DECISIONS // ((self.params.epochs + 16) * (self.params.nodes + 1))
        if num_envs > most:
            raise ValueError(
                f"num_envs is {num_envs:,}, but each network keeps its episode's decisions, so "
                f"these may be at most {most:,}. Use fewer, or shorter episodes."
            )
        self.single_observation_space, self.single_action_space = _spaces(self.params)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._episodes: Episodes | None = None

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        super().reset(seed=seed)
        self._episodes = _started(self.params, self.np_random, options, self.num_envs)
        return self._episodes.first_observation.astype(np.float32), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        episodes = _running(self._episodes)
        if episodes.have_ended:
            observations, rewards, ended = self.reset()[0], np.zeros(self.num_envs), False
        else:
            observations, rewards = episodes.step(actions)
            ended = episodes.have_ended
        flags = np.full(self.num_envs, ended), np.zeros(self.num_envs, bool)
        return observations.astype(np.float32), rewards.astype(float), *flags, {}

    def episode(self, index: int = 0) -> tuple[BatteryProblem, BatteryAllocation]:
        """The problem and the allocation of one network's epochs so far.

        Args:
            index: Which network, from 0.

        Returns:
            The same as `WPCNEnv.episode`.
        """
        return _running(self._episodes).so_far(index)


def score(
    policy: Policy | Scheme,
    environment: gymnasium.Env | VectorEnv,
    episodes: int = 100,
    seed: int = 0,
    *,
    batched: bool = False,
) -> env.Score:
    """Score a policy against the optimum in a Gymnasium environment, which it leaves as it is.

    Args:
        policy: A function from an observation to an action, or a `Scheme`. It gets the
            environment's own float32 observations.
        environment: A `WPCN-v0`, single or a vector. A wrapper that may change the observations
            or the actions is refused.
        episodes: How many episodes to run and to solve.
        seed: The same seed gives every policy the same episodes.
        batched: Whether the function takes many episodes' observations at once, on a first axis.

    Returns:
        The `Score` of `wpcn.env.score`.
    """
    params = getattr(getattr(environment, "unwrapped", None), "params", environment)
    if not callable(policy) or isinstance(policy, type):
        return env.score(policy, params, episodes, seed)  # type: ignore[arg-type]
    layer: Any = environment
    while isinstance(layer, gymnasium.Wrapper | VectorWrapper):
        if (name := type(layer).__name__) not in _TRANSPARENT_WRAPPERS:
            raise ValueError(
                f"score runs its own episodes, so the wrapper {name} would have no effect. Give "
                "environment.unwrapped, and convert the observation and the action in the policy."
            )
        layer = layer.env

    def in_float32(observation: np.ndarray) -> Any:
        return policy(observation.astype(np.float32))

    return env.score(in_float32, params, episodes, seed, batched=batched)  # type: ignore[arg-type]


def _params(problem: Problem | env.Params | None, keys: dict[str, Any]) -> env.Params:
    if keys.pop("render_mode", None) is not None:
        # Stable-Baselines3 asks for one, and tries again without it after this kind of error.
        raise TypeError("WPCN-v0 has no render_mode. Use wpcn.plot.levels(*env.episode()).")
    if problem is None:
        return environment(**_EXAMPLE | keys if keys.keys() <= {"epochs"} else keys)
    if keys:
        raise ValueError(f"problem gives the whole network, so {min(keys)} cannot apply. Drop one.")
    return problem if isinstance(problem, env.Params) else env.Params(problem)


def _spaces(params: env.Params) -> tuple[gymnasium.spaces.Box, gymnasium.spaces.Box]:
    return (
        gymnasium.spaces.Box(0, MOST_OBSERVED, (params.observation_size,)),
        gymnasium.spaces.Box(-1, 1, (params.action_size,)),
    )


def _started(
    params: env.Params, generator: np.random.Generator, options: Info | None, *shape: int
) -> Episodes:
    if options:
        raise ValueError(f"reset has no option {min(options)!r}. Drop it.")
    return Episodes(params, seeds_from(generator, *shape))


def _running(episodes: Episodes | None) -> Episodes:
    if episodes is None:
        raise gymnasium.error.ResetNeeded("No episode has started. Call reset() first.")
    return episodes


gymnasium.register("WPCN-v0", f"{__name__}:WPCNEnv", vector_entry_point=f"{__name__}:WPCNVectorEnv")
