"""Fading models. Each returns linear power gains of shape `(epochs, nodes)`.

`path_loss_db` is one number or one per node, and the mean gain is `10 ** (-path_loss_db / 10)`.
A node's draws do not depend on how many nodes there are.

In float32 a draw can be exactly 0, which the solver handles, and Rayleigh fading never exceeds
16 times its mean. Draw in float64 where events rarer than 1e-7 matter.
"""

import math
import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from wpcn_jax.model.doubts import warn
from wpcn_jax.model.problem import Numbers
from wpcn_jax.model.shapes import PerEpoch, Table
from wpcn_jax.numerics.arrays import Values, is_traced

__all__ = ["distance_loss_db", "lognormal", "nakagami", "rayleigh", "rician"]


def rayleigh(
    key: PRNGKeyArray, epochs: int, nodes: int, path_loss_db: Numbers = 0, dtype: DTypeLike = float
) -> Table:
    """Rayleigh fading: the power gain is exponential."""

    def fading(key: PRNGKeyArray) -> PerEpoch:
        return jax.random.exponential(key, (epochs,), dtype)

    return _draw(fading, key, epochs, nodes, path_loss_db, dtype)


def rician(
    key: PRNGKeyArray,
    epochs: int,
    nodes: int,
    path_loss_db: Numbers = 0,
    dtype: DTypeLike = float,
    *,
    k_factor: Numbers,
) -> Table:
    """Rician fading. `k_factor` is the direct path's power over the scattered power, linear."""

    def fading(key: PRNGKeyArray, k: Array) -> PerEpoch:
        in_phase, quadrature = jax.random.normal(key, (2, epochs), dtype)
        return (jnp.square(in_phase + jnp.sqrt(2 * k)) + jnp.square(quadrature)) / (2 * (k + 1))

    return _draw(fading, key, epochs, nodes, path_loss_db, dtype, k_factor=k_factor)


def nakagami(
    key: PRNGKeyArray,
    epochs: int,
    nodes: int,
    path_loss_db: Numbers = 0,
    dtype: DTypeLike = float,
    *,
    m: Numbers,
) -> Table:
    """Nakagami-m fading: the power gain is gamma distributed. m = 1 is Rayleigh fading."""

    def fading(key: PRNGKeyArray, m: Array) -> PerEpoch:
        return jax.random.gamma(key, m, (epochs,), dtype) / m

    return _draw(fading, key, epochs, nodes, path_loss_db, dtype, m=m)


def lognormal(
    key: PRNGKeyArray,
    epochs: int,
    nodes: int,
    path_loss_db: Numbers = 0,
    dtype: DTypeLike = float,
    *,
    shadowing_db: Numbers,
) -> Table:
    """Log-normal shadowing, with a standard deviation of `shadowing_db`.

    Here the path loss sets the median gain, not the mean. Multiply by another model's gains to
    combine shadowing with fading.
    """

    def fading(key: PRNGKeyArray, spread: Array) -> PerEpoch:
        return _from_db(spread * jax.random.normal(key, (epochs,), dtype))

    return _draw(fading, key, epochs, nodes, path_loss_db, dtype, shadowing_db=shadowing_db)


def distance_loss_db(
    distance: Numbers, *, exponent: float = 3.0, reference_loss_db: float = 30.0
) -> Values:
    """The log-distance path loss at `distance` metres, from the loss at one metre."""
    if not is_traced(distance) and not np.all(np.asarray(distance) > 0):
        raise ValueError(f"distance is {distance}. Give distances in metres, above 0.")
    if not is_traced(distance) and (least := np.min(np.asarray(distance))) < 1:
        warn(
            f"A distance of {least:g} m is below the reference metre, where the path-loss law "
            "does not hold. Give distances in metres."
        )
    return reference_loss_db + 10 * exponent * jnp.log10(jnp.asarray(distance, float))


_LEAST = {"k_factor": 0.0, "m": 0.5, "shadowing_db": 0.0, "path_loss_db": 0.0}


def _draw(
    fading: Callable[..., PerEpoch],
    key: PRNGKeyArray,
    epochs: int,
    nodes: int,
    path_loss_db: Numbers,
    dtype: DTypeLike,
    **parameters: Numbers,
) -> Table:
    for name, count in (("epochs", epochs), ("nodes", nodes)):
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"{name} is {count!r}. Give an integer of 1 or more, such as 100_000.")
    shapes = [_per_node(name, value, nodes, dtype) for name, value in parameters.items()]
    mean = _from_db(-_per_node("path_loss_db", path_loss_db, nodes, dtype))
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(nodes, dtype=jnp.uint32))
    return (jax.vmap(fading)(keys, *shapes) * mean[:, None]).T


def _per_node(name: str, value: Numbers, nodes: int, dtype: DTypeLike) -> Array:
    array = jnp.asarray(value, dtype)
    if array.shape not in ((), (nodes,)):
        raise ValueError(
            f"{name} has shape {array.shape}. Give one number, or {nodes}: one a node."
        )
    if not any(map(is_traced, jax.tree.leaves(value))):
        given = np.asarray(value)
        if not np.all((given >= _LEAST[name]) & (given < math.inf)):
            raise ValueError(f"{name} is {value}. Give a finite value of {_LEAST[name]:g} or more.")
    return jnp.broadcast_to(array, (nodes,))


def _from_db(decibels: Values) -> Values:
    return jnp.exp(decibels * (math.log(10) / 10))
