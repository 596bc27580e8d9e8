"""The top eigenvector of many small positive semidefinite matrices, by repeated squaring.

Batched `eigh` is slow on a CPU and a library call on a GPU.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.numerics.arrays import Scalar, Values
from wpcn_jax.numerics.elementary import log
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.planar import Planar, contract
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero, tiniest
from wpcn_jax.numerics.reductions import best_row, sum_rows, sum_terms

Hermitian = Float[Array, "size size count"]
"""The real part plus the imaginary part. One is symmetric and the other skew, so that loses
nothing, and it halves the work."""


class _Power(NamedTuple):
    """A matrix to the power 1 / `root`, scaled. `log_scale` is the logarithm of that scale's root.

    It is the square of a matrix of trace 1, so its own trace is 1 once one eigenvalue is left.
    """

    matrix: Hermitian
    log_scale: Values
    root: Scalar


def gram(rows: Planar) -> Hermitian:
    """The conjugate transpose of a matrix times that matrix."""
    return stored(sum_terms(_outer, rows.real, rows.imag))


def unpacked(matrix: Hermitian) -> Planar:
    return Planar((matrix + matrix.swapaxes(0, 1)) / 2, (matrix - matrix.swapaxes(0, 1)) / 2)


def top_eigenvector(matrix: Hermitian) -> Planar:
    """Not normalised. Where the top eigenvalues tie, it is any vector of their span."""
    packed = _powered(matrix, epsilon(matrix) ** 0.125).matrix
    power = unpacked(packed).conj()
    column = best_row(power, _diagonal(packed))[0].map(stored)
    # What the other eigenvalues leave is the square of the impurity, once for each product.
    for _ in range(3):
        column = contract(power, column[:, None]).map(stored)
    return column


def top_eigenvalue_bound(matrix: Hermitian) -> Values:
    """Never below the top eigenvalue, since no eigenvalue of a power exceeds its norm."""
    power = _powered(matrix, epsilon(matrix) ** 0.25)
    norm = sum_rows(sum_rows(power.matrix * power.matrix))
    log_bound = power.log_scale + power.root * jnp.log(jnp.maximum(norm, tiniest(norm))) / 2
    return _trace(matrix) * jnp.exp(log_bound)


def _powered(matrix: Hermitian, impurity: float) -> _Power:
    def unfinished(power: _Power) -> jax.Array:
        trace = _trace(power.matrix)
        impure = ((trace < 1 - impurity) & (trace > 0)).any()
        # Eigenvalues that this many squarings cannot tell apart are equal up to rounding.
        return (power.root == 1) | (impure & (power.root > epsilon(matrix)))

    trace = _trace(matrix)
    scaled = matrix * quotient_or_zero(jnp.ones_like(trace), trace)[None, None]
    start = _Power(scaled, jnp.zeros_like(trace), jnp.ones((), trace.dtype))
    # Two at a time: with one, the loop would copy its result back.
    return jax.lax.while_loop(unfinished, lambda power: _squared(_squared(power)), start)


def _squared(power: _Power) -> _Power:
    matrix, log_scale, root = power
    trace = _trace(matrix)
    inverse = stored(1 / jnp.where(trace > 0, trace, 1))
    # Written out in the packed parts, twice the square is this product of columns and rows.
    square = sum_terms(_outer, matrix.swapaxes(0, 1), matrix) * (inverse * inverse / 2)[None, None]
    return _Power(square, log_scale - root * log(inverse), root / 2)


def _outer(real: Values, imag: Values) -> Hermitian:
    """A row's conjugate transpose times that row."""
    return real[:, None] * (real + imag)[None] + imag[:, None] * (imag - real)[None]


def _diagonal(matrix: Hermitian) -> Values:
    return jnp.stack([matrix[i, i] for i in range(len(matrix))])


def _trace(matrix: Hermitian) -> Values:
    return stored(sum_rows(_diagonal(matrix)))
