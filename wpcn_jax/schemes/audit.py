"""The audit of a scheme that claims no optimum: what it returns, and which limits that breaks."""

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
    AnyShares,
    EnergyShares,
    Shares,
    Violations,
    audit_tolerance,
    overspending,
    shares_of,
    violations,
)
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.shapes import EpochFlags, PerEpoch, PerLink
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
    holds = (energy >= -slack * _energy_scale(problem, shares)) & (energy <= tau0 + slack)
    rounded = jnp.clip(quotient_or_zero(energy, tau0), 0, 1)
    return Shares(jnp.where(holds, rounded, energy / jnp.maximum(tau0, slack)), tau0, tau)


def radiated(shares: AnyShares) -> PerEpoch:
    """Each epoch's energy. A negative one is no credit to the budget."""
    return jnp.where(shares.energy < 0, 0, shares.energy)


def figures(problem: Problem, shares: AnyShares, overdrawn: PerLink | None = None) -> Violations:
    """How far anyone's shares break each constraint, on scales that no huge `p_max` can hide."""
    model = Coefficients.of(problem)
    found = violations(model, shares, overdrawn)
    below_zero = -jnp.minimum(shares[0], shares.energy) / _energy_scale(problem, shares)
    return found._replace(
        average_power=_overspent(problem.p_avg, problem.p_max, model.mean(radiated(shares))),
        negativity=jnp.maximum(found.negativity, below_zero),
    )


def _energy_scale(problem: Problem, shares: AnyShares) -> Scalar:
    """The mean energy that is spent, but at least the lesser of a watt and the power limits."""
    watts = jnp.minimum(jnp.where(problem.p_avg > 0, problem.p_avg, 1), 1)
    return jnp.clip(jnp.maximum(radiated(shares).mean(), watts / problem.p_max), max=1)


def _overspent(p_avg: Scalar, p_max: Scalar, energy: Scalar) -> Scalar:
    """The excess relative to the budget. With none, it is relative to a watt or a lower peak."""
    unit = jnp.minimum(p_max, 1)
    return overspending(p_avg / unit, energy * (p_max / unit))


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
    problem: Problem, shares: Shares, overdrawn: PerLink | None = None
) -> dict[str, EpochFlags]:
    """The epochs that break each of their own constraints, or whose arrays are not finite."""
    by_name = figures(problem, shares).by_name()
    del by_name["average_power"]
    broken = {name: figure > audit_tolerance(figure) for name, figure in by_name.items()}
    if overdrawn is not None:
        broken["stored_energy"] = ~(overdrawn <= audit_tolerance(overdrawn)).all(axis=0)
    return broken | {
        "power": ~jnp.isfinite(shares.power_fraction),
        "tau0": ~jnp.isfinite(shares.tau0),
        "tau": ~jnp.isfinite(shares.tau).all(axis=0),
    }


def overspent(p_avg: Scalar, p_max: Scalar, energy: Scalar) -> dict[str, Scalar]:
    """The audit's entry for the budget: the relative excess, or 0 within the tolerance."""
    excess = _overspent(p_avg, p_max, energy)
    return {"average_power": jnp.where(excess > audit_tolerance(excess), excess, 0)}


@jax.jit
def of_allocation(problem: Problem, allocation: Allocation) -> dict[str, Scalar]:
    """The whole audit: `overspent`, and the share of each kind of `broken_epochs`."""
    model, shares = Coefficients.of(problem), shares_in(problem, allocation)
    broken = broken_epochs(problem, shares, objective.outcome_of(problem, shares).overdrawn)
    counted = {name: flags.mean(dtype=problem.dtype) for name, flags in broken.items()}
    return counted | overspent(problem.p_avg, problem.p_max, model.mean(radiated(shares)))


def exceeds(throughput: Any, bound: Any, tolerance: float) -> Any:
    """Whether a throughput is further above a true bound than violations of this size explain."""
    return throughput > bound + 10 * tolerance * (bound + (bound == 0).astype(bound.dtype))


def beside_optimum(
    throughput: float, optimum: float, optimums_gap: float, dtype: np.dtype
) -> tuple[float, str | None]:
    """A throughput's gap below the optimum, and the fault in words if it beats the bound."""
    bound = np.float64(optimum / (1 - max(optimums_gap, 0)) if optimums_gap < 1 else np.inf)
    fault = f"it earns {throughput:.6g} bit/symbol, above the proved bound of {bound:.6g}"
    is_above = exceeds(throughput, bound, audit_tolerance(np.zeros((), dtype)))
    return (optimum - throughput) / optimum if optimum else 0.0, fault if is_above else None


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
    value = value.detach().cpu().numpy() if hasattr(value, "detach") else value
    # JAX may go on reading a NumPy array, which the scheme may use again.
    return jnp.asarray(value.copy() if isinstance(value, np.ndarray) else value)
