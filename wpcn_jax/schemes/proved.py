"""The base of the schemes that solve a problem of their own, and the joint optimum as one."""

import abc
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp

from wpcn_jax.core.allocation import Allocation
from wpcn_jax.core.coefficients import Coefficients, Structure
from wpcn_jax.core.models import EVERY_MODEL, PRICED_MODELS, model_of
from wpcn_jax.core.problem import Problem
from wpcn_jax.core.shared_sizes import at_shared_size
from wpcn_jax.core.solution import Solution
from wpcn_jax.kkt.demand import demand_of
from wpcn_jax.kkt.entry import allocate, solve
from wpcn_jax.kkt.optimum import Optimum
from wpcn_jax.kkt.response import respond
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.compiling import jit_whole
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.schemes.scheme import Key, Scheme, Traits
from wpcn_jax.schemes.streamed import Block, BlockDecision, Budgeted

PROVED = Traits(proved_in=PRICED_MODELS, is_traceable=True, treats_equal_epochs_alike=True)
PRICE_RESPONSE = PROVED._replace(has_multiplier=True, merges_nodes=True)
"""The traits of a scheme whose epochs take their best response to a price."""


class Solving(Scheme):
    """A scheme that gives `run_on`, and with it its allocation."""

    def allocate(self, problem: Problem, key: Key = None) -> Allocation:
        return self.run_on(problem).allocation


class Proved(Solving):
    """A scheme with a solver, which measures a gap and earns a status."""

    @abc.abstractmethod
    def _solve(self, problem: Problem, model: Coefficients) -> Solution:
        """The solution of a traced problem, from its coefficients. Both may be padded."""

    def run_on(self, problem: Problem, key: Key = None) -> Solution:
        def compiled(padded: Problem, nodes: Scalar | None) -> Solution:
            scheme = self._padded(problem.nodes, padded)
            return _solution(scheme, Structure.of(problem), padded, nodes)

        self._require(problem)
        return at_shared_size(compiled, problem)

    def _padded(self, nodes: int, padded: Problem) -> Self:
        """The scheme for a padded problem, in types and shapes that share its program."""
        return self


@partial(jit_whole, static_argnums=[1], anew=False)
def _solution(scheme: Proved, structure: Structure, problem: Problem, nodes: Any) -> Solution:
    return scheme._solve(problem, Coefficients.of(problem, structure, nodes))


class Joint(Solving, Budgeted):
    """Every epoch's best response to the price that spends the budget."""

    label = "Joint optimum"
    models = EVERY_MODEL
    traits = PRICE_RESPONSE._replace(name="joint", proved_in=EVERY_MODEL)

    def decide(self, problem: Problem, price: Scalar, key: Key = None) -> Allocation:
        return allocate(problem, price)

    def run_on(self, problem: Problem, key: Key = None) -> Solution:
        model: Any = model_of(problem)
        return solve(problem) if model.has_budget else model.solve(problem, None)

    def decide_block(self, block: Block, trial: Scalar) -> BlockDecision:
        return best_response(block.model, trial, block.measured)

    def has_hidden_jumps(self, model: Coefficients) -> bool:
        return _epochs_of.eval_shape(model).action_may_jump


_NEAR = 0.02
"""The epochs whose thresholds are this close to the price show how dense the jumps are."""
_epochs_of = jax.jit(Epochs.of)  # Its shapes are then traced once.


def best_response(model: Coefficients, price: Scalar, measured: Any = True) -> BlockDecision:
    epochs = Epochs.of(model)
    # A circuit's jumps leave a guess at the price no closer than that anyway.
    is_jumpy = model.structure.has_circuit_power and not epochs.has_choice
    response = respond(epochs, price, roughly=is_jumpy and jnp.logical_not(measured))
    slope_of_jumps: Scalar | float = 0
    if model.structure.has_circuit_power:
        is_near = epochs.is_active(price) & ~epochs.is_active(price * (1 + _NEAR))
        near = model.mean(jnp.where(is_near, response.energy(epochs), 0))
        slope_of_jumps = -quotient_or_zero(near, price * _NEAR)
    demand = demand_of(epochs, response)
    return BlockDecision(lambda: Optimum.of_response(epochs, response), demand, slope_of_jumps)
