"""The best level of a single epoch whose budget falls between two peaks of its profit.

No price leads to that level, and the usual bound allows the epoch two levels. So the range of
levels is cut into cells. The optimum at one level gives SNRs and a price, at which the most profit
within its cell bounds the whole cell. The cells with the highest bounds are cut again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.epochs import Action, Epochs, Levels
from wpcn_jax.model import duality, objective
from wpcn_jax.model.shapes import PerEpoch, PerLink
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, rows, select
from wpcn_jax.numerics.batching import in_every_instance
from wpcn_jax.numerics.precision import epsilon, resolution
from wpcn_jax.solvers.optimum import Candidate

PerCell = Float[Array, " cells"]

_CUT_AT_ONCE, _PARTS = 4, 8
_KEPT_CELLS = 256
_MOST_ROUNDS = 100
_DEPTH = 8
"""The lowest of the first cells ends this far below the lower peak."""


class _Cells(NamedTuple):
    low: PerCell
    high: PerCell
    bound: PerCell


class _Search(NamedTuple):
    """The state of the branching over one epoch's levels.

    `kept` has the highest bound first, and `dropped` bounds the cells that found no room.
    """

    fresh: _Cells
    kept: _Cells
    dropped: Scalar
    level: PerEpoch
    value: Scalar
    rounds: Count

    @property
    def bound(self) -> Scalar:
        return jnp.maximum(self.fresh.bound[0], self.dropped)


def unless_single_level(
    epochs: Epochs, action: Action, exact: Flag, with_action: Callable[[Action], Candidate]
) -> tuple[Action, Scalar | None]:
    """The action, or else the best level if it is a single epoch's and was rounded.

    The second result bounds the throughput at any one level. It is infinite without a search.
    """
    levels, model = epochs.charging, epochs.model
    if model.epochs > 1 or not isinstance(levels, Levels):
        return action, None
    unsearched = action, jnp.full_like(model.budget, jnp.inf)

    def try_cell(low: Scalar, high: Scalar) -> tuple[PerEpoch, Scalar, Scalar]:
        level = levels.level_within(low[None], high[None])
        found = with_action(levels.at(level))

        def most_profit(values: PerLink, price: Scalar) -> PerEpoch:
            return levels.most_profit_within(values, price, level, low[None], high[None])

        value = objective.worth(model, objective.rates(model, found.shares))[0]
        sending, either = (
            duality.upper_bound(model, found.price, found.point, profit)
            for profit in (lambda *_: jnp.zeros_like(level), most_profit)
        )
        # The budget limits the time for which a level of this cell can earn its profit.
        return level, value, sending + jnp.minimum(model.budget / low, 1) * (either - sending)

    def searched() -> tuple[Action, Scalar]:
        end = _branch_and_bound(try_cell, epochs.threshold_action.power_fraction)
        return select(exact, unsearched, (levels.at(end.level), jnp.maximum(end.bound, end.value)))

    return jax.lax.cond(in_every_instance(exact), lambda: unsearched, searched)


def _branch_and_bound(
    try_cell: Callable[[Scalar, Scalar], tuple[PerEpoch, Scalar, Scalar]], lower_peak: PerEpoch
) -> _Search:
    def cut_further(state: _Search) -> _Search:
        level, value, bound = jax.vmap(try_cell)(state.fresh.low, state.fresh.high)
        best = rows((level, value), jnp.nanargmax(value))
        level, value = select(best[1] > state.value, best, (state.level, state.value))
        tried = state.fresh._replace(bound=jnp.fmin(bound, state.fresh.bound))
        cells = jax.tree.map(jnp.append, tried, state.kept)
        cells = rows(cells, jnp.argsort(-cells.bound))
        kept = rows(cells, slice(_CUT_AT_ONCE, _CUT_AT_ONCE + _KEPT_CELLS))
        dropped = jnp.maximum(state.dropped, cells.bound[_CUT_AT_ONCE + _KEPT_CELLS])
        fresh = _parts(rows(cells, slice(_CUT_AT_ONCE)))
        return _Search(fresh, kept, dropped, level, value, state.rounds + 1)

    def is_open(state: _Search) -> Flag:
        low, high, bound = rows(state.fresh, 0)
        is_unproved = bound > state.value * (1 + 8 * resolution(bound))
        # The throughput is flat at its peak, so the level and its price take longer to settle.
        is_wide = (bound > state.value) & (high - low > 0.1 * epsilon(high) ** 0.5 * high)
        return (is_unproved | is_wide) & (state.rounds < _MOST_ROUNDS)

    powers = jnp.linspace(1, 0, _CUT_AT_ONCE * _PARTS, dtype=lower_peak.dtype)
    ends, zero = (lower_peak / _DEPTH) ** powers, jnp.zeros_like(lower_peak[0])
    first = _Cells(jnp.append(zero, ends[:-1]), ends, jnp.full_like(ends, jnp.inf))
    none = _Cells(*[jnp.zeros(_KEPT_CELLS, zero.dtype)] * 3)
    start = _Search(first, none, zero, lower_peak, zero, jnp.int32(0))
    return jax.lax.while_loop(is_open, cut_further, start)


def _parts(cells: _Cells) -> _Cells:
    edges = jnp.linspace(cells.low, cells.high, _PARTS + 1, axis=1)
    return _Cells(edges[:, :-1].ravel(), edges[:, 1:].ravel(), jnp.repeat(cells.bound, _PARTS))
