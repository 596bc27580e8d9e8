"""An independent reference: the convex problem handed to CVXPY and Clarabel."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.model import objective
from wpcn_jax.model.allocation import Shares, violations
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.duality import relative_gap
from wpcn_jax.model.problem import Problem, is_valid, require_single
from wpcn_jax.model.shapes import Beams, PerEpoch, PerLink
from wpcn_jax.model.solution import Solution, default_tolerance, earned_status
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.arrays import Count, Scalar
from wpcn_jax.numerics.entry_points import entry_point
from wpcn_jax.solvers.clarabel import CONIC_TOLERANCE, conic_rates, import_cvxpy, maximise
from wpcn_jax.solvers.conic_forms import form_of
from wpcn_jax.solvers.entry import optimum_at_price, solution_of


@entry_point
def solve_conic(problem: Problem) -> Solution:
    """Solve the convex problem with CVXPY and Clarabel, as a cross-check.

    It needs the `conic` extra, and does not work under `jit`.

    Args:
        problem: The paper's model, an array, batteries, a `Rational` harvester, or straight lines
            whose slope only falls.

    Returns:
        Clarabel's answer, made exactly feasible and then measured. The status is optimal if the
        gap is within 1e-6, whatever Clarabel reported. Without batteries, the raw residuals must
        be too.

    Raises:
        ImportError: Without CVXPY.
        ValueError: For a harvester that it cannot express.
        RuntimeError: If Clarabel returns no point at all.
    """
    require_single(problem)
    return conic_solution(problem)


@functools.singledispatch
def conic_solution(problem: Problem) -> Solution:
    """The result of `solve_conic`. A model with a conic form of its own registers it here."""
    model, structure = Coefficients.of(problem), Structure.of(problem)
    return _measured(
        problem, structure, *_clarabel(model.merged() if structure.shared_snr else model)
    )


@functools.partial(jax.jit, static_argnums=1)
def _measured(
    problem: Problem,
    structure: Structure,
    energy: PerEpoch,
    tau: PerLink,
    beam: Beams | None,
    price: Scalar,
    steps: Count,
) -> Solution:
    model, dtype = Coefficients.of(problem, structure), problem.dtype
    energy, tau = jnp.asarray(energy, dtype), jnp.asarray(tau, dtype)
    tau = model.split(tau[0]) if structure.shared_snr else tau
    residual = jnp.maximum(-jnp.minimum(energy.min(), tau.min()), (energy + tau.sum(0) - 1).max())
    residual = jnp.maximum(residual, 1 - model.affordable(model.mean(energy) - CONIC_TOLERANCE**2))

    beam = None if beam is None else beam.astype(problem.channels.dtype)  # type: ignore[attr-defined]
    shares = _repaired(model, energy, tau)._replace(beam=beam)
    rates = objective.rates(model, shares)
    value = model.mean(objective.worth(model, rates))
    # The bound is taken at Clarabel's own multiplier, so the gap judges that too.
    can_earn = objective.worth(model, model.most_gain).max() > 0
    at_price = optimum_at_price(model, jnp.where(can_earn & (price > 0), price, 0).astype(dtype))
    gap = relative_gap(at_price.bound, value)
    tolerance = max(CONIC_TOLERANCE, default_tolerance(gap))
    violation = jnp.where(residual <= tolerance, violations(model, shares).worst(), jnp.inf)
    status = earned_status(gap, violation, jnp.asarray(True), tolerance)
    best = at_price._replace(
        shares=shares, rates=rates, value=value, gap=gap, status=status, steps=jnp.int32(steps)
    )
    return solution_of(problem, best, is_valid(problem))


def _clarabel(model: Coefficients) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, float, int]:
    """The energy, the nodes' shares, any beams, the price and the count of steps."""
    cvxpy = import_cvxpy()
    cost, weights = np.asarray(model.circuit_cost, float), np.asarray(model.weights, float)
    nodes, count = cost.shape
    chances = np.ones(count)
    if model.probabilities is not None:
        chances = np.asarray(model.probabilities, float) * count
    energy, tau = cvxpy.Variable(count, nonneg=True), cvxpy.Variable((nodes, count), nonneg=True)
    tau0 = 1 - cvxpy.sum(tau, axis=0)
    form = form_of(cvxpy, model, energy, tau0)
    rates = conic_rates(cvxpy, tau, form.share, form.scale, cost)
    budget = chances @ energy <= count * float(model.budget)
    worth = cvxpy.sum(cvxpy.multiply(weights * chances, rates))
    limits = [budget, energy <= tau0, *form.limits]
    steps = maximise(cvxpy, worth, limits, careful=model.harvest is not None)
    return energy.value, *form.steered(tau.value), float(budget.dual_value), steps


def _repaired(model: Coefficients, energy: PerEpoch, tau: PerLink) -> Shares:
    """Shrink a nearly feasible point into the feasible set. That keeps its SNRs."""
    energy, tau = jnp.maximum(energy, 0), jnp.maximum(tau, 0)
    shrink = 1 / jnp.maximum(energy + tau.sum(0), 1)
    shrink *= model.affordable(model.mean(energy * shrink))
    energy, tau = energy * shrink, tau * shrink[None]
    tau0 = jnp.maximum(1 - tau.sum(0), energy)
    return Shares(jnp.where(energy > 0, energy / tau0, 0), tau0, tau)
