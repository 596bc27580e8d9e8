"""Allocations as other solvers return them."""

import cvxpy
import numpy as np
import pandas as pd
import pytest
import scipy.io

import wpcn_jax as wpcn
from tests.problems import CASES, GAINS, PAPER, approx

PROBLEM = wpcn.Problem(GAINS, **PAPER)
POWERS = ("--p-avg", "1", "--p-max", "5", "--noise", "1e-12")


@pytest.fixture(scope="module")
def from_cvx():
    energy, tau0, tau = (cvxpy.Variable(shape, nonneg=True) for shape in (4, 4, (4, 3)))
    harvest = cvxpy.multiply(GAINS**2 / 1e-12, cvxpy.vstack([energy] * 3).T)
    limits = [cvxpy.sum(energy) <= 4, energy <= 5 * tau0, tau0 + cvxpy.sum(tau, axis=1) <= 1]
    objective = cvxpy.Maximize(-cvxpy.sum(cvxpy.rel_entr(tau, tau + harvest)))
    cvxpy.Problem(objective, limits).solve(cvxpy.CLARABEL)
    return {"e": energy.value, "tau0": tau0.value, "tau": tau.value}


def test_a_conic_solution_with_unused_time_is_optimal(from_cvx):
    energy, tau0, tau = from_cvx.values()
    assert (tau0 + tau.sum(axis=1)).min() < 0.99
    for allocation in (
        wpcn.EnergyAllocation(energy, tau0, tau),
        wpcn.Allocation(5.0, energy / 5, tau),
    ):
        certificate = wpcn.certify(PROBLEM, allocation, 1e-7)
        assert certificate.feasible
        assert certificate.throughput == approx(CASES[0]["throughput"], rel=1e-7)


def test_energy_is_judged_without_dividing_by_the_time():
    best = wpcn.solve(PROBLEM)
    energy = np.asarray(best.power * best.tau0)
    noisy = wpcn.EnergyAllocation(energy + 1e-11, best.tau0, best.tau)
    assert wpcn.certify(PROBLEM, noisy).feasible
    hasty = wpcn.EnergyAllocation(energy, best.tau0.at[2].add(-0.01), best.tau)
    assert "power <= p_max fails by 1.0e-02 at epoch index 2" in repr(wpcn.certify(PROBLEM, hasty))


def test_a_failed_certificate_says_what_where_and_how_much():
    best = wpcn.solve(PROBLEM)
    long = wpcn.Allocation(best.power, best.tau0, best.tau.at[3, 1].add(0.02))
    assert "sum(tau) <= 1 fails by 2.0e-02 at epoch index 3" in repr(wpcn.certify(PROBLEM, long))
    loud = wpcn.Allocation(5, np.full(4, 0.3), np.full((4, 3), 0.1))
    assert "<= p_avg fails by 5.0e-01:" in repr(wpcn.certify(PROBLEM, loud))


def test_the_command_takes_energy_or_one_power(command, from_cvx, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("gains.npy", GAINS)
    energy, tau0, tau = from_cvx.values()
    scipy.io.savemat("energy.mat", from_cvx)
    np.savez("scalar.npz", p=5, tau0=energy / 5, tau=tau)
    shares = {f"tau{node + 1}": tau[:, node] for node in range(3)}
    pd.DataFrame({"tau0": tau0, "Energy": energy} | shares).to_csv("energy.csv")
    wpcn.io.write_allocation("again.csv", wpcn.io.read_allocation("energy.mat"))
    for name in ("energy.mat", "scalar.npz", "energy.csv", "again.csv"):
        assert command("check", "gains.npy", *POWERS, "--allocation", name).status == 0
