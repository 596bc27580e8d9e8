"""From the epochs' responses to a measured optimum. Other folders import only the names here."""

from wpcn_jax.solvers.ascent import GradientAscent, History
from wpcn_jax.solvers.clarabel import CONIC_TOLERANCE, conic_rates, import_cvxpy, maximise
from wpcn_jax.solvers.conic import conic_solution, solve_conic
from wpcn_jax.solvers.derivative import with_derivatives
from wpcn_jax.solvers.entry import (
    allocate,
    optimum_at_price,
    optimum_within_budget,
    solution_of,
    solve,
    solve_as,
)
from wpcn_jax.solvers.kkt import Bisection, Newton
from wpcn_jax.solvers.optimum import Optimum, Solver

__all__ = [
    "CONIC_TOLERANCE",
    "Bisection",
    "GradientAscent",
    "History",
    "Newton",
    "Optimum",
    "Solver",
    "allocate",
    "conic_rates",
    "conic_solution",
    "import_cvxpy",
    "maximise",
    "optimum_at_price",
    "optimum_within_budget",
    "solution_of",
    "solve",
    "solve_as",
    "solve_conic",
    "with_derivatives",
]
