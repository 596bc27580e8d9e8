"""A primal-dual interior-point method, with Mehrotra's predictor and corrector."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from wpcn_jax.batteries import conditions
from wpcn_jax.batteries.conditions import Amounts, Point, Residuals
from wpcn_jax.batteries.newton import NewtonSystem, O
from wpcn_jax.batteries.scaled import Scaled
from wpcn_jax.model.shapes import max_nodes, sum_nodes
from wpcn_jax.numerics import elementary
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, select
from wpcn_jax.numerics.precision import epsilon

_TO_BOUNDARY = O("TB", 0.98)
_MOST_FALL = O("MF", 0.7)
"""The most of its value that a node's `energy_value` may lose in one step."""

_PATIENCE = O("PAT", 6)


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
    """The state of the search. `stalls` counts the steps since `least_error` last fell."""

    now: _Measured
    best: Point
    least_error: Scalar
    stalls: Count
    steps: Count


def first_amounts(scaled: Scaled) -> Amounts:
    """Amounts of about the right sizes. They need not keep the limits."""
    duration, ones = scaled.duration, jnp.ones_like(scaled.harvest)
    share = duration / (len(ones) + 2)
    charging = duration * jnp.minimum(scaled.budget / duration.sum(), 1) / 3
    income = scaled.arrivals + scaled.harvest * charging[None]
    return Amounts(
        overflow=O("OV", 1) * jnp.maximum(income, 1),
        room=scaled.capacity * ones,
        idle=share,
        unused=charging.mean() * O("UN",1),
        charging=charging * O("CH",1),
        left=jnp.minimum(scaled.capacity, O("LF", 1)) * ones,
        radiated=ones * O("RA", .5),
        sending=1 / (scaled.airtime / share[None] + 2 * scaled.circuit),
    )


def search(scaled: Scaled, target: float, max_steps: int) -> tuple[Point, Flag, Count]:
    """Follow the central path until the error is within the target, or stops falling.

    It returns the last point, whether the search ended by itself, and the count of steps.
    """
    amounts = first_amounts(scaled)
    product = O("MU", 1) / len(scaled.harvest)
    snr = scaled.snr_gain * amounts.radiated / amounts.sending
    first = _measured(scaled, Point(amounts, Amounts(*(product / a for a in amounts)), snr))
    near_rounding = epsilon(snr) ** O("NR", 0.45)

    def has_ended(progress: _Progress) -> Flag:
        now = progress.now
        patience = jnp.where(now.products < near_rounding * now.worth, int(_PATIENCE), int(O("LP",30)))
        return ~(now.error > target) | (progress.stalls >= patience)

    def advance(progress: _Progress) -> _Progress:
        now, best, least, stalls, steps = progress
        now = _measured(scaled, _advanced(scaled, now, target))
        stalls = jnp.where(now.error < 0.9 * least, 0, stalls + 1)
        best, least = select(now.error < least, (now.point, now.error), (best, least))
        return _Progress(now, best, least, stalls, steps + 1)

    last = jax.lax.while_loop(
        lambda progress: ~has_ended(progress) & (progress.steps < max_steps),
        advance,
        _Progress(first, first.point, first.error, jnp.int32(0), jnp.int32(0)),
    )
    return last.best, has_ended(last), last.steps


def _advanced(scaled: Scaled, now: _Measured, target: float) -> Point:
    point = amounts, slacks, snr = now.point
    system, pairs = NewtonSystem.at(scaled, point), sum(amount.size for amount in amounts)

    def corrected(before: tuple[Point, Scalar, Scalar], _: None) -> tuple[tuple, None]:
        guess, _, reached = before
        # Aiming far below the target would only make the system harder to solve.
        goal = jnp.maximum((reached / now.products) ** 3 * now.products, O("FL",.1) * target * now.worth)
        parts = amounts, slacks, guess.amounts, guess.slacks
        changes = Amounts(*map(lambda a, s, da, ds: goal / pairs - a * s - da * ds, *parts))
        step = system.step(now.residuals, changes)
        length = _step_length(point, step)
        return (step, length, _products(_moved(point, step, length))), None

    # The predictor is the corrector of no step at all, so one compiled body serves both.
    zero = jnp.zeros_like(now.products)
    nothing = jax.tree.map(jnp.zeros_like, point), zero, zero
    (step, length, _), _ = jax.lax.scan(corrected, nothing, length=int(O("NC",2)))
    if O("TRACE", 0):
        jax.debug.callback(lambda *a: print(*("%.1e"%x for x in a)), now.error, length, now.products / now.worth, now.worth, *((jnp.abs(r)*p).sum()/now.worth for r,p in zip((*now.residuals.remaining,*now.residuals.slacks[4:]),(*point.prices,*amounts[4:]))))
    # The step is straight in the energy value, which is proportional to 1 / (1 + SNR).
    relative = jnp.maximum(-length * step.snr / (1 + snr), -_MOST_FALL)
    return _moved(point, step, length)._replace(snr=jnp.maximum(snr - relative, 0) / (1 + relative))


def _moved(point: Point, step: Point, length: Scalar) -> Point:
    return jax.tree.map(lambda now, by: now + length * by, point, step)


def _step_length(point: Point, step: Point) -> Scalar:
    """The longest step, up to 1, that stays clear of the boundary."""
    falls = Amounts(*map(lambda a, s, da, ds: -jnp.minimum(da / a, ds / s), *point[:2], *step[:2]))
    links = jnp.maximum(jnp.maximum(falls.overflow, falls.room), falls.left)
    links = jnp.maximum(links, jnp.maximum(falls.radiated, falls.sending))
    if O("GL", 0):
        links = jnp.maximum(links, step.snr / (1 + point.snr) * (_TO_BOUNDARY / _MOST_FALL))
    epochs = jnp.maximum(max_nodes(links), jnp.maximum(falls.idle, falls.charging))
    return _TO_BOUNDARY / jnp.maximum(jnp.maximum(epochs.max(), falls.unused), _TO_BOUNDARY)


def _measured(scaled: Scaled, point: Point) -> _Measured:
    amounts, slacks, snr = point
    residuals, products = conditions.residuals(scaled, point), _products(point)
    of_limits = map(lambda r, price: jnp.abs(r) * price, residuals.remaining, point.prices)
    of_slacks = map(lambda r, amount: jnp.abs(r) * amount, residuals.slacks[4:], amounts[4:])
    costs = Amounts(*of_limits, *of_slacks)
    # A node that would gain by sending counts in the bound, however little it sends now.
    gain = jnp.maximum(-(slacks.sending + residuals.slacks.sending), 0)
    gain *= scaled.snr_gain / (snr + scaled.snr_gain * (scaled.airtime + scaled.circuit) + 1e-30)
    gain += jnp.maximum(-(slacks.radiated + residuals.slacks.radiated), 0)
    worth = sum_nodes(scaled.weights * amounts.sending * elementary.log1p(snr)).sum()
    error = (products + _total(costs._replace(sending=costs.sending + gain))) / worth
    return _Measured(point, residuals, products, worth, jnp.where(worth == 0, 0, error))


def _products(point: Point) -> Scalar:
    return _total(Amounts(*map(jnp.multiply, point.amounts, point.slacks)))


def _total(values: Amounts) -> Scalar:
    links = values.overflow + values.room + values.left + values.radiated + values.sending
    return (sum_nodes(links) + values.idle + values.charging).sum() + values.unused
