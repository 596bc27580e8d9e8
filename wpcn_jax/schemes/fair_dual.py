"""The dual of the fair problem: a convex function of the node weights and the price together.

The fair objective is a power mean V of the nodes' throughputs. With V* its dual power mean,
V <= (weighted throughput) / V*(weights) for any weights, and the best weights minimise

    price budget + mean(time price) - log V*(weights)

That function has a kink wherever an epoch is marginal. `softness` rounds the kinks: an epoch
then uses the fraction 1 - exp(-time price / softness) of its full usage. As the softness falls,
these fractions become the fair mix of the marginal epochs.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wpcn_jax.epochs import Epochs, Response, respond
from wpcn_jax.model import duality
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.operating_point import OperatingPoint
from wpcn_jax.model.shapes import PerEpoch, PerLink, PerNode, sum_nodes
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.kernels import computed_once
from wpcn_jax.numerics.precision import quotient_or_zero, tiniest

Prices = Float[Array, " nodes_and_one"]
"""The node weights, and then the price of energy."""

_BARRIER = 0.01
"""Keeps the prices above 0, with this strength relative to the softness."""


class Fairness(NamedTuple):
    """The fair objective. Nodes outside `counted` have no say in it."""

    alpha: Scalar
    importance: PerNode
    counted: Bool[Array, " nodes"]

    @classmethod
    def of(cls, model: Coefficients, alpha: Scalar) -> Self:
        return cls.among(model.mean(model.gain) > 0, model.node_weights, alpha)

    @classmethod
    def among(cls, heard: Bool[Array, " nodes"], weights: PerNode, alpha: Scalar) -> Self:
        counted = heard & (weights > 0)
        importance = jnp.where(counted, weights, 0)
        return cls(alpha, quotient_or_zero(importance, importance.sum()), counted)

    def log_value(self, throughputs: PerNode) -> Scalar:
        tiny = tiniest(throughputs)
        logs = jnp.log(jnp.where(self.counted, jnp.maximum(throughputs, tiny), 1))
        least = jnp.where(self.counted, logs, jnp.inf).min()
        return jnp.where(jnp.isinf(self.alpha), least, self._log_mean(logs, 1 - self.alpha))

    def log_dual(self, weights: PerNode) -> Scalar:
        relative = jnp.where(self.counted, quotient_or_zero(weights, self.importance), 1)
        return self._log_mean(jnp.log(relative), 1 - 1 / self.alpha)

    def _log_mean(self, logs: PerNode, power: Scalar) -> Scalar:
        """The logarithm of a power mean, accurate also near power 0: the geometric mean."""
        extreme = jnp.where(self.counted, jnp.sign(power) * logs, -jnp.inf).max()
        centre = jax.lax.stop_gradient(jnp.sign(power) * extreme)
        offsets = jnp.where(self.counted, logs - centre, 0)
        safe = jnp.where(power == 0, 1, power)
        growth = (self.importance * jnp.expm1(safe * offsets)).sum()
        direct = jnp.log((self.importance * jnp.exp(safe * offsets)).sum())
        general = jnp.where(growth > -0.5, jnp.log1p(jnp.maximum(growth, -0.6)), direct) / safe
        return centre + jnp.where(power == 0, (self.importance * offsets).sum(), general)


class Point(NamedTuple):
    """The softened dual at some prices. Its derivatives are by their relative changes.

    Attributes:
        ratio: Each epoch's price of time over the width of the rounded kink.
        drift: The gradient's derivative by the logarithm of the softness.
        gap: The softened allocation's gap in the fair objective.
    """

    prices: Prices
    softness: Scalar
    response: Response
    ratio: PerEpoch
    value: Scalar
    gradient: Prices
    hessian: Float[Array, "nodes_and_one nodes_and_one"]
    drift: Prices
    gap: Scalar


def weighted(epochs: Epochs, prices: Prices) -> tuple[Epochs, Scalar]:
    """The weighted problem at these prices, and its price of energy, in its own units."""
    scaled = quotient_or_zero(prices, prices[:-1].max())
    model = epochs.model.replace(node_weights=scaled[:-1])
    return Epochs.of(model, epochs.threshold_point), scaled[-1]


def evaluate(
    base: Epochs, fairness: Fairness, prices: Prices, softness: Scalar, start: OperatingPoint
) -> Point:
    epochs, price = weighted(base, prices)
    model, unit = epochs.model, prices[:-1].max()
    response = respond(epochs, price, start).with_silent_at_threshold(epochs)
    terms, width = _terms(epochs, response, prices), _width(model, softness)
    ratio = computed_once(jnp.maximum(sum_nodes(terms), 0) / width)
    unused, fraction = jnp.exp(-ratio), -jnp.expm1(-ratio)

    free = jnp.append(fairness.counted, True)
    barrier = jnp.where(free, _BARRIER * softness, 0)

    def other_terms(change: Prices) -> Scalar:
        moved = prices * (1 + change)
        walls = (barrier * jnp.log(jnp.where(free, moved, 1))).sum()
        return moved[-1] * model.budget - fairness.log_dual(moved[:-1]) - walls

    unchanged = jnp.zeros_like(prices)
    value, gradient = jax.value_and_grad(other_terms)(unchanged)
    totals = model.mean(terms * fraction[None])
    stiffness = jnp.where(ratio > 0, unused / width, 0)
    hessian = _curvature(epochs, response, terms, unit, fraction, stiffness)
    hessian += jax.hessian(other_terms)(unchanged) + jnp.diag(jnp.where(free, 0, 1))

    keep = model.affordable(-totals[-1] / prices[-1])
    achieved = fairness.log_value(keep * quotient_or_zero(totals[:-1], prices[:-1]))
    bound = duality.upper_bound(model, price, response.point, epochs.charging.most_profit)
    bound = jnp.log(unit * bound) - fairness.log_dual(prices[:-1])
    return Point(
        prices=prices,
        softness=softness,
        response=response,
        ratio=ratio,
        value=value + width * model.mean(ratio - fraction),
        gradient=gradient + totals,
        hessian=hessian,
        drift=-model.mean(terms * (ratio * unused)[None]) - barrier,
        gap=-jnp.expm1(achieved - bound),
    )


def fractions_after(epochs: Epochs, point: Point, move: Prices) -> PerEpoch:
    """How much of its full usage each epoch takes after a last, tiny move, within the budget.

    The move is too small to show in the prices themselves, but a marginal epoch feels it.
    """
    shift = sum_nodes(_terms(epochs, point.response, point.prices) * move[:, None])
    ratio = point.ratio + shift / _width(epochs.model, point.softness)
    fraction = -jnp.expm1(-jnp.maximum(ratio, 0))
    energy, _ = _usage(epochs, point.response)
    return fraction * epochs.model.affordable(epochs.model.mean(fraction * energy))


def _usage(epochs: Epochs, response: Response) -> tuple[PerEpoch, PerLink]:
    """Each epoch's energy and shares, with 0 in a silent one."""
    active = epochs.is_active(response.price)
    energy, tau = response.energy(epochs), response.tau(epochs)
    return jnp.where(active, energy, 0), jnp.where(active[None], tau, 0)


def _terms(
    epochs: Epochs, response: Response, prices: Prices
) -> Float[Array, "nodes_and_one epochs"]:
    """Each epoch's gradient. By homogeneity its entries add up to the epoch's price of time."""
    energy, tau = _usage(epochs, response)
    return jnp.concatenate([tau * response.point.log_snr, -energy[None]]) * prices[:, None]


def _width(model: Coefficients, softness: Scalar) -> Scalar:
    return softness / jnp.minimum(model.budget, 1)


def _curvature(
    epochs: Epochs,
    response: Response,
    terms: Float[Array, "nodes_and_one epochs"],
    unit: Scalar,
    fraction: PerEpoch,
    stiffness: PerEpoch,
) -> Float[Array, "nodes_and_one nodes_and_one"]:
    """The weighted solver's second derivatives, with those of the rounded kinks.

    A node's u moves by (change of time price - its weight's change times its time value) over
    the slope of its time value. The Hessian is the sum of the squares of these moves.
    """
    model, weights = epochs.model, epochs.weights * unit
    point, (_, tau) = response.point, _usage(epochs, response)
    inverse_slope = (1 + point.snr) / epochs.consumption(point)
    compliance = fraction[None] * tau * inverse_slope * inverse_slope / weights
    own = jnp.pad(weights * point.time_value(model.circuit_cost), ((0, 1), (0, 0)))
    coupling = jnp.pad(compliance, ((0, 1), (0, 0))) * own
    left = terms * ((sum_nodes(compliance) + stiffness) / 2)[None] - coupling
    chances = jnp.reshape(model.probability, (1, -1))
    half = jnp.matmul(left * chances, terms.T, precision=jax.lax.Precision.HIGHEST)
    return half + half.T + jnp.diag(model.mean(coupling * own))
