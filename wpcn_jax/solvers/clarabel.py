"""What the conic references share: CVXPY, the cone of a rate, and the call of Clarabel."""

import warnings
from typing import Any

import numpy as np

CONIC_TOLERANCE = 1e-6
"""The gap that counts as optimal for Clarabel's answers."""

_CAREFUL = {
    "max_step_fraction": 0.8,
    "static_regularization_constant": 1e-7,
    "equilibrate_enable": False,
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-10,
    "tol_feas": 1e-10,
}
"""Beyond the paper's model, Clarabel's defaults stop short more often."""


def import_cvxpy() -> Any:
    try:
        import cvxpy
    except ImportError:
        raise ImportError(
            "The conic reference needs CVXPY. In a checkout of wpcn-jax, run: "
            "pip install '.[conic]'"
        ) from None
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
