import numpy as np
import pytest

import wpcn_jax as wpcn
from tests import offloading_oracle as oracle
from tests.problems import approx
from wpcn_jax.studies.network import problem_of

FIELDS = oracle.droo_fields(12, 6)


def strong(problem):
    return np.asarray(problem.gains) > 3e-6


def study(schemes, channel=None, **network):
    tables = {"epochs": 12, "channel": channel or {"path_loss_db": 55}, "grid": {"scheme": schemes}}
    return tables | {"network": {"offloading": True} | network}


@pytest.mark.slow
def test_each_scheme_earns_what_an_independent_solver_finds(tmp_path):
    np.save(path := tmp_path / "h.npy", FIELDS["gains"])
    names = ["joint", "all-local", "all-offload", strong]
    results = wpcn.sweep(study(names, {"file": str(path)}, power="2 W"), tmp_path / "out")
    fields, ones = FIELDS | {"power": 2.0}, np.ones((12, 6), int)
    best = wpcn.offloading.solve(wpcn.offloading.Problem(**fields))
    modes = np.asarray(best.mode), 0 * ones, ones, ones * (FIELDS["gains"] > 3e-6)
    rates = [oracle.best_rate(fields, mode).mean() for mode in modes]
    assert [2e6 * result.throughput for result in results] == pytest.approx(rates, 1e-8)
    assert [result.status for result in results] == ["optimal"] * 3 + ["feasible"]
    assert results[3].gap == approx(1 - rates[3] / rates[0], 1e-5)
    assert results[0].average_power == approx(2 * best.tau0.mean(), 1e-9)
    assert results[0].throughput == approx(np.dot(results[0].node_throughput, [1, 1.5] * 3), 1e-12)


@pytest.mark.slow
def test_topologies_accuracy_and_a_sender_of_no_weight():
    disc = {"placement": "disc", "radius": 6, "min_distance": 3, "reference_loss_db": 38}
    tables = study(["joint", "all-offload"], disc, node_weights=[1, 0, 2]) | {"accuracy": 0.1}
    best, sending = wpcn.sweep(tables)
    assert best.throughput > sending.throughput > 10 * sending.std_error
    assert best.node_throughput[1] >= sending.node_throughput[1] == approx(0, abs=1e-200)


@pytest.mark.parametrize("function", [wpcn.snr, wpcn.plot.policy, wpcn.certify])
def test_what_assumes_that_every_node_sends_is_refused(function):
    allocation = wpcn.Allocation(np.ones(12), np.full(12, 0.4), np.full((12, 6), 0.1))
    with pytest.raises(TypeError, match="does not work with offloading"):
        function(wpcn.offloading.Problem(**FIELDS), allocation)


def test_its_constants_are_keys_with_droos_defaults():
    given = study("joint", nodes=3, capacitance=[1e-26, 2e-26, 3e-26], noise="-170 dBm/Hz")
    problem = problem_of(wpcn.Study.from_dict(given).points[0])
    assert isinstance(problem, wpcn.offloading.Problem)
    assert (problem.power, problem.noise, problem.efficiency[0]) == (3, approx(2e-14, 1e-12), 0.7)
    assert (problem.capacitance[2], problem.node_weights.tolist()) == (3e-26, [1, 1.5, 1])


@pytest.mark.parametrize(
    ("tables", "reason"),
    [
        (study("joint", p_avg=1), "p_avg does not work with offloading, which has power"),
        (study("joint", circuit_power=1e-6), "circuit_power does not work with offloading"),
        (study("joint", {"path_loss_db": 55, "reciprocal": False}), "reciprocal does not work"),
        (study("joint", capacity=1), "does not work with offloading"),
        (study("equal-time"), "does not work with offloading"),
        (study("all-local", offloading=False, p_avg=1, noise=1e-12), "needs offloading"),
    ],
)
def test_refusals(tables, reason):
    with pytest.raises(ValueError, match=reason):
        wpcn.Study.from_dict(tables)


def test_modes_must_be_0_or_1():
    def unrounded(problem):
        return np.full(problem.gains.shape, 0.3)

    with pytest.raises(ValueError, match=r"(?s)unrounded.*Give 1 to offload"):
        wpcn.sweep(study(unrounded))
