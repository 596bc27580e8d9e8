"""Recurrences and block tridiagonal systems, against plain loops and dense algebra."""

import jax
import numpy as np
import pytest

from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.tridiagonal import Factors, Link


def test_filling_up_keeps_the_count_of_pieces():
    for length in [*range(1, 3000), 10**6 + 1]:
        count = pieces._piece_count(length)
        assert pieces._piece_count(length + -length % count) == count


@pytest.mark.parametrize(("length", "reverse"), [(5, False), (70, False), (70, True)])
def test_a_clipped_recurrence(length, reverse, rng):
    maps = pieces.Clipped(*rng.uniform([0, -1, -1, 0.2], [1.2, 1, 0, 2], (length, 4)).T)

    @jax.jit
    def run(maps):
        return pieces.in_order(
            pieces.run_clipped(jax.tree.map(pieces.interleaved, maps), reverse), length
        )

    value, expected = 0, np.zeros(length)
    for i in range(length)[:: -1 if reverse else 1]:
        value = expected[i] = np.clip(maps[0][i] * value + maps[1][i], maps[2][i], maps[3][i])
    np.testing.assert_allclose(run(maps), expected, atol=1e-14)


@jax.jit
def solved(links, right):
    factors = Factors.of(lambda link: link, jax.tree.map(pieces.interleaved, links))
    return pieces.in_order(
        factors.solution(factors.halfway(pieces.interleaved(right))), right.shape[1]
    )


def test_a_block_tridiagonal_system(rng):
    roots, right = rng.normal(size=(24, 6, 6)), rng.normal(size=(3, 24))
    roots[-1, 3:] = 0
    wholes, dense = roots @ roots.swapaxes(1, 2), np.zeros((75, 75))
    for i, whole in enumerate(wholes):
        dense[3 * i : 3 * i + 6, 3 * i : 3 * i + 6] += whole
    coupling = wholes[:, :3, 3:]
    blocks = (block + np.eye(3) * coupling for block in (wholes[:, :3, :3], wholes[:, 3:, 3:]))
    links = Link(*(np.moveaxis(block, 0, -1) for block in (*blocks, coupling)))
    expected = np.linalg.solve(dense[:72, :72], right.T.ravel())
    np.testing.assert_allclose(solved(links, right).T.ravel(), expected, rtol=1e-9, atol=1e-12)


def test_links_far_stronger_than_the_rest_lose_nothing(rng):
    """They tie all the vectors together, so each is the mean of the right sides."""
    identity, right = np.eye(3)[..., None] * np.ones(24), rng.normal(size=(3, 24))
    links = Link(identity, 0 * identity, -1e30 * identity * (np.arange(24) < 23))
    np.testing.assert_allclose(solved(links, right), right.mean(axis=1)[:, None] + 0 * right, 1e-12)
