"""The choice between the general path and the one for nodes that share one SNR."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.model.arrays import Flag, Scalar, computed_once, sum_nodes
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.validation import is_traced
from wpcn_jax.solvers.derivative import differentiable
from wpcn_jax.solvers.optimum import Find, Optimum
from wpcn_jax.solvers.padding import padded


class Path(NamedTuple):
    """What is known before compiling. `merged` is None if only run time can tell."""

    merged: bool | None
    has_cost: bool


def path_for(problem: Problem) -> Path:
    cost = problem.circuit_power
    weights = problem.node_weights if problem.nodes > 1 else None
    has_cost = is_traced(cost) or bool(np.asarray(cost).any())
    unequal = weights is not None and not is_traced(weights) and np.ptp(np.asarray(weights)) != 0
    if unequal or (has_cost and (problem.nodes == 1 or not is_traced(cost))):
        return Path(False, has_cost)
    return Path(None if has_cost or is_traced(weights) else True, has_cost)


def follow(path: Path, find: Find, model: Coefficients, price: Scalar | None) -> Optimum:
    """`find(model, price)` with exact derivatives, on one merged node where that is equivalent."""
    find = padded(find)
    if path.merged:  # The costs and the weights are constants, so the derivative merges too.
        return _split(model, differentiable(find, model.merged(), price))

    def merged(model: Coefficients, price: Scalar | None) -> Optimum:
        return _split(model, find(model.merged(), price))

    def general(model: Coefficients, price: Scalar | None) -> Optimum:
        # Stored nodes first, or each reader would form and transpose the tables for itself.
        cost = computed_once(model.cost) if path.has_cost else jnp.zeros_like(model.cost)
        gain, has_cost = computed_once(model.gain), path.has_cost
        return find(dataclasses.replace(model, gain=gain, cost=cost, has_cost=has_cost), price)

    def either(model: Coefficients, price: Scalar | None) -> Optimum:
        equal_weights = model.node_weights.min() == model.node_weights.max()
        shared = equal_weights & (sum_nodes(model.cost).max() == 0)
        return jax.lax.cond(_in_every_instance(shared), merged, general, model, price)

    return differentiable(either if path.merged is None else general, model, price)


def _split(model: Coefficients, merged: Optimum) -> Optimum:
    tau = model.split(merged.shares.tau[0])
    return merged._replace(
        shares=merged.shares._replace(tau=tau),
        u=jnp.broadcast_to(merged.u, tau.shape),
        rates=model.split(merged.rates[0]),
    )


@jax.custom_batching.custom_vmap
def _in_every_instance(flag: Flag) -> Flag:
    """One flag for a whole batch: on a batched flag, `cond` would run both of its sides."""
    return flag


@_in_every_instance.def_vmap
def _in_every_instance_of_batch(_: int, __: list[bool], flags: jax.Array) -> tuple[Flag, bool]:
    return _in_every_instance(flags.all()), False
