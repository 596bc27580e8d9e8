"""A curve of many points is scanned. The reference tries every corner of every node in NumPy."""

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests import rectifier_oracle as oracle
from tests.harvesters.test_optima import assert_honest
from wpcn_jax.models.harvesters import long_lines
from wpcn_jax.models.harvesters.profit import Profit

pytestmark = pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")
best_level, most_profit = jax.jit(long_lines.best_level), jax.jit(long_lines.most_profit)


@pytest.mark.slow
@pytest.mark.parametrize("priced", [True, False])
@pytest.mark.parametrize(("dtype", "rel"), [(float, 1e-10), (np.float32, 1e-4)])
def test_the_scan_finds_the_best_corner(priced, dtype, rel):
    for rng in map(np.random.default_rng, range(30)):
        inputs, outputs = oracle.random_long_curve(rng)
        received = np.median(inputs) * 10 ** rng.normal(rng.uniform(-1, 3), 1, (3, 200))
        received *= rng.uniform(size=received.shape) < 0.9
        worth, start = 10 ** rng.normal(3, 1, received.shape), 10 ** rng.uniform(-4, 0, 200)
        price = 10 ** rng.uniform(-2, 2)

        def earnings(levels, inputs=inputs, outputs=outputs, received=received, worth=worth):
            harvest = np.interp(levels[..., None, :] * received, [0, *inputs], [0, *outputs])
            return (worth * harvest).sum(axis=-2)

        with np.errstate(divide="ignore"):
            corners = np.minimum(inputs[:, None, None] / received, 1).reshape(-1, 200)
        corners = np.vstack([corners, np.ones(200)])
        curve = wpcn.harvesters.Measured(inputs, outputs).prepared(dtype)
        *terms, start = (np.asarray(v, dtype) for v in (received, worth, price, start))
        if not priced:
            level = np.asarray(best_level(Profit(curve, *terms[:2], None), None), float)
            best = (earnings(corners) / corners).max(axis=0)
            np.testing.assert_allclose(earnings(level) / level, best, rel)
            continue
        level = np.asarray(best_level(Profit(curve, *terms), start), float)
        best = np.maximum((earnings(corners) - price * corners).max(axis=0), 0)
        slack = rel * (earnings(level) + price * level)
        for found in (earnings(level) - price * level, most_profit(Profit(curve, *terms), start)):
            assert (np.abs(np.maximum(found, 0) - best) <= slack).all()


@pytest.mark.slow
def test_no_false_optimal_on_random_long_curves():
    statuses = [
        assert_honest(oracle.random_fields(rng), "measured", oracle.random_long_curve(rng)).status
        for rng in map(np.random.default_rng, range(25))
    ]
    assert np.mean(np.array(statuses) == wpcn.Status.OPTIMAL) >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("points", [None, 100])
def test_many_epochs_of_which_most_are_silent(points):
    """At these SNRs two peaks of the profit are often close."""
    curve, inputs = wpcn.harvesters.Logistic(0.02, 6400, 0.003), np.geomspace(1e-3, 2e-2, 100)
    if points:
        curve = wpcn.harvesters.Measured(inputs, np.minimum(np.asarray(curve(inputs)), inputs))
    gains = np.random.default_rng(0).exponential(1e-3, (20_000, 5))
    for p_avg in (0.01, 0.05, 0.2):
        fields = {"p_avg": p_avg, "p_max": 8, "noise": 1e-6, "circuit_power": 1e-5}
        found = wpcn.solve(wpcn.Problem(gains, **fields, harvester=curve))
        assert (found.status, found.gap < 1e-6) == (wpcn.Status.OPTIMAL, True)
