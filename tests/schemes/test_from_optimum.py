"""The commands reach two baselines through `solve`, which spares them compiling."""

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import PAPER, approx, rayleigh
from wpcn_jax.schemes import fixed_power
from wpcn_jax.schemes.fixed_power import ConstantPower, EqualEnergy
from wpcn_jax.schemes.proved import Proved

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize(
        "scheme", [ConstantPower(), EqualEnergy()], ids=lambda s: s.traits.name
    ),
]
USUAL = PAPER | {"circuit_power": 1e-5, "epoch_weights": np.arange(60)}


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"p_avg": 4},
        {"p_avg": 9},
        {"p_avg": 1e-9, "p_max": 1e9},
        {"p_avg": 1e6, "p_max": 1e30},
        {"efficiency": 0},
        {"circuit_power": 1e-2},
    ],
    ids=str,
)
@pytest.mark.parametrize(("x64", "rel"), [(True, 1e-10), (False, 1e-4)])
def test_both_ways_agree(scheme, fields, x64, rel):
    gains = np.array(rayleigh(60, 3))
    gains[7] = 0
    with jax.enable_x64(x64):
        problem = wpcn.Problem(gains, **USUAL | fields)
        found, expected = scheme.run_on(problem), Proved.run_on(scheme, problem)
        assert found.status == wpcn.Status.OPTIMAL
        assert found.throughput == approx(expected.throughput, rel=rel)
        np.testing.assert_allclose(found.power, expected.power, rel)


@pytest.mark.parametrize(
    "fields",
    [
        {"p_avg": 0},
        {"p_avg": 1e-300, "p_max": 1e30},
        {"harvester": wpcn.harvesters.Clipped(0, 1)},
    ],
)
def test_the_other_problems_are_left_to_the_scheme(scheme, fields, monkeypatch):
    monkeypatch.delattr(fixed_power, "solve")
    problem = wpcn.Problem(rayleigh(60, 3), **USUAL | fields | {"efficiency": 1})
    assert np.isfinite(scheme.run_on(problem).throughput)
