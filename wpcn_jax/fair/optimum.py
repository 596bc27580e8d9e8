"""The fair optimum: finding it, proving it or that none exists, and its derivatives.

Derivatives come from the optimality conditions: the dual's gradient is 0, and a marginal epoch's
price of time stays at 0. The second enters as a very stiff spring on the fraction that such an
epoch uses. The rule is written in terms of its own outputs, so it holds to any order.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from wpcn_jax.core import objective
from wpcn_jax.core.allocation import Shares, violations, worst
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.duality import raised, relative_gap, time_price_bound
from wpcn_jax.core.fields import PerEpoch, PerNode, sum_nodes
from wpcn_jax.core.solution import Status, default_tolerance, earned_status, gap_tolerance
from wpcn_jax.fair.actions import mixed_actions
from wpcn_jax.fair.descent import Descent, descend
from wpcn_jax.fair.dual import (
    DualPoint,
    fractions_after,
    kink_width,
    objective_bound,
    other_terms,
    restricted,
    usage_of,
    weighted,
    weighted_epochs,
)
from wpcn_jax.fair.objective import Fairness, Prices, Weights
from wpcn_jax.kkt.charging import Action, Choice, charging_of
from wpcn_jax.kkt.demand import partly_used, shares_at
from wpcn_jax.kkt.derivative import with_derivatives
from wpcn_jax.kkt.optimum import Optimum
from wpcn_jax.kkt.solvers import Newton
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.numerics.arrays import Flag, Scalar, or_one, rows, select, straight_through
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.matrices import product, solve_scaled
from wpcn_jax.numerics.precision import quotient_or_zero, resolution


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


def _full(model: Coefficients, fairness: Fairness, prices: Prices, found: Balance) -> Optimum:
    return with_derivatives(*weighted(model, fairness.weights(prices)), found.full)


def _time_price(model: Coefficients, weights: Weights, shares: Shares) -> PerEpoch:
    """What each epoch's best shares earn. By the envelope theorem, a derivative may hold them."""
    charging = charging_of(model)
    level = charging.power_fraction(charging.action_of(shares.power_fraction, shares.extra))
    shares = shares._replace(power_fraction=jnp.where(shares.tau0 > 0, level, 0 * shares.tau0))
    return sum_nodes(usage_of(objective.rates(model, shares), shares.energy) * weights[:, None])


@jax.custom_jvp
def _stationary(model: Coefficients, fairness: Fairness, found: Balance) -> tuple[Prices, PerEpoch]:
    return found.prices, found.used


@_stationary.defjvp
def _stationary_jvp(primals: tuple[Coefficients, Fairness, Balance], tangents: tuple) -> tuple:
    model, fairness, found = primals
    prices, used = _stationary(*primals)
    unchanged, importance = jnp.zeros_like(prices), fairness.importance

    shares = _full(model, fairness, prices, found).shares
    time_price = _time_price(model, fairness.weights(prices), shares)
    width = kink_width(model, fairness, prices, found.softness)

    @jax.jit  # So that it is traced once.
    def conditions(change: Prices, model: Coefficients, fairness: Fairness) -> tuple[Prices, tuple]:
        # At alpha 0, the objective's prices can follow its weights in no other way.
        growth = quotient_or_zero(fairness.importance - importance, importance)
        moved = prices * (1 + change + jnp.pad(growth, (0, len(prices) - len(growth))))
        narrowing = quotient_or_zero(width, kink_width(model, fairness, moved, found.softness))
        rise = _time_price(model, fairness.weights(moved), shares) * narrowing - time_price
        moved_used, full = used + found.stiffness * rise, _full(model, fairness, moved, found)
        totals = model.mean(usage_of(full.rates, full.shares.energy) * moved_used[None])

        def dual(prices: Prices) -> Scalar:
            earned = (fairness.weights(prices) * totals).sum()
            return earned + other_terms(model, fairness, prices, found.softness)

        return moved * jax.grad(dual)(moved), (moved, moved_used)

    allowed = jnp.where(found.exists, fairness.allowed_changes, 0)
    jacobian, by_prices = jax.jacfwd(conditions)(unchanged, model, fairness)
    _, (pull, direct) = jax.jvp(partial(conditions, unchanged), primals[:2], tangents[:2])
    change = -product(allowed, solve_scaled(restricted(jacobian, allowed), product(allowed, pull)))
    return (prices, used), jax.tree.map(lambda d, by: d + product(by, change), direct, by_prices)


class _Attempt(NamedTuple):
    """The answer for one objective.

    Attributes:
        weighted: The weighted optimum whose bound is the proof. Its shares are the answer's.
        bound: On the objective.
        price: The objective's derivative by the budget.
    """

    balance: Balance
    weighted: Optimum
    bound: Scalar
    price: Scalar
    ended: Flag


def fair_optimum(
    model: Coefficients, alpha: Scalar, min_rates: PerNode | None, valid: Flag, weight_unit: Scalar
) -> Optimum:
    """The measured optimum, with exact derivatives. `min_rates` are in nats.

    `solution_of` scales the price by `weight_unit`, which a power mean does not depend on. If the
    model has a `static_power`, the objective is for each watt drawn, and alpha must be 0.
    """
    apart = model.structure._replace(shared_snr=False, same_values=False)
    model = model.if_valid(valid).replace(structure=apart)
    heard = model.mean(model.most_gain) > 0
    own = Fairness.among(heard, model.node_weights, alpha, min_rates)
    own = aim = own if model.static_power is None else own._replace(per_watt=jnp.asarray(True))
    frozen = stop_gradient(model)
    if min_rates is None:
        first = found = _attempt(frozen, stop_gradient(own), alpha > 0)
        infeasible = jnp.asarray(False)
    else:
        fraction = Fairness.of_fraction_met(heard, min_rates).like(own)
        first, second, falls_short = _both_attempts(frozen, *stop_gradient((own, fraction)))
        is_possible = second.balance.exists & (heard | (min_rates == 0)).all()
        most_met = jnp.where(is_possible, second.bound, 0)
        infeasible = falls_short & (most_met < 1 - resolution(most_met))
        aim, found = select(falls_short & second.balance.exists, (fraction, second), (own, first))
        steps = first.weighted.steps + second.weighted.steps
        found = found._replace(weighted=found.weighted._replace(steps=steps))

    shares, price = _differentiable(model, aim, found)
    rates = objective.rates(model, shares)
    judged, judge = select(infeasible, (aim, found), (own, first))
    throughputs, spent = stop_gradient((model.mean(rates), model.mean(shares.energy)))
    reached = jnp.exp(stop_gradient(judged).log_objective(throughputs, spent, frozen.static_power))
    gap = relative_gap(judge.bound, reached)
    gap = jnp.where(judge.balance.exists, gap, judge.weighted.gap)
    violation = jnp.maximum(worst(violations(model, shares)), own.shortfall(throughputs))
    least = 1e-7 if gap.dtype == jnp.float64 else 1e-3
    tolerance = jnp.maximum(least, gap_tolerance(gap, model.is_convex))
    status = earned_status(gap, violation, first.ended, tolerance)
    # At alpha 0 the objective is the weighted sum, as in `solve`, and not the mean.
    in_sum = jnp.where(aim.counted, model.node_weights, 0).sum()
    unheard = own.with_unheard(model.node_weights * model.is_node[:, 0])
    in_mean = jnp.where(infeasible, 1, unheard) / weight_unit
    scale = jnp.where(found.balance.exists, jnp.where(aim.alpha == 0, in_sum, in_mean), 1)
    best = found.weighted._replace(shares=shares, price=price * scale, rates=rates, gap=gap)
    status = jnp.where(infeasible, Status.INFEASIBLE.value, status)
    return best._replace(value=model.mean(objective.worth(model, rates)), status=status)


def _both_attempts(model: Coefficients, own: Fairness, fraction: Fairness) -> tuple:
    """The answers for the objective and for the fraction met, and whether the first misses.

    The second is made only if the first misses a guarantee. One loop compiles both.
    """

    def attempt(wanted: Flag, fairness: Fairness) -> tuple[Flag, Any]:
        found = _attempt(model, fairness, wanted)
        misses = _score(model, fairness, found.weighted.shares) < 0
        return misses, (found, misses)

    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), own, fraction)
    wanted: Any = (own.alpha > 0) | (own.min_rates > 0).any() | (own.per_watt is not None)
    found, misses = jax.lax.scan(attempt, wanted, both)[1]
    return rows(found, 0), rows(found, 1), misses[0]


@shard_by_shard
def _attempt(model: Coefficients, fairness: Fairness, wanted: Flag) -> _Attempt:
    """The answer for one objective, or that of `solve` if unwanted or nothing can be earned."""
    per_watt = fairness.per_watt is not None and fairness.per_watt
    has_aim = fairness.counted.any() | (per_watt & (fairness.priced[:-2].any()))
    exists = wanted & (model.budget > 0) & has_aim
    balance, prices, own_bound, steps, ended = _search(Epochs.of(model), fairness, exists)
    mixed = partly_used(model, balance.full.shares, balance.used)

    # The weighted solver has the last word: its bound at these weights is the proof, and its own
    # allocation is the answer where no fairer mix of marginal epochs exists.
    weights = fairness.weights(prices)
    at_weights = jnp.where(exists, weighted(model, weights)[0].node_weights, model.node_weights)
    budget = jnp.where(per_watt, model.mean(mixed.energy), model.budget)
    best = Newton().optimum(model.replace(node_weights=at_weights, budget=budget))
    unit, dual = weights[:-1].max(), jnp.exp(fairness.log_dual(prices))
    bound = (unit * best.bound - fairness.guaranteed_worth(prices)) / dual
    is_fairer = exists & (_score(model, fairness, mixed) > _score(model, fairness, best.shares))
    bound = jnp.where(per_watt, own_bound, jnp.fmin(bound, own_bound))
    price = jnp.where(per_watt, weights[-1], best.price * unit) / dual
    price = jnp.where(exists, price, best.price)
    best = best._replace(shares=select(is_fairer, mixed, best.shares), steps=steps + best.steps)
    return _Attempt(balance, best, bound, price, ended)


def _search(base: Epochs, fairness: Fairness, exists: Flag) -> tuple[Any, ...]:
    """The balance, the best prices with any bound at them, the steps, and if it ended."""
    start = Descent.first(base, fairness, ~exists)
    if base.action_may_jump:
        action, start, steps = mixed_actions(base, fairness, start)
        # Where many actions tie, as they do here, the weighted solver's own bound can be loose.
        prices, bound = start.point.prices, _bound_at(base, fairness, start.point, action)
        base = base.fixed(action)
        end = descend(base, fairness, start._replace(done=~exists))
    else:
        end = descend(base, fairness, start)
        prices, bound, steps = end.point.prices, jnp.full_like(end.softness, jnp.inf), jnp.int32(0)
        if fairness.per_watt is not None:  # The weighted solver's holds at one power alone.
            bound = _bound_at(base, fairness, end.point, end.point.response.action)
    found = _balance(base, fairness, end)
    # A blank one keeps NaN out of the derivatives.
    blank = jax.tree.map(jnp.zeros_like, found)._replace(prices=jnp.ones_like(prices))
    return select(exists, found, blank), prices, bound, steps + end.steps, end.done


def _bound_at(base: Epochs, fairness: Fairness, point: DualPoint, action: Action) -> Scalar:
    """The proved bound on the objective, from a point's prices and SNRs."""
    weights = fairness.weights(point.prices)
    model, price = weighted(base.model, weights)
    most_profit = partial(base.charging.most_profit, start=action)
    time_price = model.mean(time_price_bound(model, price, point.response.point, most_profit))
    line = weights[:-1].max() * time_price, raised(weights[-1])
    return objective_bound(model, fairness, point.prices, *line)


def _balance(base: Epochs, fairness: Fairness, end: Descent) -> Balance:
    point = end.point
    epochs, price = weighted_epochs(base, fairness.weights(point.prices))
    shares, log_snr = shares_at(epochs, point.response), point.response.point.log_snr
    rates = jnp.where(shares.tau0[None] > 0, shares.tau * log_snr, 0)
    value = base.model.mean(objective.worth(epochs.model, rates))
    full = Optimum.of_shares(shares, rates, value, value)._replace(price=price, log_snr=log_snr)
    used = fractions_after(base, fairness, point, end.move)
    stiffness = jnp.where(used > 0, jnp.exp(-point.ratio) / point.width, 0)
    return Balance(point.prices, point.softness, full, used, stiffness, jnp.asarray(True))


def _score(model: Coefficients, fairness: Fairness, shares: Shares) -> Scalar:
    """The objective, or minus the shortfall if a guarantee is missed."""
    throughputs = model.mean(objective.rates(model, shares))
    shortfall, spent = fairness.shortfall(throughputs), model.mean(shares.energy)
    value = jnp.exp(fairness.log_objective(throughputs, spent, model.static_power))
    return jnp.where(shortfall <= default_tolerance(shortfall), value, -shortfall)


def _differentiable(model: Coefficients, fairness: Fairness, found: _Attempt) -> tuple[Shares, Any]:
    """The answer's shares and price, with their derivatives."""
    exists = found.balance.exists
    # As alpha leaves 0, it tilts each weight by that power of the node's rate.
    earned = stop_gradient(model.mean(objective.rates(model, found.weighted.shares)))
    tilt = or_one(earned) ** -jnp.where(fairness.alpha == 0, fairness.alpha, 0)
    tilted = model.replace(node_weights=model.node_weights * tilt)
    fairness = fairness._replace(importance=fairness.importance * tilt)
    everyone = map(jnp.ones_like, (fairness.counted, fairness.units, fairness.alpha))
    stand_in = Fairness.among(*everyone, fairness.min_rates).like(fairness)  # type: ignore[call-arg]
    fairness = select(exists, fairness, stand_in)
    prices, used = _stationary(model, fairness, found.balance)
    shares = partly_used(model, _full(model, fairness, prices, found.balance).shares, used)
    plain = with_derivatives(tilted, None, found.weighted)
    price = fairness.weights(prices)[-1] * jnp.exp(-fairness.log_dual(prices))
    shares, price = select(exists, (shares, price), (plain.shares, plain.price))
    answer = _canonical(model, found.weighted.shares), found.price
    return straight_through(answer, (_canonical(model, shares), price))


def _canonical(model: Coefficients, shares: Shares) -> Shares:
    """The shares with one form of their action, since a derivative depends on the form."""
    if shares.extra is None:
        return shares
    return shares._replace(extra=cast(Choice, charging_of(model)).canonical(shares.extra))
