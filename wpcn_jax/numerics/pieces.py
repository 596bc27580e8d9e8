"""A long sequence cut into pieces, so that a recurrence runs along all of them side by side.

A `scan` over the whole sequence would leave a CPU's vector units idle, and take a GPU one launch
for each element. Here there is one scan along the pieces and one over their ends, each of about
the square root of the length.

An *interleaved* array has on its last axis the first element of every piece, then the second of
every piece, and so on. Zeros fill up the last pieces.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from wpcn_jax.numerics.arrays import EVEN_PARTS, Tree, Values, zero_padded


def _piece_count(length: int) -> int:
    """The number of pieces. It is the same once a length is filled up to whole pieces."""
    return EVEN_PARTS * math.ceil(math.sqrt(length) / EVEN_PARTS)


def interleaved(values: Values) -> Values:
    *rows, length = values.shape
    count = _piece_count(length)
    filled = zero_padded(values, -length % count)
    return filled.reshape(*rows, count, -1).swapaxes(-1, -2).reshape(*rows, -1)


def in_order(values: Values, length: int) -> Values:
    """The inverse of `interleaved`."""
    return _as_grid(values).swapaxes(-1, -2).reshape(values.shape)[..., :length]


def following(values: Values) -> Values:
    """Each interleaved element's successor, and 0 for the last."""
    count = _piece_count(values.shape[-1])
    parts = values[..., count:], values[..., 1:count], jnp.zeros_like(values[..., :1])
    return jnp.concatenate(parts, axis=-1)


def preceding(values: Values) -> Values:
    """Each interleaved element's predecessor, and 0 for the first."""
    count = _piece_count(values.shape[-1])
    parts = jnp.zeros_like(values[..., :1]), values[..., -count:-1], values[..., :-count]
    return jnp.concatenate(parts, axis=-1)


def along_pieces(tree: Tree) -> Tree:
    """Interleaved arrays as `scan` takes them: the place in a piece first, and the piece last."""
    return jax.tree.map(lambda values: jnp.moveaxis(_as_grid(values), -2, 0), tree)


def from_pieces(values: Values) -> Values:
    """The inverse of `along_pieces`."""
    return jnp.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)


def across_pieces(tree: Tree) -> Tree:
    """One value for each piece, as `scan` takes a single piece that is made of them."""
    return jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0)[..., None], tree)


def by_piece(values: Values) -> Values:
    """The inverse of `across_pieces`."""
    return jnp.moveaxis(values[..., 0], 0, -1)


def _as_grid(values: Values) -> Values:
    return values.reshape(*values.shape[:-1], -1, _piece_count(values.shape[-1]))


class Clipped(NamedTuple):
    """The map from x to clip(slope x + offset, least, most), with a slope of 0 or more."""

    slope: Values
    offset: Values
    least: Values
    most: Values

    def at(self, x: Values) -> Values:
        return clip(self.slope * x + self.offset, self.least, self.most)

    def after(self, first: Self) -> "Clipped":
        offset = self.slope * first.offset + self.offset
        return Clipped(self.slope * first.slope, offset, self.at(first.least), self.at(first.most))


def run_clipped(maps: Clipped, reverse: bool = False) -> Values:
    """From 0, apply interleaved maps in turn, and return each result. The limits must be finite."""
    steps = along_pieces(Clipped(*jnp.broadcast_arrays(*maps)))
    zero = jnp.zeros_like(steps.slope[0])
    huge = jnp.full_like(zero, jnp.finfo(zero.dtype).max / 4)

    def results(start: Values, steps: Clipped) -> Values:
        return jax.lax.scan(lambda x, step: (step.at(x),) * 2, start, steps, reverse=reverse)[1]

    same = Clipped(zero + 1, zero, -huge, huge)
    wholes, _ = jax.lax.scan(lambda m, step: (step.after(m), None), same, steps, reverse=reverse)
    ends = by_piece(results(zero[..., :1], across_pieces(wholes)))
    parts = (ends[..., 1:], zero[..., :1]) if reverse else (zero[..., :1], ends[..., :-1])
    return from_pieces(results(jnp.concatenate(parts, axis=-1), steps))


def clip(values: Values, least: Values | int, most: Values | int) -> Values:
    """`jnp.clip`, but with the whole derivative for a value that lies exactly on a limit."""
    return jnp.where(values < least, least, jnp.where(values > most, most, values))
