"""The schemes that point an array by a rule, and then take the best power and time shares."""

import jax.numpy as jnp

from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.harvest import Antennas, unit_beams
from wpcn_jax.model.problem import Problem, is_valid
from wpcn_jax.model.shapes import Beams
from wpcn_jax.model.solution import Solution
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.reductions import best_row
from wpcn_jax.solvers import optimum_within_budget, solution_of

RULES = ("strongest-node", "isotropic")


def pointed(model: Coefficients, name: str) -> tuple[Coefficients, Beams | None]:
    """The paper's model under this rule, and its beams. Equal power in all directions has none."""
    assert isinstance(model.harvest, Antennas)
    channels, beam = model.harvest.channels, None
    if name == "strongest-node":
        beam = unit_beams(best_row(channels, channels.power().sum(axis=1))[0].conj()).joined()
    return model.linear_for(jnp.ones_like(model.gain[0]), beam), beam


def solution(problem: Problem, structure: Structure, name: str) -> Solution:
    valid = is_valid(problem)
    model, beam = pointed(Coefficients.of(problem, structure), name)
    best = optimum_within_budget(model.replace(budget=jnp.where(valid, model.budget, 0)))
    return solution_of(problem, best._replace(shares=best.shares._replace(beam=beam)), valid)
