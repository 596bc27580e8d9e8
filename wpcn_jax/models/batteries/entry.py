"""Between the user's units and the solver's: a problem's solution, and an allocation's outcome."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from wpcn_jax.core.allocation import AnyShares, Shares, audit_tolerance, violations, worst
from wpcn_jax.core.coefficients import Coefficients, multiplier_of
from wpcn_jax.core.fields import Table
from wpcn_jax.core.input_warnings import WarningKind, warn
from wpcn_jax.core.objective import BITS_PER_NAT, Outcome, compiled_outcome, in_bits
from wpcn_jax.core.problem import is_valid
from wpcn_jax.core.solution import Solution, Status, gap_and_status
from wpcn_jax.kkt.solvers import Solver
from wpcn_jax.models.batteries import optimum
from wpcn_jax.models.batteries.problem import BatteryAllocation, BatteryProblem
from wpcn_jax.models.batteries.scaled import Scaled, Units, levels, levels_from_empty, nats, scale
from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.arrays import Scalar, Values, is_traced, nan_unless
from wpcn_jax.numerics.precision import quotient, quotient_or_zero, resolution


class BatterySolution(Solution):
    """The `Solution` of a `BatteryProblem`.

    Attributes:
        allocation: A `BatteryAllocation`, whose `spent` is an attribute here too.
        level: Each battery's energy after charging, in joules, `(epochs, nodes)`.
    """

    allocation: BatteryAllocation
    level: Table


def default_tolerance(like: Values) -> float:
    return 1e-8 if like.dtype == jnp.float64 else 1e-4


def solve(problem: BatteryProblem, solver: Solver) -> BatterySolution:
    scaled, units = scale(problem)
    tolerance = default_tolerance(scaled.budget) if solver.tolerance is None else solver.tolerance
    # With nothing to earn the search ends at once, and does not hold up the rest of a batch.
    worthy = scaled._replace(weights=jnp.where(is_valid(problem), scaled.weights, 0))
    best = optimum.find(worthy, tolerance, solver.max_steps)
    return solution_of(problem, scaled, units, best, tolerance)


def solution_of(
    problem: BatteryProblem, scaled: Scaled, units: Units, best: optimum.BestPlan, tolerance: float
) -> BatterySolution:
    """The solution in the user's units, with a status from measuring it like anyone's."""
    duration, epochs, valid = scaled.duration, problem.epochs, is_valid(problem)
    tau0 = pieces.in_order(quotient_or_zero(best.plan.charging, duration), epochs)
    tau = pieces.in_order(quotient_or_zero(best.plan.sending, duration[None]), epochs)
    spent = pieces.in_order(best.plan.spent * units.energy, epochs)
    shares = Shares((tau0 > 0).astype(tau0.dtype), tau0, tau, spent)
    found = outcome(problem, shares)
    violation = worst(violations(Coefficients.of(problem), shares) | found.violations)
    verdict = stop_gradient((best.bound, best.value, violation))
    gap, status = gap_and_status(*verdict, best.ended, tolerance)
    value, rates = quotient(best.value, duration.sum()), found.rates.T * BITS_PER_NAT
    in_units = in_bits(problem, value), multiplier_of(problem, best.prices.budget)
    found_for = shares.in_watts(problem), rates, *in_units, gap
    measured: tuple[Any, Table, Scalar, Scalar, Scalar] = nan_unless(valid, found_for)
    status = jnp.where(valid, status, Status.INVALID_INPUT.value)
    return BatterySolution(*measured, status, best.steps, nan_unless(valid, found.state).T)


def outcome(problem: BatteryProblem, shares: AnyShares) -> Outcome:
    """The rates and the levels in joules. Without `spent`, each node spends all that it has."""
    scaled, units = scale(problem)
    charging = pieces.interleaved(shares.energy) * scaled.duration
    if shares.extra is None:
        level = spent = levels_from_empty(scaled, charging)
    else:
        spent = quotient(pieces.interleaved(shares.extra), units.energy)
        level = levels(scaled, charging, spent)
    sending = pieces.interleaved(shares.tau) * scaled.duration[None]
    rates = quotient_or_zero(nats(scaled, sending, spent), scaled.duration[None])
    # A battery that was once far fuller has kept the rounding of that time.
    excess = spent - level - resolution(level) * level.max(axis=1, keepdims=True)
    overdrawn = jnp.maximum(jnp.maximum(excess, -spent), 0) / jnp.maximum(level, 1)
    tables = rates, level * units.energy, overdrawn
    rates, level, overdrawn = (pieces.in_order(table, problem.epochs) for table in tables)
    return Outcome(rates, {"stored_energy": overdrawn.T}, level)


def warn_of_overdraft(problem: BatteryProblem, shares: AnyShares) -> None:
    """Warn of the first concrete `spent` that a battery cannot cover."""
    if shares.extra is None or is_traced((found := compiled_outcome(problem, shares)).rates):
        return
    overdrawn = np.asarray(found.violations["stored_energy"]) > audit_tolerance(found.rates)
    for epoch, node in np.argwhere(overdrawn)[:1]:
        spent, level = (np.asarray(table)[node, epoch] for table in (shares.extra, found.state))
        fault = f"At epoch index {epoch}, node index {node} spends {spent:.6g} J, but has"
        effect = f"{level:.6g} J. The rates count what it spends, so they cannot be reached."
        others = f"`certify` shows all {overdrawn.sum():,} such places, in `stored_energy`."
        warn(WarningKind.UNREACHABLE, f"{fault} {effect} {others}")
