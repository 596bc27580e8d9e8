"""Newton's method on the softened dual, along a path of ever sharper kinks."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from wpcn_jax.fair.dual import DualPoint, evaluate, least_softness, weighted_epochs
from wpcn_jax.fair.objective import Fairness, Prices
from wpcn_jax.kkt.response import Response, first_response, typical_price
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, select
from wpcn_jax.numerics.matrices import product, solve_scaled
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero

MOST_STEPS, _SHARPENING = 600, 0.1
_LONGEST_RISE, _LONGEST_FALL = 10.0, 0.92
_CLOSE_IN_FLOAT32 = 3e-4
"""Within the gap that counts as optimal there. Going on would only add rounding."""
_CLOSE_PER_WATT = 2e-8
"""A fifth of the gap that counts as optimal. The barrier on the prices leaves nearly that much."""


class Descent(NamedTuple):
    """The last accepted point, and the move from it that is being tried.

    Attributes:
        length: The part of the move that is tried. It is 0 to evaluate the same prices afresh.
        steps_here: Those since the softness last changed.
    """

    point: DualPoint
    move: Prices
    length: Scalar
    softness: Scalar
    steps: Count
    steps_here: Count
    done: Flag

    @classmethod
    def at(cls, prices: Prices, softness: Scalar, response: Response, done: Flag) -> Self:
        """A descent from these prices.

        Its point is blank, so that the first evaluation is in the loop and is compiled once.
        """
        zero, none, nothing = jnp.zeros_like(softness), jnp.int32(0), jnp.zeros_like(response.tau0)
        blank: dict = dict.fromkeys(("softness", "width", "value", "bound", "scale"), zero)
        blank |= dict.fromkeys(("gradient", "drift", "repricing", "pull"), 0 * prices)
        blank |= {"ratio": nothing, "used": nothing, "hessian": 0 * jnp.diag(prices)}
        point = DualPoint(prices=prices, response=response, gap=zero + 1, **blank)
        return cls(point, 0 * prices, zero, softness, none, none, done)

    @classmethod
    def first(cls, base: Epochs, fairness: Fairness, done: Flag) -> Self:
        """The first descent. It takes no search for an action, since every copy is compiled."""
        action = base.choice.broad_action() if base.has_choice else None
        fixed = base.fixed(action)
        prices = _first_prices(fixed, fairness)
        epochs, price = weighted_epochs(fixed, fairness.weights(prices))
        response = first_response(epochs, price)._replace(action=action)
        return cls.at(prices, jnp.ones_like(price), response, done)

    @property
    def sharpens(self) -> Flag:
        """Whether the point is centred, so that the move leads to a lower softness."""
        return self.softness < self.point.softness


def descend(
    base: Epochs, fairness: Fairness, start: Descent, patience: int = MOST_STEPS, floor: float = 0
) -> Descent:
    """Follow the path to its end or to the softness `floor`, unless the patience runs out."""

    def goes_on(state: Descent) -> Flag:
        has_steps = (state.steps < MOST_STEPS) & (state.steps_here < patience)
        return ~state.done & has_steps & (state.softness > floor)

    return jax.lax.while_loop(goes_on, lambda state: advance(base, 1, fairness, state), start)


def advance(base: Epochs, options: int, fairness: Fairness, state: Descent) -> Descent:
    """Evaluate the move that is being tried, and then shorten it or plan the next."""
    before, change, eps = state.point, state.length * state.move, epsilon(state.move)
    least, prices = least_softness(state.softness), before.prices * (1 + change)
    point = evaluate(base, options, fairness, prices, state.softness, before.response)
    size = 1 + jnp.abs(before.value) + fairness.guaranteed_worth(prices)
    expected = 0.05 * (before.gradient * change).sum() + 16 * eps * size
    is_fresh = (state.softness != before.softness) | (state.length == 0)
    accepted = (is_fresh | (point.value <= before.value + expected)) & jnp.isfinite(point.value)

    newton = -solve_scaled(point.hessian, point.gradient)
    is_close, finest = point.gap < min(1e5 * eps, _CLOSE_IN_FLOAT32), point.softness < 2 * least
    if fairness.per_watt is not None:  # Where charging is brief, a kink costs that much more.
        is_sharp = point.width * options * base.model.mean(point.used) < 10 * least
        finest &= ~fairness.per_watt | is_sharp | (point.softness < 1e-4 * least)
        is_close |= fairness.per_watt & (point.gap < _CLOSE_PER_WATT)
    finest |= is_close & (point.softness < 1e3 * least)
    centred = jnp.abs(point.gradient).max() <= point.softness * jnp.where(finest, 1e-3, 0.3)
    # What no move of the prices can resolve, `fractions_after` corrects.
    centred |= (point.size_of(newton) < 64 * eps) | ((state.length < eps**0.5) & ~is_fresh)
    is_settled = jnp.abs(point.repricing).max() <= 0.3 * point.softness + least
    is_settled &= jnp.abs(jnp.log(point.scale)) < 0.35
    sharpens, done = centred & is_settled & ~finest, centred & is_settled & finest
    # Follow the path's tangent, also as the ratio moves: marginal epochs then keep their mix.
    reprices = centred & ~done
    onward_pull = jnp.where(sharpens, (1 - _SHARPENING) * point.drift, 0) - point.pull
    tangent = jnp.where(reprices, solve_scaled(point.hessian, onward_pull), 0)
    move = product(fairness.searched_changes, newton + tangent)
    move += jnp.where(reprices, point.repricing, 0)
    # That changes the function itself, so the next value is not compared with this one.
    rescaled = point._replace(prices=prices * point.scale, value=point.value + jnp.inf)
    length = 1 / jnp.maximum(jnp.maximum(move / _LONGEST_RISE, -move / _LONGEST_FALL).max(), 1)
    softness = jnp.where(sharpens, _SHARPENING * point.softness, point.softness)
    course = state.steps, jnp.where(sharpens, 0, state.steps_here + 1), done | (point.bound < 0)
    onward = Descent(select(reprices, rescaled, point), move, length, softness, *course)
    shorter = state._replace(length=state.length / 3, steps_here=state.steps_here + 1)
    return select(accepted, onward, shorter)._replace(steps=state.steps + 1)


def _first_prices(base: Epochs, fairness: Fairness) -> Prices:
    """Weights that offset what each node would reach alone, scaled so that the dual is near 1."""
    model, spend = base.model, jnp.minimum(base.model.budget, 0.5)
    snr = base.charging.gain(None) * base.threshold_point.energy_value * spend
    alone = model.mean(jnp.log1p(snr))
    alone = jnp.where(alone > 0, alone, alone.max())
    relative = jnp.where(fairness.counted, alone / fairness.units, 1)
    own = jnp.where(fairness.counted, fairness.importance ** (1 / (1 + fairness.alpha / 2)), 0)
    own *= (relative / relative.max()) ** -jnp.minimum(fairness.alpha, 1) / fairness.units
    prices = [quotient_or_zero(own, (own * alone).sum())]
    if fairness.min_rates is not None:
        prices.append(jnp.where(fairness.min_rates > 0, 1 / (len(alone) * alone), 0))
    weights = fairness.weights(jnp.concatenate(prices))
    price = typical_price(weighted_epochs(base, weights)[0]) * weights.max() / 2
    if fairness.per_watt is None:
        return jnp.concatenate([*prices, price[None]])
    shared = jnp.stack([price, 0.1 * jnp.minimum(price, 1 / model.budget)])
    on_energy = jnp.where(fairness.per_watt, shared, jnp.append(0 * price, price))
    return jnp.concatenate([*prices, on_energy])
