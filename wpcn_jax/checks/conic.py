"""An independent reference: the convex problem handed to CVXPY and Clarabel."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from wpcn_jax.core import objective
from wpcn_jax.core.allocation import Shares, violations, worst
from wpcn_jax.core.coefficients import Coefficients, Structure
from wpcn_jax.core.fields import PerEpoch, PerLink
from wpcn_jax.core.models import PRICED_MODELS, model_of, require
from wpcn_jax.core.problem import Problem, first_field, is_valid, require_single
from wpcn_jax.core.solution import Solution, default_tolerance, gap_and_status
from wpcn_jax.kkt.entry import optimum_at_price, solution_of
from wpcn_jax.numerics.compiling import entry_point

CONIC_TOLERANCE = 1e-6
"""The gap that counts as optimal for Clarabel's answers."""

_CAREFUL = {"max_step_fraction": 0.8, "static_regularization_constant": 1e-7, "tol_feas": 1e-10}
_CAREFUL |= {"equilibrate_enable": False, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-10}
"""Beyond the paper's model, Clarabel's defaults stop short more often."""


def import_cvxpy() -> Any:
    try:
        import cvxpy
    except ImportError:
        remedy = "In a checkout of wpcn-jax, run: pip install '.[conic]'"
        raise ImportError(f"The conic reference needs CVXPY. {remedy}") from None
    return cvxpy


def conic_rates(cvxpy: Any, time: Any, energy: Any, gain: np.ndarray, cost: np.ndarray) -> Any:
    """time log(1 + gain energy / time - cost), with each cone scaled to entries near 1.

    A negative SNR is allowed, since it is never better than silence.
    """
    scale = 1 + gain + cost
    received = cvxpy.multiply(gain / scale, energy) + cvxpy.multiply((1 - cost) / scale, time)
    return cvxpy.multiply(np.log(scale), time) - cvxpy.rel_entr(time, received)


def maximise(cvxpy: Any, objective: Any, limits: list[Any], careful: bool) -> int:
    """Leave Clarabel's point in the variables, and return its count of steps."""
    program = cvxpy.Problem(cvxpy.Maximize(objective), limits)
    try:
        with warnings.catch_warnings(action="ignore"):  # We judge the accuracy ourselves.
            program.solve(solver=cvxpy.CLARABEL, accept_unknown=True, **_CAREFUL if careful else {})
    except cvxpy.SolverError as error:
        raise RuntimeError(f"Clarabel failed on this problem: {error}") from None
    if program.variables()[0].value is None:
        raise RuntimeError(f"Clarabel returned no point, with status {program.status}.")
    return program.solver_stats.num_iters


LinkValues = Float[np.ndarray, "nodes epochs"]


class Form(NamedTuple):
    """What the nodes harvest.

    Attributes:
        share: A CVXPY expression for each link: its harvest over `scale`.
        scale: About the most that each link can harvest, as an SNR.
        steered: From the nodes' solved shares, the final ones and their `extra`.
    """

    share: Any
    scale: LinkValues
    limits: list[Any]
    steered: Callable[[LinkValues], tuple[LinkValues, np.ndarray | None]] = lambda tau: (tau, None)


FormOf = Callable[[Any, Coefficients, Any, Any], Form]
"""From CVXPY, the model, and each epoch's expressions for the energy and `tau0`."""


def _linear_form(cvxpy: Any, model: Coefficients, energy: Any, tau0: Any) -> Form:
    return Form(cvxpy.vstack([energy] * len(model.gain)), np.asarray(model.gain, float), [])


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
    return (require_single(problem).conic or conic_solution)(problem)


def conic_solution(problem: Problem, form_of: FormOf = _linear_form) -> Solution:
    """The result of `solve_conic` where the epochs are independent, for a form of the harvest."""
    require("solve_conic", model_of(problem), PRICED_MODELS)
    model, structure = Coefficients.of(problem), Structure.of(problem)
    found = _clarabel(model.merged() if structure.shared_snr else model, form_of)
    return _measured(problem, structure, found)


@partial(jax.jit, static_argnums=1)
def _measured(problem: Problem, structure: Structure, found: tuple) -> Solution:
    energy, tau, extra, price, steps = found
    model, dtype = Coefficients.of(problem, structure), problem.dtype
    energy, tau = jnp.asarray(energy, dtype), jnp.asarray(tau, dtype)
    tau = model.split(tau[0]) if structure.shared_snr else tau
    residual = jnp.maximum(-jnp.minimum(energy.min(), tau.min()), (energy + tau.sum(0) - 1).max())
    residual = jnp.maximum(residual, 1 - model.affordable(model.mean(energy) - CONIC_TOLERANCE**2))

    extra = None if extra is None else extra.astype(getattr(problem, first_field(problem)).dtype)
    shares = _repaired(model, energy, tau)._replace(extra=extra)
    rates = objective.rates(model, shares)
    value = model.mean(objective.worth(model, rates))
    # The bound is taken at Clarabel's own multiplier, so the gap judges that too.
    can_earn = objective.worth(model, model.most_gain).max() > 0
    at_price = optimum_at_price(model, jnp.where(can_earn & (price > 0), price, 0).astype(dtype))
    tolerance = max(CONIC_TOLERANCE, default_tolerance(value))
    violation = jnp.where(residual <= tolerance, worst(violations(model, shares)), jnp.inf)
    gap, status = gap_and_status(at_price.bound, value, violation, jnp.asarray(True), tolerance)
    best = at_price._replace(shares=shares, rates=rates, value=value, gap=gap, status=status)
    return solution_of(problem, best._replace(steps=jnp.int32(steps)), is_valid(problem))


def _clarabel(model: Coefficients, form_of: FormOf) -> tuple:
    """The energy, the nodes' shares, any `extra`, the price and the count of steps."""
    cvxpy = import_cvxpy()
    cost, weights = np.asarray(model.circuit_cost, float), np.asarray(model.weights, float)
    nodes, count = cost.shape
    chances = np.full(count, np.asarray(model.probability, float) * count)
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
