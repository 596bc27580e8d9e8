import jax
import numpy as np
import pytest
import scipy.optimize

import wpcn_jax as wpcn
from tests.beams.test_optima import general
from tests.efficiency_oracle import conic
from tests.harvesters.test_optima import fields_of, problem_of
from tests.problems import EVERY_OPTION, PAPER, approx, rayleigh
from tests.rates.formulas import GAINS
from tests.studies.examples import tables

RATES = [0.4, 0.3, 0.2]
OTHER_MODELS = {
    "rational": lambda: problem_of(fields_of("clipped"), "rational"),
    "measured": lambda: problem_of(fields_of("clipped"), "measured"),
    "antennas": lambda: wpcn.MultiAntennaProblem(**general()),
}

pytestmark = pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")


def network(circuit_power=0, **changes):
    return wpcn.Problem(GAINS, **PAPER | changes, circuit_power=circuit_power)


def assert_proved(problem, found, min_rates=0):
    assert (found.status, abs(found.gap) < 1e-7) == (wpcn.Status.OPTIMAL, True)
    assert wpcn.certify(problem, found.allocation, 1e-9).feasible
    assert found.average_power == approx(wpcn.average_power(problem, found.allocation), 1e-12)
    assert found.throughput == approx(wpcn.throughput(problem, found.allocation), 1e-12)
    assert (
        wpcn.node_throughput(problem, found.allocation) >= np.multiply(min_rates, 1 - 1e-9)
    ).all()


@pytest.mark.parametrize(
    ("circuit_power", "static_power", "efficiency", "power"),
    [
        pytest.param(0, 0.5, 1.04778902, 0.222844, marks=pytest.mark.slow),
        pytest.param(0, 20, 0.08953632, 1, marks=pytest.mark.slow),
        (1e-6, 0.5, 0.74008356, 0.367740),
    ],
)
def test_the_stored_efficiencies(circuit_power, static_power, efficiency, power):
    found = wpcn.solve_efficiency(problem := network(circuit_power), static_power, 0.4)
    assert_proved(problem, found)
    assert found.energy_efficiency == approx(efficiency, abs=1e-8)
    assert found.average_power == approx(power, abs=1e-6)


@pytest.mark.parametrize("static_power", [0, 1e-9, 0.05, 50])
def test_a_conic_solver_finds_the_same_efficiency(static_power):
    problem = wpcn.Problem(rayleigh(40, 3), **PAPER, circuit_power=2e-6, node_weights=[1, 2, 3])
    found = wpcn.solve_efficiency(problem, static_power, 0.7)
    assert_proved(problem, found)
    assert found.energy_efficiency == approx(conic(problem, static_power, 0.7), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("circuit_power", "power"), [(0, 0.1834997), (1e-6, 0.3540619)])
def test_the_stored_least_powers(circuit_power, power):
    found = wpcn.solve_least_power(problem := network(circuit_power), RATES)
    assert_proved(problem, found, RATES)
    assert found.average_power == approx(power, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_conic_solver_agrees_under_guarantees(seed):
    rng = np.random.default_rng(seed)
    gains = rayleigh((1, 40)[seed % 3 > 0], 3, seed) * [2, 1, 0.5]
    problem = wpcn.Problem(gains, **PAPER, circuit_power=1e-6 * (seed % 2), node_weights=[2, 1, 1])
    most = wpcn.node_throughput(problem, wpcn.solve_fair(problem, 1).allocation)
    rates, static_power = most * rng.uniform(0.1, 0.9, 3), (0, 0.05, 1, 30)[seed // 3]
    least = wpcn.solve_least_power(problem, rates)
    best = wpcn.solve_efficiency(problem, static_power, 0.5, rates)
    for found in (least, best):
        assert_proved(problem, found, rates)
    assert least.average_power == approx(conic(problem, min_rates=rates), 1e-4)
    assert best.energy_efficiency == approx(conic(problem, static_power, 0.5, rates), 1e-4)


@pytest.mark.slow
def test_rates_beyond_the_budget_are_infeasible_and_none_need_no_power():
    problem = network(p_avg=0.18)
    for found in (
        wpcn.solve_least_power(problem, RATES),
        wpcn.solve_efficiency(problem, 0.5, min_rates=RATES),
    ):
        met = wpcn.node_throughput(problem, found.allocation) / np.array(RATES)
        assert found.status == wpcn.Status.INFEASIBLE
        assert 0.98 < met.min() < 1
    silent = wpcn.solve_least_power(problem, 0)
    assert (silent.status, silent.average_power, silent.energy_efficiency) == (0, 0, 0)


@pytest.mark.parametrize("changes", [{"p_avg": 0}, {"gains": 0 * GAINS}, {"node_weights": [0] * 3}])
def test_where_nothing_is_earned_the_efficiency_is_0(changes):
    found = wpcn.solve_efficiency(network(1e-6).replace(**changes), 0.5)
    assert (found.status, found.energy_efficiency, found.average_power) == (0, 0, 0)


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("model", OTHER_MODELS)
def test_a_search_over_the_budget_finds_no_better(model):
    problem = OTHER_MODELS[model]()
    static_power = float(problem.p_avg) / 10

    def loss(p_avg):
        throughput = float(wpcn.solve(problem.replace(p_avg=p_avg)).throughput)
        return -throughput / (p_avg / 0.4 + static_power)

    search = scipy.optimize.minimize_scalar(
        loss, bounds=(0, float(problem.p_avg)), options={"xatol": 1e-9}
    )
    found = wpcn.solve_efficiency(problem, static_power, 0.4)
    assert_proved(problem, found)
    assert -search.fun * (1 - 1e-9) <= found.energy_efficiency == approx(-search.fun, 1e-6)


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("model", ["rational", "antennas"])
def test_the_least_power_for_a_fair_optimums_rates_is_its_budget(model):
    problem = OTHER_MODELS[model]()
    problem = problem.replace(p_avg=problem.p_avg / 4)
    rates = wpcn.node_throughput(problem, wpcn.solve_fair(problem, 1).allocation)
    found = wpcn.solve_least_power(problem.replace(p_avg=2 * problem.p_avg), rates)
    assert_proved(problem.replace(p_avg=2 * problem.p_avg), found, rates)
    assert found.average_power == approx(problem.p_avg, 1e-5)


def value(x, guarantee):
    """The objective, as a function of the logarithms of five of its inputs."""
    gain, p_avg, circuit, static_power, rate = jax.numpy.exp(x)
    problem = network(1e-6 * circuit, p_avg=p_avg).replace(gains=GAINS * gain)
    rates = rate * np.array(RATES) if guarantee else None
    if guarantee == "least":
        return wpcn.solve_least_power(problem, rates).average_power
    found = wpcn.solve_efficiency(problem, static_power, 0.4, rates)
    return found.energy_efficiency + found.throughput / 10


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("guarantee", [None, "efficient", "least"])
def test_gradients_under_jit_and_vmap_equal_finite_differences(guarantee):
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda x: value(x, guarantee))))
    for static_power in (0.5, 20):  # The budget is slack, and then it binds.
        steps = 1e-4 * np.concatenate([np.zeros((1, 5)), np.eye(5), -np.eye(5)])
        values, gradients = both(np.log([1, 1, 1, static_power, 1]) + steps)
        np.testing.assert_allclose(gradients[0], (values[1:6] - values[6:]) / 2e-4, 1e-4, 2e-5)


@pytest.mark.slow
def test_second_derivatives_and_float32():
    def efficiency(problem):
        return wpcn.solve_efficiency(problem, 0.1, 0.4).energy_efficiency

    problem = wpcn.Problem(**EVERY_OPTION)
    slope = jax.jit(jax.grad(lambda x: efficiency(problem.replace(noise=x * problem.noise))))
    assert jax.grad(slope)(1.0) == approx((slope(1 + 1e-5) - slope(1 - 1e-5)) / 2e-5, 1e-6)
    narrow = problem.replace(gains=problem.gains.astype("float32"))
    found, gradient = jax.value_and_grad(efficiency)(narrow)
    assert (found.dtype, found) == ("float32", approx(efficiency(problem), 1e-5))
    assert gradient.noise * narrow.noise == approx(slope(1.0), 1e-4)
    least = wpcn.solve_least_power(network().replace(gains=GAINS.astype("float32")), RATES)
    assert (least.status, least.average_power) == (0, approx(0.1834997, 1e-6))
    assert (least.rates.dtype, least.status.dtype) == ("float32", "int32")


@pytest.mark.slow
def test_traced_values_without_an_optimum_are_invalid():
    solve = jax.vmap(lambda *station: wpcn.solve_efficiency(network(), *station))
    found = solve(np.array([0, -1, 0.5, 0.5]), np.array([1, 1, 2, 0.4]))
    assert found.status.tolist() == [3, 3, 3, 0]
    assert np.isnan(found.energy_efficiency).tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: wpcn.solve_efficiency(network(), 0), "as the power goes to 0"),
        (lambda: wpcn.solve_efficiency(network([1e-6, 0, 1e-6]), 0, 1, 0), "power goes to 0"),
        (lambda: wpcn.solve_efficiency(OTHER_MODELS["rational"](), 0), "power goes to 0"),
        (lambda: wpcn.solve_efficiency(network(), -30), "Convert dBm"),
        (lambda: wpcn.solve_efficiency(network(), 1, 40), "40% is 0.4"),
        (lambda: wpcn.solve_least_power(network(), None), "needs min_rates"),
        (lambda: wpcn.solve_least_power(network(), [1, 2]), r"min_rates has shape \(2,\)"),
        (lambda: wpcn.Study.from_dict(tables(scheme="energy-efficient")), "power goes to 0"),
        (lambda: wpcn.Study.from_dict(tables(scheme="least-power")), "needs min_rates"),
        (lambda: wpcn.Study.from_dict(tables(static_power=1)), "has an effect only"),
    ],
)
def test_refusals(call, reason):
    with pytest.raises(ValueError, match=reason):
        call()


def test_a_study_and_a_command_count_what_the_station_draws(command, tmp_path):
    np.save(path := tmp_path / "h.npy", GAINS)
    settings = {"circuit_power": 1e-6, "static_power": "500 mW", "amplifier_efficiency": "40%"}
    settings |= {"p_max": 5, "bandwidth": "2 MHz", "scheme": "energy-efficient"}
    (result,) = wpcn.sweep(tables(6, channel={"file": str(path)}, **settings))
    flags = (f"--{key.replace('_', '-')}={value}" for key, value in settings.items())
    report = command("solve", path, "--p-avg=1", "--noise=1e-12", *flags, "--json").json
    for row in (result.row(), report):
        assert row["objective"] == approx(0.74008356, 1e-8)
        assert row["bits_per_joule"] == approx(2e6 * 0.74008356, 1e-8)


@pytest.mark.slow
def test_the_accuracy_of_least_power_is_that_of_the_power():
    given = tables(30, nodes=3, scheme="least-power", min_rates=0.05) | {"accuracy": 0.02}
    (result,) = wpcn.sweep(given)
    assert result.point.runs > 32
    assert 0 < result.std_errors["objective"] <= 0.02 * result.objective


@pytest.mark.slow
def test_least_power_in_a_study_and_a_command(command, tmp_path):
    np.save(path := tmp_path / "h.npy", GAINS)
    grid = {"min_rates": [RATES, 5]}
    given = tables(6, channel={"file": str(path)}, grid=grid, scheme="least-power", p_max=5)
    met, unmet = wpcn.sweep(given, tmp_path / "out")
    assert (met.objective, met.multiplier) == (approx(0.1834997, 1e-6), None)
    assert (unmet.status, "% of min_rates" in unmet.broken_constraint) == ("infeasible", True)
    flags = "--p-avg=1 --p-max=5 --noise=1e-12 --scheme=least-power --min-rates=0.4,0.3,0.2"
    assert "Least average power    0.1835 W" in command("solve", path, *flags.split()).out
