"""The highest of several peaks of an epoch's profit, with a proof.

From the best level known, a scan goes down to 0 and then up to 1. It passes an interval only when
a bound shows that no level there is better. The curve's shape supplies that bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from wpcn_jax.epochs.levels.profit import Profit
from wpcn_jax.model.shapes import EpochFlags, PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Scalar, select
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import quotient_or_zero, resolution
from wpcn_jax.numerics.reductions import Rows
from wpcn_jax.numerics.regrouping import group_width, until_finished

_LINKS_IN_CACHE = 2**15
_GROWTH, _SHRINKAGE = 6, 0.3


class Interval(NamedTuple):
    """A level that is worth trying with its earnings, and a bound on the interval's profits."""

    level: PerEpoch
    earnings: PerEpoch
    bound: PerEpoch


class Scanner(NamedTuple):
    """What a scan needs to know of a curve.

    Attributes:
        interval: From the profit, the level that is passed and the one that is next.
        first_step: Relative to the level.
        saturation: The most that the curve harvests.
    """

    interval: Callable[[Profit, PerEpoch, PerEpoch], Interval]
    first_step: Scalar | float
    saturation: Scalar
    most_steps: int


class _State(NamedTuple):
    """The state of a scan.

    All levels between the start and `edge` are passed. Once `step` is above 0, all below too.
    """

    edge: PerEpoch
    step: PerEpoch
    best: PerEpoch
    score: PerEpoch
    bound: PerEpoch
    steps: PerEpoch


def scan(
    scanner: Scanner, profit: Profit, start: PerEpoch, wanted: EpochFlags | bool = True
) -> tuple[PerEpoch, PerEpoch]:
    """The level with the best score, and a bound on the profit. Unwanted epochs keep `start`."""

    def advance(data: tuple[PerLink, PerLink, PerEpoch | None, PerEpoch], table: Rows) -> Rows:
        (*terms, origin), state = data, _State(*jnp.unstack(table))
        return jnp.stack(_advanced(scanner, Profit(profit.curve, *terms), origin, state))  # type: ignore[arg-type]

    def unfinished(table: Rows) -> EpochFlags:
        edge, step, _, _, bound, steps = jnp.unstack(table)
        return ((step < 0) | (edge < 1)) & (steps < scanner.most_steps) & ~jnp.isnan(bound)

    score, one = profit.score(profit.earnings(start), start), jnp.ones_like(start)
    edge, step = select(jnp.asarray(wanted), (start, -scanner.first_step * start), (one, one))
    # The state is one table, since a loop pays a kernel for each of its arrays.
    first = jnp.stack(_State(edge, step, start, score, score, 0 * one))
    price = None if profit.price is None else profit.epoch_price
    width = group_width(max(_LINKS_IN_CACHE // len(profit.received), 8) // 8 * 8)
    data = profit.received, profit.worth, price, start
    end = _State(*jnp.unstack(until_finished(advance, unfinished, data, first, width)))
    saturated = scanner.saturation * sum_nodes(profit.worth)
    return end.best, jnp.where(end.steps < scanner.most_steps, end.bound, saturated)


def bound_by_slopes(
    ends: tuple[PerEpoch, PerEpoch], slopes: tuple[PerEpoch, PerEpoch], length: PerEpoch
) -> PerEpoch:
    """A bound on the profit in an interval, from its ends' profits and its extreme slopes."""
    rise, fall = jnp.maximum(slopes[1], 0), jnp.maximum(-slopes[0], 0)
    return quotient_or_zero(ends[0] * fall + (ends[1] + fall * length) * rise, rise + fall)


def _advanced(scanner: Scanner, profit: Profit, origin: PerEpoch, state: _State) -> _State:
    # With no price, a level with a profit at the best ratio known has a better ratio.
    priced = profit._replace(price=state.score) if profit.price is None else profit
    far = jnp.clip(state.edge + state.step, 0, 1)
    level, earnings, bound = scanner.interval(priced, state.edge, far)
    score, bound = stored(profit.score(earnings, level)), stored(bound)
    is_better = (score > state.score) & (level > 0)
    best, score = select(is_better, (level, score), (state.best, state.score))
    most, price = 0 if profit.price is None else score, priced.epoch_price
    enough = jnp.maximum(most, 0) + resolution(far) * (jnp.abs(most) + price * best)
    passed = ~(bound > enough) | (jnp.abs(state.step) < resolution(far) * state.edge)
    turns = passed & (far == 0)
    # No higher level pays if even saturated nodes would not.
    hopeless = scanner.saturation * sum_nodes(profit.worth) - price * far <= most
    edge = jnp.where(passed, jnp.where((state.step > 0) & hopeless, 1, far), state.edge)
    step = (far - state.edge) * jnp.where(passed, _GROWTH, jnp.full_like(far, _SHRINKAGE))
    edge, step = select(turns, (origin, scanner.first_step * origin), (edge, step))
    bound = jnp.where(passed, jnp.maximum(state.bound, bound), state.bound)
    return _State(edge, step, best, score, bound, state.steps + 1)
