"""The audit of any allocation, ours or a user's: what it earns, and which limits it breaks."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wpcn_jax.core import objective
from wpcn_jax.core.allocation import (
    AnyAllocation,
    AnyShares,
    EnergyShares,
    Shares,
    Violations,
    audit_tolerance,
    constraints,
    overspending,
    shares_of,
    violations,
)
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.fields import PerEpoch, max_nodes
from wpcn_jax.core.models import Model, model_of
from wpcn_jax.core.objective import outcome_of
from wpcn_jax.core.problem import Problem
from wpcn_jax.core.solution import Solution, Status
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.precision import quotient_or_zero, working_precision

_ARRAYS = ("power", "tau0", "tau")


def allocation_in(returned: Any) -> AnyAllocation:
    """What a scheme returned, as an allocation of JAX arrays."""
    allocation = returned.allocation if isinstance(returned, Solution) else returned
    if not isinstance(allocation, AnyAllocation):
        remedy = "Return wpcn.Allocation(power, tau0, tau)."
        raise ValueError(f"It returns {type(returned).__name__}. {remedy}")
    return type(allocation)(**{n: returned_array(n, v) for n, v in vars(allocation).items()})


def shares_in(problem: Problem, returned: Any) -> Shares:
    """What a scheme returned, without units, if it has the problem's shapes."""
    own = model_of(problem).allocation_for
    if own and not isinstance(returned, Solution | AnyAllocation):
        returned = own(problem, returned)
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


def figures(problem: Problem, shares: AnyShares) -> Violations:
    """How far anyone's shares break each constraint, on scales that no huge `p_max` can hide."""
    model = Coefficients.of(problem)
    found = violations(model, shares)
    below_zero = -jnp.minimum(shares[0], shares.energy) / _energy_scale(problem, shares)
    found["average_power"] = overspent(problem.p_avg, problem.p_max, model.mean(radiated(shares)))
    found["negativity"] = jnp.maximum(found["negativity"], below_zero)
    return found | outcome_of(problem, shares).violations if model_of(problem).outcome else found


def _energy_scale(problem: Problem, shares: AnyShares) -> Scalar:
    """The mean energy that is spent, but at least the lesser of a watt and the power limits."""
    watts = jnp.minimum(jnp.where(problem.p_avg > 0, problem.p_avg, 1), 1)
    return jnp.clip(jnp.maximum(radiated(shares).mean(), watts / problem.p_max), max=1)


def overspent(p_avg: Scalar, p_max: Scalar, energy: Scalar) -> Scalar:
    """The excess relative to the budget. With none, it is relative to a watt or a lower peak."""
    unit = jnp.minimum(p_max, 1)
    return overspending(p_avg / unit, energy * (p_max / unit))


@jax.jit
def measured(problem: Problem, shares: Shares, multiplier: Scalar) -> Solution:
    """The shares with their rates. The gap is NaN, since no bound is known here."""
    value, _, rates = objective.means_and_rates(problem, shares)
    verdict = jnp.full_like(value, jnp.nan), jnp.int32(Status.INACCURATE.value), jnp.int32(0)
    return Solution(shares.in_watts(problem), rates, value, multiplier, *verdict)


def broken_epochs(problem: Problem, shares: Shares) -> Float[Array, " faults"]:
    """The share of the epochs that are not finite, or break each of their own constraints.

    It is one array, since a stream pays several kernels for each that it sums.
    """
    found, slack = figures(problem, shares), audit_tolerance(shares.tau0)
    broken = [~jnp.isfinite(values) for values in shares[:3]]
    broken += [slack < found[name].T for name in _epoch_constraints(model_of(problem))]
    # Narrow floats are the quickest to store and to sum.
    flags = jnp.stack([max_nodes(jnp.atleast_2d(each)).astype(jnp.float32) for each in broken])
    return flags.mean(axis=1).astype(problem.dtype)


def named_faults(model: Model, broken: Any, excess: Any) -> dict[str, Any]:
    """The entries of `broken_epochs` and the figure of the budget, by name."""
    names = *_ARRAYS, *_epoch_constraints(model)
    return dict(zip(names, broken, strict=True)) | {"average_power": excess}


def faults(problem: Problem, shares: Shares) -> dict[str, Scalar]:
    excess = figures(problem, shares)["average_power"]
    return named_faults(model_of(problem), broken_epochs(problem, shares), excess)


def _epoch_constraints(model: Model) -> list[str]:
    return [name for name in constraints([model]) if name != "average_power"]


def exceeds(throughput: Any, bound: Any, tolerance: float) -> Any:
    """Whether a throughput is further above a true bound than violations of this size explain."""
    return throughput > bound + 10 * tolerance * (abs(bound) + (bound == 0).astype(bound.dtype))


def beside_optimum(value: float, optimum: float, gap: float) -> tuple[float, str | None]:
    """A throughput's gap below an optimum with this gap, and the fault if it beats the bound."""
    if gap == np.inf:  # A local optimum says nothing of the distance to the best.
        return gap, None
    bound = np.float64(optimum / (1 - max(gap, 0)) if gap < 1 else np.inf)
    fault = f"it earns {value:.6g} bit/symbol, above the proved bound of {bound:.6g}"
    is_above = exceeds(value, bound, audit_tolerance(np.zeros((), working_precision())))
    return (optimum - value) / abs(optimum) if optimum else 0.0, fault if is_above else None


def broken_constraint(found: Mapping[str, Any]) -> str | None:
    """An audit's `faults` in words, or None if all holds. Several sets give their worst."""
    texts = {name: f"{name} is NaN or infinite" for name in _ARRAYS}
    texts |= {name: f"{formula} fails" for name, formula in constraints().items()}
    broken = []
    for name, text in texts.items():
        values, is_budget = np.asarray(found.get(name, 0)), name == "average_power"
        if (figure := float(values.max())) > is_budget * audit_tolerance(values):
            percent = f"{100 * figure:.3g}%" if figure < 10 else f"{100 * figure:,.0f}%"
            extent = f"by {percent}" if is_budget else f"in {percent} of the epochs"
            broken.append(f"{text} {extent}")
    return "; ".join(broken) or None


def returned_array(name: str, value: Any) -> jax.Array:
    if value is None:  # As the value of a CVXPY variable is, if its solver failed.
        raise ValueError(f"The allocation's {name} is None. Give an array.")
    value = value.detach().cpu().numpy() if hasattr(value, "detach") else value
    # JAX may go on reading a NumPy array, which the scheme may use again.
    return jnp.asarray(value.copy() if isinstance(value, np.ndarray) else value)
