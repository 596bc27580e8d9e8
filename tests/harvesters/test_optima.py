"""Optima with real rectifiers, against stored cases, a dense search and a conic solver."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests import rectifier_oracle as oracle
from tests.problems import approx
from wpcn_jax.models.harvesters.built_in import HARVESTERS

CASES = json.loads((Path(__file__).parents[1] / "cases-charging.json").read_text())[:4]
CURVES = {case["harvester"]["kind"]: [*case["harvester"].values()][1:] for case in CASES}
CURVES["measured"] = [points[1:] for points in CURVES["measured"]]
# All problems here have every field, so that each curve compiles once.
FILLED = {"circuit_power": [0.0] * 3, "efficiency": [1.0] * 3, "node_weights": [1.0] * 3}
FILLED["epoch_weights"] = [1.0] * 6
QUICK = [pytest.param(kind, marks=[pytest.mark.slow] * (kind != "logistic")) for kind in CURVES]

pytestmark = pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")
solve = jax.jit(wpcn.solve)


def fields_of(kind, **changes):
    (fields,) = (case["problem"] for case in CASES if case["harvester"]["kind"] == kind)
    fields = FILLED | {"uplink_gains": fields["gains"]} | fields | changes
    return {k: np.full(3, v) if k in FILLED and np.ndim(v) == 0 else v for k, v in fields.items()}


def problem_of(fields, kind, parameters=None):
    return wpcn.Problem(**fields, harvester=HARVESTERS[kind](*(parameters or CURVES[kind])))


def assert_honest(fields, kind, parameters, count=1000):
    """It is feasible, it earns what it says, and its bound is above that of a dense search."""
    found = jax.device_get(solve(problem_of(fields, kind, parameters)))
    network, shares = oracle.Network(fields, kind, parameters), vars(found.allocation).values()
    assert network.violation(*shares) < 1e-9
    assert found.throughput == approx(network.throughput(*shares), rel=1e-9, abs=0)
    assert found.throughput / (1 - found.gap) >= network.dual(found.multiplier, count) * (1 - 1e-9)
    assert found.status in (wpcn.Status.OPTIMAL, wpcn.Status.INACCURATE)
    assert (found.status == wpcn.Status.OPTIMAL) <= (found.gap <= 1e-6)
    return found


@pytest.mark.parametrize("kind", QUICK)
def test_stored_optima(kind):
    (case,) = (case for case in CASES if case["harvester"]["kind"] == kind)
    found = assert_honest(fields_of(kind), kind, CURVES[kind])
    assert (found.status, abs(found.gap) < 1e-10) == (wpcn.Status.OPTIMAL, True)
    assert found.throughput == approx(case["throughput"], rel=1e-9)
    assert found.multiplier == approx(case["multiplier"], rel=1e-7)
    np.testing.assert_allclose(found.power, case["power"], atol=1e-5)
    np.testing.assert_allclose(found.tau0, case["tau0"], atol=1e-6)


@pytest.mark.parametrize("kind", QUICK)
def test_no_false_optimal_on_random_curves(kind):
    statuses = []
    for rng in map(np.random.default_rng, range(40)):
        parameters = oracle.random_curve(rng, kind)
        statuses.append(assert_honest(oracle.random_fields(rng), kind, parameters).status)
    assert np.mean(np.array(statuses) == wpcn.Status.OPTIMAL) >= (1 if kind == "rational" else 0.85)


def test_the_highest_of_several_peaks():
    gains = np.array([4e-2, 5e-3, 6e-4]) * np.linspace(1, 1.5, 6)[:, None]
    uplink = np.array([1e-4, 3e-4, 1e-3]) * np.ones((6, 1))
    levels = set()
    for p_avg in np.geomspace(1e-3, 2, 12):
        fields = fields_of("logistic", gains=gains, uplink_gains=uplink, p_avg=p_avg)
        found = assert_honest(fields | {"noise": 1e-7}, "logistic", CURVES["logistic"], 20_000)
        levels |= set(((found.power[:, None] * gains > 3e-3).sum(axis=1)).tolist())
    assert {2, 3} <= levels


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["measured", "rational"])
def test_concave_curves_equal_a_conic_solver(kind):
    concave = [2e-4, 5e-4, 1e-3, 3e-3, 1e-2], [1.5e-4, 3.3e-4, 5e-4, 9e-4, 1.2e-3]
    parameters = concave if kind == "measured" else CURVES[kind]
    for p_avg in np.geomspace(0.01, 4, 8):
        fields = fields_of("clipped", p_avg=p_avg)
        found = assert_honest(fields, kind, parameters)
        assert (found.status, found.gap < 1e-9) == (wpcn.Status.OPTIMAL, True)
        assert found.throughput == approx(
            oracle.Network(fields, kind, parameters).conic(), rel=2e-6
        )


def test_a_straight_line_gives_the_linear_answer():
    fields, line = fields_of("clipped"), np.linspace(0.2, 1, 5)
    found = solve(problem_of(fields, "measured", (line, line)))
    assert found.throughput == approx(wpcn.solve(wpcn.Problem(**fields)).throughput, rel=1e-10)


def test_hard_values():
    for changes in ({"p_avg": 0}, {"gains": np.zeros((6, 3))}, {"node_weights": np.zeros(3)}):
        for kind in ("logistic", "measured"):
            found = solve(problem_of(fields_of(kind, **changes), kind))
            assert (found.status, found.throughput) == (wpcn.Status.OPTIMAL, 0)
            assert np.isfinite(found.tau).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", CURVES)
@pytest.mark.sampled
def test_many_epochs_in_both_precisions(kind, rng):
    fields = fields_of(kind, epoch_weights=np.ones(5001), p_avg=0.5)
    fields["gains"] = fields["uplink_gains"] = rng.exponential(1e-3, (5001, 3))
    found = assert_honest(fields, kind, CURVES[kind], 200)
    single = solve(problem_of(fields | {"gains": fields["gains"].astype(np.float32)}, kind))
    assert (found.status, single.status, single.tau.dtype) == (0, 0, np.float32)
    assert single.throughput == approx(found.throughput, rel=1e-4)


@pytest.mark.slow
def test_a_long_curve_equals_its_model():
    received = np.geomspace(1e-7, 0.05, 300)
    points = received, oracle.harvest("rational", (5e-4, 8e-4), received)
    found = assert_honest(fields_of("rational"), "measured", points)
    smooth = oracle.Network(fields_of("rational"), "rational", (5e-4, 8e-4)).conic()
    assert found.throughput == approx(smooth, rel=2e-4)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Exponential(wpcn.harvesters.Concave):
    saturation: float

    def harvest(self, received):
        return -self.saturation * jax.numpy.expm1(-received / self.saturation)


class Tanh(Exponential):
    def harvest(self, received):
        return self.saturation * jax.numpy.tanh(received / self.saturation)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "least_share"), [(Exponential, 1), (Tanh, 0.9)])
@pytest.mark.sampled
def test_a_users_concave_curve(model, least_share, monkeypatch):
    """Unlike the rational curve's, their slopes round to 0, and one starts without curvature."""
    monkeypatch.setitem(HARVESTERS, kind := model.__name__.lower(), model)
    statuses = [
        assert_honest(oracle.random_fields(rng), kind, [10 ** rng.uniform(-5, -2)]).status
        for rng in map(np.random.default_rng, range(40))
    ]
    assert np.mean(np.array(statuses) == wpcn.Status.OPTIMAL) >= least_share


@pytest.mark.slow
def test_a_users_curve_deep_in_saturation_in_float32():
    """The slope is rounding noise there, and a long step along it would loosen the bound."""
    for rng in map(np.random.default_rng, (2, 3, 33, 92, 116)):
        saturation, _ = oracle.random_curve(rng, "rational")
        fields = oracle.random_fields(rng)
        single = fields | {"gains": fields["gains"].astype(np.float32)}
        found = jax.device_get(solve(wpcn.Problem(**single, harvester=Exponential(saturation))))
        assert (found.status, found.tau.dtype) == (wpcn.Status.OPTIMAL, np.float32)
        bound = oracle.Network(fields, "exponential", [saturation]).dual(found.multiplier, 1000)
        assert found.throughput == approx(bound, rel=2e-4)


@pytest.mark.parametrize(
    ("kind", "seed"),
    [("logistic", 122), ("logistic", 195), pytest.param("rational", 582, marks=pytest.mark.slow)],
)
def test_a_probe_a_rounding_error_below_a_threshold(kind, seed):
    """With no circuit the SNR is 0 there, and the search would wait for it to settle."""
    rng = np.random.default_rng(seed)
    parameters = oracle.random_curve(rng, kind)
    assert assert_honest(oracle.random_fields(rng), kind, parameters).steps < 500
