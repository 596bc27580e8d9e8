"""An epoch's profit as a function of its power level, and the scan for its highest peak.

From the best level known, a scan goes down to 0 and then up to 1. It passes an interval only when
a bound shows that no level there is better. The curve's shape supplies that bound.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from wpcn_jax.core.fields import EpochFlags, PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Count, Scalar, Values, select
from wpcn_jax.numerics.batching import group_width, until_finished
from wpcn_jax.numerics.elementary import log
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import quotient_or_zero, resolution
from wpcn_jax.numerics.reductions import Rows, best_row

_MOST_UNROLLED = 8


class Profit(NamedTuple):
    """sum(worth harvest(received level)) - price level, for a level from 0 to 1.

    The price is one number, or one for each epoch. With None, the aim is the most for each joule.
    """

    curve: Any
    received: PerLink
    worth: PerLink
    price: Any

    def earnings(self, level: PerEpoch) -> PerEpoch:
        return sum_nodes(self.worth * self.curve.harvest(self.received * level[None]))

    def earnings_slope(self, level: PerEpoch) -> PerEpoch:
        return sum_nodes(self.worth * self.received * self.curve.slope(self.received * level[None]))

    def curvature(self, level: PerEpoch) -> PerEpoch:
        by_node = self.received * self.curve.curvature(self.received * level[None])
        return sum_nodes(self.worth * self.received * by_node)

    def score(self, earnings: Values, level: Values) -> Values:
        """What the best level has the most of."""
        if self.price is None:
            return quotient_or_zero(earnings, level)
        return earnings - jnp.broadcast_to(self.price, level.shape) * level

    def scores(self, levels: Rows) -> Rows:
        """The scores of several levels for each epoch."""

        def add_node(node: Count | int, total: Rows) -> Rows:
            harvest = self.curve.harvest(self.received[node][None] * levels)
            return total + self.worth[node][None] * harvest

        nodes = len(self.worth)
        unroll = nodes <= _MOST_UNROLLED
        earnings = jax.lax.fori_loop(0, nodes, add_node, jnp.zeros_like(levels), unroll=unroll)
        return stored(self.score(earnings, levels))

    def best_on_grid(self, start: PerEpoch) -> PerEpoch:
        """The best of a few levels from below `start` up to 1, evenly spaced in the logarithm."""
        powers = jnp.linspace(1.25, 0, 6, dtype=start.dtype)
        levels = stored(jnp.exp(log(start)[None] * powers[:, None]))
        return best_row(levels, self.scores(levels))[0]

    def with_least_price(self) -> Self:
        """The same with a price just above 0, which picks the lowest saturated level."""
        least = 10 * resolution(self.worth) * self.earnings(jnp.ones_like(self.worth[0]))
        return self._replace(price=jnp.maximum(self.epoch_price, least))

    @property
    def epoch_price(self) -> PerEpoch:
        return jnp.broadcast_to(self.price, self.worth.shape[1:])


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


def bound_by_slopes(ends: Sequence[PerEpoch], slopes: Sequence[PerEpoch], length: Any) -> PerEpoch:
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
