import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import PAPER, approx, rayleigh
from wpcn_jax.schemes import by_solving


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"p_avg": 0},
        {"p_avg": 4},
        {"p_avg": 9},
        {"p_avg": 1e-9, "p_max": 1e9},
        {"p_avg": 1e6, "p_max": 1e30},
        {"efficiency": 0},
        {"circuit_power": 1e-2},
    ],
    ids=str,
)
def test_they_equal_the_baselines(fields):
    usual = PAPER | {"circuit_power": 1e-5, "epoch_weights": np.arange(60)}
    problem = wpcn.Problem(rayleigh(60, 3), **usual | fields)
    for ours, baseline in (
        (by_solving.at_constant_power(wpcn.solve, problem, float(problem.p_avg)), "constant_power"),
        (by_solving.at_equal_energy(wpcn.solve, problem), "equal_energy"),
    ):
        expected = wpcn.throughput(problem, getattr(wpcn.baselines, baseline)(problem))
        assert ours.throughput == approx(expected, rel=1e-10)
