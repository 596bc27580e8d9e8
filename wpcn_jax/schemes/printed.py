"""Theorem 2 exactly as the paper prints it. docs/paper.md explains why it is not optimal."""

import dataclasses

import jax
import jax.numpy as jnp

from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.arrays import PerEpoch, Scalar, quotient_or_zero
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.problem import Problem, is_valid, require_single
from wpcn_jax.solvers import levels
from wpcn_jax.solvers.epochs import Epochs
from wpcn_jax.solvers.guess import typical_price
from wpcn_jax.solvers.search import Demand, Search, find_price
from wpcn_jax.solvers.solve import nan_unless
from wpcn_jax.solvers.tangent import Tangent


def printed_theorem(problem: Problem) -> Allocation:
    """The printed rule for one node: its window of active epochs, and its equation for `tau0`.

    The multiplier is the least that keeps the budget, so 0 where the printed equality has no
    root. The result has no derivative.
    """
    require_single(problem)
    if problem.nodes != 1:
        raise ValueError(
            f"The printed Theorem 2 is for one node, and this problem has {problem.nodes}. "
            "Keep one column of the gains."
        )
    return _printed(problem)


@jax.jit
def _printed(problem: Problem) -> Allocation:
    model = Coefficients.of(problem)
    model = dataclasses.replace(model, node_weights=jnp.ones_like(model.node_weights))
    gain, cost = model.gain[0], model.cost[0]
    # The printed window, -lambda p_c / 2 + sqrt((lambda p_c)^2 / 4 + lambda) < x < 1 / p_c,
    # is lambda (1 - x p_c) < x^2 with x p_c < 1: a threshold on the price, in place of ours.
    window = jnp.where(cost < 1, quotient_or_zero(gain, 1 - cost), 0)
    epochs = Epochs.of(model)._replace(threshold=window)

    def charging(price: Scalar) -> tuple[PerEpoch, Demand]:
        snr = levels.settle(epochs, price).snr
        return epochs.usage(snr, price).energy, Tangent.at(epochs, snr, price).demand()

    start = Search.start(model.budget, window.max(), typical_price(epochs))
    tau0, _ = charging(find_price(lambda price: charging(price)[1], start).high.price)
    power = jnp.where(tau0 > 0, problem.p_max, 0)
    return nan_unless(is_valid(problem), Allocation(power, tau0, (1 - tau0)[:, None]))
