"""The common throughput and the online scheme with an array."""

import math

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.models import hard_variants, near_and_far, orthogonal
from tests.problems import PAPER, approx

pytestmark = pytest.mark.slow


def at_average_power(case, epoch):
    """That epoch alone, with its budget as the peak, as a max-min problem."""
    power, channels = min(case.fields["p_avg"], case.fields["p_max"]), case.fields["channels"]
    weights = np.ones(channels.shape[1])
    return case.changed(
        channels=channels[epoch][None], p_avg=power, p_max=power, node_weights=weights
    )


def common_rates(case):
    """Each epoch's, by the oracle's formulas, and the scheme's own result."""
    found, rates = wpcn.baselines.common_throughput(case.problem), []
    for epoch in range(case.problem.epochs):
        row = wpcn.BeamAllocation(
            *(v[epoch][None] for v in (found.power, found.tau0, found.tau, found.beam))
        )
        alone = at_average_power(case, epoch)
        rates.append(alone.fair_mean(row, math.inf) if alone.counted_weights.any() else 0)
    return rates, found


def test_common_throughput_agrees_with_a_semidefinite_program():
    for case in (near_and_far("beams", 0), near_and_far("beams", 1), orthogonal(1)):
        rates, found = common_rates(case)
        assert found.status == wpcn.Status.OPTIMAL
        expected = [at_average_power(case, epoch).fairest(math.inf) for epoch in range(6)]
        np.testing.assert_allclose(rates, expected, rtol=1e-6)
        assert wpcn.certify(case.problem, found).feasible


def test_common_throughput_on_hard_inputs():
    for label, case in hard_variants(near_and_far("beams")).items():
        assert common_rates(case)[1].status == wpcn.Status.OPTIMAL, label


def test_its_gap_is_true_where_one_beam_falls_short():
    # These four directions of two antennas form a regular tetrahedron: no beam serves them alike.
    turns = np.exp(2j * np.pi * np.arange(3) / 3)
    channels = 2e-3 * np.array([[1, 0], *([3**-0.5, (2 / 3) ** 0.5 * turn] for turn in turns)])
    by_node = {"circuit_power": np.zeros(4), "efficiency": np.ones(4), "node_weights": np.ones(4)}
    case = near_and_far("beams", channels=channels[None], **by_node)
    (rate,), found = common_rates(case)
    assert (found.status, 1e-3 < found.gap < 0.3) == (wpcn.Status.INACCURATE, True)
    assert rate / (1 - found.gap) == approx(at_average_power(case, 0).fairest(math.inf), rel=1e-6)


def test_the_derivative_of_the_common_throughput(rng):
    problem = near_and_far("beams", 1).problem

    def outputs(channels):
        found = wpcn.baselines.common_throughput(problem.replace(channels=channels))
        return found.tau0, found.tau, found.beam

    channels = np.asarray(problem.channels)
    change = channels * rng.normal(size=(*channels.shape, 2)).view(complex)[..., 0]
    with_slopes = jax.jit(lambda at: jax.jvp(outputs, (at,), (change,)))
    (low, _), (_, slopes), (high, _) = (
        with_slopes(channels + h * change) for h in (-1e-5, 0, 1e-5)
    )
    for slope, below, above in zip(slopes, low, high, strict=True):
        np.testing.assert_allclose(slope, (above - below) / 2e-5, atol=1e-4)


def test_online_nears_the_optimum_and_steps_alike():
    channels = wpcn.channels.array(jax.random.key(0), 4000, 3, 4, 60)
    problem = wpcn.MultiAntennaProblem(channels, **PAPER | {"p_avg": 0.5}, circuit_power=1e-5)
    found = wpcn.online(problem)
    assert wpcn.throughput(problem, found) > 0.98 * wpcn.solve(problem).throughput
    spent = np.cumsum(found.power * found.tau0)
    assert np.all(spent <= 1.004 * 0.5 * np.arange(1, 4001) + 5 + 1e-9)
    state = wpcn.causal.init(problem)
    for epoch in range(5):
        state, decision = wpcn.causal.step(state, channels[epoch])
        np.testing.assert_allclose(decision.beam, found.beam[epoch], atol=1e-9)
        np.testing.assert_allclose(decision.tau, found.tau[epoch], atol=1e-9)
    with pytest.raises(ValueError, match=r"channels has shape \(3,\). Give \(3, 4\)"):
        wpcn.causal.step(state, problem.gains[0])
