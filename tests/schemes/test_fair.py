import math
import warnings

import cvxpy
import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests import fair_oracle, oracle
from tests.problems import EVERY_OPTION, PAPER, approx, audited, rayleigh


def near_far(seed):
    return wpcn.Problem(rayleigh(60, 3, seed) * [2, 0.8, 0.3], **PAPER, circuit_power=1e-5)


def conic_throughputs(problem, alpha):
    """The fair optimum from Clarabel. For max-min, only if a dual bound confirms it."""
    x = np.asarray(problem.gains / problem.noise)
    a, c = np.asarray(problem.gains) * x, float(problem.circuit_power) * x
    energy, tau = cvxpy.Variable((60, 1), nonneg=True), cvxpy.Variable((60, 3), nonneg=True)
    power = cvxpy.multiply(a, energy @ np.ones((1, 3))) + cvxpy.multiply(1 - c, tau)
    means, floor = cvxpy.sum(-cvxpy.rel_entr(tau, power), axis=0) / 60, cvxpy.Variable(3)
    reached = floor <= means
    limits = [reached, cvxpy.sum(energy) <= 60, energy[:, 0] / 5 + cvxpy.sum(tau, axis=1) <= 1]
    utility = {1: cvxpy.sum(cvxpy.log(floor)), 2: -cvxpy.sum(cvxpy.inv_pos(floor))}
    program = cvxpy.Problem(cvxpy.Maximize(60 * utility.get(alpha, cvxpy.min(floor))), limits)
    with warnings.catch_warnings(action="ignore"):
        program.solve(cvxpy.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    found = fair_oracle.linear_rates(5 * a, c, energy.value[:, 0] / 5, tau.value, 1 / 5)
    if alpha == math.inf:
        weighted = problem.replace(node_weights=reached.dual_value / reached.dual_value.sum())
        audit = audited(weighted, wpcn.solve(weighted))
        assert found.min() >= audit.throughput / (1 - audit.gap) * (1 - 2e-5)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "tau0", "rates"),
    [
        (0, 0.244474, [4.118372, 0.259852]),
        (1, 0.295562, [2.733348, 1.049189]),
        (math.inf, 0.359235, [1.456047, 1.456047]),
    ],
)
def test_two_nodes_at_22_and_10_db(alpha, tau0, rates):
    problem = wpcn.Problem(np.sqrt([[10**2.2, 10]]), p_avg=1, p_max=1, noise=1)
    solution = wpcn.solve_fair(problem, alpha)
    assert solution.status == wpcn.Status.OPTIMAL
    np.testing.assert_allclose([*solution.tau0, *solution.rates[0]], [tau0, *rates], atol=1e-5)


@pytest.mark.parametrize("alpha", [1, 2, math.inf])
@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_a_conic_solver(seed, alpha):
    problem = near_far(seed)
    solution = wpcn.solve_fair(problem, alpha)
    audit = oracle.audit(vars(problem), solution.power, solution.tau0, solution.tau, 0)
    assert solution.status == wpcn.Status.OPTIMAL
    assert audit.violation <= 1e-9
    assert solution.throughput == approx(audit.throughput, rel=1e-12)
    expected = conic_throughputs(problem, alpha)
    np.testing.assert_allclose(wpcn.node_throughput(problem, solution.allocation), expected, 1e-4)


def test_marginal_epochs_take_unequal_fractions():
    # Each kind of epoch serves one node, and the budget cannot fill either.
    gains = np.tile([[2e-6, 0, 0], [0, 1e-6, 0]], (30, 1))
    problem = wpcn.Problem(gains, **PAPER | {"p_avg": 0.3}, circuit_power=1e-5)
    solution = wpcn.solve_fair(problem, math.inf)
    first, second, unreachable = wpcn.node_throughput(problem, solution.allocation)
    assert solution.status == wpcn.Status.OPTIMAL
    assert first == approx(second, rel=1e-7)
    assert unreachable == 0
    assert 0 < 2 * solution.power[0] < solution.power[1] < 5


def test_the_multiplier_is_the_slope_of_the_fair_mean():
    def geometric_mean(p_avg):
        solution = wpcn.solve_fair(near_far(0).replace(p_avg=p_avg), 1)
        return np.exp(np.log(solution.rates.mean(axis=0)).mean()) * math.log(2)

    slope = (geometric_mean(1.001) - geometric_mean(0.999)) / 0.002
    assert wpcn.solve_fair(near_far(0), 1).multiplier == approx(slope, rel=1e-3)


@pytest.mark.parametrize("change", [{"p_avg": 0}, {"gains": np.zeros((60, 3))}, {"p_avg": 9}])
def test_edges_are_finite(change):
    solution = wpcn.solve_fair(near_far(0).replace(**change), 1)
    assert solution.status == wpcn.Status.OPTIMAL
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))


@pytest.mark.slow
def test_the_whole_model_under_jit_and_vmap():
    problem = wpcn.Problem(**EVERY_OPTION)
    alphas = np.array([0, 0.5, 1, 4, np.inf, -1])
    batch = jax.jit(jax.vmap(wpcn.solve_fair, (None, 0)))(problem, alphas)
    assert batch.status.tolist() == [wpcn.Status.OPTIMAL] * 5 + [wpcn.Status.INVALID_INPUT]
    assert batch.throughput[0] == approx(wpcn.solve(problem).throughput, rel=1e-11)
    means = np.average(batch.rates[:5], axis=1, weights=problem.epoch_weights)
    assert np.all(np.diff(batch.throughput[:5]) < 0)
    assert wpcn.jain_index(means[4]) == approx(1)
    # Proportional fairness: no other allocation gains more, in relative terms, than it takes.
    assert np.all((means / means[2] - 1) @ np.asarray(problem.node_weights) <= 1e-7)


@pytest.mark.slow
def test_no_node_has_weight():
    problem = wpcn.Problem(**EVERY_OPTION | {"node_weights": [0, 0, 0]})
    solution = wpcn.solve_fair(problem, 1)
    assert solution.status == wpcn.Status.OPTIMAL
    assert solution.throughput == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1,), "alpha is -1"),
        ((1, [0.1, -0.2, 0]), r"min_rates\[1\] is -0.2"),
        ((1, math.nan), "min_rates is nan"),
        ((1, [0.1, 0.2]), "min_rates has shape"),
        ((1, []), "min_rates has shape"),
        ((1, "1 Mbit/s"), "in bit/symbol"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        wpcn.solve_fair(near_far(0), *arguments)
