"""The joint optimum of the power and the time shares, as a scheme."""

import jax

from wpcn_jax.epochs import Epochs, demand_of, respond
from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.compatibility import EVERY_MODEL
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.solution import Solution
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.schemes.budgeted import Budgeted
from wpcn_jax.schemes.proved import Proved
from wpcn_jax.schemes.scheme import Key
from wpcn_jax.schemes.streamed import Block, BlockDecision
from wpcn_jax.solvers import Optimum, allocate, solve, solve_as


class Joint(Proved, Budgeted):
    """Every epoch's best response to the price that spends the budget."""

    label = "Joint optimum"
    models = EVERY_MODEL
    _name = "joint"
    _merges_nodes = True
    _prices_energy = True

    def decide(self, problem: Problem, price: Scalar, key: Key = None) -> Allocation:
        return allocate(problem, price)

    def _solution(self, problem: Problem, key: Key = None) -> Solution:
        return solve(problem)

    def _solve(self, problem: Problem, model: Coefficients) -> Solution:
        return solve_as(problem, model)

    def _decide_block(self, block: Block, trial: Scalar) -> BlockDecision:
        return best_response(block.model, trial)

    def _has_hidden_jumps(self, model: Coefficients) -> bool:
        return jax.eval_shape(Epochs.of, model).action_may_jump


def best_response(model: Coefficients, price: Scalar) -> BlockDecision:
    epochs = Epochs.of(model)
    response = respond(epochs, price)
    demand = demand_of(epochs, response)
    return BlockDecision(
        lambda: Optimum.of_response(epochs, response), demand, price * demand.slope
    )
