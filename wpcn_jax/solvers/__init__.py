"""From the epochs' responses to a measured optimum. Other folders import only the names here."""

from wpcn_jax.solvers import clarabel
from wpcn_jax.solvers.ascent import GradientAscent, History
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
    "Bisection",
    "GradientAscent",
    "History",
    "Newton",
    "Optimum",
    "Solver",
    "allocate",
    "clarabel",
    "conic_solution",
    "optimum_at_price",
    "optimum_within_budget",
    "solution_of",
    "solve",
    "solve_as",
    "solve_conic",
    "with_derivatives",
]
