"""The environment's state, and how an action becomes a feasible decision that moves it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from wpcn_jax.core.allocation import AnyAllocation, AnyShares, shares_of
from wpcn_jax.core.fields import PerNode, as_real_array
from wpcn_jax.core.objective import BITS_PER_NAT, outcome_of
from wpcn_jax.core.problem import Problem, varying_arrays
from wpcn_jax.env.params import (
    EpochGains,
    Params,
    Scattered,
    Seed,
    drawn_arrivals,
    required,
    with_batteries,
)
from wpcn_jax.models.batteries.epoch import Decision, Epoch
from wpcn_jax.models.batteries.problem import BatteryProblem
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, is_traced, nan_unless, rows, select
from wpcn_jax.numerics.compiling import entry_point, jit_whole
from wpcn_jax.numerics.elementary import log1p
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.pieces import clip
from wpcn_jax.numerics.precision import factor_within, quotient, quotient_or_zero
from wpcn_jax.numerics.pytrees import with_arrays
from wpcn_jax.numerics.reductions import Tally, sum_rows

Action = Float[Array, " 2*nodes+1"]
Actions = Float[Array, "epochs 2*nodes+1"]


def decision_of(action: Action, epoch: Epoch, charging_left: Scalar) -> Decision:
    """The shares and energies that an action asks for, cut back to what is allowed.

    `charging_left` is what remains of the budget, in seconds at `p_max`.
    """
    nodes, wanted = len(epoch.held), (clip(action, -1, 1) + 1) / 2
    charging, sending, fractions = wanted[0], wanted[1 : nodes + 1], wanted[nodes + 1 :]
    airtime = sum_rows(sending)
    tau0 = charging * factor_within(1, charging + airtime)
    tau0 *= factor_within(charging_left, tau0 * epoch.duration)
    return Decision(tau0, sending * factor_within(1 - tau0, airtime), fractions * epoch.level(tau0))


@entry_point
def actions_of(problem: Problem, allocation: AnyAllocation) -> Actions:
    """The actions that replay an allocation in the environment.

    The environment always charges at `p_max`, so a lower power becomes a shorter time.

    Args:
        problem: The episode's problem.
        allocation: A feasible allocation for it, such as the optimum's.

    Returns:
        Actions from -1 to 1 that earn the same throughput, `(epochs, 2 nodes + 1)`.
    """
    return _actions_of(with_batteries(problem), shares_of(problem, allocation))


def checked(action: Any, shape: tuple[int, ...]) -> Any:
    """The action as an array, if it has this shape and no concrete NaN."""
    action = as_real_array("The action", action)
    if action.shape != shape:
        fault = f"The action has shape {action.shape}, but must be {shape}: the charging time"
        rest = f"{shape[-1] // 2} sending times and as many fractions to spend"
        raise ValueError(f"{fault}, {rest}, each from -1 to 1.")
    if not is_traced(action) and (is_nan := np.isnan(action)).any():
        place = ", ".join(map(str, np.argwhere(is_nan)[0]))
        remedy = "If a network gave it, its training has diverged: lower the learning rate."
        raise ValueError(f"action[{place}] is NaN. Give numbers from -1 to 1. {remedy}")
    return action


@jax.jit
def _actions_of(problem: Problem, shares: AnyShares) -> Actions:
    fractions = jnp.ones_like(shares.tau)
    if shares.extra is not None and (level := outcome_of(problem, shares).state) is not None:
        fractions = quotient_or_zero(shares.extra, level)
    wanted = jnp.concatenate([shares.energy[None], shares.tau, fractions]).T
    return clip(2 * wanted - 1, -1, 1)


Observation = Float[Array, " 3*nodes+2"]
Step = tuple[Observation, "State", Scalar, Flag, Flag, dict[str, Array]]

MOST_OBSERVED = 100.0


class State(NamedTuple):
    """Where an episode stands. Only with a user's fading does its size depend on the epochs.

    Attributes:
        time: The index of the present epoch.
        kept: The joules that each battery has kept from the epoch before, `(nodes,)`.
        seed: What the episode's gains are drawn from.
        gains: The present epoch's linear power gains, downlink and uplink.
        scattered: With a `correlation`, the present state of the fading process. With a user's
            fading, all of the episode's draws.
        elapsed: The seconds that have passed, as a compensated sum.
        charged: The seconds of charging at `p_max` so far, likewise.
    """

    time: Count
    kept: PerNode
    seed: Seed
    gains: EpochGains
    scattered: Scattered
    elapsed: Tally
    charged: Tally


@entry_point
def reset(key: PRNGKeyArray, params: Params) -> tuple[Observation, State]:
    """Start an episode.

    Args:
        key: A JAX random key, from which the episode's gains and its place in a trace follow.
        params: The environment.

    Returns:
        The observation, `(3 nodes + 2,)`, and the state. The observation holds the downlink gains
        and the uplink gains as log2(1 + gain / its mean), the levels before charging, and the
        shares of the episode's time and budget that are left.
    """
    return _reset(key, required(params))


def step(key: PRNGKeyArray, state: State, action: Any, params: Params) -> Step:
    """Run one epoch. After the last, the observation and the state are those of `reset(key)`.

    Args:
        key: It is used only for that reset.
        state: From `reset` or the last step.
        action: `(2 nodes + 1,)`, each from -1 for none to 1 for all: the share of the epoch for
            charging, each node's share for sending, and the fraction of its level that each node
            spends. Whatever is not allowed is cut back.
        params: The environment.

    Returns:
        `(observation, state, reward, terminated, truncated, info)`. The reward is the epoch's
        weighted rate in bit/symbol. If epochs differ in length, it is also multiplied by the
        duration over the mean duration, so that the mean reward is always the throughput. The last
        epoch terminates, and none truncates. `info` has the epoch's `power`, `tau0`, `tau`,
        `spent`, `level` and `rates`, and as in gymnax `terminated`, `truncated` and
        `final_observation`.

    Raises:
        ValueError: For a wrong shape, or a concrete NaN. A traced one makes the rewards NaN
            until the episode ends.

    Example:
        A fifth of the epoch charges. The node then sends for half of it, and spends all it has.

        >>> import jax
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> key, params = jax.random.key(0), wpcn.env.Params(problem)
        >>> observation, state = wpcn.env.reset(key, params)
        >>> reward = wpcn.env.step(key, state, [-0.6, 0.0, 1.0], params)[2]
        >>> print(f"{reward:.3f}")
        0.792
    """
    return _step(key, state, checked(action, (required(params).action_size,)), params)


@entry_point
def episode_problem(key: PRNGKeyArray, params: Params) -> BatteryProblem:
    """The whole episode that `reset` starts from a key, as a problem.

    Args:
        key: The key that `reset` gets.
        params: The environment.

    Returns:
        A `BatteryProblem`, of which `solve` gives the episode's optimum.
    """
    return _episode_problem(key, required(params))


@partial(jit_whole, anew=False)
def _reset(key: PRNGKeyArray, params: Params) -> tuple[Observation, State]:
    state = _with_gains(_start(key, params), params)
    return _observed(state, params), state


@partial(jit_whole, anew=False)
def _step(key: PRNGKeyArray, state: State, action: Action, params: Params) -> Step:
    problem, totals = params.problem, params._totals
    epoch, action = _epoch(state, params), action.astype(problem.dtype)
    left = state.charged.short_of(totals.budget)
    decision, valid = decision_of(action, epoch, left), ~jnp.isnan(sum_rows(abs(action)) + left)
    tau0, _, spent = decision = nan_unless(valid, decision)
    rates = stored(epoch.rates(decision) * BITS_PER_NAT)
    length = quotient(epoch.duration * params.epochs, totals.duration)
    elapsed, charged = state.elapsed.plus(epoch.duration), state.charged.plus(tau0 * epoch.duration)
    kept = epoch.kept(tau0, spent)
    after = state._replace(time=state.time + 1, kept=kept, elapsed=elapsed, charged=charged)
    terminated, truncated = after.time >= params.epochs, jnp.zeros((), bool)
    # The seed is chosen before the draw, so that a step draws once, also under `vmap`.
    start = _start(key, params)._replace(scattered=state.scattered)  # A first draw forgets it.
    state = _with_gains(select(terminated, start, after), params)
    observation = _observed(state, params)
    last = _observation(0 * state.gains, after.kept, after, params)
    info = {"power": jnp.where(tau0 > 0, problem.p_max, 0), **decision._asdict(), "rates": rates}
    info |= {"level": epoch.level(tau0), "terminated": terminated, "truncated": truncated}
    info["final_observation"] = jnp.where(terminated, last, observation)
    return observation, state, sum_rows(epoch.weights * rates) * length, terminated, truncated, info


@partial(jit_whole, anew=False)
def _episode_problem(key: PRNGKeyArray, params: Params) -> BatteryProblem:
    def drawn(state: State, time: Count) -> tuple[State, EpochGains]:
        state = _with_gains(state._replace(time=time), params)
        return state, state.gains

    start = _start(key, params)
    _, gains = jax.lax.scan(drawn, start, jnp.arange(params.epochs, dtype=jnp.int32))
    arrivals = drawn_arrivals(params, start.seed, 0, params.epochs)
    return with_arrays(params.problem, _gain_fields(gains) | arrivals)


def _start(key: PRNGKeyArray, params: Params) -> State:
    """The first state, still with the mean gains."""
    problem, channel = params.problem, params._channel
    kept = jnp.broadcast_to(problem.initial, (problem.nodes,))
    scattered = None if channel is None else channel.at_rest(problem.epochs, kept)
    nothing, time = Tally.zero(problem.dtype), jnp.zeros((), jnp.int32)
    seed = jax.random.key_data(key)[:2]
    state = State(time, kept, seed, _given_gains(params, 0), scattered, nothing, nothing)
    # On a mesh, a loop's whole state must lie where the key does. XLA drops this choice.
    return select(seed[0] > 0, state, state)


def _with_gains(state: State, params: Params) -> State:
    if params._channel is None:
        return state._replace(gains=_given_gains(params, state.time))
    fades, scattered = params._channel.draw(state.seed, state.time, state.scattered, state.kept)
    return state._replace(gains=stored(_given_gains(params, 0) * fades), scattered=scattered)


def _given_gains(params: Params, time: Count | int) -> EpochGains:
    tables = params.problem.gains, params.problem.uplink_gains
    return jnp.stack([table[time] for table in tables if table is not None])


def _gain_fields(gains: Float[Array, "epochs links nodes"]) -> dict[str, Array]:
    return dict(zip(("gains", "uplink_gains"), jnp.unstack(gains, axis=1), strict=False))


def _epoch(state: State, params: Params) -> Epoch:
    problem, present = params.problem, _gain_fields(state.gains[None]) | {"initial": state.kept}
    present |= drawn_arrivals(params, state.seed, state.time, 1)
    tables = {name: table for name, table in varying_arrays(problem).items() if name not in present}
    return Epoch.of(with_arrays(problem, rows(rows(tables, state.time), None) | present))


def _observed(state: State, params: Params) -> Observation:
    return _observation(state.gains, _epoch(state, params).held, state, params)


def _observation(gains: EpochGains, held: PerNode, state: State, params: Params) -> Observation:
    units, totals = params._units, params._totals
    seen = stored(log1p(quotient(gains, units.gains)) * BITS_PER_NAT)
    time_left = quotient(state.elapsed.short_of(totals.duration), totals.duration)
    left = time_left, quotient_or_zero(state.charged.short_of(totals.budget), totals.budget)
    parts = seen[0], seen[-1], quotient(held, units.energy)
    return jnp.minimum(jnp.concatenate([*parts, jnp.stack(left)]), MOST_OBSERVED)
