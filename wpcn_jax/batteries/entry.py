"""Between the user's units and the solver's: a problem's solution, and an allocation's outcome."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from wpcn_jax.batteries import levels, optimum
from wpcn_jax.batteries.problem import BatteryProblem
from wpcn_jax.batteries.scaled import Scaled, Units, scale
from wpcn_jax.model.allocation import AnyShares, BatteryAllocation, Shares, violations
from wpcn_jax.model.coefficients import Coefficients, multiplier_of
from wpcn_jax.model.objective import BITS_PER_NAT, Outcome, in_bits
from wpcn_jax.model.problem import is_valid
from wpcn_jax.model.shapes import Table
from wpcn_jax.model.solution import Solution, Status, gap_and_status
from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.arrays import Values, nan_unless
from wpcn_jax.numerics.precision import quotient, quotient_or_zero, resolution
from wpcn_jax.solvers import Newton, Solver


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BatterySolution(Solution):
    """The `Solution` of a `BatteryProblem`.

    Attributes:
        allocation: A `BatteryAllocation`.
        level: Each battery's energy after charging, in joules, `(epochs, nodes)`.
    """

    allocation: BatteryAllocation
    level: Table

    @property
    def spent(self) -> Table:
        """What each node takes from its battery, in joules, `(epochs, nodes)`."""
        return self.allocation.spent


def default_tolerance(like: Values) -> float:
    return 1e-8 if like.dtype == jnp.float64 else 1e-4


def solve(problem: BatteryProblem, _: Coefficients, solver: Solver = Newton()) -> BatterySolution:
    scaled, units = scale(problem)
    tolerance = default_tolerance(scaled.budget) if solver.tolerance is None else solver.tolerance
    # With nothing to earn the search ends at once, and does not hold up the rest of a batch.
    worthy = scaled._replace(weights=jnp.where(is_valid(problem), scaled.weights, 0))
    best = optimum.find(worthy, tolerance, solver.max_steps)
    return solution_of(problem, scaled, units, best, tolerance)


def solution_of(
    problem: BatteryProblem, scaled: Scaled, units: Units, best: optimum.Optimum, tolerance: float
) -> BatterySolution:
    """The solution in the user's units, with a status from measuring it like anyone's."""
    duration, epochs, valid = scaled.duration, problem.epochs, is_valid(problem)
    tau0 = pieces.in_order(quotient_or_zero(best.plan.charging, duration), epochs)
    tau = pieces.in_order(quotient_or_zero(best.plan.sending, duration[None]), epochs)
    spent = pieces.in_order(best.plan.spent * units.energy, epochs)
    shares = Shares((tau0 > 0).astype(tau0.dtype), tau0, tau, spent=spent)
    found = outcome(problem, shares)
    violation = violations(Coefficients.of(problem), shares, found.overdrawn).worst()
    verdict = jax.lax.stop_gradient((best.bound, best.value, violation))
    gap, status = gap_and_status(*verdict, best.ended, tolerance)
    measured: Any = {
        "allocation": shares.in_watts(problem),
        "level": jnp.transpose(found.level),  # type: ignore[arg-type]
        "rates": found.rates.T * BITS_PER_NAT,
        "throughput": in_bits(problem, quotient(best.value, duration.sum())),
        "multiplier": multiplier_of(problem, best.prices.budget),
        "gap": gap,
    }
    status = jnp.where(valid, status, Status.INVALID_INPUT.value)
    return BatterySolution(**nan_unless(valid, measured), status=status, steps=best.steps)


def outcome(problem: BatteryProblem, shares: AnyShares) -> Outcome:
    """The rates and the levels under some shares. Without `spent`, each node spends all it has."""
    scaled, units = scale(problem)
    charging = pieces.interleaved(shares.energy) * scaled.duration
    if shares.spent is None:
        level = spent = levels.levels_from_empty(scaled, charging)
    else:
        spent = quotient(pieces.interleaved(shares.spent), units.energy)
        level = levels.levels(scaled, charging, spent)
    sending = pieces.interleaved(shares.tau) * scaled.duration[None]
    rates = quotient_or_zero(levels.nats(scaled, sending, spent), scaled.duration[None])
    # A battery that was once far fuller has kept the rounding of that time.
    excess = spent - level - resolution(level) * level.max(axis=1, keepdims=True)
    overdrawn = jnp.maximum(jnp.maximum(excess, -spent), 0) / jnp.maximum(level, 1)
    tables = rates, level * units.energy, overdrawn
    return Outcome(*(pieces.in_order(table, problem.epochs) for table in tables))
