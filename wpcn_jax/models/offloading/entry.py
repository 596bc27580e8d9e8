"""The entry points, and what they return."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from wpcn_jax.core.duality import relative_gap
from wpcn_jax.core.fields import Numbers, as_real_array, check_count
from wpcn_jax.core.problem import is_valid, model_of_single
from wpcn_jax.core.solution import Status, default_tolerance, earned_status
from wpcn_jax.models.offloading import best_modes
from wpcn_jax.models.offloading.given_modes import Allocated, Groups, best_shares, groups_of
from wpcn_jax.models.offloading.problem import Coefficients, Problem
from wpcn_jax.numerics.arrays import Count, Flag, is_traced, nan_unless
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.compiling import entry_point
from wpcn_jax.numerics.pytrees import Pytree

MOST_STEPS = 20_000


class Solution(Pytree):
    """Each epoch's answer, with the evidence for how good it is.

    Attributes:
        mode: 1 where a node offloads, and 0 where it computes, `(epochs, nodes)`.
        tau0: The share of the epoch for charging, `(epochs,)`.
        tau: Each node's share for sending, `(epochs, nodes)`.
        rate: The weighted sum of the rates, in bit/s, `(epochs,)`.
        gap: Its relative distance below a true bound, for these modes or for all.
        status: Each epoch's `Status`, as integers.
    """

    mode: Int[Array, "*epochs nodes"]
    tau0: Float[Array, "*epochs"]
    tau: Float[Array, "*epochs nodes"]
    rate: Float[Array, "*epochs"]
    gap: Float[Array, "*epochs"]
    status: Int[Array, "*epochs"]


@entry_point
def allocate(problem: Problem, mode: Numbers) -> Solution:
    """Find the best time shares for given modes. It works under `jit`, `vmap` and `grad`.

    Args:
        problem: An `offloading.Problem`.
        mode: 1 to offload and 0 to compute, `(epochs, nodes)`. It broadcasts against the gains, so
            one call scores `(candidates, nodes)` for a single epoch, or
            `(candidates, epochs, nodes)` for each epoch.

    Returns:
        The shares and the rate of each epoch, with any axis of candidates in front.
    """
    _require(problem)
    return _allocate(problem, checked_modes(problem, mode), groups_of(problem))


@entry_point
def solve(problem: Problem, max_steps: int = MOST_STEPS) -> Solution:
    """Find the best modes and their time shares, proved by branch and bound.

    Derivatives hold the modes fixed, which is exact wherever the best are unique.

    Args:
        problem: An `offloading.Problem`.
        max_steps: The cap on the prices that one epoch's search tries.

    Returns:
        Each epoch's modes, shares and rate. One that reaches the cap has its best answer so far,
        its true gap and `MAX_STEPS`.

    Example:
        The node with the strong channel offloads, and the other computes.

        >>> from wpcn_jax import offloading
        >>> offloading.solve(offloading.Problem.as_in_droo([[1e-5, 1e-7]])).mode.tolist()
        [[1, 0]]
    """
    _require(problem)
    check_count("max_steps", max_steps, most=2**31 - 1)
    return _solve(problem, np.int32(max_steps))


def checked_modes(problem: Problem, mode: Numbers) -> Any:
    array, epochs, nodes = as_real_array("mode", mode), problem.epochs, problem.nodes
    rows = array.shape[-2] if array.ndim > 1 else 1
    if array.shape[-1:] != (nodes,) or array.size == 0 or (epochs != 1 and rows not in (1, epochs)):
        raise ValueError(f"mode has shape {array.shape}. Give (epochs, nodes) = {(epochs, nodes)}.")
    if array.dtype != bool and not is_traced(array):
        values = np.asarray(array)
        if (wrong := (values != 0) & (values != 1)).any():
            place = tuple(np.argwhere(wrong)[0].tolist())
            remedy = "Give 1 to offload and 0 to compute, and round a network's outputs first."
            raise ValueError(f"mode{list(place)} is {values[place]:g}. {remedy}")
    return array


def _require(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected an offloading.Problem, not {type(problem).__name__}.")
    model_of_single(problem)


@partial(jax.jit, static_argnums=2)
def _allocate(problem: Problem, mode: jax.Array, groups: Groups) -> Solution:
    shape = jnp.broadcast_shapes(mode.shape, problem.gains.shape)
    mode = jnp.broadcast_to(mode, shape).reshape(-1, problem.nodes).astype(problem.dtype)
    model, unit = Coefficients.of(problem)

    def for_each_candidate(values: jax.Array) -> jax.Array:
        return jnp.broadcast_to(values.T, shape).reshape(mode.shape).T

    gain, local = map(for_each_candidate, (model.gain, model.local))
    valid = is_valid(problem) & ((mode == 0) | (mode == 1)).all(axis=1)
    best = best_shares(model._replace(gain=gain, local=local), mode.T == 1, groups)
    found = _solution(best, mode.T == 1, unit, valid, jnp.asarray(True))
    return jax.tree.map(lambda values: values.reshape(shape[:-1] + values.shape[1:]), found)


@jax.jit
def _solve(problem: Problem, max_steps: Count) -> Solution:
    (model, unit), valid = Coefficients.of(problem), is_valid(problem)
    search = shard_by_shard(best_modes.search)
    offloads, bound, ended = search(stop_gradient(model), jnp.where(valid, max_steps, 0))
    best = best_shares(model, offloads)
    best = best._replace(bound=jnp.maximum(bound, best.bound))
    return _solution(best, offloads, unit, jnp.broadcast_to(valid, ended.shape), ended)


def _solution(best: Allocated, offloads: Array, unit: Array, valid: Flag, ended: Flag) -> Solution:
    gap = stop_gradient(relative_gap(best.bound, best.worth))
    status = earned_status(gap, jnp.zeros_like(gap), ended, default_tolerance(gap))
    tau0, tau, rate, gap = nan_unless(valid, (best.tau0, best.tau, best.worth * unit, gap))
    status = jnp.where(valid, status, Status.INVALID_INPUT.value)
    return Solution(offloads.T.astype(jnp.int32), tau0, tau.T, rate, gap, status)
