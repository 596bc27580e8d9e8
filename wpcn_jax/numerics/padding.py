"""Zeros that round an axis up, for a CPU's threads or to share a program.

XLA masks every load and store of a kernel that it splits unevenly, which can double its time.
"""

import jax
import jax.numpy as jnp

from wpcn_jax.numerics.arrays import Tree

EVEN_PARTS = 8
_SHORTEST = 4096
_SHORT_BUCKETS = (64, 256, 1024, 4096)


def padded_length(length: int) -> int:
    return length if length < _SHORTEST else length + -length % EVEN_PARTS


def bucket_length(length: int) -> int:
    """The shared length to pad to. It adds at most 3,071, or an eighth where that is more."""
    if length <= _SHORT_BUCKETS[-1]:
        return next(bucket for bucket in _SHORT_BUCKETS if length <= bucket)
    return _rounded_up(length, least_step=2048)


def bucket_width(width: int, length: int) -> int:
    """The shared width for a table of this length. One column stays, as its code is quicker."""
    return _rounded_up(width, 4 if length <= _SHORT_BUCKETS[-1] else 2) if width > 1 else 1


def _rounded_up(count: int, least_step: int) -> int:
    step = max((1 << (count - 1).bit_length()) // 16, least_step)
    return count + -count % step


def pad(tree: Tree, extra: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, extra)]), tree)


def cut(tree: Tree, length: int) -> Tree:
    return jax.tree.map(lambda leaf: leaf[..., :length] if leaf.ndim else leaf, tree)
