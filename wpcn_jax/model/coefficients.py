"""The problem without units, as the formulas of docs/model.md see it."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wpcn_jax.model.problem import Problem
from wpcn_jax.model.shapes import PerEpoch, PerLink, PerNode
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics import padding
from wpcn_jax.numerics.arrays import Scalar, Values
from wpcn_jax.numerics.kernels import computed_once
from wpcn_jax.numerics.precision import quotient, quotient_or_zero
from wpcn_jax.numerics.reductions import sum_columns


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coefficients:
    """Energy counts in units of `p_max`, and worth in units of the largest node weight.

    Attributes:
        gain: a * p_max, a node's SNR if it transmits for as long as it was charged.
        circuit_cost: c, the SNR that its circuit takes away.
        node_weights: w, scaled so that the largest is 1.
        probabilities: The epoch weights with sum 1, or None for equal ones.
        budget: p_avg / p_max.
    """

    gain: PerLink
    circuit_cost: PerLink
    node_weights: PerNode
    probabilities: PerEpoch | None
    budget: Scalar
    structure: Structure = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem, structure: Structure = Structure()) -> Self:
        # Scaling by the noise first keeps every product within the range of float32. A square,
        # unlike a product of two tables, XLA forms where it is read and never stores.
        unit = quotient(jnp.ones_like(problem.noise), jnp.sqrt(problem.noise))
        downlink = problem.gains * unit
        uplink = downlink if problem.uplink_gains is None else problem.uplink_gains * unit
        weights = problem.epoch_weights
        return cls(
            gain=(downlink * uplink * _by_node(problem.efficiency * problem.p_max)).T,
            circuit_cost=(uplink * _by_node(problem.circuit_power * unit)).T,
            node_weights=node_weights(problem) / weight_unit(problem),
            probabilities=None if weights is None else _with_sum_one(weights),
            budget=quotient(problem.p_avg, problem.p_max),
            structure=structure,
        )

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def epochs(self) -> int:
        return self.gain.shape[-1]

    @property
    def weights(self) -> Float[Array, "nodes 1"]:
        """`node_weights`, shaped to multiply a value of every link."""
        return self.node_weights[:, None]

    @property
    def probability(self) -> PerEpoch | float:
        return 1 / self.epochs if self.probabilities is None else self.probabilities

    def mean(self, values: Float[Array, "*rows epochs"]) -> Float[Array, "*rows"]:
        """Quickest if `values` ends on a `where`: a CPU's sum would take in arithmetic, slowly."""
        if self.probabilities is None:
            return values.mean(axis=-1)
        # Not a dot product, which a GPU would round to TF32.
        return (jnp.broadcast_to(self.probabilities, values.shape) * values).sum(axis=-1)

    def affordable(self, spent: Scalar) -> Scalar:
        """The factor, at most 1, that brings a mean energy within the budget."""
        return jnp.where(spent > self.budget, self.budget / spent, 1)

    def merged(self) -> Self:
        """The equivalent single node, where all nodes share one SNR."""
        gain = self._total_gain[None]
        return self.replace(
            gain=gain,
            circuit_cost=jnp.zeros_like(gain),
            node_weights=self.node_weights[:1],
            structure=Structure(has_circuit_power=False),
        )

    def split(self, airtime: PerEpoch) -> PerLink:
        """Divide time in proportion to the gains, or equally where they are all 0."""
        if len(self.gain) == 1:
            return airtime[None]
        total = self._total_gain
        equal = jnp.where(total > 0, 0, airtime / len(self.gain))
        # Formed epochs first, as the user will read it, so that no transposed copy is made.
        return (self.gain.T * quotient_or_zero(airtime, total)[:, None] + equal[:, None]).T

    def padded(self) -> tuple[Self, float]:
        """With more epochs, without gain. They only dilute the means, by the factor returned."""
        extra = padding.padded_length(self.epochs) - self.epochs
        if not extra:
            return self, 1.0
        dilution = self.epochs / (self.epochs + extra) if self.probabilities is None else 1.0
        tables = {name: getattr(self, name) for name in ("gain", "circuit_cost", "probabilities")}
        return self.replace(**padding.pad(tables, extra), budget=self.budget * dilution), dilution

    @property
    def _total_gain(self) -> PerEpoch:
        return computed_once(sum_columns(self.gain.T))


def node_weights(problem: Problem) -> PerNode:
    if problem.node_weights is None:
        return jnp.ones(problem.nodes, problem.gains.dtype)
    return problem.node_weights


def weight_unit(problem: Problem) -> Scalar:
    # Any unit gives the same answer, so no derivative passes through the choice.
    largest = jax.lax.stop_gradient(node_weights(problem)).max()
    return jnp.where(largest > 0, largest, 1)


def price_of(problem: Problem, multiplier: ArrayLike) -> Scalar:
    """The multiplier, which is in nats per watt, in the units of `Coefficients`."""
    return jnp.asarray(multiplier, problem.gains.dtype) * problem.p_max / weight_unit(problem)


def multiplier_of(problem: Problem, price: Values) -> Values:
    return quotient(price * weight_unit(problem), problem.p_max)


def _by_node(value: Float[Array, "*nodes"]) -> Float[Array, "1 #nodes"]:
    return jnp.reshape(value, (1, -1))


def _with_sum_one(weights: PerEpoch) -> PerEpoch:
    scaled = weights / jax.lax.stop_gradient(weights).max()
    return quotient(scaled, scaled.sum())
