"""A primal-dual interior-point method, with Mehrotra's predictor and corrector."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from wpcn_jax.core.fields import PerEpoch
from wpcn_jax.models.batteries.newton import Amounts, NewtonSystem, Point, Residuals, residuals
from wpcn_jax.models.batteries.scaled import Column, Scaled
from wpcn_jax.numerics import elementary
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, Values, constant, select
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero
from wpcn_jax.numerics.reductions import fold_rows

_TO_BOUNDARY = 0.98
_MOST_FALL = 0.9
"""The most of its value that a node's `energy_value` may lose in one step."""

_PATIENCE, _PATIENCE_NEAR_ROUNDING = 30, 15
"""For how many steps the error may fail to fall."""


class _Measured(NamedTuple):
    """A point, and how far it is from the optimum.

    Attributes:
        products: The sum of each amount times its slack, which is the gap of a feasible point.
        worth: The point's own value.
        error: An estimate of its relative gap, which allows for the residuals.
    """

    point: Point
    residuals: Residuals
    products: Scalar
    worth: Scalar
    error: Scalar


class _Progress(NamedTuple):
    """The state of the search. `stalls` counts the steps since `least_error` last fell clearly."""

    now: _Measured
    best: Point
    least_error: Scalar
    stalls: Count
    steps: Count


class _Step(NamedTuple):
    """A direction, how far the amounts and the prices go along it, and the products there."""

    direction: Point
    primal: Scalar
    dual: Scalar
    products: Scalar


def first_amounts(scaled: Scaled) -> Amounts:
    """Amounts of about the right sizes. They need not keep the limits."""
    duration, ones = scaled.duration, jnp.ones_like(scaled.harvest)
    share = duration / (len(ones) + 2)
    charging = duration * jnp.minimum(scaled.budget / duration.sum(), 1) / 2
    return Amounts(
        overflow=jnp.maximum(scaled.arrivals + scaled.harvest * charging[None], 1),
        room=scaled.capacity * ones / 2,
        idle=share,
        unused=charging.mean(),
        charging=charging,
        left=jnp.minimum(scaled.capacity, 20 / jnp.sqrt(_level_weight(scaled))) * ones / 2,
        radiated=ones,
        sending=1 / (scaled.airtime / share[None] + 2 * scaled.circuit),
    )


def _level_weight(scaled: Scaled) -> Column:
    """The share of the usual product at which a battery's `left` and `room` aim.

    In one that stores over many epochs, all their limits say much the same. At full weight they
    would hold the level far from both ends until late, and the steps would be short for long.
    """
    leak = 1 - scaled.retention.max(axis=1, keepdims=True) + 4 / len(scaled.duration)
    return jnp.minimum(100 / jnp.minimum(scaled.capacity, 1 / leak), 1)


def _goals(scaled: Scaled, product: Scalar) -> Amounts:
    """The central path's product of each amount and its slack."""
    of_levels = product * _level_weight(scaled)
    return Amounts(*[product] * len(Amounts._fields))._replace(left=of_levels, room=of_levels)


def search(scaled: Scaled, tolerance: float, max_steps: int) -> tuple[Point, Flag, Count]:
    """Follow the central path until the error is well within the tolerance, or stops falling.

    It returns the best point, whether the search ended by itself, and the count of steps.
    """
    amounts = first_amounts(scaled)
    goals = _goals(scaled, constant(1 / len(scaled.harvest), scaled.budget))
    slacks = jax.tree.map(jnp.divide, goals, amounts)
    snr = scaled.snr_gain * amounts.radiated / amounts.sending
    first = _measured(scaled, Point(amounts, slacks, snr))
    # Where nothing can be earned, the search ends at once.
    first = first._replace(error=jnp.where(first.worth == 0, 0, first.error))

    # Lower than the proof needs, so that the allocation and its derivatives are accurate too.
    target = min(tolerance / 10, 1e-10 if snr.dtype == jnp.float64 else 3e-6)

    def has_ended(progress: _Progress) -> Flag:
        now, stalls = progress.now, progress.stalls
        is_near = now.products < epsilon(snr) ** 0.5 * now.worth
        is_stuck = (stalls >= _PATIENCE) | (is_near & (stalls >= _PATIENCE_NEAR_ROUNDING))
        is_enough = (progress.least_error < tolerance / 30) & (stalls >= 2)
        return ~(now.error > target) | is_stuck | is_enough

    def advance(progress: _Progress) -> _Progress:
        now, best, least, stalls, steps = progress
        now = _measured(scaled, _advanced(scaled, now, target))
        stalls = jnp.where(now.error < 0.9 * least, 0, stalls + 1)
        best, least = select(now.error < least, (now.point, now.error), (best, least))
        return _Progress(now, best, least, stalls, steps + 1)

    start = _Progress(first, first.point, first.error, jnp.int32(0), jnp.int32(0))
    last = jax.lax.while_loop(lambda now: ~has_ended(now) & (now.steps < max_steps), advance, start)
    return last.best, has_ended(last), last.steps


def _advanced(scaled: Scaled, now: _Measured, target: float) -> Point:
    point = amounts, slacks, snr = now.point
    ones = jax.tree.map(jnp.ones_like, amounts)
    pairs = _total(Amounts(*map(jnp.multiply, ones, _goals(scaled, ones.unused))))
    share = epsilon(snr) ** 0.5
    # More damping than this would slow the last steps.
    damped = {"charging": share, "sending": share, "left": share**1.4}
    system = NewtonSystem.at(scaled, point, damped)

    def corrected(guess: _Step, _: None) -> tuple[_Step, None]:
        # Aiming far below the target would only make the system harder to solve.
        goal = (guess.products / now.products) ** 3 * now.products
        goal = jnp.maximum(goal, target / 30 * now.worth) / pairs
        parts = _goals(scaled, goal), amounts, slacks, *guess.direction[:2]
        # A guess that is blocked almost at once says little of the curvature.
        trust = jnp.minimum(5 * jnp.minimum(guess.primal, guess.dual), 1)
        changes = Amounts(*map(lambda g, a, s, da, ds: g - a * s - trust * da * ds, *parts))
        direction = system.step(now.residuals, changes)
        lengths = _length(amounts, direction.amounts), _length(slacks, direction.slacks)
        return _Step(direction, *lengths, _products(_moved(point, direction, *lengths))), None

    # The predictor is the corrector of no step at all, so one body serves both.
    none = jax.tree.map(jnp.zeros_like, _Step(point, now.error, now.error, now.error))
    step, _ = jax.lax.scan(corrected, none, length=2, unroll=True)
    # The step is straight in the energy value, which is proportional to 1 / (1 + SNR).
    relative = jnp.maximum(-step.dual * step.direction.snr / (1 + snr), -_MOST_FALL)
    return _moved(point, *step[:3])._replace(snr=jnp.maximum(snr - relative, 0) / (1 + relative))


def _moved(point: Point, direction: Point, primal: Scalar, dual: Scalar) -> Point:
    amounts = jax.tree.map(lambda now, by: now + primal * by, point.amounts, direction.amounts)
    slacks = jax.tree.map(lambda now, by: now + dual * by, point.slacks, direction.slacks)
    return Point(amounts, slacks, point.snr)


def _length(values: Amounts, direction: Amounts) -> Scalar:
    """The longest step, up to 1, that keeps the values clear of 0."""
    falls = Amounts(*map(lambda value, by: -by / value, values, direction))
    fastest = jnp.maximum(_by_epoch(jnp.maximum, falls).max(), falls.unused)
    return _TO_BOUNDARY / jnp.maximum(fastest, _TO_BOUNDARY)


def _measured(scaled: Scaled, point: Point) -> _Measured:
    amounts, slacks, snr = point
    missed, products = residuals(scaled, point), _products(point)
    of_limits = map(lambda r, price: jnp.abs(r) * price, missed.remaining, point.prices)
    of_slacks = map(lambda r, amount: jnp.abs(r) * amount, missed.slacks[4:], amounts[4:])
    costs = Amounts(*of_limits, *of_slacks)
    # A node that would gain by sending counts in the bound, however little it sends now: with a
    # unit of energy, and with the time for which that lasts.
    lasts = quotient_or_zero(scaled.snr_gain, snr + scaled.snr_gain)
    gain = jnp.maximum(-(slacks.sending + missed.slacks.sending), 0) * lasts
    gain += jnp.maximum(-(slacks.radiated + missed.slacks.radiated), 0)
    worth = stored(scaled.weights * amounts.sending * elementary.log1p(snr)).sum()
    error = (products + _total(costs._replace(sending=costs.sending + gain))) / worth
    return _Measured(point, missed, products, worth, error)


def _products(point: Point) -> Scalar:
    return _total(Amounts(*map(jnp.multiply, point.amounts, point.slacks)))


def _total(values: Amounts) -> Scalar:
    return _by_epoch(jnp.add, values).sum() + values.unused


def _by_epoch(both: Callable[[Values, Values], Values], values: Amounts) -> PerEpoch:
    """Each epoch's amounts reduced to one value, without `unused`.

    A CPU's reduction is slow unless its input is stored.
    """
    energies = both(both(values.overflow, values.room), both(values.left, values.radiated))
    links = fold_rows(both, stored(both(energies, values.sending)))
    return stored(both(links, both(values.idle, values.charging)))
