"""The limits of a floating-point type, and divisions that stay within them."""

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.numerics.arrays import Values


def epsilon(like: Values | np.ndarray) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiniest(like: Values) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def resolution(like: Values | np.ndarray) -> float:
    """The relative difference below which a long sum's rounding hides the truth."""
    return epsilon(like) ** 0.8


def next_up(value: Values) -> Values:
    """The next number above one of 0 or more. Hardware may flush subnormal ones, so skip those."""
    return jnp.maximum(jnp.nextafter(value, jnp.inf), tiniest(value))


def next_down(value: Values) -> Values:
    return jnp.nextafter(value, 0.0)


@jax.custom_jvp
def quotient(numerator: Values, denominator: Values) -> Values:
    """Division whose derivative never squares the denominator: (4e-21)^2 is 0 in float32."""
    return numerator / denominator


@quotient.defjvp
def _quotient_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    ratio = quotient(*primals)
    return ratio, quotient(tangents[0] - ratio * tangents[1], primals[1])


def quotient_or_zero(numerator: Values, denominator: Values) -> Values:
    """`quotient`, with 0 for the value and the derivative where the denominator is 0."""
    vanishes = denominator == 0
    return jnp.where(vanishes, 0, quotient(numerator, jnp.where(vanishes, 1, denominator)))


def factor_within(limit: Values | int, used: Values) -> Values:
    """The factor, at most 1, that brings what is used within a limit of 0 or more."""
    is_over = used > limit
    return jnp.where(is_over, limit / jnp.where(is_over, used, 1), 1)


def working_precision() -> np.dtype:
    """The floating-point type that JAX's x64 setting gives."""
    return jax.dtypes.canonicalize_dtype(np.float64)
