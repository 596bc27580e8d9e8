"""The search for the optimum: Newton's steps on a logarithmic barrier, and on the price."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from wpcn_jax.core.fields import PerEpoch, max_nodes, sum_nodes
from wpcn_jax.models.rates.formula import Matrices, Points, Simplex, Tangent, identity
from wpcn_jax.numerics import elementary, kernels
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, select
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero
from wpcn_jax.numerics.reductions import sum_together

_MOST_CUTS = 8
_PATIENCE = 15
"""Steps without a smaller gap."""


class Iterate(NamedTuple):
    """A point of each epoch with its tangent, at a price and a weight of the barrier.

    Attributes:
        gap: Below `bound`, with twice the price for any energy above the budget.
    """

    tangent: Tangent
    price: Scalar
    weight: Scalar
    bound: Scalar
    gap: Scalar


class Search(NamedTuple):
    """`duals` are the multipliers of the coordinates' signs."""

    points: Points
    duals: Points
    price: Scalar
    weight: Scalar
    best: Iterate
    steps: Count
    since_best: Count

    def goes_on(self, target: float) -> Flag:
        # Close to the target, only rounding keeps the gap from falling.
        patience = jnp.where(self.best.gap < 100 * target, 2, _PATIENCE)
        return ~(self.best.gap <= target) & (self.since_best < patience)


def search(
    simplex: Simplex,
    budget: Scalar,
    points: Points,
    price: Scalar,
    weight: Scalar,
    target: float,
    most_steps: int,
) -> Search:
    """Follow the barrier's optima from inside the simplex, until the gap is within the target."""
    unknown, zero = jnp.full_like(price, jnp.inf), jnp.int32(0)
    first = Iterate(Tangent(points, points[0], points), price, weight, unknown, unknown)
    return kernels.while_loop(
        lambda state: state.goes_on(target) & (state.steps < most_steps),
        lambda state: _advanced(simplex, budget, state),
        Search(points, weight / points, price, weight, first, zero, zero),
    )


def _advanced(simplex: Simplex, budget: Scalar, state: Search) -> Search:
    points, price, chance = state.points, state.price, simplex.model.probability
    tangent, curvature = simplex.curvature(points)
    energy = identity(points)[0]
    if not simplex.problem.concave:  # Such a rate often has a root, whose slope at 0 is 0 / 0.
        tangent, curvature = jax.tree.map(
            lambda values: jnp.where(jnp.isfinite(values), values, 0), (tangent, curvature)
        )
    tops = (max_nodes(tangent.corners - cost * energy) for cost in (price, 0))
    value, spent, profit, most = sum_together(
        *(chance * v for v in (tangent.worth, points[0], *tops))
    )
    bound = jnp.minimum(profit + price * budget, most)
    shortfall = bound - value + 2 * price * jnp.maximum(spent - budget, 0)
    latest = Iterate(
        tangent, price, state.weight, bound, quotient_or_zero(shortfall, jnp.abs(bound))
    )

    # At the barrier's optimum each corner adds its weight to the gap. So this waits for stragglers.
    off_centre = profit - value + price * (spent + 0.3 * jnp.abs(budget - spent))
    weight = jnp.clip(0.05 * off_centre / len(points), 0.02 * state.weight, state.weight)
    barrier = jnp.clip(state.duals * points, weight / 30, 300 * weight)
    pull = points * (tangent.gradient - price * energy) + weight
    step, by_price = relative_steps(points, curvature, barrier, pull, points * energy)
    more, slope = sum_together(*(chance * points[0] * each[0] for each in (step, by_price)))
    next_price = jnp.clip(
        _balancing(budget - spent - more - slope * price, slope, weight), price / 10, 4 * price
    )
    step = kernels.stored(step - (next_price - price) * by_price)
    change = step * _length(simplex, tangent, step, next_price, weight)[None]
    moved = points * (1 + jnp.nan_to_num(change))
    duals = jnp.maximum(weight - barrier * step, barrier / 100) / points
    is_best = latest.gap < state.best.gap
    return Search(
        moved / sum_nodes(moved)[None],
        duals,
        next_price,
        weight,
        select(is_best, latest, state.best),
        state.steps + 1,
        jnp.where(is_best, 0, state.since_best + 1),
    )


def _balancing(left: Scalar, slope: Scalar, weight: Scalar) -> Scalar:
    """The price at which `left + slope * price` of the budget is unspent, as its barrier asks."""
    root = jnp.sqrt(left**2 + 4 * slope * weight)
    return jnp.where(left > 0, 2 * weight / (left + root), (root - left) / (2 * slope))


def _length(
    simplex: Simplex, tangent: Tangent, step: Points, price: Scalar, weight: Scalar
) -> PerEpoch:
    """How much of its step each epoch can take, and lose no more than the barrier's weight."""
    points, before, _ = tangent

    def cut(state: tuple[PerEpoch, Flag, Count]) -> tuple[PerEpoch, Flag, Count]:
        change = state[0][None] * step
        rise = simplex.worth(points * (1 + change)) - before - price * points[0] * change[0]
        rise += weight * sum_nodes(elementary.log(1 + change))
        holds = rise >= -weight - 16 * epsilon(rise) * jnp.abs(before)
        return jnp.where(holds, state[0], 0.3 * state[0]), holds.all(), state[2] + 1

    longest = 1 / jnp.maximum(max_nodes(-step) / 0.99, 1)
    start = longest, jnp.asarray(False), jnp.int32(0)
    return kernels.while_loop(lambda s: ~s[1] & (s[2] < _MOST_CUTS), cut, start)[0]


def relative_steps(
    points: Points, curvature: Matrices, barrier: Points, *pulls: Points
) -> list[Points]:
    """Newton's step along the simplex for each pull, relative to the coordinates.

    A pivot that is not positive takes its size, so that a step rises even if the rate is not
    concave.
    """
    eye, eps = identity(points), epsilon(points)
    matrix = curvature * (1 + 8 * eps * eye) + eye * barrier[None]
    # The projection removes one direction, which the trace puts back at a harmless size.
    sums, trace = sum_nodes(matrix), sum_nodes(jnp.abs(sum_nodes(matrix * eye)))
    half = kernels.stored(sums - (sum_nodes(sums) + trace)[None] / 2 * points)
    columns = matrix - half[None] * points[:, None] - half[:, None] * points[None]
    steps = jnp.stack([pull - sum_nodes(pull)[None] * points for pull in pulls])
    for index, on_pivot in enumerate(eye):
        pivot = jnp.maximum(jnp.abs(columns[0, index]), barrier[index] / 8)[None]
        factors = (on_pivot - (1 - on_pivot) * columns[0]) / pivot
        columns, steps = (
            (1 - on_pivot)[None] * table + table[:, index, None] * factors[None]
            for table in (columns[1:], steps)
        )
    return [*steps]
