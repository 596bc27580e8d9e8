"""The problem without units, as the formulas of docs/methods/kkt.md see it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wpcn_jax.model.harvest import Antennas, Rectifiers
from wpcn_jax.model.multi_antenna import MultiAntennaProblem
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.shapes import Beams, PerEpoch, PerLink, PerNode, Table
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics import padding
from wpcn_jax.numerics.arrays import Flag, Scalar, Values
from wpcn_jax.numerics.kernels import computed_once, stored
from wpcn_jax.numerics.planar import Planar
from wpcn_jax.numerics.precision import factor_within, quotient, quotient_or_zero
from wpcn_jax.numerics.reductions import sum_columns, sum_rows


class Fades(NamedTuple):
    """Factors on the mean gains: of the way down and up together, and of each way alone.

    An array's `downlink` is complex, `(nodes, antennas, epochs)`.
    """

    both: PerLink
    downlink: Array
    uplink: PerLink


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coefficients:
    """A problem without units. Energy counts in `p_max`, and worth in the largest node weight.

    Attributes:
        gain: a * p_max, a node's SNR if it transmits for as long as it was charged.
        circuit_cost: c, the SNR that its circuit takes away.
        node_weights: w, scaled so that the largest is 1.
        probabilities: The epoch weights with sum 1, or None for equal ones.
        budget: p_avg / p_max.
        harvest: What takes the place of `gain` where the harvest is not the paper's.
        unpadded_nodes: How many nodes come before those that only pad the tables. None is all.
    """

    gain: PerLink
    circuit_cost: PerLink
    node_weights: PerNode
    probabilities: PerEpoch | None
    budget: Scalar
    structure: Structure = dataclasses.field(metadata={"static": True})
    harvest: Rectifiers | Antennas | None = None
    unpadded_nodes: Scalar | None = None

    @classmethod
    def of(
        cls, problem: Problem, structure: Structure = Structure(), nodes: Scalar | None = None
    ) -> Self:
        # Scaling by the noise first keeps every product within the range of float32. A square,
        # unlike a product of two tables, XLA forms where it is read and never stores.
        unit = quotient(jnp.ones_like(problem.noise), jnp.sqrt(problem.noise))
        downlink, channels = _downlink(problem, unit)
        uplink = downlink if problem.uplink_gains is None else problem.uplink_gains * unit
        weights = problem.epoch_weights
        return cls(
            gain=(downlink * uplink * _by_node(problem.efficiency * problem.p_max)).T,
            circuit_cost=(uplink * _by_node(problem.circuit_power * unit)).T,
            node_weights=node_weights(problem) / weight_unit(problem),
            probabilities=None if weights is None else _with_sum_one(weights),
            budget=quotient(problem.p_avg, problem.p_max),
            structure=structure,
            harvest=_harvest(problem, channels, uplink, unit),
            unpadded_nodes=nodes,
        )

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def epochs(self) -> int:
        return self.gain.shape[-1]

    @property
    def nodes(self) -> Scalar | int:
        """The number of nodes, without the padding."""
        return len(self.gain) if self.unpadded_nodes is None else self.unpadded_nodes

    @property
    def is_node(self) -> Float[Array, "nodes 1"]:
        """1 for a node, and 0 for padding."""
        rank = jnp.arange(len(self.gain), dtype=self.gain.dtype)[:, None]
        return (rank < self.nodes).astype(rank.dtype)

    @property
    def weights(self) -> Float[Array, "nodes 1"]:
        """`node_weights`, shaped to multiply a value of every link."""
        return self.node_weights[:, None]

    @property
    def probability(self) -> PerEpoch | float:
        return 1 / self.epochs if self.probabilities is None else self.probabilities

    def mean(self, values: Float[Array, "*rows epochs"]) -> Float[Array, "*rows"]:
        """The mean over the epochs, by their probabilities.

        It is quickest if `values` ends on a `where`: a CPU's sum takes in arithmetic slowly.
        """
        if self.probabilities is None:
            return values.mean(axis=-1)
        # Not a dot product, which a GPU would round to TF32.
        return (jnp.broadcast_to(self.probabilities, values.shape) * values).sum(axis=-1)

    def affordable(self, spent: Scalar) -> Scalar:
        """The factor, at most 1, that brings a mean energy within the budget."""
        return factor_within(self.budget, spent)

    def faded(self, fades: Fades) -> Self:
        """Many epochs from a single one."""
        return self.replace(
            gain=self.gain * fades.both,
            circuit_cost=self.circuit_cost * fades.uplink,
            harvest=None
            if self.harvest is None
            else self.harvest.faded(fades.downlink, fades.uplink),
        )

    def at_power(self, power_fraction: Scalar) -> Self:
        """The same model with this fraction of the peak as its only power."""
        if self.harvest is None:
            return self.replace(gain=self.gain * power_fraction)
        if isinstance(self.harvest, Antennas):
            weaker = self.harvest._replace(per_watt=self.harvest.per_watt * power_fraction)
            return self.replace(gain=self.gain * power_fraction, harvest=weaker)
        return self.replace(gain=self.harvest.gain(power_fraction), harvest=None)

    def linear_for(self, power_fraction: PerEpoch, beam: Beams | None) -> Self:
        """The paper's model that harvests the same from these powers and beams."""
        if self.harvest is None:
            return self
        gain = self.harvest.gain(power_fraction, beam)
        return self.replace(gain=quotient_or_zero(gain, power_fraction[None]), harvest=None)

    @property
    def most_gain(self) -> PerLink:
        """The highest `gain` that any power level or beam gives each node."""
        return self.harvest.most_gain() if isinstance(self.harvest, Rectifiers) else self.gain

    @property
    def is_convex(self) -> Flag | bool:
        return self.harvest.curve.is_concave() if isinstance(self.harvest, Rectifiers) else True

    @property
    def is_linear_in_power(self) -> bool:
        """Whether the same energy at a lower power harvests the same."""
        return not isinstance(self.harvest, Rectifiers)

    def merged(self, total_gain: PerEpoch | None = None) -> Self:
        """The equivalent single node, where all nodes share one SNR."""
        gain = (self._total_gain if total_gain is None else total_gain)[None]
        return self.replace(
            gain=gain,
            circuit_cost=jnp.zeros_like(gain),
            node_weights=self.node_weights[:1],
            structure=Structure(has_circuit_power=False),
            unpadded_nodes=None,
        )

    def split(self, airtime: PerEpoch) -> PerLink:
        """Divide time in proportion to the gains, or equally where they are all 0."""
        if len(self.gain) == 1:
            return airtime[None]
        total = self._total_gain
        equal = jnp.where(total > 0, 0, airtime / self.nodes)[:, None] * self.is_node.T
        # Formed epochs first, as the user will read it, so that no transposed copy is made.
        return (self.gain.T * quotient_or_zero(airtime, total)[:, None] + equal).T

    def padded(self) -> tuple[Self, float]:
        """The model with more epochs of no gain, and the factor by which they dilute means."""
        extra = padding.padded_length(self.epochs) - self.epochs
        if not extra:
            return self, 1.0
        dilution = self.epochs / (self.epochs + extra) if self.probabilities is None else 1.0
        longer = self.by_epoch(lambda values: padding.pad(values, extra))
        return longer.replace(budget=self.budget * dilution), dilution

    def repeated(self, copies: int) -> Self:
        """The model with all its epochs this many times, one copy after the other."""
        longer = self.by_epoch(lambda values: jnp.tile(values, copies))
        chances = longer.probabilities
        return longer.replace(probabilities=None if chances is None else chances / copies)

    def by_epoch(self, change: Callable[[Array], Array]) -> Self:
        """The model with a change to every array that has the epochs on its last axis."""
        tables = {name: getattr(self, name) for name in ("gain", "circuit_cost", "probabilities")}
        harvest = jax.tree.map(lambda leaf: change(leaf) if leaf.ndim > 1 else leaf, self.harvest)
        return self.replace(**jax.tree.map(change, tables), harvest=harvest)

    @property
    def _total_gain(self) -> PerEpoch:
        return computed_once(sum_columns(self.gain.T))


def _downlink(problem: Problem, unit: Scalar) -> tuple[Table, Planar | None]:
    """The gains times `unit`, and an array's channels on the same scale."""
    if not isinstance(problem, MultiAntennaProblem):
        return problem.gains * unit, None
    channels = (Planar.of(jnp.moveaxis(problem.channels, 0, -1)) * jnp.sqrt(unit)).map(stored)
    return stored(sum_rows(channels.swapped().power())).T, channels


def _harvest(
    problem: Problem, channels: Planar | None, uplink: Table, unit: Scalar
) -> Rectifiers | Antennas | None:
    """The rectifiers or the antennas of a problem, or None for the paper's model.

    `uplink` is in units of the noise's square root, of which `unit` is the inverse.
    """
    if channels is not None:
        return Antennas(channels, (uplink * _by_node(problem.efficiency * problem.p_max)).T)
    if problem.harvester is None:
        return None
    received, per_watt = problem.gains * problem.p_max, uplink * _by_node(problem.efficiency * unit)
    return Rectifiers(problem.harvester.prepared(unit.dtype), received.T, per_watt.T)


def node_weights(problem: Problem) -> PerNode:
    if problem.node_weights is None:
        return jnp.ones(problem.nodes, problem.dtype)
    return problem.node_weights


def weight_unit(problem: Problem) -> Scalar:
    # Any unit gives the same answer, so no derivative passes through the choice.
    largest = jax.lax.stop_gradient(node_weights(problem)).max()
    return jnp.where(largest > 0, largest, 1)


def price_of(problem: Problem, multiplier: ArrayLike) -> Scalar:
    """The multiplier, which is in nats per watt, in the units of `Coefficients`."""
    return jnp.asarray(multiplier, problem.dtype) * problem.p_max / weight_unit(problem)


def multiplier_of(problem: Problem, price: Values) -> Values:
    return quotient(price * weight_unit(problem), problem.p_max)


def _by_node(value: Float[Array, "*nodes"]) -> Float[Array, "1 #nodes"]:
    return jnp.reshape(value, (1, -1))


def _with_sum_one(weights: PerEpoch) -> PerEpoch:
    scaled = weights / jax.lax.stop_gradient(weights).max()
    return quotient(scaled, scaled.sum())
