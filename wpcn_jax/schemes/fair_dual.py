"""The dual of the fair problem: a convex function of the node weights and the price together.

The fair objective is a power mean V of the nodes' throughputs. With V* its dual power mean,
V <= (weighted throughput) / V*(weights) for any weights, and the best weights minimise

    price budget + mean(time price) - log V*(weights)

That function has a kink wherever an epoch is marginal. `softness` rounds the kinks: an epoch
then uses the fraction 1 - exp(-time price / softness) of its full usage. As the softness falls,
these fractions become the fair mix of the marginal epochs.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wpcn_jax.model import duality
from wpcn_jax.model.arrays import (
    PerEpoch,
    PerNode,
    Scalar,
    computed_once,
    quotient_or_zero,
    sum_nodes,
    tiniest,
)
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.duality import Level
from wpcn_jax.solvers import levels
from wpcn_jax.solvers.epochs import Epochs, Usage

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
        counted = (model.node_weights > 0) & (model.mean(model.gain) > 0)
        importance = jnp.where(counted, model.node_weights, 0)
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
    level: Level
    ratio: PerEpoch
    value: Scalar
    gradient: Prices
    hessian: Float[Array, "nodes_and_one nodes_and_one"]
    drift: Prices
    gap: Scalar


def weighted(epochs: Epochs, prices: Prices) -> tuple[Epochs, Scalar]:
    """The weighted problem at these prices, and its price of energy, in its own units."""
    scaled = quotient_or_zero(prices, prices[:-1].max())
    model = dataclasses.replace(epochs.model, node_weights=scaled[:-1])
    return Epochs.of(model, epochs.rest), scaled[-1]


def evaluate(
    base: Epochs, fairness: Fairness, prices: Prices, softness: Scalar, start: Level
) -> Point:
    epochs, price = weighted(base, prices)
    model, unit = epochs.model, prices[:-1].max()
    level = levels.settle(epochs, price, start)
    usage = epochs.usage(level.snr, price)
    terms, width = _terms(usage, level, prices), _width(model, softness)
    ratio = computed_once(jnp.maximum(sum_nodes(terms), 0) / width)
    unused, fraction = jnp.exp(-ratio), -jnp.expm1(-ratio)

    free = jnp.append(fairness.counted, True)
    barrier = jnp.where(free, _BARRIER * softness, 0)

    def rest_of_dual(change: Prices) -> Scalar:
        moved = prices * (1 + change)
        walls = (barrier * jnp.log(jnp.where(free, moved, 1))).sum()
        return moved[-1] * model.budget - fairness.log_dual(moved[:-1]) - walls

    unchanged = jnp.zeros_like(prices)
    value, gradient = jax.value_and_grad(rest_of_dual)(unchanged)
    totals = model.mean(terms * fraction[None])
    stiffness = jnp.where(ratio > 0, unused / width, 0)
    hessian = _curvature(epochs, level, usage, terms, unit, fraction, stiffness)
    hessian += jax.hessian(rest_of_dual)(unchanged) + jnp.diag(jnp.where(free, 0, 1))

    keep = model.affordable(-totals[-1] / prices[-1])
    achieved = fairness.log_value(keep * quotient_or_zero(totals[:-1], prices[:-1]))
    bound = jnp.log(unit * duality.upper_bound(model, price, level)) - fairness.log_dual(
        prices[:-1]
    )
    return Point(
        prices=prices,
        softness=softness,
        level=level,
        ratio=ratio,
        value=value + width * model.mean(ratio - fraction),
        gradient=gradient + totals,
        hessian=hessian,
        drift=-model.mean(terms * (ratio * unused)[None]) - barrier,
        gap=-jnp.expm1(achieved - bound),
    )


def fractions_after(epochs: Epochs, point: Point, usage: Usage, move: Prices) -> PerEpoch:
    """How much of its full usage each epoch takes after a last, tiny move, within the budget.

    The move is too small to show in the prices themselves, but a marginal epoch feels it.
    """
    shift = sum_nodes(_terms(usage, point.level, point.prices) * move[:, None])
    ratio = point.ratio + shift / _width(epochs.model, point.softness)
    fraction = -jnp.expm1(-jnp.maximum(ratio, 0))
    return fraction * epochs.model.affordable(epochs.model.mean(fraction * usage.energy))


def _terms(usage: Usage, level: Level, prices: Prices) -> Float[Array, "nodes_and_one epochs"]:
    """Each epoch's gradient. By homogeneity its entries add up to the epoch's price of time."""
    return jnp.concatenate([usage.tau * level.u, -usage.energy[None]]) * prices[:, None]


def _width(model: Coefficients, softness: Scalar) -> Scalar:
    return softness / jnp.minimum(model.budget, 1)


def _curvature(
    epochs: Epochs,
    level: Level,
    usage: Usage,
    terms: Float[Array, "nodes_and_one epochs"],
    unit: Scalar,
    fraction: PerEpoch,
    stiffness: PerEpoch,
) -> Float[Array, "nodes_and_one nodes_and_one"]:
    """The weighted solver's second derivatives, with those of the rounded kinks.

    A node's u moves by (change of time price - its weight's change times its time value) times
    its flatness. The Hessian is the sum of the squares of these moves.
    """
    model, weights = epochs.model, epochs.weights * unit
    flatness = epochs.flatness(level.snr)
    give = fraction[None] * usage.tau * flatness * flatness / weights
    own = jnp.pad(weights * level.time_value(model.cost), ((0, 1), (0, 0)))
    coupling = jnp.pad(give, ((0, 1), (0, 0))) * own
    left = terms * ((sum_nodes(give) + stiffness) / 2)[None] - coupling
    chances = 1 / len(fraction) if model.probabilities is None else model.probabilities[None]
    half = jnp.matmul(left * chances, terms.T, precision=jax.lax.Precision.HIGHEST)
    return half + half.T + jnp.diag(model.mean(coupling * own))
