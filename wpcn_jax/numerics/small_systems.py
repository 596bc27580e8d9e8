"""Products and solves of a few small matrices, at full precision."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.numerics.precision import epsilon


def product(*factors: Array) -> Array:
    """The matrix product in full precision. A GPU would round `@` to TF32."""
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), factors)


def solve_scaled(matrix: Float[Array, "size size"], right: Float[Array, " size"]) -> Array:
    """Solve a positive semidefinite system whose diagonal may span many decades, by LAPACK."""
    scale = jax.lax.rsqrt(jnp.diag(matrix))
    ridge = 8 * epsilon(right) * jnp.eye(len(right), dtype=right.dtype)
    return scale * jnp.linalg.solve(matrix * jnp.outer(scale, scale) + ridge, scale * right)
