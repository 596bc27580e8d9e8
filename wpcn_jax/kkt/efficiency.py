"""The most throughput for each watt that the station draws, by Dinkelbach's method.

At the best point, the price of energy equals that ratio. So each pass prices energy at the ratio
that the last one reached. If that price would overspend, the budget sets a higher one.
"""

import jax.numpy as jnp
from jax.lax import stop_gradient

from wpcn_jax.core.allocation import violations, worst
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.duality import most_per_watt
from wpcn_jax.core.objective import worth
from wpcn_jax.core.solution import gap_and_status, gap_tolerance
from wpcn_jax.kkt.demand import shares_at
from wpcn_jax.kkt.derivative import find_simplified, with_derivatives
from wpcn_jax.kkt.optimum import Candidate, Optimum
from wpcn_jax.kkt.response import Response, first_price, first_response, improve
from wpcn_jax.kkt.solvers import Newton
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, select, zeros_unless
from wpcn_jax.numerics.batching import in_every_instance
from wpcn_jax.numerics.kernels import while_loop
from wpcn_jax.numerics.precision import quotient_or_zero, resolution
from wpcn_jax.numerics.reductions import sum_together
from wpcn_jax.numerics.search import MOST_STEPS, at_root

_Pass = tuple[Response, Scalar, Count, Flag]
"""The latest response, the next price, the steps so far, and whether the price has settled."""


def most_efficient(model: Coefficients) -> Optimum:
    """The optimum with exact derivatives. Its value is the throughput, and its gap the ratio's."""
    found = find_simplified(_find, stop_gradient(model), None)
    price, _ = at_root(_surplus, (model, found), found.price)
    binds = model.mean(found.shares.energy) >= model.budget * (1 - 8 * resolution(price))
    best = select(binds, *(with_derivatives(model, at, found) for at in (None, price)))
    return best._replace(value=model.mean(worth(model, best.rates)))


def _surplus(data: tuple[Coefficients, Optimum], price: Scalar) -> tuple[None, Scalar]:
    model, best = data[0], with_derivatives(data[0], price, data[1])
    earned, spent = model.mean(worth(model, best.rates)), model.mean(best.shares.energy)
    return None, earned - price * (model.static_power + spent)


def _find(model: Coefficients, _: Scalar | None) -> Optimum:
    found = _without_budget(Epochs.of(model))
    binds = model.mean(found.shares.energy) > model.budget
    # A bound of its own holds only for allocations that may spend the whole budget.
    is_needed = ~in_every_instance(~binds)
    within = zeros_unless(is_needed, lambda: Newton().find(model)._replace(bound=None))
    found = select(binds, within._replace(steps=found.steps + within.steps), found)

    # With no budget, the bound is the intercept of a line above the throughput at every power.
    zero = jnp.zeros_like(model.budget)
    best = Optimum.measure(model.replace(budget=zero), found, 0.0)
    bound = most_per_watt(model, lambda energy: best.bound + best.price * energy, zero)
    ratio = quotient_or_zero(best.value, model.static_power + model.mean(found.shares.energy))
    violation = worst(violations(model, found.shares))
    evidence = violation, found.ended, gap_tolerance(zero, model.is_convex)
    gap, status = gap_and_status(jnp.where(model.budget > 0, bound, 0), ratio, *evidence)
    return best._replace(gap=gap, status=status)


def _without_budget(epochs: Epochs) -> Candidate:
    model, ceiling = epochs.model, epochs.threshold.max()
    rounding = resolution(ceiling)

    def with_ties(price: Scalar) -> Scalar:
        # With no static power, the best epoch lies at its threshold, and must still radiate.
        return price * (1 - 4 * rounding)

    def advance(state: _Pass) -> _Pass:
        response, price, steps, _ = state
        response = improve(epochs, response, price, sized=False)
        active = epochs.is_active(with_ties(price))
        by_epoch = response.worth, response.energy(epochs)
        terms = (jnp.where(active, model.probability * values, 0) for values in by_epoch)
        earned, spent, error = sum_together(*terms, response.error)
        # The bound is tight at a price just above the ratio, and loose at one just below.
        ratio = quotient_or_zero(earned, model.static_power + spent) * (1 + rounding)
        is_settled = ~(error > 0) & ~(jnp.abs(ratio - price) > rounding * price)
        return response, ratio, steps + 1, is_settled

    guess = jnp.fmin(first_price(epochs), ceiling / 2)
    guess = jnp.where(model.static_power > 0, guess, ceiling * (1 - 8 * rounding))
    start = first_response(epochs, guess), guess, jnp.int32(0), ~(ceiling > 0)
    response, _, steps, ended = while_loop(lambda s: ~s[3] & (s[2] < MOST_STEPS), advance, start)
    response = response.formed_again(epochs)
    shares = shares_at(epochs, response._replace(price=with_ties(response.price)))
    return Candidate.of(epochs, response.with_silent_at_threshold(epochs), shares, steps, ended)
