"""Alpha-fair allocations: Newton's method on the node weights of the weighted problem."""

import dataclasses
import functools
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from wpcn_jax.epochs import Epochs, first_response, shares_at, typical_price
from wpcn_jax.measures import Throughputs
from wpcn_jax.model import objective
from wpcn_jax.model.allocation import Shares, violations
from wpcn_jax.model.coefficients import Coefficients, weight_unit
from wpcn_jax.model.compatibility import Model, model_of
from wpcn_jax.model.duality import relative_gap
from wpcn_jax.model.problem import Problem, is_valid
from wpcn_jax.model.shapes import PerNode
from wpcn_jax.model.solution import Solution, earned_status
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, is_traced, select
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.entry_points import entry_point
from wpcn_jax.numerics.precision import epsilon
from wpcn_jax.schemes.fair_dual import Fairness, Point, Prices, evaluate, fractions_after, weighted
from wpcn_jax.schemes.proved import Proved
from wpcn_jax.schemes.scheme import Key
from wpcn_jax.solvers import optimum_within_budget, solution_of, solve

_MOST_STEPS = 600
_FIRST_SOFTNESS = 1.0
_SHARPENING = 0.1
_LONGEST_RISE = 10.0
_LONGEST_FALL = 0.92


@entry_point
def solve_fair(problem: Problem, alpha: ArrayLike) -> Solution:
    """The allocation that is alpha-fair in the nodes' long-run throughputs R.

    It maximises sum(node_weights R^(1 - alpha)) / (1 - alpha). Alpha 0 is `solve`, 1 is
    proportional fairness, and `math.inf` is max-min, where the weights have no effect. A node
    with weight 0, or with no gain in any epoch, gets nothing and is left out of the objective.
    For max-min within each epoch, which is much lower, see `baselines.common_throughput`.

    In the result, `throughput` is still the weighted sum. `gap` and `multiplier` belong to the
    fair objective, written as a weighted power mean of R. The status is optimal for a gap of
    1e-7 in float64 and 1e-3 in float32. It works under `jit` and `vmap`, but not `grad`.
    """
    return Fair(alpha)._solution(problem)


@dataclasses.dataclass(frozen=True, eq=False)
class Fair(Proved):
    """The scheme of `solve_fair`."""

    alpha: Any

    label = "Fair"
    models = frozenset({Model.LINEAR})
    _name = "fair"
    _has_multiplier = True
    _calls_lapack = True

    def __post_init__(self) -> None:
        if np.ndim(self.alpha) != 0 or not (is_traced(self.alpha) or self.alpha >= 0):
            raise ValueError(f"alpha is {self.alpha}. Give one number from 0 to math.inf.")

    def objective(self, throughputs: Throughputs, weights: np.ndarray) -> np.ndarray:
        return np.asarray(_fair_mean(throughputs, weights, np.float64(self.alpha)))

    @property
    def _objective_label(self) -> str:
        return {1: "Proportional-fair mean", np.inf: "Max-min throughput"}.get(
            self.alpha, "Fair mean"
        )

    def _solution(self, problem: Problem, key: Key = None) -> Solution:
        self._require(model_of(problem))
        if not is_traced(self.alpha) and self.alpha == 0:
            return solve(problem)
        # In one type, so that any alpha shares the program.
        typed = jax.tree.map(lambda alpha: jnp.asarray(alpha, problem.dtype), self)
        return Proved._solution(typed, problem)

    def _solve(self, problem: Problem, model: Coefficients) -> Solution:
        unmerged = model.replace(structure=model.structure._replace(shared_snr=False))
        return _solve_fair(problem, unmerged, self.alpha)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None, None))
def _fair_mean(throughputs: PerNode, weights: PerNode, alpha: Scalar) -> Scalar:
    """The objective at each row's fair optimum, where only nodes left out have no throughput."""
    fairness = Fairness.among(throughputs > 0, weights, alpha)
    return jnp.where(fairness.counted.any(), jnp.exp(fairness.log_value(throughputs)), 0)


class _Descent(NamedTuple):
    """The last accepted point, and the move from it that is being tried."""

    point: Point
    move: Prices
    length: Scalar
    softness: Scalar
    steps: Count
    done: Flag


@jax.custom_jvp
@shard_by_shard
def _solve_fair(problem: Problem, model: Coefficients, alpha: Scalar) -> Solution:
    valid = is_valid(problem) & (alpha >= 0)
    fairness, base = Fairness.of(model, alpha), Epochs.of(model)
    worthwhile = valid & (alpha > 0) & (model.budget > 0) & fairness.counted.any()
    end = _descend(base, fairness, worthwhile)

    # The weighted solver has the last word: its bound at these weights is the proof, and its own
    # allocation is the answer where no fairer mix of marginal epochs exists.
    weights = jnp.where(worthwhile, end.point.prices[:-1], model.node_weights)
    at_weights = weighted(base, jnp.append(weights, 0))[0].model
    best = optimum_within_budget(at_weights.replace(budget=jnp.where(valid, model.budget, 0)))
    scale = jnp.where(worthwhile, weights.max() / jnp.exp(fairness.log_dual(weights)), 1)

    def fair_value(shares: Shares) -> Scalar:
        return jnp.exp(fairness.log_value(model.mean(objective.rates(model, shares))))

    mixed = _shares(base, end)
    shares = select(worthwhile & (fair_value(mixed) > fair_value(best.shares)), mixed, best.shares)
    rates = objective.rates(model, shares)
    gap = jnp.where(worthwhile, relative_gap(scale * best.bound, fair_value(shares)), best.gap)
    tolerance = 1e-7 if gap.dtype == jnp.float64 else 1e-3
    best = best._replace(
        shares=shares,
        price=best.price * jnp.where(worthwhile, scale / weight_unit(problem), 1),
        rates=rates,
        value=model.mean(objective.worth(model, rates)),
        gap=gap,
        status=earned_status(gap, violations(model, shares).worst(), end.done, tolerance),
        steps=end.steps + best.steps,
    )
    return solution_of(problem, best, valid)


@_solve_fair.defjvp
def _refuse_derivative(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "solve_fair has no derivative. Differentiate solve() at fixed node_weights instead."
    )


def _descend(base: Epochs, fairness: Fairness, worthwhile: Flag) -> _Descent:
    prices = _first_prices(base, fairness)
    eps = epsilon(prices)
    # Below this, rounding in the price of time blurs the fractions more than the softness does.
    least_softness = 0.1 * eps**0.5

    def advance(state: _Descent) -> _Descent:
        before, change = state.point, state.length * state.move
        prices = before.prices * (1 + change)
        point = evaluate(base, fairness, prices, state.softness, before.response.point)
        expected = 0.05 * (before.gradient * change).sum() + 16 * eps * (1 + jnp.abs(before.value))
        sharper = state.softness != before.softness
        accepted = (sharper | (point.value <= before.value + expected)) & jnp.isfinite(point.value)

        newton = -_solve_scaled(point.hessian, point.gradient)
        finest = (point.softness < 2 * least_softness) | (
            (point.gap < 1e5 * eps) & (point.softness < 1e3 * least_softness)
        )
        centred = jnp.abs(point.gradient).max() <= point.softness * jnp.where(finest, 1e-3, 0.3)
        # What no move of the prices can resolve, `_shares` corrects in the fractions.
        centred |= (jnp.abs(newton).max() < 64 * eps) | (state.length < eps**0.5)
        # Follow the path's tangent to the next softness: marginal epochs then keep their mix.
        tangent = (1 - _SHARPENING) * _solve_scaled(point.hessian, point.drift)
        move = newton + jnp.where(centred & ~finest, tangent, 0)
        length = 1 / jnp.maximum(jnp.maximum(move / _LONGEST_RISE, -move / _LONGEST_FALL).max(), 1)
        softness = jnp.where(centred & ~finest, _SHARPENING * point.softness, point.softness)
        onward = _Descent(point, move, length, softness, state.steps + 1, centred & finest)
        return select(accepted, onward, state._replace(length=state.length / 3, steps=onward.steps))

    epochs, price = weighted(base, prices)
    response, softness = first_response(epochs, price), jnp.full_like(price, _FIRST_SOFTNESS)
    # A blank point, so that the first evaluation happens in the loop and is compiled once.
    shapes = jax.eval_shape(evaluate, base, fairness, prices, softness, response.point)
    blank = jax.tree.map(jnp.zeros_like, shapes)._replace(prices=prices, response=response)
    start = _Descent(blank, 0 * prices, jnp.ones_like(price), softness, jnp.int32(0), ~worthwhile)
    return jax.lax.while_loop(lambda s: ~s.done & (s.steps < _MOST_STEPS), advance, start)


def _first_prices(base: Epochs, fairness: Fairness) -> Prices:
    """Weights that offset what each node would reach alone, scaled so that the dual is near 1."""
    model = base.model
    spend = jnp.minimum(model.budget, 0.5)
    alone = model.mean(
        jnp.log1p(
            base.charging.gain(base.threshold_action) * base.threshold_point.energy_value * spend
        )
    )
    alone = jnp.where(fairness.counted, alone, 1)
    lean = jnp.minimum(fairness.alpha, 1)
    weights = jnp.where(fairness.counted, fairness.importance ** (1 / (1 + fairness.alpha / 2)), 0)
    weights *= (alone / alone.max()) ** -lean
    weights /= (weights * alone).sum()
    epochs, _ = weighted(base, jnp.append(weights, 0))
    return jnp.append(weights, typical_price(epochs) * weights.max() / 2)


def _solve_scaled(hessian: jax.Array, pull: Prices) -> Prices:
    scale = jax.lax.rsqrt(jnp.diag(hessian))
    ridge = 8 * epsilon(pull) * jnp.eye(len(pull), dtype=pull.dtype)
    return scale * jnp.linalg.solve(hessian * jnp.outer(scale, scale) + ridge, scale * pull)


def _shares(base: Epochs, end: _Descent) -> Shares:
    epochs, _ = weighted(base, end.point.prices)
    tiny = jnp.abs(end.move).max() < end.point.softness
    used = fractions_after(epochs, end.point, jnp.where(tiny, end.move, 0))
    return shares_at(epochs, end.point.response, used)
