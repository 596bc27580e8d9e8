"""What the base station decides, and how far that is from being allowed."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.fields import (
    Extra,
    Field,
    PerEpoch,
    PerLink,
    Table,
    fields_of,
    max_nodes,
    sum_nodes,
)
from wpcn_jax.core.models import Model, model_of
from wpcn_jax.core.problem import Problem, model_of_single
from wpcn_jax.numerics.arrays import Scalar, nan_unless
from wpcn_jax.numerics.precision import quotient, quotient_or_zero
from wpcn_jax.numerics.pytrees import Pytree


class Allocation(Pytree):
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

    @staticmethod
    def from_extra(extra: Array) -> Array:
        """A subclass's own field, from the `extra` of `Shares`."""
        return extra.T

    def completed(self, problem: Problem, shares: "Shares") -> "Shares":
        """Its power and time as `Shares`, with a subclass's own field checked and added."""
        return shares


class EnergyAllocation(Pytree):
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
    """An allocation without units: the power is a fraction of `p_max`."""

    power_fraction: PerEpoch
    tau0: PerEpoch
    tau: PerLink
    extra: Extra = None

    @property
    def energy(self) -> PerEpoch:
        return self.power_fraction * self.tau0

    @property
    def peak_excess(self) -> PerEpoch:
        return self.power_fraction - 1

    def in_watts(self, problem: Problem) -> Allocation:
        shares = self.power_fraction * problem.p_max, self.tau0, self.tau.T
        if self.extra is None:
            return Allocation(*shares)
        kind: Any = model_of(problem).allocation
        return kind(*shares, kind.from_extra(self.extra))


class EnergyShares(NamedTuple):
    """An `EnergyAllocation` without units."""

    energy: PerEpoch
    tau0: PerEpoch
    tau: PerLink
    extra: Extra = None

    @property
    def power_fraction(self) -> PerEpoch:
        return quotient_or_zero(self.energy, jnp.maximum(self.tau0, 0))

    @property
    def peak_excess(self) -> PerEpoch:
        return self.energy - self.tau0


AnyAllocation = Allocation | EnergyAllocation
AnyShares = Shares | EnergyShares
_CONSTRAINTS = {"average_power": "mean(power * tau0) <= p_avg", "peak_power": "power <= p_max"}
_CONSTRAINTS |= {"time_sum": "tau0 + sum(tau) <= 1", "negativity": "power, tau0, tau >= 0"}


def constraints(models: Iterable[Model] = Model) -> dict[str, str]:
    """The formula of each constraint that any of these models has, by its name."""
    return _CONSTRAINTS | {name: text for one in models for name, text in one.constraints.items()}


Violations = dict[str, Array]
"""How far each constraint is exceeded, relative to its own limit, with any epochs first."""


def worst_by_epoch(figures: Violations) -> PerEpoch:
    """The worst violation within each epoch. NaN stays NaN."""
    by_epoch = (v if v.ndim == 1 else max_nodes(v.T) for v in figures.values() if v.ndim)
    return functools.reduce(jnp.maximum, by_epoch)


def worst(figures: Violations) -> Scalar:
    by_epoch = worst_by_epoch(figures)
    # A vectorised maximum may drop NaN.
    largest = nan_unless(jnp.isfinite(by_epoch).all(), by_epoch.max())
    return jnp.maximum(figures["average_power"], largest)


def violations(model: Coefficients, shares: AnyShares) -> Violations:
    """How far the shares break each of the paper's constraints."""
    spending, tau0, tau = shares[:3]
    most_negative = jnp.maximum(-jnp.minimum(spending, tau0), max_nodes(-tau))
    excess = shares.peak_excess, tau0 + sum_nodes(tau) - 1, most_negative
    overspent = overspending(model.budget, model.mean(shares.energy))
    return dict(zip(_CONSTRAINTS, (overspent, *(jnp.maximum(v, 0) for v in excess)), strict=True))


def audit_tolerance(like: Any) -> float:
    """The relative violation that passes. It suits a conic solver, and a network in float32."""
    return 1e-5 if like.dtype == jnp.float64 else 1e-4


def overspending(budget: Scalar, spent: Scalar) -> Scalar:
    return jnp.maximum(spent - budget, 0) / jnp.where(budget > 0, budget, 1)


def shares_of(problem: Problem, allocation: AnyAllocation) -> AnyShares:
    """Anyone's allocation in the problem's precision and units, if its shapes match."""
    model_of_single(problem)
    first = "energy" if isinstance(allocation, EnergyAllocation) else "power"
    epochs = problem.epochs
    spending, tau0 = (real_field(problem, allocation, name, epochs) for name in (first, "tau0"))
    tau = real_field(problem, allocation, "tau", epochs, problem.nodes)
    parts = quotient(spending, problem.p_max), tau0, tau.T
    if isinstance(allocation, Allocation):
        return allocation.completed(problem, Shares(*parts))
    return EnergyShares(*parts) if first == "energy" else Shares(*parts)


def real_field(problem: Problem, allocation: AnyAllocation, name: str, *shape: int) -> Array:
    """A field of an allocation in the problem's precision, if it is real and has this shape."""
    array = jnp.asarray(getattr(allocation, name))
    if jnp.iscomplexobj(array):
        raise ValueError(f"The allocation's {name} is complex. Give real values.")
    if array.shape != shape and (name not in ("power", "energy") or array.ndim):
        size = f"a problem with {problem.epochs} epochs and {problem.nodes} nodes"
        fault = f"The allocation's {name} has shape {array.shape}"
        raise ValueError(f"{fault}, but {size} needs {shape}.")
    return jnp.broadcast_to(array.astype(problem.dtype), shape)


def extra_fields(model: Model) -> dict[str, Field]:
    """The declared field that a model's allocation adds, if any."""
    return fields_of(model.allocation or Allocation)
