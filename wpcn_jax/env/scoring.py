"""Any policy's allocation for a problem, and its share of the optimum over many episodes."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from wpcn_jax.channels.draws import key_from, scheme_key
from wpcn_jax.checks.certificate import upper_bound_of
from wpcn_jax.core.allocation import Allocation
from wpcn_jax.core.fields import check_count
from wpcn_jax.core.problem import Problem
from wpcn_jax.env import dynamics
from wpcn_jax.env.dynamics import actions_of
from wpcn_jax.env.episodes import Episodes, Seeds, seeds_from
from wpcn_jax.env.params import Params, in_units_of, required
from wpcn_jax.kkt.entry import solve
from wpcn_jax.models.batteries.problem import BatteryProblem
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.compiling import jit_whole, one_run
from wpcn_jax.numerics.devices import in_like_parts, stepping_device, useful_threads
from wpcn_jax.schemes import Scheme
from wpcn_jax.schemes.scheme import named
from wpcn_jax.user_code import entry_of

Policy = Callable[[np.ndarray], Any]
ByEpisode = Float[np.ndarray, " episodes"]

_MOST_EPISODES = 10**6
_LINKS_AT_ONCE = 2**20
"""A batch keeps its history, so long episodes go in small batches."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Score:
    """How close a policy comes to the optimum that knows each episode in advance.

    Attributes:
        throughputs: The policy's in each episode, in bit/symbol, `(episodes,)`.
        optima: The proved upper bounds for the same episodes.
    """

    throughputs: ByEpisode
    optima: ByEpisode

    @property
    def share(self) -> float:
        """The mean throughput over the mean optimum. It is 1 if nothing can be earned."""
        return float(self.throughputs.sum() / self.optima.sum()) if self.optima.any() else 1.0

    @property
    def std_error(self) -> float | None:
        """The standard error of `share`, or None for one episode."""
        shortfalls = self.throughputs - self.share * self.optima
        scale = (self.optima.mean() or 1) * len(shortfalls) ** 0.5
        return float(shortfalls.std(ddof=1, dtype=float) / scale) if len(shortfalls) > 1 else None

    def __repr__(self) -> str:
        error = "" if self.std_error is None else f" +- {self.std_error:.1%}"
        means = f"{self.throughputs.mean():.4g} of {self.optima.mean():.4g} bit/symbol"
        count = f"episodes={len(self.optima)}"
        return f"Score({self.share:.1%}{error} of the optimum, {means}, {count})"


def score(
    policy: Any, params: Params, episodes: int = 100, seed: int = 0, *, batched: bool = False
) -> Score:
    """Run a policy over many episodes, and solve each of them for its optimum.

    The optima of the last 16 environments are kept, so a second policy is scored sooner.

    Args:
        policy: A function from an observation to an action. It gets NumPy arrays and is never
            traced. Or a Stable-Baselines3 model or its `predict`, which acts deterministically.
            Or a `Scheme`, whose allocation is replayed as actions, so that whatever it overspends
            is cut.
        params: The environment.
        episodes: How many, up to a million.
        seed: The same seed gives every policy the same episodes.
        batched: Whether the function takes many episodes' observations at once, on a first axis,
            which is much quicker. Otherwise it meets one whole episode after the other.

    Returns:
        The `Score`, whose `share` is the policy's throughput over the optimum's.
    """
    check_count("episodes", episodes, most=_MOST_EPISODES)
    check_count("seed", seed, least=0)
    # A stream of its own, or the first episodes would be those of training with the same seed.
    seeds = seeds_from(np.random.default_rng(seed).spawn(1)[0], episodes)
    params = required(params)
    if isinstance(policy, Scheme):
        with one_run():
            keys = (scheme_key(seed % 2**32, index) for index in range(episodes))
            throughputs = [*map(partial(_of_scheme, policy, params), map(key_from, seeds), keys)]
    elif batched:
        batches = -(-episodes * params.epochs * params.nodes // _LINKS_AT_ONCE)
        parts = np.array_split(seeds, min(batches, episodes))
        throughputs = [value for part in parts for value in _run(policy, params, part)[1]]
    else:
        throughputs = [_run(policy, params, each)[1] for each in seeds]
    return Score(np.array(throughputs, float), _optima(params, seeds))


def allocate(policy: Policy, problem: Problem, params: Params | None = None) -> Allocation:
    """The allocation that a policy gives a problem, epoch by epoch. It is always feasible.

    This makes a trained policy a scheme for a study.

    Args:
        policy: A function from an observation, in NumPy, to an action.
        problem: It must be concrete.
        params: The environment that the policy was trained in, whose units the observations then
            keep. None takes them from the problem's own mean gains.

    Returns:
        The allocation of all the epochs, with `spent` if the problem has batteries.
    """
    replay = Params(problem)
    replay = replay if params is None else in_units_of(replay, required(params))
    found = _run(policy, replay, np.zeros(2, np.uint32))[0].allocation()
    plain = Allocation(found.power, found.tau0, found.tau)
    return found if isinstance(problem, BatteryProblem) else plain


def as_function(policy: Any) -> Policy:
    """A function from an observation to the action alone."""
    if not callable(policy := getattr(policy, "predict", policy)) or isinstance(policy, type):
        kinds = "a function from an observation to an action, a model with `predict`"
        remedy = f"Give {kinds}, or an instance of a scheme, such as wpcn.schemes.Online()."
        raise TypeError(f"The policy is {policy!r}. {remedy}")
    if entry_of(policy) != "predict" or "deterministic" not in inspect.signature(policy).parameters:
        return policy
    chosen = {"deterministic": True} | getattr(policy, "keywords", {})  # A partial's own stays.
    return lambda observation: policy(observation, **chosen)[0]


def _run(policy: Policy, params: Params, seeds: Seeds) -> tuple[Episodes, Any]:
    """The finished episodes, and their throughputs."""
    act, episodes = as_function(policy), Episodes(params, seeds)
    rewards = (episodes.step(act(episodes.observations.copy())) for _ in range(params.epochs))
    return episodes, sum(rewards, np.zeros(seeds.shape[:-1])) / params.epochs


def _of_scheme(scheme: Scheme, params: Params, episode: PRNGKeyArray, key: PRNGKeyArray) -> float:
    problem = dynamics.episode_problem(episode, params)
    actions = actions_of(problem, scheme.run_on(problem, key).allocation)
    if np.isnan(actions).any():
        raise ValueError(f"{named(scheme)} returns NaN. Make it return numbers.")
    with jax.default_device(stepping_device((actions, params))):
        return float(_replayed(episode, actions, params))


@partial(jit_whole, anew=False)
def _replayed(episode: PRNGKeyArray, actions: Array, params: Params) -> Scalar:
    def turn(state: dynamics.State, action: Array) -> tuple[dynamics.State, Scalar]:
        return dynamics.step(episode, state, action, params)[1:3]

    return jax.lax.scan(turn, dynamics.reset(episode, params)[1], actions)[1].mean()


def _optima(params: Params, seeds: Seeds) -> ByEpisode:
    device, known = stepping_device(params), _known_optima(contents_of(params))
    is_replayed = params._channel is None and params._trace is None
    wanted = [(0, 0) if is_replayed else tuple(seed) for seed in seeds.tolist()]

    def bound(seed: tuple[int, ...]) -> float:
        with jax.default_device(device):
            problem = dynamics.episode_problem(key_from(np.array(seed, np.uint32)), params)
            return float(upper_bound_of(solve(problem)))

    if new := [*dict.fromkeys(seed for seed in wanted if seed not in known)]:
        bounds = in_like_parts(bound, new, useful_threads(params.problem.gains.size))
        known.update(zip(new, bounds, strict=True))
    return np.array([known[seed] for seed in wanted])


def contents_of(params: Params) -> Hashable:
    """What equal environments share, such as the copies that another process sends."""
    leaves, structure = jax.tree.flatten(jax.device_get(params))
    return structure, *((v.shape, v.dtype, hashlib.sha256(v.tobytes()).digest()) for v in leaves)


@functools.lru_cache(16)
def _known_optima(environment: Hashable) -> dict[tuple[int, ...], float]:
    """The bounds that are solved so far, by their episodes' seeds."""
    return {}
