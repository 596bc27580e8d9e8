"""A base station with an array, which chooses an energy beam in each epoch."""

from functools import partial

import jax.numpy as jnp

from wpcn_jax.checks.conic import conic_solution
from wpcn_jax.core.coefficients import Coefficients, as_row, noise_unit, scaled_uplink
from wpcn_jax.core.models import Model, register
from wpcn_jax.models.antennas.beams import Antennas
from wpcn_jax.models.antennas.conic import conic_form
from wpcn_jax.models.antennas.problem import BeamAllocation, MultiAntennaProblem
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.matrices import Planar
from wpcn_jax.numerics.reductions import sum_rows


def _coefficients(problem: MultiAntennaProblem) -> Coefficients:
    channels = Planar.of(jnp.moveaxis(problem.channels, 0, -1)) * jnp.sqrt(noise_unit(problem))
    channels = channels.map(stored)
    downlink = stored(sum_rows(channels.swapped().power())).T
    per_watt = scaled_uplink(problem, downlink) * as_row(problem.efficiency * problem.p_max)
    return Coefficients.linear(problem, downlink).replace(harvest=Antennas(channels, per_watt.T))


def _cones(problem: MultiAntennaProblem, links: int) -> int:
    return links + problem.epochs * min(problem.nodes, problem.antennas) ** 3


ANTENNAS = Model(
    "ANTENNAS",
    MultiAntennaProblem,
    key="antennas",
    noun="antennas",
    flag="--axes",
    otherwise="Drop one of the two, or fix the beams first with problem.along(beam).",
    coefficients=_coefficients,
    allocation=BeamAllocation,
    has_actions=True,
    merges_nodes=True,
    conic=partial(conic_solution, form_of=conic_form),
    cones=_cones,
)
register(ANTENNAS)
