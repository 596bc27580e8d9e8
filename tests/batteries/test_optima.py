import json
from pathlib import Path

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests import battery_oracle
from tests.batteries.problems import assert_optimal, audited, battery, every_field, random_fields
from tests.problems import EVERY_OPTION, PAPER, approx, rayleigh

CASES = json.loads(Path(__file__).parents[1].joinpath("cases-batteries.json").read_text())


def beside_a_silent_node(gains, **fields):
    """One node's problem in the program that two nodes share."""
    uplink = fields.pop("uplink_gains", gains)
    gains, uplink = (np.pad(table, [(0, 0), (0, 1)]) for table in (gains, uplink))
    return battery(gains=gains, uplink_gains=uplink, **fields)


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_known_optima(case):
    fields = case["problem"] | {"capacity": np.array(case["problem"]["capacity"], float)}
    problem = (battery if len(fields["gains"][0]) > 1 else beside_a_silent_node)(**fields)
    solution = wpcn.solve(problem)
    assert solution.throughput == approx(case["throughput"], rel=1e-8)
    assert_optimal(problem, solution)


@pytest.mark.parametrize(
    ("arrivals", "seconds", "capacity", "noise", "powers"),
    [
        ([2, 1, 6, 4, 8, 1], [2, 2, 1, 2, 4, 1], 10, 1, [0.75, 0.75, 8 / 3, 8 / 3, 2.2, 2.2]),
        (
            np.array([10, 5, 10, 5, 10, 10]) / 1e3,
            [2, 3, 1, 2, 1, 0.5],
            np.inf,
            1e-2,
            np.array([3, 3, 5, 5, 10, 20]) / 1e3,
        ),
    ],
)
def test_directional_water_filling(arrivals, seconds, capacity, noise, powers):
    problem = beside_a_silent_node(
        np.zeros((6, 1)),
        uplink_gains=np.ones((6, 1)),
        p_avg=0,
        noise=noise,
        capacity=capacity,
        arrivals=np.array(arrivals)[:, None],
        epoch_duration=seconds,
    )
    solution = wpcn.solve(problem)
    assert_optimal(problem, solution)
    np.testing.assert_allclose(np.asarray(solution.spent)[:, 0] / seconds, powers, rtol=1e-5)


@pytest.mark.slow
def test_without_retention_it_is_the_papers_problem():
    fields = dict(EVERY_OPTION)
    paper = wpcn.solve(wpcn.Problem(**fields))
    seconds = fields.pop("epoch_weights")
    ours = wpcn.solve(battery(**fields, epoch_duration=seconds, capacity=np.inf, retention=0))
    assert ours.throughput == approx(paper.throughput, rel=1e-9)
    assert ours.multiplier == approx(paper.multiplier, rel=1e-7)
    np.testing.assert_allclose(ours.rates, paper.rates, atol=1e-7)
    np.testing.assert_array_equal(ours.power > 0, paper.power > 0)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"capacity": [np.inf, 0, 1e-6], "initial": 0}])
def test_clarabel_agrees(changes):
    problem = every_field(24, 3).replace(**changes)
    ours, theirs = wpcn.solve(problem), wpcn.solve_conic(problem)
    assert (ours.status, theirs.status) == (wpcn.Status.OPTIMAL,) * 2
    assert theirs.throughput == approx(ours.throughput, rel=1e-7)
    assert theirs.multiplier == approx(ours.multiplier, rel=1e-4)
    np.testing.assert_allclose(theirs.spent, ours.spent, atol=1e-9)


def test_more_storage_earns_more_up_to_the_endless_battery():
    capacities = [0, 5e-7, 1e-6, 3e-6, 1e-5, 1e3, np.inf]
    values = [float(wpcn.solve(battery(64, capacity=c)).throughput) for c in capacities]
    assert values[0] == 0
    assert np.diff(values[:-1]).min() > 0.01
    assert values[-2] == approx(values[-1], rel=1e-9)


GAINS = rayleigh(24, 3)
ROW, COLUMN = np.arange(24)[:, None], np.arange(3)
HARD = {
    **{
        f"snr {snr:g}, cost {cost:g}": {"noise": 5e-12 / snr, "circuit_power": cost * 5e-6 / snr}
        for snr in (1e-12, 1e-6, 1, 1e6, 1e12)
        for cost in (0, 1, 1e6)
    },
    "all decades at once": {"gains": GAINS * np.geomspace(1e-6, 1e5, 24)[:, None]},
    "a weak epoch with time to spare": {"gains": rayleigh(6, 2), "p_avg": 0.6, "capacity": 1e-6},
    "a tiny budget": {"p_avg": 1e-9},
    "a huge peak": {"p_max": 1e9},
    "a zero gain": {"gains": GAINS * ((ROW != 3) | (COLUMN != 1))},
    "dark first epochs": {"gains": GAINS * (ROW > 5), "uplink_gains": GAINS},
    "a node that never harvests": {"gains": GAINS * (COLUMN > 0), "uplink_gains": GAINS},
    "it lives on its charge": {"efficiency": [0, 1, 1], "initial": [3e-6, 0, 0]},
    "a zero weight": {"node_weights": [0, 1, 2]},
    "epochs of no length": {"epoch_duration": ROW[:, 0] % 3, "arrivals": 1e-7, "retention": 0.9},
    "p_avg at the peak": {"p_avg": 5},
    "p_avg above it": {"p_avg": 50},
    "one epoch": {"gains": GAINS[:1]},
    "identical epochs": {"gains": np.full((24, 3), 1e-6)},
    "whole decibels": {"gains": 10 ** np.round(np.log10(GAINS), 1)},
    "sorted": {"gains": np.sort(GAINS, axis=0)},
    "one strong epoch": {"gains": GAINS * np.where(ROW == 7, 1e6, 1) / 10},
    "endless": {"capacity": np.inf},
    "one without a battery": {"capacity": [0, 1e-6, np.inf]},
    "a tiny battery": {"capacity": 1e-12},
    "it starts full": {"initial": 4e-6},
    "a flood from outside": {"arrivals": 1.0},
    "microseconds": {"epoch_duration": 1e-6, "capacity": 4e-12},
}
NOTHING_TO_EARN = {
    "no gains": {"gains": 0 * GAINS},
    "no budget": {"p_avg": 0},
    "no capacity": {"capacity": 0},
    "no weights": {"node_weights": [0, 0, 0]},
    "energy comes too late": {"p_avg": 0, "arrivals": 1e-6 * (ROW > 9), "gains": GAINS * (ROW < 9)},
}


@pytest.mark.parametrize("changes", HARD.values(), ids=HARD)
def test_hard_values(changes):
    problem = battery(**changes)
    assert_optimal(problem, wpcn.solve(problem))


@pytest.mark.parametrize("changes", NOTHING_TO_EARN.values(), ids=NOTHING_TO_EARN)
def test_nothing_to_earn(changes):
    solution = wpcn.solve(battery(**changes))
    assert (solution.status, solution.throughput, solution.gap) == (wpcn.Status.OPTIMAL, 0, 0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))


def test_a_slack_budget_has_no_price_and_silence_is_exact():
    assert wpcn.solve(battery(p_avg=5)).multiplier == 0
    solution = wpcn.solve(battery(64, circuit_power=1e-6))
    for shares in map(np.asarray, (solution.tau0, solution.tau)):
        assert 0.2 < np.mean(shares == 0) < 0.9
        assert shares[shares > 0].min() > 1e-6
    assert set(np.asarray(solution.power)) == {0, PAPER["p_max"]}


@pytest.mark.slow
def test_a_search_that_is_cut_short_says_so_and_is_feasible():
    problem = battery()
    solution = wpcn.solve(problem, wpcn.Newton(max_steps=4))
    audit, gap = audited(problem, solution)
    assert (solution.status, solution.steps) == (wpcn.Status.MAX_STEPS, 4)
    assert audit.violation < 1e-12
    assert 1e-3 < gap <= solution.gap


def test_a_lone_weak_link_whose_snr_touches_zero_on_the_way():
    rng = np.random.default_rng(1515)
    problem = battery(**random_fields(rng, rng.integers(1, 257), rng.integers(2, 7)))
    assert_optimal(problem, wpcn.solve(problem))


@pytest.mark.slow
def test_float32_in_si_units():
    si = {"gains": GAINS * 1e-7, "noise": 4e-21, "p_avg": 4e4, "p_max": 2e5, "capacity": 2e-8}
    for changes in (si, *HARD.values()):
        fields = {"gains": GAINS} | changes
        problem = battery(**fields | {"gains": fields["gains"].astype(np.float32)})
        with jax.enable_x64(False):  # As JAX comes.
            solution = wpcn.solve(problem)
        assert solution.spent.dtype == solution.level.dtype == solution.gap.dtype == np.float32
        assert_optimal(problem, solution, 1e-4)


@pytest.mark.slow
def test_many_nodes_that_wait_with_full_batteries():
    problem = battery(250, 30, 4, capacity=1e-5, circuit_power=1e-6)
    assert_optimal(problem, wpcn.solve(problem))


@pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")
@pytest.mark.parametrize("count", [100, pytest.param(2000, marks=pytest.mark.slow)])
def test_random_problems_are_never_wrongly_optimal(count):
    optimal = 0
    for seed in range(count):
        rng = np.random.default_rng([count, seed])
        problem = battery(**random_fields(rng, rng.integers(1, 65), rng.integers(2, 5)))
        solution = wpcn.solve(problem)
        if solution.status == wpcn.Status.OPTIMAL:
            audit, gap = audited(problem, solution)
            assert (audit.violation < 1e-9, -1e-12 <= gap <= 1e-8) == (True, True), seed
            optimal += 1
    assert optimal >= 0.99 * count


@pytest.mark.slow
def test_an_endless_battery_over_many_epochs_takes_few_steps():
    problem = battery(20_000, 2, capacity=np.inf, circuit_power=1e-6)
    solution = wpcn.solve(problem)
    assert (solution.status, solution.steps < 60) == (wpcn.Status.OPTIMAL, True)
    audit = battery_oracle.run(vars(problem), *vars(solution.allocation).values())
    assert (audit.violation < 1e-12, solution.throughput) == (True, approx(audit.throughput, 1e-10))
