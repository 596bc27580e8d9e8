"""Sobol draws, against SciPy's points and distributions."""

import jax
import numpy as np
import pytest
from scipy import stats

from wpcn_jax import channels
from wpcn_jax.channels import sobol

KEY = jax.random.key(0)


def test_the_direction_numbers_give_scipys_points():
    gray = np.arange(256, dtype=np.uint32) ^ (np.arange(256, dtype=np.uint32) >> 1)
    points = np.asarray(sobol._product(sobol._directions(40), gray[None])).T / 2**32
    np.testing.assert_array_equal(points, stats.qmc.Sobol(40, scramble=False).random(256))


def test_the_direction_numbers_are_those_that_stored_seeds_rest_on():
    assert int(sobol._directions(4352).sum(dtype=np.uint64)) == 298_911_318_622_956


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_each_replicate_has_one_point_in_every_box(dtype):
    draw = jax.jit(sobol.uniforms, static_argnums=(2, 3))
    points = np.asarray(draw(KEY, np.arange(256, 512, dtype=np.uint32), 2, dtype))
    assert (points.dtype, points.min() > 0, points.max() < 1) == (dtype, True, True)
    for across in (1, 4, 16, 256):
        boxes = np.floor(points[0] * across) * (256 // across) + np.floor(points[1] * 256 / across)
        assert (np.sort(boxes, axis=0) == np.arange(256)[:, None]).all()
    assert len(np.unique(points[0, 0])) == sobol.REPLICATES


def drawn(fading, key=KEY, epochs=4096, nodes=3, **parameters):
    draw = jax.jit(lambda key: fading(key, epochs, nodes, sampling="sobol", **parameters))
    return np.asarray(draw(key))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fading", "parameters", "law"),
    [
        (channels.rayleigh, {}, stats.expon()),
        (channels.rician, {"k_factor": 3}, stats.ncx2(2, 6, scale=1 / 8)),
        (channels.nakagami, {"m": 0.5}, stats.gamma(0.5, scale=2)),
        (channels.nakagami, {"m": 40}, stats.gamma(40, scale=1 / 40)),
        (channels.lognormal, {"shadowing_db": 6}, stats.lognorm(0.6 * np.log(10))),
        (channels.array, {"antennas": 2, "k_factor": 3}, stats.ncx2(2, 6, scale=1 / 8)),
    ],
)
def test_the_distribution_is_far_closer_than_independent_draws_come(fading, parameters, law):
    gains = drawn(fading, **parameters)
    gains = np.abs(gains[..., 1]) ** 2 if gains.ndim == 3 else gains
    # Independent draws are 0.87 / sqrt(4096) = 0.014 away on average.
    assert max(stats.kstest(column, law.cdf).statistic for column in gains.T) < 0.006


@pytest.mark.slow
def test_more_nodes_or_epochs_keep_the_first_draws():
    longer = drawn(channels.rician, k_factor=1)
    np.testing.assert_allclose(drawn(channels.rician, KEY, 256, 2, k_factor=1), longer[:256, :2])


@pytest.mark.slow
def test_neither_neighbours_nor_two_keys_are_correlated():
    first, second = (drawn(channels.rayleigh, jax.random.key(seed))[:, 0] for seed in (0, 1))
    for one, other in ((first, second), (first[1:], first[:-1])):
        assert abs(np.corrcoef(one, other)[0, 1]) < 4 / 64


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sampling": "halton"}, "sampling is 'halton'"),
        ({"sampling": "sobol", "correlation": 0.5}, "no order in time"),
        ({"sampling": "sobol", "nodes": 30_000}, "30,000 Sobol dimensions"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda key: channels.rayleigh(key, 8, **{"nodes": 2} | arguments), KEY)
