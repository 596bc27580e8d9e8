"""Nodes with real rectifiers, for which the base station chooses a power level in each epoch."""

from functools import partial

from wpcn_jax.checks.conic import conic_solution
from wpcn_jax.core.coefficients import Coefficients, as_row, noise_unit, scaled_uplink
from wpcn_jax.core.models import Model, register
from wpcn_jax.core.problem import Problem
from wpcn_jax.models.harvesters.conic import cones, conic_form
from wpcn_jax.models.harvesters.levels import Rectifiers


def _coefficients(problem: Problem) -> Coefficients:
    unit = noise_unit(problem)
    per_watt = scaled_uplink(problem, problem.gains * unit) * as_row(problem.efficiency * unit)
    curve, received = problem.harvester.prepared(unit.dtype), problem.gains * problem.p_max
    return Coefficients.linear(problem).replace(harvest=Rectifiers(curve, received.T, per_watt.T))


HARVESTER = Model(
    "HARVESTER",
    Problem,
    key="harvester",
    noun="a harvester",
    otherwise="Drop it, or use the joint optimum.",
    coefficients=_coefficients,
    has_actions=True,
    is_linear_in_power=False,
    merges_nodes=True,
    conic=partial(conic_solution, form_of=conic_form),
    cones=cones,
)
register(HARVESTER)
