"""The search for the optimum: Newton's steps on a logarithmic barrier, and on the price."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp

from wpcn_jax.core.duality import relative_gap
from wpcn_jax.core.fields import PerEpoch, max_nodes, sum_nodes
from wpcn_jax.models.rates.formula import Matrices, Points, Simplex, Tangent
from wpcn_jax.numerics import elementary, kernels
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, select
from wpcn_jax.numerics.matrices import identity
from wpcn_jax.numerics.precision import epsilon, factor_within
from wpcn_jax.numerics.reductions import sum_together

_MOST_CUTS = 8
_PATIENCE = 15
"""Steps without a higher value or a lower bound."""


class Proof(NamedTuple):
    """The bound from a tangent in each epoch and a price. It is true if the rate is concave."""

    tangent: Tangent
    price: Scalar
    bound: Scalar


class Search(NamedTuple):
    """Where the search stands.

    Attributes:
        duals: The multipliers of the coordinates' signs.
        weight: That of the barrier.
        best: The points with the highest `value`, which allows for any energy above the budget.
    """

    points: Points
    duals: Points
    price: Scalar
    weight: Scalar
    best: Points
    value: Scalar
    proof: Proof
    steps: Count
    without_progress: Count

    def goes_on(self, target: float) -> Flag:
        gap = jnp.abs(relative_gap(self.proof.bound, self.value))
        # Close to the target, only rounding keeps the gap from falling.
        patience = jnp.where(gap < 100 * target, 2, _PATIENCE)
        return ~(gap <= target) & (self.without_progress < patience)


def search(simplex: Simplex, budget: Scalar, first: tuple, target: float, most: int) -> Search:
    """Follow the barrier's optima from the first points, price and weight, for `most` steps."""
    (points, price, weight), zero = first, jnp.int32(0)
    unknown = jnp.full_like(price, jnp.inf)
    proof = Proof(Tangent(points, points[0], points), price, unknown)
    start = Search(points, weight / points, price, weight, points, -unknown, proof, zero, zero)
    advance = partial(_advanced, simplex, budget)
    return kernels.while_loop(lambda now: now.goes_on(target) & (now.steps < most), advance, start)


def _advanced(simplex: Simplex, budget: Scalar, state: Search) -> Search:
    points, price, chance = state.points, state.price, simplex.model.probability
    (tangent, curvature), energy = simplex.curvature(points), identity(points)[0]
    tops = (max_nodes(tangent.corners - cost * energy) for cost in (price, 0))
    terms = (chance * each for each in (tangent.worth, points[0], *tops))
    worth, spent, profit, without_budget = sum_together(*terms)
    proof = Proof(tangent, price, jnp.minimum(profit + price * budget, without_budget))
    value = worth - jnp.abs(worth) * (1 - factor_within(budget, spent))

    # At the barrier's optimum each corner adds its weight to the gap. So this waits for stragglers.
    off_centre = profit - worth + price * (spent + 0.3 * jnp.abs(budget - spent))
    weight = jnp.clip(0.02 * off_centre / len(points), 0.01 * state.weight, 0.8 * state.weight)
    barrier = jnp.clip(state.duals * points, weight / 30, 300 * weight)
    pull = points * (tangent.gradient - price * energy) + weight
    step, by_price = relative_steps(points, curvature, barrier, pull, points * energy)
    more, slope = sum_together(*(chance * points[0] * each[0] for each in (step, by_price)))
    next_price = _balancing(budget - spent - more - slope * price, slope, weight)
    next_price = jnp.clip(next_price, price / 10, 4 * price)
    step = kernels.stored(step - (next_price - price) * by_price)
    change = step * _length(simplex, tangent, step, next_price, weight)[None]
    moved = points * (1 + jnp.nan_to_num(change))
    is_higher, is_lower = value > state.value, proof.bound < state.proof.bound
    slacks = jnp.maximum(weight - barrier * step, barrier / 100) / points
    iterate = moved / sum_nodes(moved)[None], slacks, next_price, weight
    best = select(is_higher, (points, value), (state.best, state.value))
    proof = select(is_lower if simplex.problem.concave else is_higher, proof, state.proof)
    idle = jnp.where(is_higher | is_lower & simplex.problem.concave, 0, state.without_progress + 1)
    return Search(*iterate, *best, proof, state.steps + 1, idle)


def _balancing(left: Scalar, slope: Scalar, weight: Scalar) -> Scalar:
    """The price at which `left + slope * price` of the budget is unspent, as its barrier asks."""
    root = jnp.sqrt(left**2 + 4 * slope * weight)
    return jnp.where(left > 0, 2 * weight / (left + root), (root - left) / (2 * slope))


def _length(simplex: Simplex, tangent: Tangent, step: Points, price: Any, weight: Any) -> PerEpoch:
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


def relative_steps(points: Points, curvature: Matrices, barrier: Points, *pulls: Points) -> list:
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
        columns = (1 - on_pivot)[None] * columns[1:] + columns[1:, index, None] * factors[None]
        steps = (1 - on_pivot)[None] * steps + steps[:, index, None] * factors[None]
    return [*steps]
