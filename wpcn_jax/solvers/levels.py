"""The SNRs with which the epochs answer a price: a first guess, and the steps that improve it."""

import math

import jax.numpy as jnp

from wpcn_jax.model.arrays import (
    PerEpoch,
    PerLink,
    Scalar,
    computed_once,
    epsilon,
    max_nodes,
    resolution,
    sum_nodes,
    tiniest,
)
from wpcn_jax.model.duality import Level
from wpcn_jax.model.elementary import log1p
from wpcn_jax.solvers import roots
from wpcn_jax.solvers.epochs import Epochs

_CANCELLING = 0.05
"""The demand's error over the epochs' estimates, which are cautious and partly cancel."""


def first_guess(epochs: Epochs, price: Scalar) -> Level:
    if epochs.is_lone:
        return Level.of_snr(roots.first_guess(epochs.gain, epochs.model.cost, price))
    # Lift each node as a lone node would rise, with this threshold, a typical weight and no
    # circuit. Near the threshold, u goes as the inverse square root of the weight.
    typical = jnp.where(epochs.threshold > 0, epochs.threshold / epochs.sag[0], 1)
    scale = 1 / (typical * typical)
    lift = log1p(roots.first_guess(epochs.threshold * scale, jnp.zeros_like(price), price * scale))
    lift = computed_once(lift * typical)
    u = epochs.rest.u + lift[None] / jnp.sqrt(epochs.weights)
    return Level.at(jnp.minimum(u, _highest_u(u)))


def improve(
    epochs: Epochs, level: Level, price: Scalar, bulge: PerEpoch | float = 0
) -> tuple[Level, Scalar]:
    """One step towards the optimal SNRs, and the relative error that it leaves.

    `bulge` is how far the price of time is expected to lie above what `level` earns.
    """
    if epochs.is_lone:
        return _lone_step(epochs, level, price)
    return _joint_step(epochs, level, price, _earned(epochs, level, price) + bulge)


def settle(epochs: Epochs, price: Scalar, start: Level | None = None) -> Level:
    """The optimal SNRs at a price."""
    start = first_guess(epochs, price) if start is None else start
    return roots.settle(lambda level: improve(epochs, level, price), start)


def _lone_step(epochs: Epochs, level: Level, price: Scalar) -> tuple[Level, Scalar]:
    gain, cost = epochs.gain, epochs.model.cost
    rise = roots.step(level, gain, cost, price)
    after = _unless_silent(epochs, level.u + rise, price)
    error = roots.step_error(rise, after, gain + cost)[0]
    return after, jnp.where(epochs.is_active(price), error, 0).max()


def _joint_step(
    epochs: Epochs, level: Level, price: Scalar, earned: PerEpoch
) -> tuple[Level, Scalar]:
    """Price time at what the present SNRs earn, then move each node towards its best reply."""
    model, highest = epochs.model, _highest_u(level.u)
    time_price = computed_once(jnp.maximum(earned, _least_time_price(epochs, price)))
    wanted = jnp.minimum(time_price[None] / epochs.weights, highest - 1)
    rise = roots.step(level, jnp.zeros_like(price), model.cost, -wanted)
    after = _unless_silent(epochs, jnp.minimum(level.u + rise, highest), price)

    error = _joint_error(epochs, level, rise, after, time_price, price)
    error = jnp.where(epochs.is_active(price), error, 0)
    # Among thousands of epochs one always lags, but it holds little of the energy.
    energy = epochs.usage(after.snr, price).energy
    misplaced = jnp.where(error > 1, 1, error * (energy + error))
    overall = _CANCELLING * model.mean(misplaced) / model.mean(energy) + resolution(price)
    return after, jnp.fmin(error.max(), overall)


def _unless_silent(epochs: Epochs, u: PerLink, price: Scalar) -> Level:
    return Level.at(jnp.where(epochs.is_active(price)[None], jnp.maximum(u, 0), epochs.rest.u))


def _earned(epochs: Epochs, level: Level, price: Scalar) -> PerEpoch:
    """Second-order close to the true price of time, and never above it."""
    load = epochs.gain * epochs.endurance(level.snr)
    return (sum_nodes(epochs.weights * load * level.u) - price) / (1 + sum_nodes(load))


def _least_time_price(epochs: Epochs, price: Scalar) -> PerEpoch:
    """A lower bound that is tight just below the threshold, where `_earned` is slow to rise.

    No u exceeds its rest by more than m + sqrt(2 m), with m = time price / weight. That makes
    the epoch's equation a quadratic in sqrt(2 time price).
    """
    surplus = jnp.maximum(epochs.threshold - price, 0)
    linear, square = epochs.sag
    root = surplus / (linear + jnp.sqrt(linear * linear + 2 * square * surplus))
    return 2 * root * root


def _joint_error(
    epochs: Epochs, before: Level, rise: PerLink, after: Level, time_price: PerEpoch, price: Scalar
) -> PerEpoch:
    energy, tau = epochs.usage_if_active(before.snr)
    # This reads the old level only through `endurance`, so XLA may overwrite it in place.
    flatness = (1 + after.snr) * epochs.endurance(before.snr)
    # Rounding in the price of time moves a node too, and further steps cannot cure that.
    moved = jnp.abs(rise)
    blur = (time_price + energy * price)[None] / epochs.weights * flatness
    noise = 8 * epsilon(rise) * (1 + after.u + blur / (1 + moved * flatness))
    moved = jnp.maximum(moved - noise, 0)
    # A node's relative error reaches the energy in proportion to its share of the time.
    return max_nodes(moved * moved * (1 + tau * flatness * flatness))


def _highest_u(like: PerLink) -> float:
    # A node of tiny weight gets a huge SNR and no time, and exp(u) must stay a number.
    return -0.55 * math.log(tiniest(like))
