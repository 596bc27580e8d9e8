"""The schemes that point an array by a rule, and then take the best power and time shares."""

import abc
from typing import cast

import jax.numpy as jnp

from wpcn_jax.core.allocation import Allocation
from wpcn_jax.core.coefficients import Coefficients, Structure, price_of
from wpcn_jax.core.problem import Problem, is_valid
from wpcn_jax.core.solution import Solution
from wpcn_jax.kkt.entry import optimum_at_price, solution_of
from wpcn_jax.kkt.optimum import Optimum
from wpcn_jax.kkt.solvers import Newton
from wpcn_jax.models.antennas import ANTENNAS
from wpcn_jax.models.antennas.beams import Antennas, Beams, unit_beams
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.matrices import Planar
from wpcn_jax.numerics.reductions import best_row
from wpcn_jax.schemes.proved import PRICE_RESPONSE, Proved, best_response
from wpcn_jax.schemes.scheme import Key
from wpcn_jax.schemes.streamed import Block, BlockDecision, Budgeted


class _FixedBeam(Proved, Budgeted):
    """The joint optimum of the paper's model that a rule for the beams leaves."""

    models = frozenset({ANTENNAS})

    @abc.abstractmethod
    def _beams(self, channels: Planar) -> Beams | None:
        """The beams for channels `(nodes, antennas, epochs)`. None is all directions alike."""

    def decide(self, problem: Problem, price: Scalar, key: Key = None) -> Allocation:
        model, beam = self._pointed(Coefficients.of(problem, Structure.of(problem)))
        best = optimum_at_price(model, price_of(problem, price))
        return _with_beam(best, beam).shares.in_watts(problem)

    def _solve(self, problem: Problem, model: Coefficients) -> Solution:
        valid, (model, beam) = is_valid(problem), self._pointed(model)
        best = Newton().optimum(model.if_valid(valid))
        return solution_of(problem, _with_beam(best, beam), valid)

    def decide_block(self, block: Block, trial: Scalar) -> BlockDecision:
        model, beam = self._pointed(block.model)
        decision = best_response(model, trial)
        return decision._replace(optimum=lambda: _with_beam(decision.optimum(), beam))

    def has_hidden_jumps(self, model: Coefficients) -> bool:
        return False

    def _pointed(self, model: Coefficients) -> tuple[Coefficients, Beams | None]:
        beam = self._beams(cast(Antennas, model.harvest).channels)
        return model.linear_for(jnp.ones_like(model.gain[0]), beam), beam


class StrongestNode(_FixedBeam):
    """The scheme whose beam points at each epoch's strongest node."""

    label = "Beam to strongest node"
    traits = PRICE_RESPONSE._replace(name="strongest-node")

    def _beams(self, channels: Planar) -> Beams:
        return unit_beams(best_row(channels, channels.power().sum(axis=1))[0].conj()).joined()


class Isotropic(_FixedBeam):
    """The scheme that gives all directions equal power."""

    label = "Isotropic"
    traits = PRICE_RESPONSE._replace(name="isotropic")

    def _beams(self, channels: Planar) -> None:
        return None


def _with_beam(best: Optimum, beam: Beams | None) -> Optimum:
    return best._replace(shares=best.shares._replace(extra=beam))
