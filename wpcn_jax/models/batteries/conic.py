"""An independent reference: the battery problem handed to CVXPY and Clarabel."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.checks.conic import CONIC_TOLERANCE, conic_rates, import_cvxpy, maximise
from wpcn_jax.models.batteries import entry, optimum
from wpcn_jax.models.batteries.entry import BatterySolution
from wpcn_jax.models.batteries.newton import Limits
from wpcn_jax.models.batteries.problem import BatteryProblem
from wpcn_jax.models.batteries.scaled import Plan, Scaled, scale
from wpcn_jax.numerics import pieces


def solve(problem: BatteryProblem) -> BatterySolution:
    """Clarabel's solution, with the bound at its own prices, so that the gap judges those too."""
    return _measured(problem, *_clarabel(jax.tree.map(np.asarray, _in_order(problem))))


@jax.jit
def _in_order(problem: BatteryProblem) -> Scaled:
    scaled, tables = scale(problem)[0], ("harvest", "arrivals", "snr_gain", "duration")
    in_order = {name: pieces.in_order(getattr(scaled, name), problem.epochs) for name in tables}
    return scaled._replace(**in_order)


@jax.jit
def _measured(problem: BatteryProblem, plan: Plan, prices: Limits, steps: int) -> BatterySolution:
    def interleaved(values: jax.Array) -> jax.Array:
        values = jnp.maximum(values.astype(problem.dtype), 0)
        return pieces.interleaved(values) if values.ndim else values

    scaled, units = scale(problem)
    tolerance = max(CONIC_TOLERANCE, entry.default_tolerance(scaled.budget))
    plan, prices = jax.tree.map(interleaved, (plan, prices))
    best = optimum.measured(scaled, plan, prices, tolerance, jnp.asarray(True), jnp.int32(steps))
    return entry.solution_of(problem, scaled, units, best, tolerance)


def _clarabel(scaled: Any) -> tuple[Plan, Limits, int]:
    cvxpy = import_cvxpy()
    harvest, duration, shape = scaled.harvest, scaled.duration, scaled.harvest.shape
    charging = cvxpy.Variable(shape[1], nonneg=True)
    sending, spent, left = (cvxpy.Variable(shape, nonneg=True) for _ in range(3))
    # CVXPY's own broadcasting takes memory that grows with the square of the size.
    retention, weights = (np.broadcast_to(v, shape) for v in (scaled.retention, scaled.weights))
    kept = cvxpy.multiply(retention, cvxpy.hstack([np.zeros((shape[0], 1)), left[:, :-1]]))
    inflow = cvxpy.multiply(harvest, cvxpy.vstack([charging] * shape[0])) + scaled.arrivals
    most = np.minimum(scaled.capacity, 2 * np.maximum(scaled.most_income, 1))
    time = charging + cvxpy.sum(sending, axis=0) <= duration
    budget = cvxpy.sum(charging) <= scaled.budget
    limits = Limits(spent + left <= kept + inflow, spent + left <= most, time, budget)
    gain = scaled.snr_gain * (duration > 0)
    nats = conic_rates(cvxpy, sending, spent, gain, gain * scaled.circuit)
    steps = maximise(cvxpy, cvxpy.sum(cvxpy.multiply(weights, nats)), list(limits), careful=True)
    prices = jax.tree.map(lambda limit: np.asarray(limit.dual_value), limits)
    return Plan(charging.value, sending.value, spent.value), prices, steps
