"""An objective counts every node with a weight, and a status claims no more than is proved."""

import math

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import PAPER, approx, paper, rayleigh
from tests.studies.examples import tables
from wpcn_jax.schemes.fairness import Fair


@pytest.mark.parametrize(
    ("alpha", "weights", "expected"),
    [
        (0, [1, 2, 1], 9 / 4),
        (0.5, [1, 2, 1], (5 / 4) ** 2),
        (0.99, [1, 2, 1], ((1 + 2 * 4**0.01) / 4) ** 100),
        (1, [1, 2, 1], 0),
        (math.inf, [1, 2, 1], 0),
        (1, [1, 1, 0], 2),
        (math.inf, [1, 1, 0], 1),
        (0.5, [0, 0, 1], 0),
    ],
)
def test_the_fair_mean_counts_a_node_that_earns_nothing(alpha, weights, expected):
    for scheme in (Fair(alpha), Fair(alpha, min_rates=0.1)):
        found = scheme.objective(np.array([[1.0, 4, 0]]), np.array(weights, float))
        assert found[0] == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("alpha", [0.5, math.inf])
@pytest.mark.slow
def test_the_others_are_still_served_and_the_multiplier_follows_the_mean(alpha):
    def solved(p_avg):
        problem = wpcn.Problem(rayleigh(60, 3) * [2, 1, 0], **PAPER, circuit_power=1e-5)
        found = wpcn.solve_fair(problem.replace(p_avg=p_avg), alpha)
        rates = np.asarray(found.rates).mean(axis=0)
        return found, rates, np.sqrt(rates).mean() ** 2 if alpha < 1 else rates.min()

    found, rates, _ = solved(1.0)
    assert (found.status, rates[2]) == (wpcn.Status.OPTIMAL, 0)
    assert rates[1] > 0.1
    assert alpha < 1 or rates[0] == approx(rates[1], 1e-6)
    slope = (solved(1.001)[2] - solved(0.999)[2]) / 0.002 * math.log(2)
    assert found.multiplier == approx(slope, 1e-3)


def test_the_common_rate_is_continuous_as_a_gain_vanishes():
    def rates(factor):
        gains = rayleigh(60, 3)
        gains[:10, 0] *= factor
        gains[10:20, 1] *= factor
        problem = wpcn.Problem(gains, **PAPER)
        found = wpcn.baselines.common_throughput(problem)
        assert found.status == wpcn.Status.OPTIMAL
        return wpcn.epoch_rates(problem, found)

    assert not rates(0)[:20].any()
    np.testing.assert_allclose(rates(0), rates(1e-7), atol=1e-9)


def test_equal_time_is_feasible_with_its_gap_to_the_optimum():
    best, equal = wpcn.sweep(tables(nodes=2, grid={"scheme": ["joint", "equal-time"]}))
    assert (equal.status, equal.gap) == ("feasible", approx(1 - equal.throughput / best.throughput))


@pytest.mark.slow
def test_min_rates_share_a_program_between_sizes(compilations):
    wpcn.solve_fair(paper(60, 3), 1, min_rates=0.1)
    compilations.clear()
    for epochs, nodes in ((50, 2), (40, 4)):
        found = wpcn.solve_fair(paper(epochs, nodes), 0, min_rates=np.linspace(0.1, 0.3, nodes))
        assert int(found.status) == wpcn.Status.OPTIMAL
        assert np.all(np.mean(np.asarray(found.rates), axis=0) >= np.linspace(0.1, 0.3, nodes))
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("min_rates", [None, 0.3])
def test_the_derivative_by_alpha_at_0_is_that_from_above(min_rates):
    problem = wpcn.Problem(rayleigh(60, 3) * [2, 1, 0.5], **PAPER)

    def rates(alpha):
        return wpcn.solve_fair(problem, alpha, min_rates).rates.mean(axis=0)

    with_slopes = jax.jit(lambda alpha: jax.jvp(rates, (alpha,), (1.0,)))
    at_zero, slopes = with_slopes(0.0)
    np.testing.assert_allclose(slopes, (with_slopes(1e-3)[0] - at_zero) / 1e-3, atol=1e-3)
    assert slopes[0] < -0.1


def test_the_printed_theorem_refuses_a_derivative():
    with pytest.raises(NotImplementedError, match="printed_theorem has no derivative"):
        jax.grad(lambda p: wpcn.baselines.printed_theorem(p).tau0.sum())(paper(8, 1))
