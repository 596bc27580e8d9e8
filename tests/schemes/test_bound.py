"""Nothing that is called feasible or causal beats the proved bound."""

import ctypes
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import approx, paper, rayleigh
from tests.schemes import examples
from tests.studies.examples import tables
from wpcn_jax.core import audit

LOSSES = Path(__file__).parents[2] / "docs" / "studies" / "losses.csv"


def test_a_scheme_cannot_change_the_problem_that_it_is_judged_on():
    def scaling(problem):
        memory = (ctypes.c_double * problem.gains.size).from_address
        address = problem.gains.block_until_ready().unsafe_buffer_pointer()
        np.frombuffer(memory(address))[:] *= 1e6  # As PyTorch can.
        assert problem.gains.mean() > 0.1
        return examples.in_numpy(problem)

    honest, changing = wpcn.sweep(tables(nodes=2, grid={"scheme": [examples.in_numpy, scaling]}))
    assert (changing.status, changing.throughput) == ("feasible", honest.throughput)


def borrowing(problem, kind=wpcn.Allocation):
    """6 W in the stronger epochs, paid for by -5 W in the others."""
    power = jnp.where(problem.gains[:, 0] > 0.693e-6, 6.0, -5.0)
    first = power if kind is wpcn.Allocation else 0.1 * power
    return kind(first, jnp.full_like(power, 0.1), jnp.full_like(problem.gains, 0.45))


def in_energies(problem):
    return borrowing(problem, wpcn.EnergyAllocation)


class Borrowing(wpcn.schemes.Memoryless):
    def decide(self, problem, key):
        return borrowing(problem)


@pytest.mark.parametrize(
    "scheme", [borrowing, in_energies, pytest.param(Borrowing, marks=pytest.mark.slow)]
)
def test_a_huge_peak_hides_no_negative_power(scheme):
    (result,) = wpcn.sweep(tables(nodes=2, scheme=scheme, p_avg=0.1, p_max=1e6))
    assert result.status == "infeasible"
    assert "power, tau0, tau >= 0 fails" in result.broken_constraint
    assert "<= p_avg fails" in result.broken_constraint


@pytest.mark.parametrize("kind", [wpcn.Allocation, wpcn.EnergyAllocation])
def test_nor_does_it_from_the_certificate(kind):
    problem = paper(1000, 2, p_avg=0.1, p_max=1e12)
    spent = 0.6 * np.mean(problem.gains[:, 0] > 0.693e-6)
    found = wpcn.certify(problem, borrowing(problem, kind))
    assert not found.feasible
    assert found.average_power == approx(spent / 0.1 - 1)
    assert found.negativity.max() > 1


def test_a_huge_peak_hides_no_spending_without_a_budget():
    problem = paper(1000, 2, p_avg=0, p_max=1e12)
    assert wpcn.certify(problem, examples.even(problem, 3.0)).average_power == approx(1)
    assert wpcn.certify(problem, examples.even(problem, 1e-12)).feasible


def test_the_bound_is_the_last_guard(command, monkeypatch):
    def greedy(problem):
        return examples.even(problem, 1e3)

    monkeypatch.setattr(audit, "broken_constraint", lambda _: None)
    (result,) = wpcn.sweep(tables(nodes=2, scheme=greedy))
    assert (result.status, result.gap < 0) == ("infeasible", True)
    assert "above the proved bound" in result.broken_constraint
    problem = paper(1000, 2)
    assert not wpcn.certify(problem, greedy(problem), tolerance=0).feasible


@pytest.mark.slow
def test_equal_epochs_may_take_two_levels():
    curve = {"harvester": "clipped", "sensitivity": 2e-4, "saturation": 4e-4}
    network = {"noise": 1e-8, "p_avg": 0.2, "p_max": 8, "node_weights": [1, 2], **curve}
    channel, grid = {"model": "static", "path_loss_db": [27, 36]}, {"scheme": ["joint", wpcn.solve]}
    (one,) = wpcn.sweep(tables(1, 7, channel, **network))
    ours, users = wpcn.sweep(tables(64, 7, channel, grid, **network))
    assert 1.05 * one.throughput < ours.throughput == approx(users.throughput, 1e-9)
    assert users.status == "feasible"


@pytest.mark.slow
def test_online_keeps_a_budget_smaller_than_one_epoch(command):
    flags = "--unit", "loss-db", "--p-avg", "1mW", "--p-max", "5W", "--noise=-90dBm", "--json"
    report = command("solve", LOSSES, *flags, "--online").json
    assert (report["status"], report["average_power"]) == ("causal", approx(1e-3, 1e-12))
    assert 0 < report["throughput"] < report["baselines"]["joint"]


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("model", ["linear", "circuit", "harvester", "antennas", "batteries"])
def test_online_keeps_every_budget(model, dtype, rng):
    weights = rng.uniform(0, 2, 30)
    for p_avg in np.geomspace(1e-4, 4, 12):
        gains = rayleigh(30, 3, rng.integers(1000)).astype(dtype)
        fields = {"p_avg": p_avg, "p_max": 5, "noise": 1e-12, "epoch_weights": weights}
        fields["circuit_power"] = 1e-6 * (model != "linear")
        if model == "batteries":
            durations = fields.pop("epoch_weights")
            problem = wpcn.BatteryProblem(gains, capacity=1e-5, epoch_duration=durations, **fields)
        elif model == "antennas":
            channels = np.sqrt(gains)[..., None] * np.exp(1j * rng.uniform(0, 7, (30, 3, 2)))
            channels = channels.astype(np.result_type(dtype, np.complex64))
            problem = wpcn.MultiAntennaProblem(channels, **fields)
        else:
            curve = wpcn.harvesters.Rational(1e-5, 1e-5) if model == "harvester" else None
            problem = wpcn.Problem(gains, harvester=curve, **fields)
        found = wpcn.certify(problem, wpcn.online(problem))
        assert found.feasible
        assert found.gap > -1e-9 if dtype is np.float64 else found.gap > -1e-4
