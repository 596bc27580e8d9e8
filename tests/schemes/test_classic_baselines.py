"""Equal time and common throughput."""

import math

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.fair_oracle import linear_rates
from tests.problems import EVERY_OPTION, GAINS, PAPER, approx, paper

common_throughput = wpcn.baselines.common_throughput


def lowest_rate_by_conic(gain, cost):
    """One epoch, in bit/symbol."""
    tau0, tau, rate = cp.Variable(nonneg=True), cp.Variable(len(gain), nonneg=True), cp.Variable()
    rates = -cp.rel_entr(tau, cp.multiply(1 - cost, tau) + gain * tau0)
    cp.Problem(cp.Maximize(rate), [rates >= rate, tau0 + cp.sum(tau) <= 1]).solve(cp.CLARABEL)
    return linear_rates(gain, cost, np.atleast_1d(tau0.value), tau.value[None], 1).min()


def test_the_two_nodes_of_ju_and_zhang():
    problem = wpcn.Problem([[10**1.1, 10**0.5]], p_avg=1, p_max=5, noise=1)
    found = common_throughput(problem)
    assert found.tau0[0] == approx(0.359235, abs=1e-6)
    np.testing.assert_allclose(wpcn.epoch_rates(problem, found), 1.456047, atol=1e-6)
    assert (found.status, found.power[0]) == (wpcn.Status.OPTIMAL, 1)


def test_common_throughput_equals_a_conic_solver():
    problem = wpcn.Problem(
        **EVERY_OPTION | {"gains": GAINS + 1e-7, "uplink_gains": GAINS[::-1] + 1e-7}
    )
    found = common_throughput(problem)
    snr = np.asarray(problem.uplink_gains / problem.noise)
    gain = np.asarray(problem.efficiency)[None] * np.asarray(problem.gains * problem.p_avg) * snr
    cost = np.asarray(problem.circuit_power)[None] * snr
    expected = [[lowest_rate_by_conic(*epoch)] * 3 for epoch in zip(gain, cost, strict=True)]
    np.testing.assert_allclose(wpcn.epoch_rates(problem, found), expected, rtol=1e-5, atol=1e-7)
    assert 0 <= found.gap < 1e-11
    assert wpcn.certify(problem, found).feasible


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "decades", "gap"), [(float, 6, 1e-9), (np.float32, 2, 1e-4)])
def test_every_epoch_is_proved_over_many_decades(rng, dtype, decades, gap):
    def epoch(gains, circuit_power):
        problem = wpcn.Problem(gains, p_avg=1, p_max=2, noise=1, circuit_power=circuit_power)
        found = common_throughput(problem)
        return found, wpcn.epoch_rates(problem, found)

    gains = 10 ** rng.uniform(-decades, decades, (500, 1, 3)).astype(dtype)
    gains[::5, :, 1] = gains[::5, :, 0]
    circuits = 10 ** rng.uniform(-decades, 0, (500, 3)) * rng.integers(2, size=(500, 3))
    found, rates = jax.vmap(epoch)(gains, circuits.astype(dtype))
    assert found.tau.dtype == dtype
    assert np.abs(found.gap).max() <= gap
    assert not found.status.any()
    np.testing.assert_allclose(rates.min(axis=-1), rates.max(axis=-1), rtol=gap)


@pytest.mark.slow
def test_a_node_without_gain_is_left_out():
    gains = GAINS * [[1, 1, 1], [1, 0, 1], [0, 0, 0], [0, 0, 1]]
    problem = wpcn.Problem(gains, **PAPER)
    found = common_throughput(problem)
    rates = np.asarray(wpcn.epoch_rates(problem, found))
    assert found.status == wpcn.Status.OPTIMAL
    np.testing.assert_allclose(rates, rates.max(axis=1, keepdims=True) * (gains > 0))
    np.testing.assert_allclose(found.tau0 + found.tau.sum(axis=1), 1)
    slopes = jax.grad(lambda p: wpcn.throughput(p, common_throughput(p)))(problem)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    assert not common_throughput(problem.replace(p_avg=0)).status


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [common_throughput, wpcn.baselines.equal_time])
def test_derivatives_match_finite_differences(scheme, rng):
    problem = wpcn.Problem(**EVERY_OPTION)
    direction = jax.tree.map(lambda leaf: leaf * rng.uniform(-1, 0, leaf.shape), problem)

    @jax.jit
    def loss(step):
        moved = jax.tree.map(lambda leaf, change: leaf + step * change, problem, direction)
        found = scheme(moved)
        return jnp.square(found.tau).sum() + wpcn.throughput(moved, found)

    assert jax.grad(loss)(0.0) == approx((loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-7)


def test_equal_time():
    problem = wpcn.Problem(GAINS, **PAPER, circuit_power=1e-6)
    found = wpcn.baselines.equal_time(problem)
    assert (found.power == 1).all()
    assert (found.tau == 0.25).all()
    assert (found.tau0 == 0.25).all()
    snr = np.maximum((GAINS - 1e-6) * GAINS / 1e-12, 0)
    np.testing.assert_allclose(wpcn.epoch_rates(problem, found), np.log2(1 + snr) / 4)


@pytest.mark.slow
def test_max_min_of_the_means_is_higher():
    problem = paper(500, 3)
    each_epoch = wpcn.node_throughput(problem, common_throughput(problem)).min()
    assert wpcn.solve_fair(problem, math.inf).rates.mean(axis=0).min() > 1.3 * each_epoch
