"""Optima under a rate model, against reference values, CVXPY and the paper's solver."""

import jax
import numpy as np
import pytest
from scipy import optimize

import wpcn_jax as wpcn
from tests import rate_oracle
from tests.problems import PAPER, approx, rayleigh
from tests.rates import formulas
from tests.rates.formulas import CONCAVE, GAINS, WEIGHTS, fields_of, problem_of
from wpcn_jax.models.rates.noma import noma_rates

slow = pytest.mark.slow
OPTIMAL, FEASIBLE = wpcn.Status.OPTIMAL, wpcn.Status.FEASIBLE


def assert_proved(kind, fields, solution, tolerance=1e-7):
    value, violation = rate_oracle.Network(kind, **fields).audit(solution)
    assert (solution.status, abs(solution.gap) <= tolerance) == (OPTIMAL, True)
    assert solution.throughput == approx(value, tolerance / 100, abs=0)
    assert violation <= tolerance / 100


@pytest.mark.parametrize(
    ("kind", "weights", "expected"),
    [
        ("noma", np.ones(3), 2.01456728),
        ("noma", WEIGHTS, 4.09547595),
        ("distortion", WEIGHTS, 3.3439025),
        pytest.param("tdma", np.ones(3), 2.01456728, marks=slow),
        pytest.param("tdma", WEIGHTS, 3.82827940, marks=slow),
    ],
)
def test_reference_values(kind, weights, expected):
    fields = fields_of(node_weights=weights)
    best = wpcn.solve(problem_of(kind, fields))
    assert best.throughput == approx(expected, 2e-8)
    assert_proved(kind, fields, best)
    assert set(np.asarray(best.power)) == {0, 5}
    np.testing.assert_allclose(best.tau0 + best.tau.sum(axis=1), 1, 1e-14)


@pytest.mark.parametrize("kind", ["noma", "distortion"])
@pytest.mark.parametrize("seed", range(4))
def test_clarabel_agrees(kind, seed):
    fields = rate_oracle.random_fields(np.random.default_rng(seed), epochs=6, decades=2)
    best = wpcn.solve(problem_of(kind, fields))
    assert_proved(kind, fields, best)
    assert best.throughput == approx(rate_oracle.Network(kind, **fields).optimum(), 1e-6)


@slow
@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["noma", "distortion", "duplex"])
def test_a_thousand_random_problems_are_optimal_and_none_wrongly(kind, dtype):
    found, optimal, wrong, confirmed = formulas.stress(kind, 1000, dtype)
    assert found.throughput.dtype == dtype
    assert (optimal >= 980, wrong, confirmed >= 900) == (True, 0, True)


def scaled(index, factor):
    gains = GAINS.copy()
    gains[index] *= factor
    return {"gains": gains}


HARD = {
    "a zero epoch": scaled(2, 0),
    "a zero node": scaled(np.s_[:, 1], 0),
    "a zero node weight": {"node_weights": np.array([1.0, 0, 2])},
    "a zero epoch weight": {"epoch_weights": np.array([1.0, 1, 0, 1, 1, 1])},
    "identical epochs": {"gains": np.tile(GAINS[:1], (6, 1))},
    "identical nodes": {"gains": np.tile(GAINS[:, :1], 3), "node_weights": np.ones(3)},
    "one epoch far above the others": scaled(np.s_[1:], 1e-6),
    "SNRs of 1e-12": {"noise": 5.0},
    "SNRs of 1e12": {"noise": 5e-24},
    "both at once": {"gains": GAINS * np.geomspace(1e-6, 1e6, 6)[:, None]},
    "the peak as the budget": {"p_avg": 5.0},
    "a budget above the peak": {"p_avg": 1e9},
    "a tiny budget and a huge peak": {"p_avg": 1e-3, "p_max": 1e6},
}
NOTHING_TO_EARN = {"gains": 0 * GAINS}, {"p_avg": 0.0}, {"node_weights": np.zeros(3)}
KINDS = [pytest.param(k, marks=[slow] * (k in ("tdma", "duplex"))) for k in CONCAVE]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", HARD)
def test_hard_values(kind, case):
    fields = fields_of(**HARD[case])
    assert_proved(kind, fields, wpcn.solve(problem_of(kind, fields)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("change", NOTHING_TO_EARN)
def test_with_nothing_to_earn_the_optimum_is_0(kind, change):
    fields = fields_of(**change)
    best = wpcn.solve(problem_of(kind, fields))
    assert_proved(kind, fields, best)
    assert best.throughput == 0


@slow
@pytest.mark.parametrize("case", HARD)
def test_tdma_as_a_custom_rate_equals_solve(case):
    fields = fields_of(**HARD[case])
    ours, papers = wpcn.solve(problem_of("tdma", fields)), wpcn.solve(wpcn.Problem(**fields))
    assert ours.throughput == approx(papers.throughput, 2e-8, abs=0)
    assert ours.multiplier == approx(
        papers.multiplier, 1e-4, 1e-7 * float(ours.throughput) / fields["p_avg"]
    )


@slow
def test_tdma_as_a_custom_rate_has_the_papers_allocation():
    fields = PAPER | {"gains": rayleigh(2000, 5), "node_weights": np.array([1, 3, 2, 1.5, 2.5])}
    ours, papers = wpcn.solve(problem_of("tdma", fields)), wpcn.solve(wpcn.Problem(**fields))
    active = np.asarray(papers.power) > 0
    np.testing.assert_allclose(ours.tau0, papers.tau0, atol=1e-5)
    np.testing.assert_allclose(ours.tau[active], papers.tau[active], atol=1e-5)
    np.testing.assert_allclose(ours.rates, papers.rates, atol=1e-5)
    assert np.count_nonzero(ours.power != papers.power) <= 2


@slow
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (300, 32)])
def test_noma_with_equal_weights_earns_what_tdma_does(shape):
    best = wpcn.solve(wpcn.NomaProblem(rayleigh(*shape).tolist(), p_avg=1, p_max=5, noise=1e-12))
    assert best.status == OPTIMAL
    assert best.throughput == approx(
        wpcn.solve(wpcn.Problem(rayleigh(*shape), **PAPER)).throughput, 2e-8
    )


@slow
def test_nomas_formula_is_a_rate_model_like_any_other():
    best = wpcn.solve(wpcn.CustomProblem(**fields_of(), rate_model=noma_rates, concave=True))
    assert (best.status, best.throughput) == (OPTIMAL, approx(4.09547595, 2e-8))


@pytest.mark.parametrize("weights", [WEIGHTS, np.ones(3), np.array([2.0, 1, 2])])
def test_noma_decodes_in_order_and_only_the_sum_of_the_shares_matters(weights, rng):
    fields = fields_of(node_weights=weights, gains=np.vstack([GAINS[:5], [1e-6] * 3]))
    tau0 = rng.uniform(0.1, 0.5, 6)
    tau = np.outer(1 - tau0, [0, 1, 0])
    found = wpcn.epoch_rates(wpcn.NomaProblem(**fields), wpcn.Allocation(2.0, tau0, tau))
    expected = rate_oracle.Network("noma", **fields).rates(0.4 * tau0, tau0, tau)
    np.testing.assert_allclose(found, expected, 1e-12)


@slow
@pytest.mark.parametrize("kind", ["noma", "distortion"])
def test_float32_in_si_units(kind):
    fields = fields_of(gains=GAINS * 1e-5, noise=4e-21, p_avg=40.0, p_max=200.0)
    narrow = wpcn.solve(problem_of(kind, fields | {"gains": fields["gains"].astype("f4")}))
    assert (narrow.status, narrow.tau.dtype) == (OPTIMAL, np.float32)
    assert narrow.throughput == approx(wpcn.solve(problem_of(kind, fields)).throughput, 1e-4)


@slow
def test_the_status_is_earned():
    early = wpcn.solve(problem_of("noma"), wpcn.Newton(max_steps=2))
    assert (early.status, early.steps) == (wpcn.Status.MAX_STEPS, 2)
    assert early.throughput < 4.09547595 < early.throughput / (1 - early.gap)
    assert rate_oracle.Network("noma", **fields_of()).audit(early)[1] <= 1e-12


def test_anyones_allocation_is_scored_by_the_formula(rng):
    problem, network = problem_of("distortion"), rate_oracle.Network("distortion", **fields_of())
    shares = rng.dirichlet(np.ones(5), 6)
    shares[0, 1:] = shares[1, 0] = shares[2, 2] = 0
    tau0, tau = shares[:, 0], shares[:, 1:4]
    allocation = wpcn.Allocation(2.0, tau0, tau)
    expected = network.rates(0.4 * tau0, tau0, tau)
    np.testing.assert_allclose(wpcn.epoch_rates(problem, allocation), expected, 1e-12)
    found = wpcn.certify(problem, allocation)
    assert (found.feasible, found.upper_bound) == (True, approx(3.3439025, 2e-8))
    assert found.gap == approx(1 - network.throughput(0.4 * tau0, tau0, tau) / 3.3439025, 1e-7)


@slow
def test_snr_is_the_papers_in_any_model():
    tau = np.tile([0.25, 0.25, 0], (6, 1))
    allocation = wpcn.Allocation(2.0, np.full(6, 0.5), tau)
    expected = np.maximum(GAINS / 1e-12 * (GAINS / 0.25 - 2e-6), 0) * (tau > 0)
    network = PAPER | {"circuit_power": 2e-6}
    for problem in (
        wpcn.Problem(GAINS, **network),
        wpcn.BatteryProblem(GAINS, capacity=1, **network),
    ):
        np.testing.assert_allclose(wpcn.snr(problem, allocation), expected, 1e-12)


@slow
@pytest.mark.parametrize("kind", ["noma", "distortion"])
def test_the_baselines_take_the_best_shares_under_the_formula(kind):
    problem = problem_of(kind)
    constant, raised = wpcn.baselines.constant_power(problem), wpcn.baselines.equal_energy(problem)
    assert (np.asarray(constant.power) == 1).all()
    assert wpcn.average_power(problem, raised) == approx(1, 1e-6)
    for allocation in (constant, raised):
        power = float(allocation.power[0])
        best = rate_oracle.Network(kind, **fields_of(p_avg=power, p_max=power)).optimum()
        found = wpcn.certify(problem, allocation)
        assert (found.feasible, found.throughput) == (True, approx(best, 1e-6))


@slow
def test_a_concave_rate_may_be_negative():
    def with_overhead(problem, allocation):
        return formulas.tdma(problem, allocation) - 2

    problem = wpcn.CustomProblem(**fields_of(), rate_model=with_overhead, concave=True)
    best = wpcn.solve(problem)
    found = wpcn.certify(problem, best.allocation)
    assert (best.status, best.throughput) == (OPTIMAL, approx(3.8282794 - 12, 1e-7))
    assert (found.feasible, found.gap) == (True, approx(best.gap, 1e-3))


def polished(problem, solution):
    """What SLSQP earns from a solution, in the shares that it has in use."""
    start = np.column_stack([solution.power * solution.tau0 / 5, solution.tau])
    used = start > 1e-6

    @jax.jit
    @jax.value_and_grad
    def loss(values):
        table = jax.numpy.zeros(start.shape).at[used].set(values)
        return -wpcn.throughput(problem, wpcn.Allocation(5.0, table[:, 0], table[:, 1:]))

    rows = np.nonzero(used)
    sums = [
        np.equal.outer(range(6), rows[0]),
        [(rows[1] == 0) * np.asarray(problem.epoch_weights)[rows[0]]],
    ]
    limits = [1] * 6 + [problem.p_avg / 5 * problem.epoch_weights.sum()]
    constraint = optimize.LinearConstraint(np.vstack(sums), ub=limits)
    bounds = optimize.Bounds(1e-9, 1)
    options = {"ftol": 1e-14}
    found = optimize.minimize(
        loss,
        start[used],
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=constraint,
        options=options,
    )
    return -found.fun


@slow
@pytest.mark.parametrize("seed", range(8))
def test_a_rate_that_is_not_declared_concave_gets_a_local_optimum(seed):
    fields = rate_oracle.random_fields(np.random.default_rng(seed), epochs=6, decades=1.5)
    problem = wpcn.CustomProblem(**fields, rate_model=formulas.short_packets)
    best = wpcn.solve(problem)
    assert (best.status, best.gap) == (FEASIBLE, np.inf)
    found = wpcn.certify(problem, best.allocation)
    assert (found.feasible, found.upper_bound, found.gap) == (True, np.inf, np.inf)
    assert found.throughput == approx(best.throughput, 1e-12)
    assert best.throughput > wpcn.throughput(problem, wpcn.solve(wpcn.Problem(**fields)).allocation)
    assert polished(problem, best) <= best.throughput * (1 + 1e-6)


@slow
@pytest.mark.parametrize("circuit_power", [0, 1e-6])
def test_a_local_search_never_ends_below_its_start(circuit_power):
    fields = fields_of(circuit_power=circuit_power)
    best = wpcn.solve(wpcn.CustomProblem(**fields, rate_model=formulas.tdma))
    assert best.status == FEASIBLE
    assert best.throughput == approx(wpcn.solve(wpcn.Problem(**fields)).throughput, 1e-12)
