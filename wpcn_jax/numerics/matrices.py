"""Small matrices, real or complex: products, solves and the top eigenvector.

A complex array is two real ones, and a product is a sum of elementwise steps. A CPU vectorises
these and not XLA's complex type, and a GPU cannot round them to TF32. The eigenvector is ours since
a batched `eigh` is slow on a CPU and a library call on a GPU.
"""

import functools
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from wpcn_jax.numerics.arrays import Scalar, Values, or_one
from wpcn_jax.numerics.elementary import log
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero, tiniest
from wpcn_jax.numerics.pytrees import Pytree
from wpcn_jax.numerics.reductions import Rows, best_row, sum_rows, sum_terms


class Planar(Pytree):
    real: Values
    imag: Values

    @classmethod
    def of(cls, values: jax.Array) -> "Planar":
        return cls(values.real, values.imag)

    def joined(self) -> jax.Array:
        return jax.lax.complex(self.real, self.imag)

    def map(self, function: Callable[[Values], Values]) -> "Planar":
        return Planar(function(self.real), function(self.imag))

    def conj(self) -> "Planar":
        return Planar(self.real, -self.imag)

    def power(self) -> Values:
        return self.real * self.real + self.imag * self.imag

    def swapped(self) -> "Planar":
        """The same array with its first two axes exchanged."""
        return self.map(lambda part: part.swapaxes(0, 1))

    def __len__(self) -> int:
        return len(self.real)

    def __getitem__(self, index: Any) -> "Planar":
        return self.map(lambda part: part[index])

    def __add__(self, other: "Planar | Values") -> "Planar":
        if not isinstance(other, Planar):
            return Planar(self.real + other, self.imag)
        return Planar(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: "Planar | Values | float") -> "Planar":
        if not isinstance(other, Planar):
            return Planar(self.real * other, self.imag * other)
        real = self.real * other.real - self.imag * other.imag
        return Planar(real, self.real * other.imag + self.imag * other.real)


RealOrComplex = TypeVar("RealOrComplex", Planar, Values)


def contract(first: Planar, second: Planar) -> Planar:
    """The sum of their products along the first axis. The other axes broadcast."""
    return sum_terms(operator.mul, first, second)


def identity(like: Values) -> Float[Array, "size size 1"]:
    """The identity for these `(size, count)` vectors."""
    return jnp.eye(len(like), dtype=like.dtype)[..., None]


def eliminate(matrix: RealOrComplex, right: RealOrComplex) -> tuple[RealOrComplex, Values]:
    """The solutions of `(size, size, count)` systems by Gauss-Jordan elimination, and the pivots.

    Those must be real and not 0. Batched LAPACK calls can deadlock a CPU's thread pool.
    """

    indices = jnp.arange(len(matrix), dtype=jnp.int32)

    def clear(state: tuple[Any, Any], index: jax.Array) -> tuple[tuple[Any, Any], Values]:
        matrix, right = state
        on_pivot, column = (indices == index).astype(matrix.real.dtype), matrix[:, index]
        pivot = column.real[index]
        factors = (column * -1.0 + on_pivot[:, None]) * (1 / pivot[None])
        matrix += factors[:, None] * matrix[index][None]
        return (matrix, right + factors * right[index][None]), pivot

    (_, solved), pivots = jax.lax.scan(clear, (matrix, right), indices)
    return solved, pivots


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
    inverse = stored(1 / or_one(_trace(matrix)))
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


def product(*factors: Array) -> Array:
    """The matrix product in full precision. A GPU would round `@` to TF32."""
    return functools.reduce(partial(jnp.matmul, precision="highest"), factors)


def solve_scaled(matrix: Float[Array, "size size"], right: Float[Array, " size"]) -> Array:
    """Solve a symmetric system whose diagonal may span many decades, by LAPACK."""
    scale = jax.lax.rsqrt(jnp.abs(jnp.diag(matrix)))
    ridge = 8 * epsilon(right) * jnp.eye(len(right), dtype=right.dtype)
    return scale * jnp.linalg.solve(matrix * jnp.outer(scale, scale) + ridge, scale * right)


def unit_columns(vectors: Rows) -> Rows:
    vectors = quotient_or_zero(vectors, stop_gradient(jnp.abs(vectors).max(axis=0))[None])
    return quotient_or_zero(vectors, jnp.sqrt(sum_rows(vectors * vectors))[None])
