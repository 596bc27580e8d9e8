"""An independent reference: the convex problem handed to CVXPY and Clarabel."""

import functools
import warnings
from typing import Any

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
from wpcn_jax.solvers.conic_forms import form_of
from wpcn_jax.solvers.entry import optimum_at_price, solution_of

_TOLERANCE = 1e-6
_CAREFUL = {
    "max_step_fraction": 0.8,
    "static_regularization_constant": 1e-7,
    "equilibrate_enable": False,
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-10,
    "tol_feas": 1e-10,
}
"""With cones of two kinds, Clarabel's defaults stop short more often."""


@entry_point
def solve_conic(problem: Problem) -> Solution:
    """Solve the conic program with Clarabel. It needs the `conic` extra.

    It takes the paper's model, an array, a `Rational` harvester, and concave straight lines.
    Its answer is made exactly feasible and then measured. The status is optimal if the raw
    residuals and the gap are within 1e-6, whatever Clarabel reported. It is not compiled.

    Raises:
        ImportError: Without CVXPY.
        ValueError: For a harvester that it cannot express.
        RuntimeError: If Clarabel returns no point at all.
    """
    require_single(problem)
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
    residual = jnp.maximum(residual, 1 - model.affordable(model.mean(energy) - _TOLERANCE**2))

    beam = None if beam is None else beam.astype(problem.channels.dtype)  # type: ignore[attr-defined]
    shares = _repaired(model, energy, tau)._replace(beam=beam)
    rates = objective.rates(model, shares)
    value = model.mean(objective.worth(model, rates))
    # The bound is taken at Clarabel's own multiplier, so the gap judges that too.
    can_earn = objective.worth(model, model.most_gain).max() > 0
    at_price = optimum_at_price(model, jnp.where(can_earn & (price > 0), price, 0).astype(dtype))
    gap = relative_gap(at_price.bound, value)
    tolerance = max(_TOLERANCE, default_tolerance(gap))
    violation = jnp.where(residual <= tolerance, violations(model, shares).worst(), jnp.inf)
    status = earned_status(gap, violation, jnp.asarray(True), tolerance)
    best = at_price._replace(
        shares=shares, rates=rates, value=value, gap=gap, status=status, steps=jnp.int32(steps)
    )
    return solution_of(problem, best, is_valid(problem))


def _clarabel(model: Coefficients) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, float, int]:
    """The energy, the nodes' shares, any beams, the price and the count of steps."""
    cvxpy = _import_cvxpy()
    cost, weights = np.asarray(model.circuit_cost, float), np.asarray(model.weights, float)
    nodes, count = cost.shape
    chances = np.ones(count)
    if model.probabilities is not None:
        chances = np.asarray(model.probabilities, float) * count
    energy, tau = cvxpy.Variable(count, nonneg=True), cvxpy.Variable((nodes, count), nonneg=True)
    tau0 = 1 - cvxpy.sum(tau, axis=0)
    form = form_of(cvxpy, model, energy, tau0)

    # tau log(1 + SNR), with each cone scaled to entries near 1. A negative SNR is allowed,
    # since it is never better than silence.
    scale = 1 + form.scale + cost
    harvest = cvxpy.multiply(form.scale / scale, form.share)
    rates = cvxpy.multiply(np.log(scale), tau)
    rates -= cvxpy.rel_entr(tau, harvest + cvxpy.multiply((1 - cost) / scale, tau))
    budget = chances @ energy <= count * float(model.budget)
    program = cvxpy.Problem(
        cvxpy.Maximize(cvxpy.sum(cvxpy.multiply(weights * chances, rates))),
        [budget, energy <= tau0, *form.limits],
    )
    settings = {} if model.harvest is None else _CAREFUL
    try:
        with warnings.catch_warnings(action="ignore"):  # We judge the accuracy ourselves.
            program.solve(solver=cvxpy.CLARABEL, accept_unknown=True, **settings)
    except cvxpy.SolverError as error:
        raise RuntimeError(f"Clarabel failed on this problem: {error}") from None
    if energy.value is None:
        raise RuntimeError(f"Clarabel returned no point, with status {program.status}.")
    price, steps = float(budget.dual_value), program.solver_stats.num_iters
    return energy.value, *form.steered(tau.value), price, steps


def _repaired(model: Coefficients, energy: PerEpoch, tau: PerLink) -> Shares:
    """Shrink a nearly feasible point into the feasible set. That keeps its SNRs."""
    energy, tau = jnp.maximum(energy, 0), jnp.maximum(tau, 0)
    shrink = 1 / jnp.maximum(energy + tau.sum(0), 1)
    shrink *= model.affordable(model.mean(energy * shrink))
    energy, tau = energy * shrink, tau * shrink[None]
    tau0 = jnp.maximum(1 - tau.sum(0), energy)
    return Shares(jnp.where(energy > 0, energy / tau0, 0), tau0, tau)


def _import_cvxpy() -> Any:
    try:
        import cvxpy
    except ImportError:
        raise ImportError(
            "The conic reference needs CVXPY. In a checkout of wpcn-jax, run: "
            "pip install '.[conic]'"
        ) from None
    return cvxpy
