"""The schemes that point an array by a rule, and then take the best power and time shares."""

import abc

import jax.numpy as jnp

from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.coefficients import Coefficients, price_of
from wpcn_jax.model.compatibility import Model
from wpcn_jax.model.harvest import Antennas, unit_beams
from wpcn_jax.model.problem import Problem, is_valid
from wpcn_jax.model.shapes import Beams
from wpcn_jax.model.solution import Solution
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.planar import Planar
from wpcn_jax.numerics.reductions import best_row
from wpcn_jax.schemes.budgeted import Budgeted
from wpcn_jax.schemes.joint import best_response
from wpcn_jax.schemes.proved import Proved
from wpcn_jax.schemes.scheme import Key
from wpcn_jax.schemes.streamed import Block, BlockDecision
from wpcn_jax.solvers import Optimum, optimum_at_price, optimum_within_budget, solution_of


class _FixedBeam(Proved, Budgeted):
    """The joint optimum of the paper's model that a rule for the beams leaves."""

    models = frozenset({Model.ANTENNAS})
    _merges_nodes = True
    _prices_energy = True

    @abc.abstractmethod
    def _beams(self, channels: Planar) -> Beams | None:
        """The beams for channels `(nodes, antennas, epochs)`. None is all directions alike."""

    def decide(self, problem: Problem, price: Scalar, key: Key = None) -> Allocation:
        model, beam = self._pointed(Coefficients.of(problem, Structure.of(problem)))
        best = optimum_at_price(model, price_of(problem, price))
        return _with_beam(best, beam).shares.in_watts(problem)

    def _solve(self, problem: Problem, model: Coefficients) -> Solution:
        valid = is_valid(problem)
        model, beam = self._pointed(model)
        best = optimum_within_budget(model.replace(budget=jnp.where(valid, model.budget, 0)))
        return solution_of(problem, _with_beam(best, beam), valid)

    def _decide_block(self, block: Block, trial: Scalar) -> BlockDecision:
        model, beam = self._pointed(block.model)
        decision = best_response(model, trial)
        return decision._replace(optimum=lambda: _with_beam(decision.optimum(), beam))

    def _has_hidden_jumps(self, model: Coefficients) -> bool:
        return False

    def _pointed(self, model: Coefficients) -> tuple[Coefficients, Beams | None]:
        assert isinstance(model.harvest, Antennas)
        beam = self._beams(model.harvest.channels)
        return model.linear_for(jnp.ones_like(model.gain[0]), beam), beam


class StrongestNode(_FixedBeam):
    """The scheme whose beam points at each epoch's strongest node."""

    label = "Beam to strongest node"
    _name = "strongest-node"

    def _beams(self, channels: Planar) -> Beams:
        return unit_beams(best_row(channels, channels.power().sum(axis=1))[0].conj()).joined()


class Isotropic(_FixedBeam):
    """The scheme that gives all directions equal power."""

    label = "Isotropic"
    _name = "isotropic"

    def _beams(self, channels: Planar) -> None:
        return None


def _with_beam(best: Optimum, beam: Beams | None) -> Optimum:
    return best._replace(shares=best.shares._replace(beam=beam))
