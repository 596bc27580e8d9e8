"""Symmetric positive definite systems that are block tridiagonal, solved piece by piece.

The matrix is a sum of links, each of which couples one vector of unknowns to the next. A link is
kept as its row sums and its coupling, and never as its diagonal blocks. Where a link is far
stronger than the rest, those would cancel in the elimination and leave only rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.precision import epsilon, tiniest
from wpcn_jax.numerics.reductions import sum_terms

Blocks = Float[Array, "*steps size size pieces"]
Vectors = Float[Array, "*steps size pieces"]
Interleaved = Float[Array, "size length"]


class Link(NamedTuple):
    """The matrix [[first - coupling, coupling], [coupling.T, second - coupling.T]]."""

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


class Factors(NamedTuple):
    """A factored matrix: first the vectors inside the pieces, and then those at their starts."""

    inside: _Eliminated
    starts: _Eliminated

    @classmethod
    def of(cls, link_of: Callable[[Any], Link], parts: Any) -> Self:
        """From interleaved arrays, of which `link_of` takes one element of every piece at a time.

        The last link must have no coupling. Its second vector is no unknown.
        """
        steps = pieces.along_pieces(parts)
        first = link_of(jax.tree.map(lambda step: step[0], steps))
        rest = jax.tree.map(lambda step: step[1:], steps)
        wholes, inside = jax.lax.scan(lambda link, step: _join(link, link_of(step)), first, rest)
        nothing = jax.tree.map(lambda block: jnp.zeros_like(block[..., :1]), wholes)
        return cls(inside, jax.lax.scan(_join, nothing, pieces.across_pieces(wholes))[1])

    def solve(self, right: Interleaved) -> Interleaved:
        steps = pieces.along_pieces(right)
        (to_start, to_end), halfway = _forward(self.inside, steps[1:])
        passed_on = jnp.pad(to_end[:, :-1], [(0, 0), (1, 0)])
        _, at_starts = _forward(self.starts, pieces.across_pieces(steps[0] + to_start + passed_on))
        zero = jnp.zeros_like(at_starts[0])
        starts = pieces.by_piece(_backward(self.starts, at_starts, zero, zero))
        inside = _backward(self.inside, halfway, starts, jnp.pad(starts[:, 1:], [(0, 0), (0, 1)]))
        return pieces.from_pieces(jnp.concatenate([starts[None], inside]))


def _join(one: Link, other: Link) -> tuple[Link, _Eliminated]:
    """The link that is left when the vector between two links is eliminated."""
    sums, backward = one.second + other.first, _transposed(one.coupling)
    inverse = _inverse_cholesky(sums - backward - other.coupling)
    to_start, to_next, to_sums = (
        _product(_transposed(inverse), block) for block in (backward, other.coupling, sums)
    )
    joined = Link(
        one.first - _product(to_start, to_sums),
        other.second - _product(to_next, to_sums),
        -_product(to_start, to_next),
    )
    return joined, _Eliminated(inverse, to_start, to_next)


def _inverse_cholesky(matrix: Blocks) -> Blocks:
    """Gauss's elimination of [matrix, identity]. A pivot that is lost to rounding is skipped."""
    size = len(matrix)
    rank = jnp.arange(size, dtype=jnp.int32)[:, None, None]
    identity = (rank == _transposed(rank)).astype(matrix.dtype)
    least = epsilon(matrix) * jnp.abs(jnp.diagonal(matrix).T) + tiniest(matrix)

    def eliminate(rows: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        index, least = step
        row = rows[index]
        is_sound = row[index] > least
        row *= jnp.where(is_sound, jax.lax.rsqrt(jnp.where(is_sound, row[index], 1)), 0)[None]
        return rows - row[:size, None] * row[None], row[size:]

    both = jnp.concatenate([matrix, jnp.broadcast_to(identity, matrix.shape)], axis=1)
    return jax.lax.scan(eliminate, both, (rank.ravel(), least))[1]


def _forward(eliminated: _Eliminated, right: Vectors) -> tuple[tuple[Vectors, Vectors], Vectors]:
    """What the right sides inside a piece add to those at its ends, and their half solutions."""

    def step(ends: Any, here: tuple[_Eliminated, Vectors]) -> tuple[Any, Vectors]:
        (inverse, to_start, to_next), right = here
        halfway = _applied(_transposed(inverse), right + ends[1])
        return (ends[0] - _applied(to_start, halfway), -_applied(to_next, halfway)), halfway

    zero = jnp.zeros(right.shape[1:], right.dtype)
    return jax.lax.scan(step, (zero, zero), (eliminated, right))


def _backward(eliminated: _Eliminated, halfway: Vectors, start: Vectors, end: Vectors) -> Vectors:
    def step(after: Vectors, here: tuple[_Eliminated, Vectors]) -> tuple[Vectors, Vectors]:
        (inverse, to_start, to_next), halfway = here
        known = _applied(_transposed(to_start), start) + _applied(_transposed(to_next), after)
        return (_applied(inverse, halfway - known),) * 2

    return jax.lax.scan(step, end, (eliminated, halfway), reverse=True)[1]


def _product(one: Blocks, other: Blocks) -> Blocks:
    """one.T @ other in every piece."""
    return sum_terms(lambda left, right: left[:, None] * right[None], one, other)


def _applied(matrix: Blocks, vector: Vectors) -> Vectors:
    """matrix.T @ vector in every piece."""
    return sum_terms(lambda row, value: row * value[None], matrix, vector)


def _transposed(blocks: Blocks) -> Blocks:
    return blocks.swapaxes(0, 1)
