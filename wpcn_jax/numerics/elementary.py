"""Elementary functions for values of 0 or more, in arithmetic that XLA vectorises.

On a CPU they are several times as fast as XLA's own, and within a few units of the last place.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from wpcn_jax.numerics.arrays import Values, or_one

# log(2) in two parts. The first is short, so that its multiples are exact.
_LOG2_HEAD = 355 / 512
_LOG2_TAIL = -2.1219444005469058e-4


def expm1(u: Values) -> Values:
    """exp(u) - 1, from a power of 2 and Pade's approximant of the rest."""
    doublings = jnp.floor(u / math.log(2) + 0.5)
    remainder = u - doublings * _LOG2_HEAD - doublings * _LOG2_TAIL
    degree = 6 if u.dtype == jnp.float64 else 3
    terms = [math.comb(degree, n) / math.perm(2 * degree, n) for n in range(degree + 1)]
    even, odd = _even_and_odd(terms, remainder)
    power = _power_of_two(doublings.astype(jnp.int32), u)
    # Ending on a division makes XLA store the result, and not repeat the work in each reader.
    return (power * odd + (power - 1) / 2 * (even - odd)) / ((even - odd) / 2)


@jax.custom_jvp
def log1p(snr: Values) -> Values:
    return _log_of_sum(1, snr)


log1p.defjvps(lambda tangent, _, snr: tangent / (1 + snr))


@jax.custom_jvp
def log(value: Values) -> Values:
    """The natural logarithm of finite values above 0."""
    return _log_of_sum(0, value)


log.defjvps(lambda tangent, _, value: tangent / value)


def cbrt(value: Values) -> Values:
    """The cube root, whose error grows with the logarithm. Its slope at 0 is 0."""
    return jnp.where(value > 0, jnp.exp(log(or_one(value)) / 3), 0)


def _log_of_sum(offset: int, value: Values) -> Values:
    """log(offset + value), from a power of 2 and the series of 2 artanh for the rest."""
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type((offset + value) * math.sqrt(2), f"int{info.bits}")
    doublings = (bits >> info.nmant).astype(jnp.int32) - (info.maxexp - 1)
    power = _power_of_two(doublings, value)
    ratio = (value - (power - offset)) / (value + (power + offset))
    terms = [2 / (2 * n + 1) for n in range(10 if value.dtype == jnp.float64 else 5)]
    return doublings.astype(value.dtype) * math.log(2) + ratio * polynomial(terms, ratio * ratio)


def polynomial(terms: Sequence[float], x: Values) -> Values:
    """The sum of terms[n] x^n."""
    even, odd = _even_and_odd(terms, x)
    return even + odd


def _even_and_odd(terms: Sequence[float], x: Values) -> tuple[Values, Values]:
    """A polynomial's even and odd parts: two chains of Horner's rule that a CPU overlaps."""

    def in_square(terms: Sequence[float]) -> Values:
        total = jnp.full_like(x, terms[-1])
        for term in terms[-2::-1]:
            total = total * square + term
        return total

    square = x * x
    return in_square(terms[::2]), x * in_square(terms[1::2])


def _power_of_two(exponent: jax.Array, like: Values) -> Values:
    info = jnp.finfo(like.dtype)
    biased = (exponent + (info.maxexp - 1)).astype(f"int{info.bits}")
    return jax.lax.bitcast_convert_type(biased << info.nmant, like.dtype)
