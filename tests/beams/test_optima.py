"""Optimal beams, against stored cases, `eigvalsh` and a semidefinite program."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests import beam_oracle as oracle
from tests.problems import GAINS, PAPER, approx
from wpcn_jax.numerics.matrices import top_eigenvalue_bound, top_eigenvector

CASES = json.loads((Path(__file__).parents[1] / "cases-charging.json").read_text())[4:]
solve = jax.jit(wpcn.solve)


def fields_of(case, **changes):
    channels = np.array(case["channels"]["real"]) + 1j * np.array(case["channels"]["imaginary"])
    return {"channels": channels} | case["problem"] | changes


def general(**changes):
    """With the fields of `oracle.random_fields`, so that they share a program."""
    by_node = {"circuit_power": np.full(3, 1e-5), "efficiency": np.full(3, 0.9)}
    return fields_of(CASES[1], **by_node | changes)


def assert_optimal(fields, solve=solve):
    found = jax.device_get(solve(wpcn.MultiAntennaProblem(**fields)))
    assert found.status == wpcn.Status.OPTIMAL
    earned = oracle.throughput(**fields, **vars(found.allocation))
    assert found.throughput == approx(earned, rel=1e-9, abs=0)
    assert earned >= oracle.dual(**fields, multiplier=found.multiplier) * (1 - 1e-9) - 1e-30
    assert np.mean(found.power * found.tau0) <= fields["p_avg"] * (1 + 1e-10)
    np.testing.assert_allclose(found.tau0 + found.tau.sum(axis=1), 1)
    np.testing.assert_allclose(np.linalg.norm(found.beam, axis=1), 1)
    np.testing.assert_allclose(found.beam[:, 0], np.abs(found.beam[:, 0]), atol=2e-5)
    return found


@pytest.mark.parametrize(
    "case",
    [pytest.param(CASES[0], marks=pytest.mark.slow), CASES[1]],
    ids=["shared SNR", "general"],
)
def test_stored_optima(case):
    is_general = "circuit_power" in case["problem"]
    fields = general(efficiency=np.ones(3)) if is_general else fields_of(case)
    found = assert_optimal(fields, solve if is_general else wpcn.solve)
    assert found.throughput == approx(case["throughput"], rel=1e-9)
    assert found.multiplier == approx(case["multiplier"], rel=1e-7)
    np.testing.assert_allclose(found.tau0, case["tau0"], atol=1e-6)


def test_random_problems_with_ties_and_zeros():
    for seed in range(60):
        assert_optimal(oracle.random_fields(np.random.default_rng(seed)))
    assert assert_optimal(general(channels=np.zeros((4, 3, 4), complex))).throughput == 0


def test_the_budget_falls_where_two_eigenvalues_cross():
    channels = np.broadcast_to(np.diag([3e-3, 1.6e-3j, 1e-4, 0])[:3], (4, 3, 4))
    mixed = 0
    for p_avg in np.geomspace(0.01, 3, 40):
        found = assert_optimal(
            general(
                channels=channels, p_avg=p_avg, node_weights=[1, 6, 1], circuit_power=np.zeros(3)
            )
        )
        mixed += (np.abs(found.beam[:, :2]).min(axis=1) > 1e-3).any()
    assert mixed


def test_a_semidefinite_program_finds_no_better():
    for fields in (general(), *(oracle.random_fields(np.random.default_rng(s)) for s in range(4))):
        assert assert_optimal(fields).throughput == approx(
            oracle.semidefinite(**fields), rel=1e-5, abs=1e-7
        )


@pytest.mark.slow
@pytest.mark.parametrize(("nodes", "antennas"), [(1, 3), (5, 2), (3, 20), (18, 19)])
@pytest.mark.sampled
def test_other_shapes(nodes, antennas):
    for seed in range(15):
        assert_optimal(oracle.random_fields(np.random.default_rng(seed), 4, nodes, antennas))


@pytest.mark.slow
def test_one_antenna_is_the_plain_problem():
    fields = PAPER | {"circuit_power": 1e-5}
    found = assert_optimal(fields | {"channels": 1j * np.sqrt(GAINS)[..., None]})
    plain = wpcn.solve(wpcn.Problem(GAINS, **fields))
    np.testing.assert_allclose(found.tau, plain.tau, atol=1e-10)
    np.testing.assert_allclose(found.beam, 1)


@pytest.mark.slow
def test_many_epochs_in_both_precisions():
    channels = np.asarray(wpcn.channels.array(jax.random.key(0), 5001, 3, 4, 60))
    found = assert_optimal(general(channels=channels))
    single = solve(wpcn.MultiAntennaProblem(**general(channels=channels.astype(np.complex64))))
    assert (single.status, single.beam.dtype) == (0, np.complex64)
    assert single.throughput == approx(found.throughput, rel=1e-4)


def test_eigenvalues_that_nearly_tie(rng):
    basis = np.linalg.qr(rng.normal(size=(17, 3, 3, 2)).view(complex)[..., 0])[0]
    spectrum = np.stack([np.ones(17), 1 - 10.0 ** -np.arange(17), np.zeros(17)], axis=1)
    matrices = np.einsum("ijk,ik,ilk->jli", basis, 7 * spectrum, basis.conj())
    packed = matrices.real + matrices.imag
    vector = np.asarray(jax.jit(top_eigenvector)(packed).joined())
    vector = vector / np.linalg.norm(vector, axis=0)
    np.testing.assert_allclose(np.einsum("ji,jli,li->i", vector.conj(), matrices, vector), 7, 1e-13)
    np.testing.assert_allclose(jax.jit(top_eigenvalue_bound)(packed), 7, 1e-13)
