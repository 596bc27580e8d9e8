"""What is refused of a rate model, and what is noticed of an edit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import PAPER, approx
from tests.rates.formulas import GAINS, distortion, fields_of, problem_of, short_packets, tdma

slow = pytest.mark.slow


def by_mean_energy(problem, allocation):
    return tdma(problem, allocation) - allocation.energy.mean()


def by_mean_gain(problem, allocation):
    return tdma(problem, allocation) * problem.gains / problem.gains.mean()


def by_rank(problem, allocation):
    return tdma(problem, allocation) * (1.0 + allocation.tau0.argsort().astype(float))[:, None]


def with_nan(problem, allocation):
    return allocation.tau * jnp.log2(wpcn.snr(problem, allocation) - 1)


def on_and_off(problem, allocation):
    """Concave on either side of a step, so that only the tangents show it."""
    return jnp.where(wpcn.snr(problem, allocation) > 1, allocation.tau, 0)


def with_a_product(problem, allocation):
    """Concave in each share alone."""
    return tdma(problem, allocation) + 2 * allocation.tau * allocation.tau0[:, None]


def one_row(problem, allocation):
    return tdma(problem, allocation).sum(axis=1)


def in_numpy(problem, allocation):
    return np.log2(1 + allocation.tau)


def place_of(function):
    return rf"{function.__name__} \(.*\.py, line {function.__code__.co_firstlineno}\)"


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (one_row, r"returns float64\[6\]. Return real rates of shape \(6, 3\)"),
        (with_a_product, "declared concave, but is not so at epoch index"),
        pytest.param(by_mean_energy, "changes with the other epochs", marks=slow),
        pytest.param(by_mean_gain, "changes with the other epochs", marks=slow),
        pytest.param(by_rank, "changes with the other epochs", marks=slow),
        pytest.param(with_nan, "gives NaN or infinity at epoch index", marks=slow),
        pytest.param(on_and_off, "declared concave, but is not so", marks=slow),
        pytest.param(short_packets, "declared concave, but is not so", marks=slow),
    ],
)
def test_a_faulty_formula_is_refused_at_its_own_line(function, fault):
    with pytest.raises(ValueError, match=f"{place_of(function)} is refused. .*{fault}"):
        wpcn.CustomProblem(**fields_of(), rate_model=function, concave=True)


def test_an_exception_is_shown_at_its_own_line():
    with pytest.raises(ValueError, match=r"line \d+, in `return np.log2.*write it with jax.numpy"):
        wpcn.CustomProblem(**fields_of(), rate_model=in_numpy)


@slow
def test_a_signal_that_a_circuit_cuts_off_is_not_concave():
    with pytest.raises(ValueError, match="declared concave, but is not so"):
        problem_of("distortion", circuit_power=1e-7)


@slow
@pytest.mark.parametrize("function", [with_a_product, by_mean_energy, with_nan])
def test_under_jit_a_faulty_formula_is_invalid(function):
    def solved(fields):
        return wpcn.solve(wpcn.CustomProblem(**fields, rate_model=function, concave=True))

    found = jax.jit(solved)(fields_of())
    assert (found.status, np.isnan(found.throughput)) == (wpcn.Status.INVALID_INPUT, True)


@slow
def test_a_formula_that_rounds_a_low_snr_away_is_not_taken_for_convex():
    def plain(problem, allocation):
        return allocation.tau * jnp.log2(1 + wpcn.snr(problem, allocation))

    for gains in (GAINS, GAINS.astype("f4")):
        for noise in np.geomspace(1e-24, 1, 9):
            fields = fields_of(gains=gains, noise=noise)
            assert wpcn.CustomProblem(**fields, rate_model=plain, concave=True).concave


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"rate_model": "tdma"}, "Give a function, or .noma."),
        ({"rate_model": 3}, "rate_model is 3"),
        ({"concave": "false"}, "concave is 'false'. Give true or false"),
        ({"parameters": [0.1]}, "Give a dictionary"),
        ({"parameters": {"kapa": 0.1}}, "no parameter 'kapa'. Its parameters are kappa"),
        ({"parameters": {"kappa": np.nan}}, "kappa is nan"),
        ({"rate_model": lambda allocation: 0}, r"called with \(problem, allocation\)"),
        ({"gains": np.full((40, 33), 1e-6)}, "33 nodes are too many .* limit is 32"),
        (
            {"harvester": wpcn.harvesters.Rational(1e-3, 1e-3)},
            "harvester does not work with NOMA or",
        ),
        ({"rate_model": "noma", "circuit_power": 1e-6}, "circuit_power does not work with NOMA"),
    ],
)
def test_bad_arguments_are_refused_before_any_compiling(changes, fault, compilations):
    with pytest.raises(ValueError, match=fault):
        wpcn.CustomProblem(**PAPER | {"gains": GAINS, "rate_model": distortion} | changes)
    assert not compilations


@slow
def test_noma_refuses_a_circuit_and_fairness():
    problem = wpcn.NomaProblem(**fields_of())
    with pytest.raises(ValueError, match="circuit_power does not work with NOMA"):
        problem.replace(circuit_power=[0, 1e-6, 0])
    with pytest.raises(ValueError, match="fair scheme does not work with NOMA"):
        wpcn.solve_fair(problem, 1)
    traced = jax.jit(lambda power: wpcn.solve(problem.replace(circuit_power=power)).status)
    assert traced(1e-6) == wpcn.Status.INVALID_INPUT
    assert jax.jit(lambda p_avg: problem.replace(p_avg=p_avg))(2.0).p_avg == 2


def test_a_traced_value_must_be_a_parameter():
    def built(kappa):
        return wpcn.CustomProblem(**fields_of(), rate_model=lambda p, a: distortion(p, a, kappa))

    with pytest.raises(
        ValueError, match=r"reads a traced value from outside. Make that a parameter"
    ):
        jax.jit(built)(0.1)


@slow
def test_constants_and_tables_as_parameters():
    def formula(problem, allocation, kappa, terms: int, base="bits"):
        total = sum(distortion(problem, allocation, kappa[:, None]) for _ in range(terms))
        return total / {"bits": 1, "pairs": 2}[base]

    parameters = {"kappa": [0.05] * 6, "terms": 2, "base": "pairs"}
    problem = wpcn.CustomProblem(
        **fields_of(), rate_model=formula, concave=True, parameters=parameters
    )
    assert wpcn.solve(problem.replace(p_avg=1)).throughput == approx(3.3439025, 2e-8)


@slow
def test_an_edit_of_what_a_formula_reads_is_noticed():
    outside = {"kappa": 0.05}

    @jax.jit
    def formula(problem, allocation):
        return distortion(problem, allocation, outside["kappa"])

    for outside["kappa"], expected in ((0.05, 3.3439025), (0.0, 3.8282794)):
        problem = wpcn.CustomProblem(**fields_of(), rate_model=formula, concave=True)
        assert wpcn.solve(problem).throughput == approx(expected, 2e-8)
