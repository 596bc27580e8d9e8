"""Theorem 2 exactly as the paper prints it. docs/paper.md explains why it is not optimal."""

import jax
import jax.numpy as jnp

from wpcn_jax.epochs import Epochs, demand_of, respond, shares_at, typical_price
from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.compatibility import model_of, require
from wpcn_jax.model.problem import Problem, is_valid
from wpcn_jax.numerics.arrays import Scalar, nan_unless, without_derivative
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.entry_points import entry_point
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.search import Demand, Search, find_price


@entry_point
def printed_theorem(problem: Problem) -> Allocation:
    """The paper's Theorem 2 exactly as it is printed, which is not optimal.

    It takes the printed window of active epochs, and the printed equation for `tau0`. The
    multiplier is the least that keeps the budget, so 0 where the printed equality has no root.

    Args:
        problem: The paper's model, with one node.

    Returns:
        The allocation. It has no derivative.
    """
    require("printed_theorem", model_of(problem))
    if problem.nodes != 1:
        raise ValueError(
            f"The printed Theorem 2 is for one node, and this problem has {problem.nodes}. "
            "Keep one column of the gains."
        )
    return without_derivative(_printed, "printed_theorem has no derivative. Use solve.")(problem)


@jax.jit
@shard_by_shard
def _printed(problem: Problem) -> Allocation:
    model = Coefficients.of(problem)
    model = model.replace(node_weights=jnp.ones_like(model.node_weights))
    gain, cost = model.gain[0], model.circuit_cost[0]
    # The printed window, -lambda p_c / 2 + sqrt((lambda p_c)^2 / 4 + lambda) < x < 1 / p_c,
    # is lambda (1 - x p_c) < x^2 with x p_c < 1: a threshold on the price, in place of ours.
    window = jnp.where(cost < 1, quotient_or_zero(gain, 1 - cost), 0)
    epochs = Epochs.of(model)._replace(threshold=window)

    def demand(price: Scalar) -> Demand:
        # The printed rule has no marginal epochs, so nothing is flexible.
        found = demand_of(epochs, respond(epochs, price))
        return found._replace(least=found.amount)

    price = find_price(
        demand, Search.start(model.budget, window.max(), typical_price(epochs))
    ).high.price
    return nan_unless(
        is_valid(problem), shares_at(epochs, respond(epochs, price)).in_watts(problem)
    )
