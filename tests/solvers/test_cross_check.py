import dataclasses
import sys

import jax
import numpy as np
import optax
import pytest

import wpcn_jax as wpcn
from tests.problems import CASES, EVERY_OPTION, GAINS, PAPER, approx, audited, paper, rayleigh
from wpcn_jax.kkt import node
from wpcn_jax.kkt.thresholds import Epochs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "circuit_power", "distance"),
    [((100_000, 5), 0, 1e-6), ((2000, 1), 1e-5, 1e-5), ((500, 3), 1e-5, 1e-4)],
)
def test_gradient_ascent_reaches_the_kkt_optimum(size, circuit_power, distance):
    problem = paper(*size, circuit_power=circuit_power)
    direct, best = wpcn.solve(problem, wpcn.GradientAscent()), wpcn.solve(problem)
    assert direct.status == wpcn.Status.OPTIMAL
    assert wpcn.certify(problem, direct.allocation).violation <= 1e-12
    assert -1e-12 <= 1 - direct.throughput / best.throughput <= min(distance, direct.gap)
    assert direct.multiplier == approx(best.multiplier, rel=1e-2)


def test_gradient_ascent_uses_no_root_or_threshold(monkeypatch):
    monkeypatch.delattr(node, "node_step")
    monkeypatch.delattr(Epochs, "of")
    problem = wpcn.Problem(**EVERY_OPTION)
    solution = wpcn.solve(problem, wpcn.GradientAscent(max_steps=5000))
    assert solution.throughput == approx(CASES[-1]["throughput"], rel=1e-6)
    assert audited(problem, solution).violation <= 1e-12


@pytest.mark.slow
def test_a_chosen_optimiser_and_its_history():
    problem = wpcn.Problem(GAINS, **PAPER)
    solver = wpcn.GradientAscent(optimizer=optax.sgd(0.01), max_steps=20)
    solution, history = wpcn.solve(problem, solver), solver.history(problem)
    assert solution.status == wpcn.Status.MAX_STEPS
    assert len(history.gap) == solution.steps == 20
    assert history.throughput[-1] == approx(solution.throughput, rel=1e-12)
    assert history.throughput[0] < history.throughput[-1] < CASES[0]["throughput"]


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] * (c["name"] != "every option")) for c in CASES],
    ids=lambda case: case["name"],
)
def test_conic_reference(case):
    solution = wpcn.solve_conic(wpcn.Problem(**case["problem"]))
    assert solution.status == wpcn.Status.OPTIMAL
    assert solution.throughput == approx(case["throughput"], rel=1e-6)
    assert solution.multiplier == approx(case["multiplier"], rel=1e-3, abs=1e-7)


def test_conic_reference_says_how_to_install_itself(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[conic\]'"):
        wpcn.solve_conic(wpcn.Problem(GAINS, **PAPER))


@pytest.fixture(scope="module")
def optimum():
    problem = paper(2000, 1, circuit_power=1e-5)
    return problem, wpcn.solve(problem).allocation


def test_the_optimum_is_certified(optimum):
    certificate = wpcn.certify(*optimum)
    assert certificate.feasible
    assert 0 <= certificate.gap < 1e-9


@pytest.mark.parametrize(
    ("field", "spoil", "constraint"),
    [
        ("power", lambda power: power * 1.001, "average_power"),
        ("power", lambda power: power * 1.001, "peak_power"),
        ("tau", lambda tau: tau.at[7].multiply(1.01), "time_sum"),
        ("tau0", lambda tau0: tau0.at[7].set(-0.01), "negativity"),
        ("tau", lambda tau: tau.at[7].set(np.nan), "time_sum"),
        ("power", lambda power: power.at[7].set(np.nan), "peak_power"),
    ],
)
def test_a_broken_constraint_is_rejected(optimum, field, spoil, constraint):
    problem, best = optimum
    spoilt = dataclasses.replace(best, **{field: spoil(getattr(best, field))})
    certificate = wpcn.certify(problem, spoilt)
    assert not certificate.feasible
    assert not np.max(np.asarray(getattr(certificate, constraint))) < 1e-4


def test_an_allocation_of_another_shape_is_refused(optimum):
    with pytest.raises(ValueError, match=r"power has shape \(2000,\).*4 epochs"):
        wpcn.certify(wpcn.Problem(GAINS, **PAPER), optimum[1])


@pytest.mark.parametrize("p_avg", [1.0, 0.1])
def test_the_printed_theorem_follows_the_paper_and_fails(optimum, p_avg):
    problem = optimum[0].replace(p_avg=p_avg)
    printed = wpcn.baselines.printed_theorem(problem)
    certificate = wpcn.certify(problem, printed)
    assert certificate.feasible
    assert certificate.gap > 0.9

    # The paper's equation for tau0 yields its multiplier, and its window the active epochs.
    noise, p_max, p_c = 1e-12, 5, 1e-5
    x, active = np.asarray(problem.gains[:, 0]) / noise, np.asarray(printed.power > 0)
    tau0, peak, spare = np.asarray(printed.tau0)[active], noise * p_max * x**2, 1 - x * p_c
    peak, spare = peak[active], spare[active]
    prices = peak / ((1 - tau0) * spare + peak * tau0) - np.log(spare + peak * tau0 / (1 - tau0))
    assert np.ptp(prices) < 1e-9
    price = max(prices.mean(), 0) / (noise * p_max)
    lowest = -price * p_c / 2 + np.sqrt((price * p_c) ** 2 / 4 + price)
    clear = np.abs(x - lowest) > 1e-6 * x
    np.testing.assert_array_equal(active[clear], ((lowest < x) & (x < 1 / p_c))[clear])


@pytest.mark.slow
def test_the_printed_theorem_is_right_without_circuit_power(optimum):
    problem = optimum[0].replace(circuit_power=0)
    assert wpcn.certify(problem, wpcn.baselines.printed_theorem(problem)).gap < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("fields", [CASES[0]["problem"], EVERY_OPTION], ids=["plain", "every"])
@pytest.mark.parametrize("p_avg", [0.0, 1.0, 4.5, 9.0])
def test_baselines(fields, p_avg):
    problem = wpcn.Problem(**fields | {"p_avg": p_avg})
    constant, raised = wpcn.baselines.constant_power(problem), wpcn.baselines.equal_energy(problem)
    np.testing.assert_allclose(constant.power, min(p_avg, 5))
    assert np.ptp(raised.power) == 0
    spent = wpcn.average_power(problem, raised)
    assert spent == approx(p_avg, rel=1e-11) or (raised.power[0] == 5 and spent < p_avg)
    for allocation in (constant, raised):
        assert wpcn.certify(problem, allocation).feasible
        if power := float(allocation.power[0]):
            reference = wpcn.solve_conic(problem.replace(p_avg=power, p_max=power)).throughput
            assert wpcn.throughput(problem, allocation) == approx(reference, rel=1e-6)


@pytest.mark.slow
def test_throughput_has_a_finite_gradient_at_empty_shares():
    problem = wpcn.Problem(**EVERY_OPTION)
    slopes = jax.grad(wpcn.throughput, (0, 1))(problem, wpcn.solve(problem).allocation)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.slow
def test_gradient_ascent_spends_nothing_on_an_epoch_without_gain():
    gains = rayleigh(20, 2)
    gains[3] = 0
    problem = wpcn.Problem(gains, **PAPER)
    solution = wpcn.solve(problem, wpcn.GradientAscent(max_steps=2000))
    assert solution.status == wpcn.Status.OPTIMAL
    assert solution.throughput == approx(wpcn.solve(problem).throughput, rel=1e-6)
