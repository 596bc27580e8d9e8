"""Complex arrays as two real ones, with products that are sums of elementwise steps.

A CPU vectorises these and not XLA's complex type, and a GPU cannot round them to TF32.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from wpcn_jax.numerics.arrays import Values
from wpcn_jax.numerics.reductions import sum_terms


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Planar:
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
        return Planar(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )


RealOrComplex = TypeVar("RealOrComplex", Planar, Values)


def contract(first: Planar, second: Planar) -> Planar:
    """The sum of their products along the first axis. The other axes broadcast."""
    return sum_terms(operator.mul, first, second)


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
