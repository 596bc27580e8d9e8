"""The best level for a curve of many straight lines, where trying every corner is too slow.

The levels at which no node changes its line form a cell, where the profit is a line too. A scan
tries the better end of each cell that it meets, and passes the others by the range of the slopes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from wpcn_jax.core.fields import PerEpoch, max_nodes, sum_nodes
from wpcn_jax.models.harvesters.corners import scored_inputs
from wpcn_jax.models.harvesters.curves import Lines, StraightLines, look_up
from wpcn_jax.models.harvesters.profit import Interval, Profit, Scanner, bound_by_slopes, scan
from wpcn_jax.numerics.arrays import select
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.reductions import best_row

_FIRST_STEP = 0.15


class _Cell(NamedTuple):
    """The cell round `level`. `lines` is each node's, and `slope` is that of the earnings."""

    level: PerEpoch
    lines: Int[Array, "nodes epochs"]
    earnings: PerEpoch
    slope: PerEpoch
    start: PerEpoch
    end: PerEpoch

    def earnings_at(self, level: PerEpoch) -> PerEpoch:
        return self.earnings + self.slope * (level - self.level)


def best_level(profit: Profit, start: PerEpoch | None) -> PerEpoch:
    return _scanned(profit, start)[0]


def most_profit(profit: Profit, start: PerEpoch | None) -> PerEpoch:
    return _scanned(profit, start)[1]


def _scanned(profit: Profit, start: PerEpoch | None) -> tuple[PerEpoch, PerEpoch]:
    curve: StraightLines = profit.curve
    lines = curve.lines()
    count = len(lines.slopes)
    # Row i holds the least and the most slope from line i up to each later one.
    later = jnp.triu(jnp.broadcast_to(lines.slopes, (count, count)))
    later += jnp.tril(jnp.broadcast_to(lines.slopes[:, None], (count, count)), -1)
    ranges = jax.lax.cummin(later, 1).ravel(), jax.lax.cummax(later, 1).ravel()

    def interval(profit: Profit, near: PerEpoch, far: PerEpoch) -> Interval:
        lower, upper = (_cell(lines, profit, end(near, far)) for end in (jnp.minimum, jnp.maximum))
        # Only the levels between the two cells need a bound.
        low = jnp.minimum(lower.end, upper.level)
        high = jnp.maximum(upper.start, low)
        at_ends = [profit.score(cell.earnings, cell.level) for cell in (lower, upper)]
        inner = [profit.score(c.earnings_at(end), end) for c, end in ((lower, low), (upper, high))]
        pairs, scale = lower.lines * count + upper.lines, profit.worth * profit.received
        least, most = (sum_nodes(scale * look_up(r, pairs)) - profit.epoch_price for r in ranges)
        between = bound_by_slopes(inner, (least, most), high - low)
        first, second = _better_end(profit, lower), _better_end(profit, upper)
        better = select(profit.score(*first[::-1]) > profit.score(*second[::-1]), first, second)
        return Interval(*better, max_nodes(jnp.stack([between, *inner, *at_ends])))

    if start is None:  # Where one of the nodes is most efficient.
        efficient = lines.starts[quotient_or_zero(lines.outputs, lines.starts).argmax()]
        start = best_row(*scored_inputs(profit, jnp.where(efficient > 0, efficient, jnp.inf)))[0]
    most_steps = 2000 + 8 * count * len(profit.received)
    return scan(Scanner(interval, _FIRST_STEP, lines.outputs.max(), most_steps), profit, start)


def _cell(lines: Lines, profit: Profit, level: PerEpoch) -> _Cell:
    inputs = profit.received * level[None]
    # `stored` takes floats. Without it, a CPU would search the lines again for each lookup.
    index = stored(lines.index_at(inputs).astype(inputs.dtype)).astype(jnp.int32)
    start, end, output, slope = (look_up(values, index) for values in lines)
    earnings = sum_nodes(profit.worth * (output + slope * (inputs - start)))
    rise = sum_nodes(profit.worth * profit.received * slope)
    first = max_nodes(quotient_or_zero(start, profit.received))
    last = jnp.minimum(-max_nodes(-end / profit.received), 1)
    return _Cell(level, index, *map(stored, (earnings, rise, first, last)))


def _better_end(profit: Profit, cell: _Cell) -> tuple[PerEpoch, PerEpoch]:
    """The level and the earnings at a cell's better end. Level 0 is silence, and never that."""
    level = jnp.where((cell.slope > profit.epoch_price) | (cell.start == 0), cell.end, cell.start)
    return level, cell.earnings_at(level)
