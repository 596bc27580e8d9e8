"""Many small smooth maximisations at once, by Newton's method with Levenberg's damping."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.numerics.arrays import select
from wpcn_jax.numerics.batching import group_width, shard_by_shard, until_finished
from wpcn_jax.numerics.matrices import eliminate, identity
from wpcn_jax.numerics.precision import epsilon
from wpcn_jax.numerics.reductions import Row, sum_rows

Vectors = Float[Array, "size count"]
Matrices = Float[Array, "size size count"]
Height = Callable[[Any, Vectors], Row]
"""Of each problem, from its data and its vector."""

_ENTRIES_IN_CACHE = 2**14


class _Slopes(NamedTuple):
    at: Vectors
    height: Row
    gradient: Vectors
    hessian: Matrices


class _State(NamedTuple):
    best: _Slopes
    trial: Vectors
    damping: Row
    steps_left: Row


@partial(jax.custom_jvp, nondiff_argnums=[0, 1])
def peak(height: Height, most_steps: int, data: Any, start: Vectors) -> Vectors:
    """A local peak of each problem, with exact derivatives by the data.

    The problems lie on the last axis of every leaf. `height` and the vectors should both vary
    by about 1.
    """
    return shard_by_shard(partial(_climbed, height, most_steps))(data, start)


@peak.defjvp
def _peak_jvp(height: Height, most_steps: int, primals: tuple, tangents: tuple) -> tuple:
    data, top = primals[0], peak(height, most_steps, *primals)
    _, pull = jax.jvp(lambda data: _gradient(height, data, top)[0], (data,), tangents[:1])
    ridge = jnp.full_like(top[0], _least_damping(top))
    return top, _damped_step(_slopes(height, data, top).hessian, ridge, pull)[0]


def _climbed(height: Height, most_steps: int, data: Any, start: Vectors) -> Vectors:
    eps = epsilon(start)

    def advance(data: Any, state: _State) -> _State:
        tried = _slopes(height, data, state.trial)
        rises = tried.height >= state.best.height - 16 * eps * (1 + jnp.abs(tried.height))
        best = select(rises, tried, state.best)
        damping = jnp.where(rises, state.damping / 3, 4 * state.damping)
        damping = jnp.maximum(damping, _least_damping(start))
        step, is_downward = _damped_step(best.hessian, damping, best.gradient)
        # With too little damping there is no step. The same point then counts as a rise.
        step, damping = select(is_downward, (step, damping), (0 * step, 12 * damping))
        trial = best.at + jnp.nan_to_num(step)
        settled = is_downward & ~(sum_rows(step * best.gradient) > eps**1.2)
        return _State(best, trial, damping, jnp.where(settled, 0, state.steps_left - 1))

    one = jnp.ones_like(start[0])
    blank = _Slopes(start, -jnp.inf * one, 0 * start, 0 * start[:, None] * start[None])
    first = _State(blank, start, one / 3, most_steps * one)
    width = group_width(max(_ENTRIES_IN_CACHE // len(start) ** 2 // 8, 1) * 8)
    return until_finished(advance, lambda state: state.steps_left > 0, data, first, width).best.at


def _gradient(height: Height, data: Any, at: Vectors) -> tuple[Vectors, Row]:
    heights, pull_back = jax.vjp(partial(height, data), at)
    return pull_back(jnp.ones_like(heights))[0], heights


def _slopes(height: Height, data: Any, at: Vectors) -> _Slopes:
    gradient, along, heights = jax.linearize(partial(_gradient, height, data), at, has_aux=True)
    directions = identity(at) * jnp.ones_like(at)[None]
    return _Slopes(at, heights, gradient, jax.lax.map(along, directions))


def _damped_step(hessian: Matrices, damping: Row, gradient: Vectors) -> tuple[Vectors, Array]:
    """(damping - hessian)^-1 gradient, and whether that matrix is positive definite."""
    step, pivots = eliminate(identity(gradient) * damping[None, None] - hessian, gradient)
    return step, (pivots > 0).all(axis=0)


def _least_damping(like: Vectors) -> float:
    """Some directions may not change the height at all."""
    return 0.1 * epsilon(like) ** 0.5
