"""The dual of the fair problem: a convex function of the prices on the rates and on energy.

With V* the objective's dual power mean, V <= (weighted throughput - guaranteed worth) / V* at any
prices. The best ones minimise

    price budget + mean(time price) - guaranteed worth - log V*

That function has a kink wherever an epoch is marginal. `softness` rounds the kinks: an epoch
then uses the fraction 1 - exp(-time price / softness) of its full usage. As the softness falls,
these fractions become the fair mix of the marginal epochs.

An epoch may also have several fixed actions as options. They stand as copies of all the epochs, one
after the other, and share their epoch by a soft maximum of their time prices.

For V over the power drawn, the objective also has a price q on energy, and the function gains
log q - q static_power. Its optimum is then a saddle. So Newton's method holds the objective's own
prices, and Dinkelbach's rule moves them whenever the others are centred.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.duality import most_per_watt
from wpcn_jax.core.fields import PerEpoch, PerLink, max_nodes, sum_nodes
from wpcn_jax.fair.objective import Fairness, Prices, Weights
from wpcn_jax.kkt.response import Response, respond
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.kernels import computed_once
from wpcn_jax.numerics.matrices import product
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero

Terms = Float[Array, "nodes_and_one epochs"]
"""The gradient of each epoch's time price, by the relative changes of the `Weights`."""
WeightsMatrix = Float[Array, "nodes_and_one nodes_and_one"]

_BARRIER = 0.01
"""Keeps the prices above 0, with this strength relative to the softness."""
_NEARLY_SHARP = 3e-5
"""Below this softness, a ratio leaves out the rounding's cost, which would loosen its bound."""


class DualPoint(NamedTuple):
    """The softened dual at some prices. Its derivatives are by their relative changes.

    Attributes:
        ratio: Each epoch's price of time over the `width` of the rounded kink.
        used: The fraction of its full usage that it takes.
        drift: The gradient's derivative by the logarithm of the softness.
        gap: The softened allocation's gap in the fair objective.
        bound: On V V*. It is below 0 if these epochs cannot give the guaranteed rates.
        repricing, scale: As `_repricing` gives them.
        pull: What that repricing adds to the gradient.
    """

    prices: Prices
    softness: Scalar
    width: Scalar
    response: Response
    ratio: PerEpoch
    used: PerEpoch
    value: Scalar
    gradient: Prices
    hessian: Float[Array, "prices prices"]
    drift: Prices
    gap: Scalar
    bound: Scalar
    repricing: Prices
    pull: Prices
    scale: Scalar

    def size_of(self, move: Prices) -> Scalar:
        """A move's largest change. A price that the dual hardly feels counts for that much less."""
        curvature = jnp.diag(self.hessian)
        return (jnp.abs(move) * jnp.sqrt(curvature / curvature.max())).max()


def weighted(model: Coefficients, weights: Weights) -> tuple[Coefficients, Scalar]:
    """The weighted problem, and its price of energy, in its own units."""
    scaled = quotient_or_zero(weights, stop_gradient(weights[:-1]).max())
    return model.replace(node_weights=scaled[:-1]), scaled[-1]


def weighted_epochs(base: Epochs, weights: Weights) -> tuple[Epochs, Scalar]:
    model, price = weighted(base.model, weights)
    return base.reweighted(model.node_weights), price


def evaluate(
    base: Epochs, options: int, fairness: Fairness, prices: Prices, softness: Any, start: Response
) -> DualPoint:
    weights = fairness.weights(prices)
    epochs, price = weighted_epochs(base, weights)
    model, response = epochs.model, respond(epochs, price, start).with_silent_at_threshold(epochs)
    terms, width = _terms(epochs, response, weights), kink_width(model, fairness, prices, softness)
    ratio = computed_once(jnp.maximum(sum_nodes(terms), 0) / width)
    unused, fraction = jnp.exp(-ratio), -jnp.expm1(-ratio)
    choice = _SoftChoice.of(model, options, terms * fraction[None], ratio, fraction)
    used = choice.odds * fraction

    totals = model.mean(terms * used[None])
    stiffness = jnp.where(ratio > 0, choice.odds * unused / width, 0)
    hessian = _curvature(epochs, response, terms, weights, used, stiffness) + choice.spread / width
    drift = choice.drift - model.mean(terms * (choice.odds * ratio * unused)[None])

    def others(change: Prices) -> Scalar:
        return other_terms(model, fairness, prices * (1 + change), softness)

    unchanged, allowed = jnp.zeros_like(prices), fairness.searched_changes
    value, gradient = jax.value_and_grad(others)(unchanged)
    parts = jax.jacfwd(lambda change: fairness.weights(prices * (1 + change)))(unchanged)
    parts = quotient_or_zero(parts, weights[:, None])
    hessian = product(parts.T, hessian, parts) + jax.hessian(others)(unchanged)
    gradient = product(allowed, gradient + product(totals, parts))

    usage, rounded_off = quotient_or_zero(totals, weights), totals.sum() - width * choice.value
    # On a soft path, the ratio must count what the rounding costs, or it would swing for ever.
    unsettled = gradient.sum() - jnp.where(softness > _NEARLY_SHARP, rounded_off, 0)
    repricing, scale = _repricing(model, fairness, prices, usage, unsettled)
    keep = model.affordable(-usage[-1])
    throughputs, spent = keep * usage[:-1], -keep * usage[-1]
    most = weights[-1] * model.budget + width * choice.most - fairness.guaranteed_worth(prices)
    log_bound = jnp.log(objective_bound(model, fairness, prices, width * choice.most, weights[-1]))
    gap = -jnp.expm1(fairness.log_objective(throughputs, spent, model.static_power) - log_bound)
    used, value = used / options, value + width * choice.value
    drift = product(allowed, product(drift, parts) - _BARRIER * softness)
    gap = jnp.maximum(gap, fairness.shortfall(throughputs))
    pull = product(allowed, hessian, repricing)
    place = prices, softness, width, response, ratio, used
    expansion = value, gradient, restricted(hessian, allowed), drift
    return DualPoint(*place, *expansion, gap, most, repricing, pull, scale)


def objective_bound(
    model: Coefficients, fairness: Fairness, prices: Prices, time_price: Scalar, price: Scalar
) -> Scalar:
    """The objective's bound, if the weighted throughput is at most time_price + price energy."""

    def line(energy: Scalar) -> Scalar:
        most = time_price + price * energy - fairness.guaranteed_worth(prices)
        return jnp.where(fairness.counted.any(), most / jnp.exp(fairness.log_dual(prices)), 1)

    if fairness.per_watt is None:
        return line(model.budget)
    owed = (fairness.weights(prices)[:-1] * fairness.min_rates).sum()
    least = jnp.clip((owed - time_price) / price, 0, model.budget)
    return jnp.where(fairness.per_watt, most_per_watt(model, line, least), line(model.budget))


def _repricing(
    model: Coefficients, fairness: Fairness, prices: Prices, usage: Weights, unsettled: Scalar
) -> tuple[Prices, Scalar]:
    """Dinkelbach's relative change of V's prices, and a factor on all towards a power that costs 1.

    `unsettled` is what V earns beyond its own rates' worth, once the other prices are centred.
    """
    if fairness.per_watt is None:
        return 0 * prices, jnp.ones_like(unsettled)
    nodes = len(fairness.units)
    drawn = fairness.watt_price(prices) * (model.static_power - usage[-1])
    earned = (prices[:nodes] * usage[:-1]).sum()
    change = jnp.clip(quotient_or_zero(drawn - unsettled, earned) - 1, -0.7, 2)
    own = jnp.pad(fairness.counted & fairness.per_watt, (0, len(prices) - nodes))
    # Half the way, since a higher scale also sharpens the kinks, and more is then drawn.
    scale = jnp.where(fairness.per_watt, jax.lax.rsqrt(jnp.maximum(drawn, 0.01)), 1)
    return jnp.where(own, change, 0), scale


def other_terms(model: Coefficients, aim: Fairness, prices: Prices, softness: Scalar) -> Scalar:
    """The softened dual without the epochs' time prices."""
    # A node that has more than it needs would else get a weight so tiny that its SNR is noise.
    strength = _BARRIER * softness + 0.3 * least_softness(softness)
    walls = strength * jnp.log(jnp.where(aim.priced, prices, 1)).sum()
    owed = aim.with_margin().guaranteed_worth(prices)
    terms = prices[-1] * model.budget - owed - aim.log_dual(prices) - walls
    if aim.per_watt is None:
        return terms
    price = aim.watt_price(prices)
    return terms + jnp.log(jnp.where(aim.per_watt, price, 1)) - price * model.static_power


def restricted(matrix: Array, allowed: Array) -> Array:
    """A Hessian whose Newton step makes only the changes that the projection `allowed` keeps."""
    barred = jnp.eye(len(allowed), dtype=allowed.dtype) - allowed
    matrix = product(allowed, matrix, allowed)
    # At the matrix's own scale, or else rounding would lose it.
    return matrix + barred * jnp.maximum(jnp.diag(matrix).max(), 1)


def least_softness(like: Scalar) -> float:
    """The softness below which rounding in the time price blurs the fractions more than it does."""
    return 0.1 * epsilon(like) ** 0.5


def kink_width(model: Coefficients, fairness: Fairness, prices: Prices, softness: Scalar) -> Scalar:
    """The softness, on the scale of the price of energy."""
    by_budget = quotient_or_zero(softness, jnp.minimum(model.budget, 1))
    return jnp.maximum(by_budget, softness * fairness.watt_price(prices))


def fractions_after(base: Epochs, fairness: Fairness, point: DualPoint, move: Prices) -> PerEpoch:
    """How much of its full usage each epoch takes after a last, tiny move, within the budget.

    The move is too small to show in the prices themselves, but a marginal epoch feels it.
    """
    epochs, _ = weighted_epochs(base, fairness.weights(point.prices))
    move = jnp.where(point.size_of(move) < point.softness, move, 0)
    shift = sum_nodes(_terms(epochs, point.response, fairness.weights(point.prices * move)))
    fraction = -jnp.expm1(-jnp.maximum(point.ratio + shift / point.width, 0))
    energy, tau = _usage(epochs, point.response)
    if fairness.per_watt is not None:
        usage = usage_of(tau * point.response.point.log_snr, energy)
        fraction = _tightened(epochs.model, fairness, point.prices, usage, fraction)
    return fraction * epochs.model.affordable(epochs.model.mean(fraction * energy))


def _tightened(
    model: Coefficients, fairness: Fairness, prices: Prices, usage: Terms, fraction: PerEpoch
) -> PerEpoch:
    """The fractions, with all the marginal ones moved until a guarantee or the budget is tight.

    A node with rate to spare has a tiny weight, so its share feels the last move too.
    """
    flexible = fraction * (1 - fraction)
    now, change = (model.mean(usage * part[None]) for part in (fraction, flexible))
    spare = now - jnp.append(fairness.with_margin().min_rates, -model.budget)
    limits = jnp.where(change != 0, -quotient_or_zero(spare, change), -1)
    own = jnp.append(prices[: len(fairness.units)], fairness.watt_price(prices))
    is_worth_more = (own * change).sum() > 0
    move = jnp.where(is_worth_more, limits[-1], limits[:-1].max())
    return fraction + jnp.where(fairness.per_watt, jnp.clip(move, -1, 1), 0) * flexible


class _SoftChoice(NamedTuple):
    """The soft maximum over each epoch's options, in units of the kink's width.

    Attributes:
        odds: Each option's share of its epoch, times the number of options.
        most: The mean of the hard maximum.
        spread, drift: What the choice adds to the Hessian and to the drift.
    """

    odds: PerEpoch | float
    value: Scalar
    most: Scalar
    spread: WeightsMatrix | float
    drift: Weights | float

    @classmethod
    def of(
        cls, model: Coefficients, options: int, terms: Terms, ratio: PerEpoch, fraction: PerEpoch
    ) -> "_SoftChoice":
        if options == 1:
            return cls(1.0, model.mean(ratio - fraction), model.mean(ratio), 0.0, 0.0)

        def over_options(reduce: Callable[[Array], Array], values: Array) -> Array:
            return jnp.tile(reduce(jnp.stack(jnp.split(values, options, axis=-1))), options)

        def mean(values: Array) -> Array:
            return over_options(lambda stacked: sum_nodes(stacked) / options, values)

        best = over_options(max_nodes, ratio - fraction)
        odds = jnp.exp(ratio - fraction - best)
        value, odds = best + jnp.log(mean(odds)), computed_once(odds / mean(odds))
        deviation = terms - mean(terms * odds[None])
        sharpening = odds * (ratio * fraction - mean(odds * ratio * fraction))
        spread = product(deviation * (odds * model.probability)[None], deviation.T)
        most, drift = over_options(max_nodes, ratio), -model.mean(deviation * sharpening[None])
        return cls(odds, model.mean(value), model.mean(most), spread, drift)


def _usage(epochs: Epochs, response: Response) -> tuple[PerEpoch, PerLink]:
    """Each epoch's energy and shares, with 0 in a silent one."""
    active = epochs.is_active(response.price)
    energy, tau = response.energy(epochs), response.tau(epochs)
    return jnp.where(active, energy, 0), jnp.where(active[None], tau, 0)


def _terms(epochs: Epochs, response: Response, weights: Weights) -> Terms:
    energy, tau = _usage(epochs, response)
    return usage_of(tau * response.point.log_snr, energy) * weights[:, None]


def usage_of(rates: PerLink, energy: PerEpoch) -> Terms:
    """Each epoch's rates and minus its energy. Times the `Weights`, they sum to its time price."""
    return jnp.concatenate([rates, -energy[None]])


def _curvature(
    epochs: Epochs,
    response: Response,
    terms: Terms,
    weights: Weights,
    used: PerEpoch,
    stiffness: PerEpoch,
) -> WeightsMatrix:
    """The weighted solver's second derivatives, with those of the rounded kinks.

    A node's u moves by (change of time price - its weight's change times its time value) over
    the slope of its time value. The Hessian is the sum of the squares of these moves.
    """
    model, divisors = epochs.model, epochs.weights * weights[:-1].max()
    point, tau = response.point, _usage(epochs, response)[1]
    inverse_slope = (1 + point.snr) / epochs.consumption(point)
    compliance = used[None] * tau * inverse_slope * inverse_slope / divisors
    own = jnp.pad(divisors * point.time_value(model.circuit_cost), ((0, 1), (0, 0)))
    coupling = jnp.pad(compliance, ((0, 1), (0, 0))) * own
    left = terms * ((sum_nodes(compliance) + stiffness) / 2)[None] - coupling
    half = product(left * jnp.reshape(model.probability, (1, -1)), terms.T)
    if epochs.has_choice:
        half += _curvature_of_actions(epochs, response, terms, weights, used) / 2
    return half + half.T + jnp.diag(model.mean(coupling * own))


def _curvature_of_actions(
    epochs: Epochs, response: Response, terms: Terms, weights: Weights, used: PerEpoch
) -> WeightsMatrix:
    """What the best actions add, as they follow the nodes' energy values and the price."""
    charging, point = epochs.charging, response.point
    per_consumption = jnp.where(used[None] > 0, 1 / epochs.consumption(point), 0)
    own = weights[:-1, None] * point.log_snr

    def effect(values: PerLink, price: Scalar) -> tuple[PerLink, PerEpoch]:
        action = charging.following(response.action, values, price)
        return charging.gain(action), jnp.zeros_like(used) + charging.power_fraction(action)

    _, follow = jax.linearize(effect, weights[:-1, None] * point.energy_value, weights[-1])

    def row(given: tuple[Weights, PerEpoch]) -> Weights:
        change, time_price = given
        values = (change[:-1, None] * own - time_price[None]) * per_consumption
        gain, power = follow(values, change[-1] * weights[-1])
        airtime = gain * per_consumption
        moved = usage_of(airtime * point.log_snr, power) * weights[:, None]
        time = (used * response.tau0)[None]
        return epochs.model.mean((moved - terms * sum_nodes(airtime)[None]) * time)

    return jax.lax.map(row, (jnp.eye(len(weights), dtype=used.dtype), terms))
