"""Products and solves of a few small matrices, at full precision."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.numerics.precision import epsilon


def product(*factors: Array) -> Array:
    """`@`, which a GPU would round to TF32."""
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), factors)


def solve_scaled(matrix: Float[Array, "size size"], right: Float[Array, " size"]) -> Array:
    """For a positive semidefinite matrix, whose diagonal may span many decades. It calls LAPACK."""
    scale = jax.lax.rsqrt(jnp.diag(matrix))
    ridge = 8 * epsilon(right) * jnp.eye(len(right), dtype=right.dtype)
    return scale * jnp.linalg.solve(matrix * jnp.outer(scale, scale) + ridge, scale * right)
