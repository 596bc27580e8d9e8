"""A static channel, whose single epoch may take only one level."""

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.models import Case, hard_variants, near_and_far
from tests.problems import approx

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")]


def static(seed):
    case = near_and_far("logistic", seed, epochs=1, p_avg=1.0, p_max=10.0)
    return case.changed(gains=np.random.default_rng(seed).exponential(1e-3, (1, 3)))


def two_levels_would_gain(case):
    """Whether they would, once the single level is shown to be the best."""
    found = wpcn.solve(case.problem)
    assert found.status == wpcn.Status.OPTIMAL
    earned = case.node_throughput(found.allocation) @ case.weights
    assert found.throughput == approx(earned, rel=1e-9)
    assert earned >= case.network.best_single_level(600) * (1 - 1e-9) - 1e-30
    return earned > 0 and case.dual(found.multiplier) > earned * (1 + 1e-4)


def test_the_best_single_level_is_proved():
    assert sum(two_levels_would_gain(static(seed)) for seed in range(40)) >= 4


def test_random_curves_of_straight_lines():
    seeds = [*range(60), 465]  # The last has a wide range of levels that are nearly as good.
    cases = (Case.random("measured", np.random.default_rng(seed), epochs=1) for seed in seeds)
    assert sum(map(two_levels_would_gain, cases)) >= 2


def test_hard_inputs():
    for case in hard_variants(near_and_far("logistic", 1, epochs=3)).values():
        first = {
            name: case.fields[name][1:2] for name in ("gains", "uplink_gains", "epoch_weights")
        }
        two_levels_would_gain(case.changed(**first))


def test_the_derivatives_follow_the_single_level():
    def outputs(p_avg, problem):
        found = wpcn.solve(problem.replace(p_avg=p_avg))
        return jax.numpy.stack([found.throughput, found.power[0], found.tau0[0]])

    with_slopes = jax.jit(lambda p, problem: jax.jvp(lambda p: outputs(p, problem), (p,), (1.0,)))
    for case in filter(two_levels_would_gain, map(static, range(20))):
        (low, _), (_, slopes), (high, _) = (
            with_slopes(p, case.problem) for p in (0.999, 1.0, 1.001)
        )
        np.testing.assert_allclose(slopes, (high - low) / 0.002, rtol=2e-3, atol=1e-4)
