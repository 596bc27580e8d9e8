import jax
import numpy as np
import pytest
import scipy.io

import wpcn_jax as wpcn
from tests import oracle
from tests.problems import CASES, GAINS, LIMITS, PAPER, approx, assert_optimal, paper, rayleigh

both_solvers = pytest.mark.parametrize("solver", [wpcn.Newton(), wpcn.Bisection()], ids=repr)


@pytest.mark.parametrize(
    ("case", "solver"),
    [
        pytest.param(case, solver, id=f"{case['name']}-{type(solver).__name__}", marks=marks)
        for case in CASES
        for solver, marks in (
            (wpcn.Newton(), ()),
            (wpcn.Bisection(), () if case is CASES[-1] else pytest.mark.slow),
        )
    ],
)
def test_known_optima(case, solver):
    problem = wpcn.Problem(**case["problem"])
    solution = wpcn.solve(problem, solver)
    assert_optimal(problem, solution)
    for name in ("throughput", "multiplier", "power", "tau0"):
        np.testing.assert_allclose(getattr(solution, name), case[name], rtol=1e-9, atol=1e-11)
    assert wpcn.throughput(problem, solution.allocation) == approx(case["throughput"], 1e-10)


@pytest.mark.slow
@both_solvers
def test_agrees_with_lambert_w_at_full_size(solver):
    gains = rayleigh(100_000, 5)
    solution = wpcn.solve(wpcn.Problem(gains, **PAPER), solver)
    throughput, multiplier, tau0, tau = oracle.closed_form(gains, **PAPER)
    assert solution.gap <= 1e-10
    assert solution.throughput == approx(throughput, rel=1e-10)
    assert solution.multiplier == approx(multiplier, rel=1e-9)
    np.testing.assert_allclose(solution.tau0, tau0, rtol=0, atol=1e-8)
    np.testing.assert_allclose(solution.tau, tau, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("circuit_power", "p_avg", "joint", "constant"), LIMITS)
def test_one_node_reaches_the_quadrature_limits(circuit_power, p_avg, joint, constant):
    problem = paper(100_000, 1, circuit_power=circuit_power, p_avg=p_avg, p_max=5 * p_avg)
    for limited, expected in ((problem, joint), (problem.replace(p_max=p_avg), constant)):
        solution = wpcn.solve(limited)
        cost = solution.multiplier * solution.power * solution.tau0 / np.log(2)
        error = np.std(solution.rates[:, 0] - cost) / 100_000**0.5
        assert abs(solution.throughput - expected) < 4 * error


@pytest.mark.slow
@both_solvers
def test_batches_over_the_budget(solver):
    budgets = np.linspace(0.1, 5, 20)

    def solved(p_avg):
        return wpcn.solve(wpcn.Problem(GAINS, **PAPER | {"p_avg": p_avg}), solver)

    batch = jax.vmap(solved)(budgets)
    expected = [oracle.closed_form(GAINS, **PAPER | {"p_avg": p})[0] for p in budgets]
    np.testing.assert_allclose(batch.throughput, expected, rtol=1e-10)
    assert "20 OPTIMAL" in repr(batch)


def test_stored_droo_optima(droo):
    data = scipy.io.loadmat(droo)
    rows = data["output_mode"].all(axis=1)
    settings = {"noise": 1e-10, "efficiency": 0.7, "node_weights": [1, 1.5, 1, 1.5, 1]}
    solution = jax.vmap(lambda h: wpcn.solve(wpcn.Problem(h, p_avg=3, p_max=3, **settings)))(
        data["input_h"][rows, None, :]
    )
    assert rows.sum() == 85
    np.testing.assert_allclose(solution.throughput * 2e6 / 1.1, data["output_obj"][rows, 0], 1e-9)
    np.testing.assert_allclose(solution.tau0, data["output_a"][rows], atol=1e-8)
    np.testing.assert_allclose(solution.tau[:, 0], data["output_tau"][rows], atol=1e-8)


@pytest.mark.parametrize("case", [CASES[0], CASES[5], CASES[6]], ids=lambda case: case["name"])
def test_allocate_is_the_rule_behind_the_solution(case):
    problem = wpcn.Problem(**case["problem"])
    solution = wpcn.solve(problem)
    allocation = wpcn.allocate(problem, solution.multiplier)
    at_peak = np.asarray(solution.power == problem.p_max)
    np.testing.assert_array_equal(allocation.power, np.where(at_peak, problem.p_max, 0))
    np.testing.assert_allclose(allocation.tau[at_peak], solution.tau[at_peak], atol=1e-10)
    np.testing.assert_allclose(allocation.tau0 + allocation.tau.sum(axis=1), 1)


def test_a_silent_epoch_divides_its_time_by_the_gains():
    gains = GAINS.copy()
    gains[3] = 0
    tau = wpcn.solve(wpcn.Problem(gains, **PAPER | {"p_avg": 0.1})).tau
    np.testing.assert_allclose(tau[1], gains[1] ** 2 / (gains[1] ** 2).sum())
    np.testing.assert_allclose(tau[3], 1 / 3)


def test_optimal_is_earned_by_the_gap():
    problem = wpcn.Problem(GAINS, **PAPER)
    hasty = wpcn.solve(problem, wpcn.Bisection(max_steps=3))
    assert hasty.status == wpcn.Status.MAX_STEPS
    assert hasty.throughput / (1 - hasty.gap) > CASES[0]["throughput"] > hasty.throughput
    assert "max_steps" in repr(hasty)
    assert wpcn.solve(problem, wpcn.Newton(tolerance=1e-16)).status == wpcn.Status.INACCURATE


@pytest.mark.slow
def test_many_nodes():
    problem = paper(50, 37, circuit_power=np.linspace(0, 2e-5, 37))
    assert_optimal(problem, wpcn.solve(problem))


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True], ids=["plain", "weighted, with circuits"])
def test_a_count_of_epochs_that_is_padded(rng, weighted):
    fields = {"circuit_power": 1e-5, "epoch_weights": rng.random(4099)} if weighted else {}
    problem = paper(4099, 2, **fields)
    solution = wpcn.solve(problem)
    assert solution.tau.shape == solution.rates.shape == (4099, 2)
    assert_optimal(problem, solution)
