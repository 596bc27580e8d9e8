"""What stays fixed in an environment: its network, its fading, and the observation's units.

Our fading is drawn one epoch at a time, so that a state holds no table of gains. A user's is drawn
whole at the start, since its epochs may depend on each other.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from wpcn_jax.channels import gains
from wpcn_jax.channels.draws import key_from
from wpcn_jax.channels.fadings import Fading
from wpcn_jax.core.fields import Numbers, PerNode, Table
from wpcn_jax.core.input_warnings import WarningKind, ignoring
from wpcn_jax.core.models import Model, require
from wpcn_jax.core.problem import Problem, is_valid, require_single
from wpcn_jax.models.batteries import BATTERIES
from wpcn_jax.models.batteries.problem import BatteryProblem
from wpcn_jax.numerics.arrays import Count, Scalar, nan_unless
from wpcn_jax.numerics.batching import in_every_instance
from wpcn_jax.numerics.compiling import tracing_anew, version_of
from wpcn_jax.numerics.precision import quotient
from wpcn_jax.numerics.pytrees import Pytree, holds_user_code, with_arrays

EpochGains = Float[Array, "links nodes"]
"""One row for a reciprocal channel, and otherwise the downlink and the uplink."""
Scattered = Float[Array, "links parts nodes"] | None
"""What a fading remembers: the in-phase and quadrature parts, or all the epochs of a user's."""
Episode = Float[Array, "links epochs nodes"]
Seed = UInt32[Array, "2"]
"""The data of an episode's key."""

_STRIDE = 0x85EBCA6B
"""Odd, so that no two indices share a key."""


class Disc(Pytree):
    """Nodes that each episode places anew. The mean gains are those at the `reference` distance."""

    radius: Any
    min_distance: Any
    reference: Any
    exponent: Any

    def factors(self, key: PRNGKeyArray, like: PerNode) -> PerNode:
        distances = gains.disc_distances(key, len(like), self.radius, self.min_distance, like.dtype)
        return (distances / self.reference) ** -self.exponent


class Channel(Pytree):
    """The random factors on the mean gains. Its fields are a study's keys.

    Attributes:
        version: What a user's fading did when it was traced, so that an edit compiles anew.
    """

    fading: Fading
    reciprocal: bool = True
    shadowing_db: Numbers | None = None
    disc: Disc | None = None
    version: object = dataclasses.field(default=None, metadata={"static": True})

    def versioned(self, epochs: int, like: PerNode) -> Self:
        if not holds_user_code(self.fading):
            return self
        arguments = self, np.zeros(2, np.uint32), self.at_rest(epochs, like)
        version = version_of(jax.jit(Channel._episode), *arguments)
        return dataclasses.replace(self, version=version)

    def at_rest(self, epochs: int, like: PerNode) -> Scattered:
        """What to give `draw` for an episode's first epoch."""
        parts = epochs if holds_user_code(self.fading) else 2 * (self.fading.memory is not None)
        return jnp.zeros((self._links, parts, len(like)), like.dtype) if parts else None

    def draw(
        self, seed: Seed, index: Count, scattered: Scattered, like: PerNode
    ) -> tuple[EpochGains, Scattered]:
        """The factors of this epoch of the episode, and what the next epoch needs."""
        key, size = _key_at(seed, index), (self._links, len(like))
        common = jnp.ones_like(like)
        if self.disc is not None:
            common = self.disc.factors(_key_at(seed, jnp.int32(-1)), like)
        if self.shadowing_db is not None:  # Obstacles shade both directions alike.
            key, own = jax.random.split(key)
            spread = self.shadowing_db
            common *= gains.lognormal(own, 1, len(like), 0, like.dtype, shadowing_db=spread)[0]
        if scattered is None:
            keys = [key] if self.reciprocal else jax.random.split(key)
            fades = jnp.stack([self.fading.draw_epoch(key, len(like), like.dtype) for key in keys])
            return fades * common[None], None
        if holds_user_code(self.fading):
            kept = scattered

            def drawn_at_start() -> Episode:
                return jnp.where(index == 0, self._episode(seed, kept), kept)

            table = jax.lax.cond(in_every_instance(index != 0), lambda: kept, drawn_at_start)
            return table[:, index] * common[None], table
        correlation = jnp.where(index == 0, 0, self.fading.memory)[None, None]
        noise = jax.random.normal(key, (size[0], 2, size[1]), like.dtype)
        scattered = correlation * scattered + gains.innovation(noise, correlation)
        k_factor = self.fading.array_k_factor
        k_factor = jnp.asarray(0 if k_factor is None else k_factor, like.dtype).reshape(1, -1)
        fades = gains.rician_power(scattered[:, 0], scattered[:, 1], k_factor)
        return fades * common[None], scattered

    def _episode(self, seed: Seed, like: Episode) -> Episode:
        keys = jax.random.split(key_from(seed), self._links)
        with tracing_anew():
            _, epochs, nodes = like.shape
            return jnp.stack([self.fading.draw(key, epochs, nodes, like.dtype) for key in keys])

    @property
    def _links(self) -> int:
        return 1 if self.reciprocal else 2


def _key_at(seed: Seed, index: Count) -> PRNGKeyArray:
    """A key for each index. Philox needs keys only to differ, so this spares `fold_in`'s hash.

    The index is spread over the first word, since small seeds differ only in the second. A CPU
    runs Philox as one kernel, and JAX's default generator as a loop of several. The four-word
    Threefry is one kernel too, but takes minutes where a fading splits its key.
    """
    offset = (index + 2).astype(jnp.uint32) * np.array([_STRIDE, 0], np.uint32)
    return jax.random.wrap_key_data(seed + offset, impl="philox4x32")


MODELS = frozenset({Model.LINEAR, BATTERIES})


class Units(NamedTuple):
    """The mean gains, and the joules that the observation shows as a level of 1."""

    gains: EpochGains
    energy: PerNode


class Durations(NamedTuple):
    """An episode's duration and its budget of charging at `p_max`, both in seconds.

    The budget is NaN if the problem holds a bad traced value.
    """

    duration: Scalar
    budget: Scalar


class Params(Pytree):
    """The fixed settings of an environment. It is a pytree, so `vmap` can run over several.

    For gains that each episode draws afresh, make it with `wpcn.environment`.

    Args:
        problem: A `BatteryProblem`, whose gains every episode replays. A plain `Problem` becomes
            one whose batteries keep nothing. It is also an attribute, which holds the mean gains
            if they are drawn, and the mean arrivals of a trace that is longer than an episode.
    """

    problem: BatteryProblem
    _channel: Channel | None
    _units: Units
    _totals: Durations
    _trace: Float[Array, "rows columns"] | None

    def __init__(self, problem: Problem, _channel: Any = None, _trace: Any = None) -> None:
        problem = with_batteries(problem)
        units, totals = _derived(problem)
        vars(self).update(problem=problem, _channel=_channel, _units=units, _totals=totals)
        vars(self)["_trace"] = _trace

    @property
    def epochs(self) -> int:
        """The number of steps in an episode."""
        return self.problem.epochs

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return self.problem.nodes

    @property
    def observation_size(self) -> int:
        """The length of an observation, 3 nodes + 2."""
        return 3 * self.nodes + 2

    @property
    def action_size(self) -> int:
        """The length of an action, 2 nodes + 1."""
        return 2 * self.nodes + 1

    def replace(self, **changes: Any) -> "Params":
        """A copy with some of the problem's fields changed.

        Args:
            **changes: Fields of `BatteryProblem` in SI units, such as `capacity`.

        Returns:
            The new environment.
        """
        trace = None if "arrivals" in changes else self._trace
        return Params(self.problem.replace(**changes), self._channel, trace)

    def __repr__(self) -> str:
        return f"Params({self.problem!r}, {'replayed' if self._channel is None else 'drawn'})"


def required(params: Any) -> Params:
    if not isinstance(params, Params):
        fault = f"Expected Params, not {type(params).__name__}"
        remedy = "Make them with wpcn.environment(...) or wpcn.env.Params(problem)"
        raise TypeError(f"{fault}. {remedy}, or take a Gymnasium environment's unwrapped.params.")
    return params


def drawn_arrivals(params: Params, seed: Seed, time: Count | int, epochs: int) -> dict[str, Array]:
    """These epochs of a longer trace, in which each episode starts at a place of its own."""
    if (trace := params._trace) is None:
        return {}
    places = len(trace) - params.epochs + 1
    start = jax.random.randint(_key_at(seed, jnp.int32(-2)), (), 0, places, jnp.int32)
    return {"arrivals": jax.lax.dynamic_slice_in_dim(trace, start + time, epochs)}


def in_units_of(params: Params, trained: Params) -> Params:
    """The same environment, observed as a policy saw the one that it was trained in."""
    if params.nodes != trained.nodes:
        fault = f"The problem has {params.nodes} nodes, but the policy's environment has"
        remedy = "A policy works for one number of nodes: train another."
        raise ValueError(f"{fault} {trained.nodes}. {remedy}")
    units = jax.tree.map(lambda unit: unit.astype(params.problem.dtype), trained._units)
    return with_arrays(params, {"_units": units})


def with_batteries(problem: Problem) -> BatteryProblem:
    """The same problem with batteries. The paper's are endless ones that keep nothing."""
    require("The environment", require_single(problem), MODELS)
    if isinstance(problem, BatteryProblem):
        return problem
    fields = {n: getattr(problem, n) for n in Problem.FIELDS.keys() & BatteryProblem.FIELDS}
    duration = 1 if problem.epoch_weights is None else problem.epoch_weights
    fields |= {"capacity": math.inf, "retention": 0, "epoch_duration": duration}
    with ignoring(*WarningKind):  # The problem was judged when it was made.
        return BatteryProblem(**fields)


@jax.jit
def _derived(problem: BatteryProblem) -> tuple[Units, Durations]:
    def mean(table: Table) -> PerNode:
        return jnp.broadcast_to(table, problem.gains.shape).mean(axis=0)

    duration = problem.epoch_weights.sum()
    share = jnp.minimum(quotient(problem.p_avg, problem.p_max), 1)
    gains = jnp.stack([mean(t) for t in (problem.gains, problem.uplink_gains) if t is not None])
    radiated = share * problem.p_max * duration / problem.epochs
    income = gains[0] * problem.efficiency * radiated + mean(problem.arrivals)
    # A large battery is never full. Its level wanders over about this many incomes.
    reach = problem.initial + math.sqrt(problem.epochs) * income
    units = Units(gains, jnp.minimum(problem.capacity, reach))
    units = jax.tree.map(lambda unit: jnp.where(unit > 0, unit, 1), units)
    return units, Durations(duration, nan_unless(is_valid(problem), share * duration))
