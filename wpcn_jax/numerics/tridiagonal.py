"""Symmetric positive definite systems that are block tridiagonal, solved piece by piece.

The matrix is a sum of links, each of which couples one vector of unknowns to the next. Where an
unknown is tied far more strongly to its successor than to anything else, the two diagonal entries
would cancel in the elimination and leave only rounding. So each is kept with that tie taken out,
as in the method of Grassmann, Taksar and Heyman.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.arrays import Scalar, constant, rows
from wpcn_jax.numerics.kernels import scan_ahead, stored
from wpcn_jax.numerics.precision import epsilon, tiniest
from wpcn_jax.numerics.reductions import sum_rows

Blocks = Float[Array, "*steps size size pieces"]
Vectors = Float[Array, "*steps size pieces"]
Interleaved = Float[Array, "size length"]

_MOST_UNROLLED = 8


class Link(NamedTuple):
    """The matrix [[first - D, coupling], [coupling.T, second - D]], where D is diag(coupling)."""

    first: Blocks
    second: Blocks
    coupling: Blocks


class _Eliminated(NamedTuple):
    """What solves for a vector that lay between two links.

    Attributes:
        inverse: The inverse of its pivot's Cholesky factor.
        to_start, to_next: `inverse` times its coupling to the piece's start, and to the next.
    """

    inverse: Blocks
    to_start: Blocks
    to_next: Blocks


class Halfway(NamedTuple):
    """A right side times the inverse of the matrix's Cholesky factor."""

    inside: Vectors
    starts: Vectors

    def dot(self, other: Self) -> Scalar:
        """One right side times the solution for the other."""
        return (self.inside * other.inside).sum() + (self.starts * other.starts).sum()


class Factors(NamedTuple):
    """A factored matrix: first the vectors inside the pieces, and then those at their starts."""

    inside: _Eliminated
    starts: _Eliminated

    @classmethod
    def of(cls, link_of: Callable[[Any], Link], parts: Any) -> Self:
        """Factor the matrix of some interleaved arrays.

        `link_of` takes one element of every piece at a time.

        The last link must have no coupling. Its second vector is no unknown.
        """
        steps = pieces.along_pieces(parts)
        first = link_of(rows(steps, 0))
        wholes, inside = scan_ahead(lambda link, step: _join(link, link_of(step)), first, steps, 1)
        nothing = jax.tree.map(lambda block: jnp.zeros_like(block[..., :1]), wholes)
        return cls(inside, jax.lax.scan(_join, nothing, pieces.across_pieces(wholes))[1])

    def halfway(self, right: Interleaved) -> Halfway:
        """The first half of a solve."""
        steps = pieces.along_pieces(right)
        (to_start, to_end), reduced = _forward(self.inside, steps[1:])
        passed_on = jnp.pad(to_end[:, :-1], [(0, 0), (1, 0)])
        _, at_starts = _forward(self.starts, pieces.across_pieces(steps[0] + to_start + passed_on))
        return Halfway(reduced, at_starts)

    def solution(self, halfway: Halfway) -> Interleaved:
        """The second half of a solve."""
        reduced, at_starts = halfway
        zero = jnp.zeros_like(at_starts[0])
        starts = pieces.by_piece(_backward(self.starts, at_starts, zero, zero)[:-1])
        inside = _backward(self.inside, reduced, starts, jnp.pad(starts[:, 1:], [(0, 0), (0, 1)]))
        return pieces.from_pieces(jnp.concatenate([starts[None], inside[:-1]]))


def _join(one: Link, other: Link) -> tuple[Link, _Eliminated]:
    """The link that is left when the vector between two links is eliminated."""
    own, coupling = stored(one.second + other.first), stored(other.coupling)
    both = one.coupling.swapaxes(0, 1) + coupling
    is_diagonal = jnp.eye(len(own), dtype=bool)[:, :, None]
    inverse = _inverse_cholesky(jnp.where(is_diagonal, own - both, own))
    to_start = stored(_product(inverse, one.coupling, 1, 1))
    to_next = stored(_product(inverse, coupling, 1, 0))
    to_sums = stored(_product(inverse, stored(jnp.where(is_diagonal, own, own + both)), 1, 0))

    def reduced(block: Blocks, to_end: Blocks) -> Blocks:
        diagonal = stored(sum_rows(to_end * to_sums))[None]
        return block - jnp.where(is_diagonal, diagonal, _product(to_end, to_end, 0, 0))

    ends = reduced(one.first, to_start), reduced(other.second, to_next)
    return Link(*ends, -_product(to_start, to_next, 0, 0)), _Eliminated(inverse, to_start, to_next)


def _inverse_cholesky(matrix: Blocks) -> Blocks:
    """The inverse Cholesky factor, which fills the columns that Gauss's elimination clears.

    An explicit inverse of the matrix would be too inexact. A pivot lost to rounding is skipped.
    """
    size, matrix = len(matrix), stored(matrix)
    rank = jnp.arange(size, dtype=jnp.int32)[:, None]

    def pivot_at(index: Array | int, block: Blocks) -> Array:
        least = epsilon(matrix) * jnp.abs(matrix[index, index]) + tiniest(matrix)
        return jnp.where(block[index, index] > least, block[index, index], constant(jnp.inf, block))

    def eliminated(index: Array | int, block: Blocks) -> Blocks:
        factors = jnp.where(rank > index, block[index], 0) / pivot_at(index, block)[None]
        others = jnp.where((rank > index)[:, None] & (rank == index)[None], 0, block)
        return stored(others - factors[:, None] * jnp.where(rank == index, 1, block[index])[None])

    block = _looped(size - 1, eliminated, matrix)
    is_diagonal = (rank[:, None] == rank[None]).astype(block.dtype)
    roots = jnp.sqrt(pivot_at(rank[:, 0], block))
    return jnp.where(rank[:, None] > rank[None], block, is_diagonal) / roots[:, None]


def _forward(eliminated: _Eliminated, right: Vectors) -> tuple[tuple[Vectors, Vectors], Vectors]:
    """What the right sides inside a piece add to those at its ends, and what they become."""

    def step(ends: Any, here: tuple[_Eliminated, Vectors]) -> tuple[Any, Vectors]:
        (inverse, to_start, to_next), right = here
        reduced = _applied(inverse, right + ends[1], 1)
        return (ends[0] - _applied(to_start, reduced, 0), -_applied(to_next, reduced, 0)), reduced

    zero = jnp.zeros(right.shape[1:], right.dtype)
    return jax.lax.scan(step, (zero, zero), (eliminated, right))


def _backward(eliminated: _Eliminated, reduced: Vectors, start: Vectors, end: Vectors) -> Vectors:
    """The vectors inside a piece, and then its end."""

    def step(after: Vectors, here: tuple[_Eliminated, Vectors]) -> tuple[Vectors, Vectors]:
        (inverse, to_start, to_next), reduced = here
        known = _applied(to_start, start, 1) + _applied(to_next, after, 1)
        return _applied(inverse, reduced - known, 0), after

    first, later = jax.lax.scan(step, end, (eliminated, reduced), reverse=True)
    return jnp.concatenate([first[None], later])


def _product(one: Blocks, other: Blocks, *axes: int) -> Blocks:
    """The product of two matrices in every piece, summed over these axes of theirs."""

    def term(index: Array | int) -> Blocks:
        left = one[:, index] if axes[0] else one[index]
        return left[:, None] * (other[:, index] if axes[1] else other[index])[None]

    return _looped(len(one) - 1, lambda index, total: total + term(index + 1), term(0))


def _applied(matrix: Blocks, vector: Vectors, axis: int) -> Vectors:
    """The product of a matrix and a vector in every piece, summed over this axis of the matrix."""
    return (matrix * jnp.expand_dims(vector, 1 - axis)).sum(axis=axis)


def _looped(count: int, body: Callable[[Array | int, Array], Array], start: Array) -> Array:
    """`fori_loop`. A short one is written out, so that its indices are constants."""
    if count > _MOST_UNROLLED:
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), body, start)
    return functools.reduce(lambda state, index: body(index, state), range(count), start)
