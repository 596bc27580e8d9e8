"""What the base station decides, and how far that is from being allowed."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.harvest import in_phase, unit_beams
from wpcn_jax.model.multi_antenna import MultiAntennaProblem, beams_for
from wpcn_jax.model.problem import Problem, has_batteries, require_single
from wpcn_jax.model.shapes import Beams, PerEpoch, PerLink, Table, max_nodes, sum_nodes
from wpcn_jax.numerics.arrays import Scalar, nan_unless
from wpcn_jax.numerics.planar import Planar
from wpcn_jax.numerics.precision import quotient, quotient_or_zero


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Allocation:
    """The power and the time shares of every epoch.

    Attributes:
        power: The base station's power while it radiates, in watts, `(epochs,)`. Functions that
            take an allocation also accept one number.
        tau0: The share of the epoch in which it radiates, `(epochs,)`.
        tau: Each node's share of the epoch, `(epochs, nodes)`.
    """

    power: PerEpoch
    tau0: PerEpoch
    tau: Table


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BeamAllocation(Allocation):
    """An `Allocation` with energy beams, for a `MultiAntennaProblem`.

    There, a plain `Allocation` sends equal power in all directions.

    Attributes:
        beam: Complex, `(epochs, antennas)`. Ours have a norm of 1, and their first weight that is
            not 0 is real and positive. In anyone's, the squared norm multiplies the power.
    """

    beam: Complex[Array, "epochs antennas"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BatteryAllocation(Allocation):
    """An `Allocation` that also says what each node spends, for a `BatteryProblem`.

    There, a node spends all that it has under a plain `Allocation`.

    Attributes:
        spent: What each node takes from its battery in each epoch, for its signal and its
            circuit, in joules, `(epochs, nodes)`.
    """

    spent: Table


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class EnergyAllocation:
    """An allocation in the variables of the convex problem, as CVX returns it.

    It is judged by `energy <= p_max * tau0`. Dividing by a silent epoch's `tau0` would turn a
    solver's rounding into any power at all.

    Attributes:
        energy: `power * tau0`, in watts, `(epochs,)`.
        tau0: The share of the epoch in which the base station radiates, `(epochs,)`.
        tau: Each node's share of the epoch, `(epochs, nodes)`.
    """

    energy: PerEpoch
    tau0: PerEpoch
    tau: Table


class Shares(NamedTuple):
    """An allocation without units: the power is a fraction of `p_max`. `spent` is in joules."""

    power_fraction: PerEpoch
    tau0: PerEpoch
    tau: PerLink
    beam: Beams | None = None
    spent: PerLink | None = None

    @property
    def energy(self) -> PerEpoch:
        return self.power_fraction * self.tau0

    @property
    def peak_excess(self) -> PerEpoch:
        return self.power_fraction - 1

    def in_watts(self, problem: Problem) -> Allocation:
        shares = self.power_fraction * problem.p_max, self.tau0, self.tau.T
        if self.spent is not None:
            return BatteryAllocation(*shares, self.spent.T)
        if self.beam is None:
            return Allocation(*shares)
        return BeamAllocation(*shares, in_phase(self.beam).T)


class EnergyShares(NamedTuple):
    """An `EnergyAllocation` without units."""

    energy: PerEpoch
    tau0: PerEpoch
    tau: PerLink
    beam: Beams | None = None
    spent: PerLink | None = None

    @property
    def power_fraction(self) -> PerEpoch:
        return quotient_or_zero(self.energy, jnp.maximum(self.tau0, 0))

    @property
    def peak_excess(self) -> PerEpoch:
        return self.energy - self.tau0


AnyAllocation = Allocation | EnergyAllocation
AnyShares = Shares | EnergyShares


CONSTRAINTS = {
    "average_power": "mean(power * tau0) <= p_avg",
    "peak_power": "power <= p_max",
    "time_sum": "tau0 + sum(tau) <= 1",
    "negativity": "power, tau0, tau >= 0",
    "stored_energy": "0 <= spent <= level",
}


class Violations(NamedTuple):
    """How far each constraint is exceeded, relative to its own limit. NaN stays NaN."""

    average_power: Scalar
    peak_power: PerEpoch
    time_sum: PerEpoch
    negativity: PerEpoch
    stored_energy: Table | None = None

    def by_name(self) -> dict[str, Array]:
        """The figures of the constraints that the problem has."""
        return {name: figure for name, figure in self._asdict().items() if figure is not None}

    def worst_by_epoch(self) -> PerEpoch:
        worst = jnp.maximum(jnp.maximum(self.peak_power, self.time_sum), self.negativity)
        if self.stored_energy is None:
            return worst
        return jnp.maximum(worst, max_nodes(self.stored_energy.T))

    def worst(self) -> Scalar:
        by_epoch = self.worst_by_epoch()
        # A vectorised maximum may drop NaN.
        worst = nan_unless(jnp.isfinite(by_epoch).all(), by_epoch.max())
        return jnp.maximum(self.average_power, worst)


def violations(
    model: Coefficients, shares: AnyShares, overdrawn: PerLink | None = None
) -> Violations:
    """How far the shares break each constraint. `overdrawn` comes from their `Outcome`."""
    spending, tau0, tau = shares[:3]
    most_negative = jnp.maximum(-jnp.minimum(spending, tau0), max_nodes(-tau))
    return Violations(
        average_power=overspending(model.budget, model.mean(shares.energy)),
        peak_power=jnp.maximum(shares.peak_excess, 0),
        time_sum=jnp.maximum(tau0 + sum_nodes(tau) - 1, 0),
        negativity=jnp.maximum(most_negative, 0),
        stored_energy=None if overdrawn is None else overdrawn.T,
    )


def audit_tolerance(like: Any) -> float:
    """The relative violation that passes. It suits a conic solver, and a network in float32."""
    return 1e-5 if like.dtype == jnp.float64 else 1e-4


def overspending(budget: Scalar, spent: Scalar) -> Scalar:
    return jnp.maximum(spent - budget, 0) / jnp.where(budget > 0, budget, 1)


def shares_of(problem: Problem, allocation: AnyAllocation) -> AnyShares:
    """Anyone's allocation in the problem's precision and units, if its shapes match."""
    require_single(problem)
    by_energy, table = isinstance(allocation, EnergyAllocation), (problem.epochs, problem.nodes)
    first = "energy" if by_energy else "power"

    def field(name: str, shape: tuple[int, ...]) -> Array:
        array = jnp.asarray(getattr(allocation, name))
        if jnp.iscomplexobj(array):
            raise ValueError(f"The allocation's {name} is complex. Give real values.")
        if array.shape != shape and (name != first or array.ndim):
            raise ValueError(
                f"The allocation's {name} has shape {array.shape}, but a problem with "
                f"{problem.epochs} epochs and {problem.nodes} nodes needs {shape}."
            )
        return jnp.broadcast_to(array.astype(problem.dtype), shape)

    spending, tau0, tau = field(first, table[:1]), field("tau0", table[:1]), field("tau", table)
    spent = field("spent", table).T if isinstance(allocation, BatteryAllocation) else None
    if spent is not None and not has_batteries(problem):
        raise ValueError("The allocation has `spent`, which needs batteries. Give their capacity.")
    spending, beam = quotient(spending, problem.p_max), None
    if isinstance(allocation, BeamAllocation):
        if not isinstance(problem, MultiAntennaProblem):
            raise ValueError(
                "The allocation has beams. Give the problem's channels and their axes."
            )
        weights = Planar.of(beams_for(problem, allocation.beam).T)
        spending, beam = spending * weights.power().sum(axis=0), unit_beams(weights).joined()
    return (EnergyShares if by_energy else Shares)(spending, tau0, tau.T, beam, spent)
