"""Nodes that keep energy between epochs: a model with a solver of its own.

Importing it enters `BatteryProblem` with the functions that take any problem.
"""

from wpcn_jax.batteries import conic, entry
from wpcn_jax.batteries.entry import BatterySolution
from wpcn_jax.batteries.problem import BatteryProblem
from wpcn_jax.model.objective import outcome_of
from wpcn_jax.solvers import conic_solution, solve_as

outcome_of.register(BatteryProblem, entry.outcome)
solve_as.register(BatteryProblem, entry.solve)
conic_solution.register(BatteryProblem, conic.solve)

__all__ = ["BatteryProblem", "BatterySolution"]
