"""The problem without units, as the formulas of docs/methods/kkt.md see it."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wpcn_jax.core.fields import ByNode, Extra, PerEpoch, PerLink, PerNode, Table
from wpcn_jax.core.models import Model, model_of
from wpcn_jax.core.problem import Problem
from wpcn_jax.numerics.arrays import (
    Flag,
    Scalar,
    Values,
    is_traced,
    or_one,
    padded_length,
    zero_padded,
)
from wpcn_jax.numerics.kernels import computed_once
from wpcn_jax.numerics.precision import factor_within, quotient, quotient_or_zero
from wpcn_jax.numerics.pytrees import Pytree, static
from wpcn_jax.numerics.reductions import sum_columns


class Structure(NamedTuple):
    """What is known of a problem before it is compiled. The default assumes nothing.

    Attributes:
        shared_snr: Whether the nodes can be merged into one: they have equal weights and no
            circuit power. None if only run time can tell.
        has_circuit_power: False if it is known to be 0.
        same_values: Whether a joule is worth the same in every node at every price, as it is
            where they share one SNR. The best action then never changes.
    """

    shared_snr: bool | None = False
    has_circuit_power: bool = True
    same_values: bool = False

    @classmethod
    def of(cls, problem: Problem) -> Self:
        circuit, is_lone = problem.circuit_power, problem.nodes == 1
        weights = None if is_lone else problem.node_weights
        may_merge = not (is_lone and is_traced(circuit))
        return cls.of_nodes(model_of(problem), circuit, weights, may_merge)

    @classmethod
    def of_nodes(cls, model: Model, circuit: Any, weights: Any, may_merge: bool = True) -> Self:
        """The structure under these circuit powers and weights. A lone node has no weights."""
        if not model.merges_nodes:
            return cls()
        has_circuit = is_traced(circuit) or bool(np.asarray(circuit).any())
        unequal = weights is not None and not is_traced(weights) and np.ptp(np.asarray(weights)) > 0
        differ = not may_merge or unequal or (has_circuit and not is_traced(circuit))
        shared = False if differ else None if has_circuit or is_traced(weights) else True
        if model.has_actions:  # The nodes can be merged only once those are chosen.
            return cls(False, has_circuit, model.is_linear_in_power and bool(shared))
        return cls(shared, has_circuit)


ANY = Structure()


class Fades(NamedTuple):
    """Factors on the mean gains: of the way down and up together, and of each way alone.

    A complex `downlink` has its further axis between the nodes and the epochs.
    """

    both: PerLink
    downlink: Array
    uplink: PerLink


Settings = Float[Array, "settings epochs"]
"""The real numbers that stand for an action. The paper's model has none."""


class Harvest(Protocol):
    """How the nodes' harvest departs from their gain times the radiated power, in units of SNR.

    It is a pytree, whose arrays of each epoch have the epochs on their last axis. The solvers ask
    it for its `Charging`, and the gradient ascent moves its action by `Settings`.

    Attributes:
        shortest_step: Of the ascent, as a power of the precision's epsilon.
    """

    shortest_step: ClassVar[float]

    @property
    def is_linear_in_power(self) -> bool: ...

    @property
    def is_convex(self) -> Flag | bool: ...

    def gain(self, power_fraction: PerEpoch | Scalar, extra: Extra = None) -> PerLink:
        """Each node's SNR if it transmits for as long as it was charged."""

    def most_gain(self, linear_gain: PerLink) -> PerLink:
        """The highest `gain` that any action gives each node."""

    def faded(self, downlink: Array, uplink: PerLink) -> Self: ...

    def at_power(self, power_fraction: Scalar) -> "Harvest | None":
        """The harvest with this fraction of the peak as its only power. None leaves no choice."""

    def charging(self) -> Any: ...

    def first_settings(self) -> Settings: ...

    def decision(self, settings: Settings, reach: PerEpoch | None = None) -> tuple[PerEpoch, Extra]:
        """The power level and the rest. Within `reach` of a sharp peak, it moves onto that."""

    def bounded(self, settings: Settings, budget: Scalar) -> Settings: ...


class Formula(Protocol):
    """A rate that is not the paper's. It is a pytree, and holds the epochs as they were given."""

    def rates(self, shares: Any) -> PerLink:
        """Each node's rate under any shares, in nats per symbol."""

    def best_shares(self, power_fraction: Scalar, papers: Any) -> Any:
        """The `Optimum` at one power in every epoch. `papers` are the paper's shares for it."""


class Coefficients(Pytree):
    """A problem without units. Energy counts in `p_max`, and worth in the largest node weight.

    Attributes:
        gain: a * p_max, a node's SNR if it transmits for as long as it was charged.
        circuit_cost: c, the SNR that its circuit takes away.
        node_weights: w, scaled so that the largest is 1.
        probabilities: The epoch weights with sum 1, or None for equal ones.
        budget: p_avg / p_max.
        harvest: What takes the place of `gain` where the harvest is not the paper's.
        formula: What takes the place of the paper's rate.
        unpadded_nodes: How many nodes come before those that only pad the tables. None is all.
        static_power: What the station draws in silence, as the radiated power that would cost it
            as much. None unless the objective counts the power.
    """

    gain: PerLink
    circuit_cost: PerLink
    node_weights: PerNode
    probabilities: PerEpoch | None
    budget: Scalar
    structure: Structure = static(default=ANY)
    harvest: Harvest | None = None
    formula: Formula | None = None
    unpadded_nodes: Scalar | None = None
    static_power: Any = None

    @classmethod
    def of(cls, problem: Problem, structure: Structure = ANY, nodes: Scalar | None = None) -> Self:
        own = model_of(problem).coefficients or cls.linear
        return own(problem).replace(structure=structure, unpadded_nodes=nodes)

    @classmethod
    def linear(cls, problem: Problem, downlink: Table | None = None) -> Self:
        """The paper's coefficients. `downlink` takes the place of the gains times `noise_unit`."""
        # Scaling by the noise first keeps every product within the range of float32. A square,
        # unlike a product of two tables, XLA forms where it is read and never stores.
        unit, weights = noise_unit(problem), problem.epoch_weights
        downlink = problem.gains * unit if downlink is None else downlink
        uplink = scaled_uplink(problem, downlink)
        gain = (downlink * uplink * as_row(problem.efficiency * problem.p_max)).T
        cost = (uplink * as_row(problem.circuit_power * unit)).T
        scaled = node_weights(problem) / weight_unit(problem)
        probabilities = None if weights is None else _with_sum_one(weights)
        return cls(gain, cost, scaled, probabilities, quotient(problem.p_avg, problem.p_max))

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

    def if_valid(self, valid: Flag) -> Self:
        """The model with no budget unless valid, so that its search holds up no batch."""
        return self.replace(budget=jnp.where(valid, self.budget, 0))

    def faded(self, fades: Fades) -> Self:
        """Many epochs from a single one."""
        gain, cost = self.gain * fades.both, self.circuit_cost * fades.uplink
        harvest = self.harvest and self.harvest.faded(fades.downlink, fades.uplink)
        return self.replace(gain=gain, circuit_cost=cost, harvest=harvest)

    def at_power(self, power_fraction: Scalar) -> Self:
        """The same model with this fraction of the peak as its only power."""
        weaker = None if self.harvest is None else self.harvest.at_power(power_fraction)
        if self.harvest is None or weaker is not None:
            return self.replace(gain=self.gain * power_fraction, harvest=weaker)
        return self.replace(gain=self.harvest.gain(power_fraction), harvest=None)

    def linear_for(self, power_fraction: PerEpoch, extra: Extra) -> Self:
        """The paper's model that harvests the same from these actions."""
        if self.harvest is None:
            return self
        gain = self.harvest.gain(power_fraction, extra)
        return self.replace(gain=quotient_or_zero(gain, power_fraction[None]), harvest=None)

    @property
    def most_gain(self) -> PerLink:
        """The highest `gain` that any action gives each node."""
        return self.gain if self.harvest is None else self.harvest.most_gain(self.gain)

    @property
    def is_convex(self) -> Flag | bool:
        return self.harvest is None or self.harvest.is_convex

    @property
    def is_linear_in_power(self) -> bool:
        """Whether the same energy at a lower power harvests the same."""
        return self.harvest is None or self.harvest.is_linear_in_power

    def merged(self, total_gain: PerEpoch | None = None) -> Self:
        """The equivalent single node, where all nodes share one SNR."""
        gain = (self._total_gain if total_gain is None else total_gain)[None]
        zero = jnp.zeros_like(gain)
        lone = self.replace(structure=Structure(has_circuit_power=False), unpadded_nodes=None)
        return lone.replace(gain=gain, circuit_cost=zero, node_weights=self.node_weights[:1])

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
        extra = padded_length(self.epochs) - self.epochs
        if not extra:
            return self, 1.0
        dilution = self.epochs / (self.epochs + extra) if self.probabilities is None else 1.0
        longer = self.by_epoch(lambda values: zero_padded(values, extra))
        means = {"budget": self.budget, "static_power": self.static_power}
        return longer.replace(**jax.tree.map(lambda mean: mean * dilution, means)), dilution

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


def noise_unit(problem: Problem) -> Scalar:
    """The inverse of the noise's square root."""
    return quotient(jnp.ones_like(problem.noise), jnp.sqrt(problem.noise))


def scaled_uplink(problem: Problem, downlink: Table) -> Table:
    """The uplink gains times `noise_unit`, from the downlink's on that scale."""
    return downlink if problem.uplink_gains is None else problem.uplink_gains * noise_unit(problem)


def node_weights(problem: Any) -> PerNode:
    weights = problem.node_weights
    return jnp.ones(problem.nodes, problem.dtype) if weights is None else weights


def weight_unit(problem: Any) -> Scalar:
    # Any unit gives the same answer, so no derivative passes through the choice.
    return or_one(stop_gradient(node_weights(problem)).max())


def price_of(problem: Problem, multiplier: ArrayLike) -> Scalar:
    """The multiplier, which is in nats per watt, in the units of `Coefficients`."""
    return jnp.asarray(multiplier, problem.dtype) * problem.p_max / weight_unit(problem)


def multiplier_of(problem: Problem, price: Values) -> Values:
    return quotient(price * weight_unit(problem), problem.p_max)


def as_row(value: ByNode) -> Float[Array, "1 #nodes"]:
    return jnp.reshape(value, (1, -1))


def _with_sum_one(weights: PerEpoch) -> PerEpoch:
    scaled = weights / stop_gradient(weights).max()
    return quotient(scaled, scaled.sum())
