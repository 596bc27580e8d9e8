"""The keys that follow from a seed. They are part of the result format."""

from contextlib import AbstractContextManager

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

_SCHEME_INDEX = 2**32 - 1
"""It lies above the indices of all blocks and topologies."""


def key_of(seed: ArrayLike) -> Array:
    """`jax.random.key`, whatever JAX's default generator and seed offset are."""
    data = jnp.array([0, 1], jnp.uint32) * jnp.asarray(seed, jnp.uint32)
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def scheme_key(seed: ArrayLike, index: ArrayLike) -> Array:
    """The key that a scheme gets for a block or a topology. No channel is drawn from it."""
    return jax.random.fold_in(jax.random.fold_in(key_of(seed), np.uint32(_SCHEME_INDEX)), index)


def fixed_draws() -> AbstractContextManager[None]:
    """A block in which JAX draws random numbers as the result format requires.

    JAX reads the setting when it compiles, so this goes round the whole call.
    """
    return jax.threefry_partitionable(True)
