"""Derivatives of the fair optimum, from its optimality conditions and never from the search.

The conditions say that the dual's gradient is 0, and that a marginal epoch's price of time stays
at 0. The second enters as a very stiff spring on the fraction that such an epoch uses. The rule is
written in terms of its own outputs, so it holds to any order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from wpcn_jax.epochs import charging_of, partly_used
from wpcn_jax.model import objective
from wpcn_jax.model.allocation import Shares
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.shapes import PerEpoch, sum_nodes
from wpcn_jax.numerics.arrays import Flag, Scalar
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.small_systems import product, solve_scaled
from wpcn_jax.schemes.fair.dual import kink_width, other_terms, restricted, usage_of, weighted
from wpcn_jax.schemes.fair.objective import Fairness, Prices, Weights
from wpcn_jax.solvers import Optimum, with_derivatives


class Balance(NamedTuple):
    """Where a descent ended.

    Attributes:
        full: Each epoch's best response to the prices.
        used: The fraction of that which it takes.
        stiffness: The derivative of that fraction by the epoch's price of time.
        exists: False if there was nothing to search for.
    """

    prices: Prices
    softness: Scalar
    full: Optimum
    used: PerEpoch
    stiffness: PerEpoch
    exists: Flag


def prices_and_shares(
    model: Coefficients, fairness: Fairness, found: Balance
) -> tuple[Prices, Shares]:
    """The prices and shares of `found`, with derivatives by the model and the objective."""
    prices, used = _stationary(model, fairness, found)
    return prices, partly_used(model, _full(model, fairness, prices, found).shares, used)


def _full(model: Coefficients, fairness: Fairness, prices: Prices, found: Balance) -> Optimum:
    return with_derivatives(*weighted(model, fairness.weights(prices)), found.full)


def _time_price(model: Coefficients, weights: Weights, shares: Shares) -> PerEpoch:
    """What each epoch's best shares earn. By the envelope theorem, a derivative may hold them."""
    charging = charging_of(model)
    level = charging.power_fraction(charging.action_of(shares.power_fraction, shares.beam))
    shares = shares._replace(power_fraction=jnp.where(shares.tau0 > 0, level, 0 * shares.tau0))
    return sum_nodes(usage_of(objective.rates(model, shares), shares.energy) * weights[:, None])


@jax.custom_jvp
def _stationary(model: Coefficients, fairness: Fairness, found: Balance) -> tuple[Prices, PerEpoch]:
    return found.prices, found.used


@_stationary.defjvp
def _stationary_jvp(
    primals: tuple[Coefficients, Fairness, Balance],
    tangents: tuple[Coefficients, Fairness, Balance],
) -> tuple[tuple[Prices, PerEpoch], tuple[Prices, PerEpoch]]:
    model, fairness, found = primals
    prices, used = _stationary(*primals)
    unchanged = jnp.zeros_like(prices)
    importance = fairness.importance

    shares = _full(model, fairness, prices, found).shares
    time_price = _time_price(model, fairness.weights(prices), shares)
    width = kink_width(model, found.softness)

    @jax.jit  # So that it is traced once.
    def conditions(
        change: Prices, model: Coefficients, fairness: Fairness
    ) -> tuple[Prices, tuple[Prices, PerEpoch]]:
        # At alpha 0, the objective's prices can follow its weights in no other way.
        growth = quotient_or_zero(fairness.importance - importance, importance)
        moved = prices * (1 + change + jnp.pad(growth, (0, len(prices) - len(growth))))
        narrowing = quotient_or_zero(width, kink_width(model, found.softness))
        rise = _time_price(model, fairness.weights(moved), shares) * narrowing - time_price
        moved_used, full = used + found.stiffness * rise, _full(model, fairness, moved, found)
        totals = model.mean(usage_of(full.rates, full.shares.energy) * moved_used[None])

        def dual(prices: Prices) -> Scalar:
            earned = (fairness.weights(prices) * totals).sum()
            return earned + other_terms(model, fairness, prices, found.softness)

        return moved * jax.grad(dual)(moved), (moved, moved_used)

    allowed = jnp.where(found.exists, fairness.allowed_changes, 0)
    jacobian, by_prices = jax.jacfwd(conditions)(unchanged, model, fairness)
    _, (pull, direct) = jax.jvp(
        lambda *given: conditions(unchanged, *given), primals[:2], tangents[:2]
    )
    change = -product(allowed, solve_scaled(restricted(jacobian, allowed), product(allowed, pull)))
    return (prices, used), jax.tree.map(lambda d, by: d + product(by, change), direct, by_prices)
