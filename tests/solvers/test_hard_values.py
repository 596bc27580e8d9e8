import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests import oracle
from tests.problems import EVERY_OPTION, GAINS, PAPER, approx, assert_optimal, rayleigh

UNIT = {"p_avg": 0.2, "p_max": 1.0, "noise": 1.0}
SPREAD = np.geomspace(1e-6, 1e6, 12).reshape(4, 3)


def zeroed(index):
    gains = GAINS.copy()
    gains[index] = 0
    return gains


HARD = {
    "weak": UNIT | {"gains": GAINS},
    "strong": UNIT | {"gains": GAINS * 1e12},
    "weak and strong": UNIT | {"gains": SPREAD},
    "weak and strong, slack": UNIT | {"gains": SPREAD, "p_avg": 1.0},
    "unit reach": UNIT | {"gains": np.ones((4, 3)) * [1, 0, 0]},
    "tiny budget, huge peak": PAPER | {"gains": GAINS, "p_avg": 1e-4, "p_max": 1e5},
    "tiny budget": PAPER | {"gains": GAINS, "p_avg": 1e-9},
    "SI units": PAPER | {"gains": GAINS * 1e-7, "noise": 4e-21},
    "a zero epoch": PAPER | {"gains": zeroed(0)},
    "a zero node": PAPER | {"gains": zeroed((slice(None), 2))},
    "all zero": PAPER | {"gains": 0 * GAINS},
    "no budget": PAPER | {"gains": GAINS, "p_avg": 0.0},
    "budget at the peak": PAPER | {"gains": GAINS, "p_avg": 5.0},
    "budget above the peak": PAPER | {"gains": GAINS, "p_avg": 50.0},
    "identical epochs": PAPER | {"gains": GAINS[[0, 0, 0, 0]]},
    "an outlier": PAPER | {"gains": GAINS * [[1e6], [1], [1], [1]]},
}
# Circuit power in units of noise / largest gain, so that it sets the largest c.
MODELS = {
    "shared SNR": (0, {}),
    "c = 1": (1, {}),
    "c = 1e6": (1e6, {}),
    "zero weights": ([0, 10, 1e-3], {"node_weights": [1, 0, 2], "epoch_weights": [0, 1, 2, 3]}),
}


def hard_fields(name, model):
    fields, (cost, more) = HARD[name], MODELS[model]
    circuit_power = np.multiply(cost, fields["noise"] / (fields["gains"].max() or 1))
    return fields | more | {"circuit_power": circuit_power}


@pytest.mark.parametrize(
    "solver",
    [wpcn.Newton(), pytest.param(wpcn.Bisection(), marks=pytest.mark.slow)],
    ids=["newton", "bisection"],
)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", HARD)
def test_float64_is_optimal(name, model, solver):
    problem = wpcn.Problem(**hard_fields(name, model))
    solution = wpcn.solve(problem, solver)
    assert_optimal(problem, solution, 1e-9)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", HARD)
def test_float32_follows_float64(name, model):
    fields = hard_fields(name, model)
    single = wpcn.solve(wpcn.Problem(**fields | {"gains": fields["gains"].astype(np.float32)}))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(single)} == {"float32", "int32"}
    assert single.status != wpcn.Status.MAX_STEPS
    expected = wpcn.solve(wpcn.Problem(**fields)).throughput
    np.testing.assert_allclose(single.throughput, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("cost", [0, 1e-9, 0.5, 1, 1e3, 1e6])
@pytest.mark.parametrize("price", [0, 1e-13, 0.25, 150, 1e4])
def test_epoch_roots_have_full_accuracy(cost, price):
    gain = np.append(np.geomspace(1e-12, 1e12, 9), max(1 - cost, 0.5))[:, None]
    problem = wpcn.Problem(gain, **UNIT, uplink_gains=np.ones_like(gain), circuit_power=cost)
    allocation = wpcn.allocate(problem, price)
    for epoch, value in enumerate(gain[:, 0]):
        tau0, tau = oracle.lone_epoch(value, cost, price)
        if allocation.power[epoch] > 0:
            assert allocation.tau0[epoch] == approx(tau0, rel=1e-13, abs=0)
            assert allocation.tau[epoch, 0] == approx(tau, rel=1e-13, abs=0)
        else:
            # Radiating would not have paid for its energy.
            assert tau * np.log1p(max(value * tau0 / tau - cost, 0)) <= price * tau0 * (1 + 1e-12)


def test_budgets_at_the_edges():
    problem = wpcn.Problem(GAINS, **PAPER)
    assert wpcn.solve(problem.replace(p_avg=0)).throughput == 0
    assert wpcn.solve(problem.replace(p_avg=5)).multiplier == 0
    assert wpcn.solve(problem.replace(p_avg=6)).multiplier == 0


@pytest.mark.slow
@pytest.mark.parametrize("circuit_power", [0, 1e-5])
@pytest.mark.parametrize("order", ["rising", "falling", "periodic", "outlier", "whole dB"])
def test_a_misleading_sample_does_no_harm(order, circuit_power):
    gains = rayleigh(100_000, 1)
    if order in ("rising", "falling"):
        gains = np.sort(gains, axis=0)[:: 1 if order == "rising" else -1]
    elif order == "periodic":
        gains[::2] = 0
    elif order == "outlier":
        gains[0] *= 1e6
    else:
        gains = 10 ** (np.round(10 * np.log10(gains)) / 10)
    problem = wpcn.Problem(gains, **PAPER, circuit_power=circuit_power)
    solution = wpcn.solve(problem)
    assert_optimal(problem, solution)
    if order == "whole dB" and circuit_power:
        marginal = np.asarray((solution.power > 0) & (solution.power < 5))
        assert marginal.sum() > 1000
        assert np.ptp(solution.power[marginal]) == 0


@pytest.mark.slow
def test_one_epoch():
    problem = wpcn.Problem([[1e-6]], **PAPER, circuit_power=1e-5)
    assert wpcn.solve(problem).throughput == approx(0.176490173797, rel=1e-10)


@pytest.mark.slow
def test_a_root_exactly_at_a_bisection_midpoint():
    # The search opens with price 0, and the highest threshold, 64, over 64.
    gains = np.array([[8.0, 0, 0], [4, 0, 0], [2, 0, 0], [0, 0, 0]])
    problem = wpcn.Problem(gains, **UNIT)
    problem = problem.replace(p_avg=wpcn.average_power(problem, wpcn.allocate(problem, 1.0)))
    assert wpcn.solve(problem, wpcn.Bisection()).multiplier == approx(1, rel=1e-11)


def test_integers_and_lists_equal_floats():
    gains = (GAINS * 1e8).round()
    expected = wpcn.solve(wpcn.Problem(gains, p_avg=1.0, p_max=5.0, noise=1000.0)).throughput
    for form in (gains.astype(np.int16), gains.astype(int).tolist()):
        assert wpcn.solve(wpcn.Problem(form, p_avg=1, p_max=5, noise=1000)).throughput == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gains": np.where(GAINS == 0, np.nan, GAINS)}, r"gains\[2, 1\] is nan"),
        ({"gains": np.where(GAINS == 0, np.inf, GAINS)}, r"gains\[2, 1\] is inf"),
        ({"gains": np.full((4, 3), -60.0)}, r"-60.*10 \*\* \(dB / 10\)"),
        ({"gains": GAINS + 0j}, r"complex.*abs\(h\)"),
        ({"gains": GAINS[0]}, r"gains\[:, None\]"),
        ({"gains": np.zeros((0, 3))}, "empty"),
        ({"gains": [[1, 2], [3]]}, "different lengths"),
        ({"gains": np.ma.masked_equal(GAINS, 0)}, "masked"),
        ({"uplink_gains": GAINS.T}, r"uplink_gains has shape \(3, 4\).*\(4, 3\)"),
        ({"p_max": np.inf}, "p_max is inf.*finite"),
        ({"p_avg": [1, 2]}, "vmap"),
        ({"p_avg": "1 W"}, "not numbers"),
        ({"noise": -90}, "noise is -90.*dBm"),
        ({"noise": 0}, "above 0"),
        ({"gains": GAINS.astype(np.float32), "noise": 1e-60}, "noise is 0 in float32"),
        ({"efficiency": 70}, "70% is 0.7"),
        ({"circuit_power": [0, -1, 0]}, r"circuit_power\[1\] is -1"),
        ({"node_weights": [1, 2]}, r"Give shape \(3,\)"),
        ({"epoch_weights": [0, 0, 0, 0]}, "all 0"),
    ],
)
def test_bad_input_names_its_cause_and_remedy(change, message):
    with pytest.raises(ValueError, match=message):
        wpcn.Problem(**EVERY_OPTION | change)
