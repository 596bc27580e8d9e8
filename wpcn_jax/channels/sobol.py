"""Scrambled Sobol points: uniform numbers that are spread far more evenly than independent ones.

SciPy gives only the direction numbers, so a key keeps its points whatever SciPy's generators do.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

Indices = UInt32[Array, " points"]
Words = UInt32[Array, "#dimensions count"]

DIGITS = 32
REPLICATES = 32
"""With 16, Student's 95% interval holds the throughput of one node only 90% of the time."""

_PLACES = np.uint32(1) << np.arange(DIGITS, dtype=np.uint32)


def uniforms(
    key: Array, indices: Indices, dimensions: int, dtype: DTypeLike, replicates: int = REPLICATES
) -> Float[Array, "dimensions points replicates"]:
    """The points with these indices. A dimension does not depend on how many there are.

    The replicates share one linear scramble, and each has a digital shift of its own.
    """

    def random_words(dimension: Array) -> Array:
        return jax.random.bits(jax.random.fold_in(key, dimension), (DIGITS + REPLICATES,), "uint32")

    words = jax.vmap(random_words)(jnp.arange(dimensions, dtype=jnp.uint32))
    # Each binary digit flips a random choice of the less significant ones.
    scramble = _PLACES[None] | (words[:, :DIGITS] & (_PLACES[None] - 1))
    points = _product(_product(scramble, _directions(dimensions)), indices[None])
    shifted = points[..., None] ^ words[:, None, DIGITS : DIGITS + replicates]
    # The middle of a cell that the precision can hold is never 0 or 1.
    kept = min(DIGITS, jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).nmant)
    return ((shifted >> (DIGITS - kept)).astype(dtype) + 0.5) * 2.0**-kept


def shuffle(key: PRNGKeyArray, points: int) -> Array:
    """A random order of the points, in which the first 2^m still come first."""
    doublings = -jax.lax.clz(jnp.arange(points, dtype=jnp.int32))
    return jnp.lexsort((jax.random.bits(key, (points,), "uint32"), doublings))


def _product(columns: UInt32[Array, "dimensions digits"], words: Words) -> Words:
    """A binary matrix times each word: the XOR of the columns that its digits choose."""
    chosen = jnp.where(words[:, None] & _PLACES[None, :, None], columns[..., None], jnp.uint32(0))
    return jax.lax.reduce_xor(chosen, [1])


@functools.cache
def _directions(dimensions: int) -> Array:
    """Joe and Kuo's direction numbers. SciPy has no public name for them, so a test pins them."""
    from scipy.stats import qmc  # It takes most of a second to load.

    if dimensions > qmc.Sobol.MAXDIM:
        fault = f"These gains take {dimensions:,} Sobol dimensions"
        remedy = 'Use fewer nodes, or sampling="random".'
        raise ValueError(f"{fault}, and there are {qmc.Sobol.MAXDIM:,}. {remedy}")
    return qmc.Sobol(dimensions, scramble=False, bits=DIGITS)._sv
