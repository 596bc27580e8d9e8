"""The solver for training: its formula, its feasibility and gap, and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import wpcn_jax as wpcn
from tests.batteries.problems import battery
from tests.models import hard_variants, near_and_far, with_nothing_to_earn
from tests.problems import EVERY_OPTION, approx, paper

KINDS = ["linear", "beams", "rational", "measured", "logistic"]


def test_one_node_follows_the_formula():
    """The epochs' shares from Lambert's W, and the price by Brent's method."""
    problem, width = paper(40, 1, circuit_power=3e-6), 0.2
    gains = np.asarray(problem.gains)[:, 0]
    gain, cost = gains**2 * 5 / 1e-12, gains * 3e-6 / 1e-12

    def one_plus_snr(both, price):
        return ((both - 1) / scipy.special.lambertw((both - 1) * np.exp(price - 1))).real

    threshold = gain / one_plus_snr(cost, 0)

    def tau0_at(price):
        power = one_plus_snr(gain + cost, np.minimum(price, threshold)) - 1 + cost
        return scipy.special.expit(np.log(threshold / price) / width) * power / (power + gain)

    price = scipy.optimize.brentq(lambda price: tau0_at(price).mean() - 0.2, 0.1, 50, xtol=1e-14)
    found = wpcn.solve(problem, wpcn.Smoothed(width))
    assert found.multiplier == approx(price / 5, rel=1e-9)
    np.testing.assert_allclose(found.tau0, tau0_at(price), rtol=1e-7, atol=1e-12)
    assert found.status == wpcn.Status.FEASIBLE
    assert (found.tau0 + found.tau.sum(axis=1)).max() < 1 + 1e-12
    profit = np.maximum(gain / one_plus_snr(gain + cost, price) - price, 0)
    assert found.gap == approx(
        1 - np.log(2) * found.throughput / (0.2 * price + profit.mean()), 1e-7
    )


@pytest.mark.slow
def test_the_gradient_is_the_slope_of_a_mean_loss():
    problem = paper(100_000, 3, circuit_power=10e-6)
    error = wpcn.channels.lognormal(jax.random.key(1), 100_000, 3, shadowing_db=4)

    def earned(s, solver):
        believed = problem.replace(gains=problem.gains * error**s)
        return wpcn.throughput(problem, wpcn.solve(believed, solver).allocation)

    exact = jax.jit(jax.value_and_grad(lambda s: earned(s, wpcn.Newton())))
    slope = (exact(1.05)[0] - exact(0.95)[0]) / 0.1
    assert exact(1.0)[1] / slope < 0.9
    assert jax.grad(earned)(1.0, wpcn.Smoothed()) == approx(slope, rel=0.05)
    kept = wpcn.solve(problem, wpcn.Smoothed()).throughput / wpcn.solve(problem).throughput
    assert 0.995 < kept < 1


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_feasible_and_its_gap_is_true(kind):
    plain = near_and_far(kind, seed=1)
    for case in [plain, *hard_variants(plain).values(), *with_nothing_to_earn(plain)]:
        found = wpcn.solve(case.problem, wpcn.Smoothed())
        earned = case.weights @ case.node_throughput(found.allocation)
        assert found.throughput == approx(earned, rel=1e-8, abs=1e-300)
        assert found.status in (wpcn.Status.FEASIBLE, wpcn.Status.OPTIMAL)
        assert wpcn.solve(case.problem).throughput * (1 - found.gap) <= earned * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("kind", KINDS)
def test_two_derivatives_match_finite_differences(kind, rng):
    problem = near_and_far(kind, seed=1, epochs=12).problem
    direction = jax.tree.map(lambda v: np.asarray(v) * rng.uniform(-1, 1, v.shape), problem)

    def outputs(t):
        moved = jax.tree.map(
            lambda value, change: value + change * jnp.asarray(t, value.dtype), problem, direction
        )
        found = wpcn.solve(moved, wpcn.Smoothed(0.3))
        energy = found.power * found.tau0
        return jnp.stack([found.throughput, found.multiplier, energy.std(), found.rates.std()])

    slopes = jax.jit(jax.jacrev(outputs))
    values, step = jax.jit(outputs), 1e-5
    np.testing.assert_allclose(slopes(0.0), (values(step) - values(-step)) / (2 * step), rtol=1e-4)
    if kind in ("linear", "beams"):
        expected = (slopes(step) - slopes(-step)) / (2 * step)
        np.testing.assert_allclose(jax.jit(jax.jacfwd(slopes))(0.0), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("width", [1e-300, 1e-4, 0.02, 3, 1e300])
def test_it_is_finite_at_any_width(width, dtype):
    @jax.jit
    @jax.grad
    def slopes(problem):
        found = wpcn.solve(problem, wpcn.Smoothed(width))
        return wpcn.throughput(problem, found.allocation) + (found.tau0**2).sum() + found.tau.sum()

    gains = np.array(paper(300, 3).gains, dtype)
    gains[:5], gains[5:20, 0] = 0, 0
    for scale, circuit, p_avg in [
        (1, 1e-5, 1),
        (1, 0, 1),
        (1e-3, 1e-5, 1e-3),
        (1e3, 1e-5, 9),
        (1, 1e-5, 0),
    ]:
        problem = paper(1, 3, circuit_power=circuit, p_avg=p_avg).replace(gains=gains * scale)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes(problem)))
        found = jax.jit(wpcn.solve, static_argnums=1)(problem, wpcn.Smoothed(width))
        assert found.tau.dtype == dtype
        assert found.status in (wpcn.Status.FEASIBLE, wpcn.Status.OPTIMAL)
        assert found.power @ found.tau0 / 300 <= p_avg * (1 + 1e-5)


@pytest.mark.slow
def test_a_batch_with_a_slack_budget_and_a_bad_value():
    def solve(p_avg):
        return wpcn.solve(wpcn.Problem(**EVERY_OPTION | {"p_avg": p_avg}), wpcn.Smoothed())

    found = jax.vmap(solve)(jnp.array([0.6, 100, -1]))
    assert found.status.tolist() == [wpcn.Status.FEASIBLE, 0, wpcn.Status.INVALID_INPUT]


def test_refusals():
    for width in (0, -1, np.inf, np.nan):
        with pytest.raises(ValueError, match="width is"):
            wpcn.Smoothed(width)
    with pytest.raises(ValueError, match="Smoothed does not work with batteries"):
        wpcn.solve(battery(), wpcn.Smoothed())
