"""Zeros that round a long last axis up, so that a CPU's threads get equal parts.

XLA masks every load and store of a kernel that it splits unevenly, which can double its time.
"""

import jax
import jax.numpy as jnp

from wpcn_jax.numerics.arrays import Tree

EVEN_PARTS = 8
_SHORTEST = 4096


def padded_length(length: int) -> int:
    return length if length < _SHORTEST else length + -length % EVEN_PARTS


def pad(tree: Tree, extra: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, extra)]), tree)


def cut(tree: Tree, length: int) -> Tree:
    return jax.tree.map(lambda leaf: leaf[..., :length] if leaf.ndim else leaf, tree)
