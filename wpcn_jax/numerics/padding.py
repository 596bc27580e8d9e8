"""Zeros that round a long last axis up, for a CPU's threads or to share a program.

XLA masks every load and store of a kernel that it splits unevenly, which can double its time.
"""

import jax
import jax.numpy as jnp

from wpcn_jax.numerics.arrays import Tree

EVEN_PARTS = 8
_SHORTEST = 4096
_LONGEST_DOUBLED = 2**15


def padded_length(length: int) -> int:
    return length if length < _SHORTEST else length + -length % EVEN_PARTS


def bucket_length(length: int) -> int:
    """One of a few lengths: a power of 2, or at most an eighth more where the work would show."""
    power = 1 << max(length - 1, 63).bit_length()
    step = power if power <= _LONGEST_DOUBLED else power // 16
    return length + -length % step


def pad(tree: Tree, extra: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, extra)]), tree)


def cut(tree: Tree, length: int) -> Tree:
    return jax.tree.map(lambda leaf: leaf[..., :length] if leaf.ndim else leaf, tree)
