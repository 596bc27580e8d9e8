"""The audit of a user's scheme: what it returns, and which constraints that breaks."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.model import objective
from wpcn_jax.model.allocation import (
    CONSTRAINTS,
    Allocation,
    AnyAllocation,
    EnergyShares,
    Shares,
    audit_tolerance,
    overspending,
    shares_of,
    violations,
)
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.shapes import EpochFlags, PerLink
from wpcn_jax.model.solution import Solution, Status
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.precision import quotient_or_zero


def allocation_in(returned: Any) -> AnyAllocation:
    """What a scheme returned, as an allocation of JAX arrays."""
    allocation = returned.allocation if isinstance(returned, Solution) else returned
    if not isinstance(allocation, AnyAllocation):
        raise ValueError(
            f"It returns {type(returned).__name__}. Return wpcn.Allocation(power, tau0, tau)."
        )
    return type(allocation)(**{name: _array(name, v) for name, v in vars(allocation).items()})


def shares_in(problem: Problem, returned: Any) -> Shares:
    """What a scheme returned, without units, if it has the problem's shapes."""
    shares = shares_of(problem, allocation_in(returned))
    if not isinstance(shares, EnergyShares):
        return shares
    # Dividing by a silent epoch's tau0 would turn a solver's rounding into any power at all.
    energy, tau0, tau = shares[:3]
    slack = audit_tolerance(energy)
    holds = (energy >= -slack) & (energy <= tau0 + slack)
    rounded = jnp.clip(quotient_or_zero(energy, tau0), 0, 1)
    return Shares(jnp.where(holds, rounded, energy / jnp.maximum(tau0, slack)), tau0, tau)


@jax.jit
def measured(problem: Problem, shares: Shares, multiplier: Scalar) -> Solution:
    """The shares with their rates. The gap is NaN, since no bound is known here."""
    model = Coefficients.of(problem)
    rates = objective.outcome_of(problem, shares).rates
    value = objective.in_bits(problem, model.mean(objective.worth(model, rates)))
    verdict = jnp.full_like(value, jnp.nan), jnp.int32(Status.INACCURATE.value), jnp.int32(0)
    in_bits = rates.T * objective.BITS_PER_NAT
    return Solution(shares.in_watts(problem), in_bits, value, multiplier, *verdict)


def broken_epochs(
    model: Coefficients, shares: Shares, overdrawn: PerLink | None = None
) -> dict[str, EpochFlags]:
    """The epochs that break each of their own constraints, or whose arrays are not finite."""
    figures = violations(model, shares).by_name()
    del figures["average_power"]
    broken = {name: figure > audit_tolerance(figure) for name, figure in figures.items()}
    if overdrawn is not None:
        broken["stored_energy"] = ~(overdrawn <= audit_tolerance(overdrawn)).all(axis=0)
    return broken | {
        "power": ~jnp.isfinite(shares.power_fraction),
        "tau0": ~jnp.isfinite(shares.tau0),
        "tau": ~jnp.isfinite(shares.tau).all(axis=0),
    }


def overspent(budget: Scalar, spent: Scalar) -> dict[str, Scalar]:
    """The audit's entry for the budget: the relative excess, or 0 within the tolerance."""
    excess = overspending(budget, spent)
    return {"average_power": jnp.where(excess > audit_tolerance(excess), excess, 0)}


@jax.jit
def of_allocation(problem: Problem, allocation: Allocation) -> dict[str, Scalar]:
    """The whole audit: `overspent`, and the share of each kind of `broken_epochs`."""
    model, shares = Coefficients.of(problem), shares_in(problem, allocation)
    broken = broken_epochs(model, shares, objective.outcome_of(problem, shares).overdrawn)
    counted = {name: flags.mean(dtype=problem.dtype) for name, flags in broken.items()}
    return counted | overspent(model.budget, model.mean(shares.energy))


def broken_constraint(audit: Mapping[str, Any]) -> str | None:
    """What an audit found, in words, or None if all holds. Several sets give their worst."""
    found = []
    for name in ("power", "tau0", "tau", *CONSTRAINTS):
        if figure := float(np.max(audit.get(name, 0))):
            percent = f"{100 * figure:.3g}%" if figure < 10 else f"{100 * figure:,.0f}%"
            extent = f"by {percent}" if name == "average_power" else f"in {percent} of the epochs"
            fault = (
                f"{CONSTRAINTS[name]} fails"
                if name in CONSTRAINTS
                else f"{name} is NaN or infinite"
            )
            found.append(f"{fault} {extent}")
    return "; ".join(found) or None


def _array(name: str, value: Any) -> jax.Array:
    if value is None:  # As the value of a CVXPY variable is, if its solver failed.
        raise ValueError(f"The allocation's {name} is None. Give an array.")
    is_tensor = hasattr(value, "detach")
    return jnp.asarray(value.detach().cpu().numpy() if is_tensor else value)
