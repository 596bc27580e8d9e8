"""Anyone's allocation, and input that is refused."""

import dataclasses

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests import battery_oracle
from tests.batteries.problems import battery, every_field
from tests.problems import PAPER, approx, paper, rayleigh

PROBLEM = every_field(24, 3)


def changed(allocation, epoch, node, spent):
    table = np.array(allocation.spent)
    table[epoch, node] = spent
    return dataclasses.replace(allocation, spent=table)


def test_the_optimum_is_certified():
    best = wpcn.solve(PROBLEM)
    verdict = wpcn.certify(PROBLEM, best.allocation)
    assert verdict.feasible
    assert 0 <= verdict.gap < 1e-8
    assert verdict.throughput == approx(best.throughput, rel=1e-13)
    np.testing.assert_allclose(wpcn.epoch_rates(PROBLEM, best.allocation), best.rates, atol=1e-13)
    by_node = wpcn.node_throughput(PROBLEM, best.allocation)
    assert by_node @ PROBLEM.node_weights == approx(best.throughput, rel=1e-13)
    assert wpcn.average_power(PROBLEM, best.allocation) == approx(PROBLEM.p_avg, rel=1e-8)


@pytest.mark.parametrize("fraction", [0.3, None], ids=["a fraction", "all it has"])
def test_a_simple_policy_earns_what_the_oracle_says(fraction):
    shares = np.full(24, 2.0), np.full(24, 0.25), np.full((24, 3), 0.2)
    allocation, spent = wpcn.Allocation(*shares), None
    if fraction:
        spent = np.zeros((24, 3))
        for epoch in range(24):
            spent[epoch] = fraction * battery_oracle.run(vars(PROBLEM), *shares, spent).level[epoch]
        allocation = wpcn.BatteryAllocation(*shares, spent)
    verdict = wpcn.certify(PROBLEM, allocation)
    expected = battery_oracle.run(vars(PROBLEM), *shares, spent).throughput
    assert (bool(verdict.feasible), verdict.throughput) == (True, approx(expected, rel=1e-12))
    assert 0.1 < verdict.gap < 0.9


def test_energy_that_a_node_does_not_have_is_named():
    best = wpcn.solve(PROBLEM)
    greedy = changed(best.allocation, 23, 1, 1e-6 + np.asarray(best.level)[23, 1])
    verdict = wpcn.certify(PROBLEM, greedy)
    assert not verdict.feasible
    assert np.argwhere(verdict.stored_energy).tolist() == [[23, 1]]
    assert "0 <= spent <= level fails" in repr(verdict)
    assert "epoch index 23, node index 1" in repr(verdict)
    for measure in (wpcn.throughput, wpcn.node_throughput, wpcn.epoch_rates):
        with pytest.warns(wpcn.InputWarning, match="epoch index 23, node index 1 spends"):
            measure(PROBLEM, greedy)


@pytest.mark.parametrize("spent", [-1e-7, np.nan, np.inf])
def test_spending_that_cannot_be_is_infeasible(spent):
    assert not wpcn.certify(PROBLEM, changed(wpcn.solve(PROBLEM).allocation, 5, 2, spent)).feasible


def test_small_overdrafts_cannot_hide_behind_a_battery_that_was_once_full():
    problem = PROBLEM.replace(
        capacity=[np.inf] * 3, initial=[0, 0, 0], arrivals=np.eye(24, 3) / 1e3
    )
    best = wpcn.solve(problem)
    assert wpcn.certify(problem, best.allocation).feasible
    cheating = dataclasses.replace(best.allocation, spent=best.spent * (1 + 1e-8))
    assert not wpcn.certify(problem, cheating).feasible


@pytest.mark.slow
def test_the_throughput_is_differentiable_by_what_is_spent():
    shares = np.full(24, 2.0), np.full(24, 0.25), np.full((24, 3), 0.2)

    def value(spent):
        return wpcn.throughput(PROBLEM, wpcn.BatteryAllocation(*shares, spent * np.ones((24, 3))))

    with pytest.warns(wpcn.InputWarning):
        expected = (value(1.0001e-6) - value(0.9999e-6)) / 2e-10
    assert jax.jit(jax.grad(value))(1e-6) == approx(expected, rel=1e-6)


def test_spent_needs_batteries_and_their_shape():
    allocation = wpcn.solve(PROBLEM).allocation
    with pytest.raises(ValueError, match="`spent`, which needs batteries"):
        wpcn.certify(paper(24, 3), allocation)
    with pytest.raises(ValueError, match=r"spent has shape \(3, 24\)"):
        wpcn.throughput(PROBLEM, dataclasses.replace(allocation, spent=allocation.spent.T))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": [0, 5e-6, 0]}, "initial is 5e-06 J for node index 1, above the capacity"),
        ({"retention": 98}, "retention is 98.*from 0 to 1"),
        ({"retention": -0.1}, "retention is -0.1.*from 0 to 1"),
        ({"capacity": -1}, "capacity is -1.*joules"),
        ({"capacity": np.nan}, "capacity is nan"),
        ({"capacity": "100 mAh"}, "not numbers.*joules.*mAh"),
        ({"capacity": [1, 2]}, r"capacity has shape \(2,\)"),
        ({"initial": np.inf, "capacity": np.inf}, "initial is inf"),
        ({"arrivals": np.ones(24)}, r"arrivals has shape \(24,\).*arrivals\[:, None\]"),
        ({"arrivals": -np.eye(24, 3)}, r"arrivals\[0, 0\] is -1"),
        ({"epoch_duration": 0}, "epoch_duration is all 0"),
        ({"epoch_duration": [1, 2, 3]}, r"epoch_duration has shape \(3,\)"),
    ],
)
def test_bad_values_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        battery(**changes)


@pytest.mark.parametrize(
    "shape", [(10**7, 2), (1, 10**4), (100, 1000), (1, 315), (10**4, 60), (10**11, 5)]
)
def test_a_problem_past_the_limit_is_refused_before_it_is_read(shape):
    with pytest.raises(ValueError, match=r"too many with batteries.*10,000,000"):
        wpcn.BatteryProblem(np.broadcast_to(1e-6, shape), capacity=1, **PAPER)


def test_it_has_no_epoch_weights_and_no_harvester():
    for name in ("epoch_weights", "harvester"):
        with pytest.raises(TypeError, match=name):
            battery().replace(**{name: None})


def test_lists_scalars_and_nearby_sizes_share_one_program(compilations):
    first = wpcn.solve(battery(capacity=4e-6, retention=1))
    compilations.clear()
    again = wpcn.solve(battery(gains=rayleigh(24, 3).tolist(), capacity=np.full(3, 4e-6)))
    wpcn.solve(every_field(50, 2))
    assert again.throughput == first.throughput
    assert not [name for name in compilations if "solve" in name]
