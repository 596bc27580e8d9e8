"""The gradient ascent and the conic reference with harvesters and arrays."""

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.harvesters.test_optima import Exponential
from tests.models import hard_variants, in_float32, near_and_far, orthogonal, with_nothing_to_earn
from tests.problems import approx
from wpcn_jax.harvesters import Clipped, Logistic
from wpcn_jax.kkt import node
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.models.antennas.beams import Beamforming
from wpcn_jax.models.harvesters.levels import Levels

CONVEX = ("rational", "measured", "beams")

pytestmark = pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")


def ascend(problem):
    return wpcn.solve(problem, wpcn.GradientAscent())


def assert_true_gap(case, found, tolerance=1e-6):
    """It earns what it says, and the dual function at its multiplier confirms its gap."""
    earned = case.node_throughput(found.allocation) @ case.weights
    assert found.throughput == approx(earned, rel=1e-9)
    assert earned / (1 - found.gap) >= case.dual(found.multiplier) * (1 - 1e-9)
    assert found.gap <= tolerance


@pytest.mark.slow
@pytest.mark.parametrize("solve", [ascend, wpcn.solve_conic])
@pytest.mark.parametrize("kind", CONVEX)
@pytest.mark.sampled
def test_they_reach_the_optimum_on_hard_inputs(kind, solve):
    for seed in (0, 1):
        case = near_and_far(kind, seed)
        for label, each in ({"plain": case} | hard_variants(case)).items():
            found = solve(each.problem)
            assert found.status == wpcn.Status.OPTIMAL, (label, seed)
            assert_true_gap(each, found)
    for each in with_nothing_to_earn(case):
        found = solve(each.problem)
        assert found.throughput == 0
        assert wpcn.solve(each.problem).status == wpcn.Status.OPTIMAL
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


@pytest.mark.slow
@pytest.mark.parametrize("solve", [wpcn.solve, ascend, wpcn.solve_conic])
def test_the_budget_falls_where_two_beams_tie(solve):
    case = orthogonal(1, p_avg=3.0, p_max=5.0, node_weights=np.array([1, 3.5, 6]))
    found = solve(case.problem)
    assert (found.tau > 0.01).sum() > 6
    assert found.status == wpcn.Status.OPTIMAL
    assert_true_gap(case, found)


@pytest.mark.parametrize("kind", ["rational", pytest.param("beams", marks=pytest.mark.slow)])
def test_the_ascent_uses_no_root_threshold_or_best_action(kind, monkeypatch):
    monkeypatch.delattr(node, "node_step")
    monkeypatch.delattr(Epochs, "of")
    for charging in (Levels, Beamforming):
        monkeypatch.setattr(charging, "best_action", None)
        monkeypatch.setattr(charging, "action_at_threshold", None)
    case = near_and_far(kind, 1)
    assert_true_gap(case, wpcn.solve(case.problem, wpcn.GradientAscent(max_steps=5000)))


@pytest.mark.slow
def test_a_local_peak_shows_in_the_gap():
    shortfalls = []
    for seed in range(8):
        case = near_and_far("logistic", seed)
        found = ascend(case.problem)
        assert_true_gap(case, found, tolerance=1)
        shortfalls.append(1 - found.throughput / wpcn.solve(case.problem).throughput)
        assert shortfalls[-1] <= found.gap
        assert shortfalls[-1] < 1e-6 or found.status != wpcn.Status.OPTIMAL
    assert min(shortfalls) < 1e-6 < 1e-3 < max(shortfalls)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [ascend, wpcn.solve_conic])
def test_an_array_in_float32(solve):
    case = near_and_far("beams")
    found = solve(in_float32(case.problem))
    assert (found.status, found.beam.dtype) == (wpcn.Status.OPTIMAL, np.complex64)
    assert found.throughput == approx(case.fairest(0) * case.weights.sum(), rel=2e-4)


@pytest.mark.slow
def test_a_clipped_curve_without_a_sensitivity_is_concave():
    for saturation in (3e-3, np.inf):
        problem = near_and_far("rational").problem.replace(harvester=Clipped(0, saturation))
        assert wpcn.solve_conic(problem).throughput == approx(wpcn.solve(problem).throughput, 1e-6)


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (Logistic(0.02, 6400, 0.003), "Logistic curve, which is not concave"),
        (Logistic(0.02, 6400, 0), "Logistic curve, which has no conic form"),
        (Clipped(1e-4, 3e-3), "Clipped curve, which is not concave"),
        (Exponential(1e-3), "Exponential curve, which has no conic form"),
    ],
)
def test_the_conic_solver_refuses_a_curve_by_name(curve, message):
    with pytest.raises(ValueError, match=message):
        wpcn.solve_conic(near_and_far("rational").problem.replace(harvester=curve))
