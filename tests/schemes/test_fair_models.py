"""Fairness and guaranteed rates in every model, against conic programs and finite differences.

Every call here gives `min_rates`, so that each model compiles once.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.models import hard_variants, in_float32, near_and_far, orthogonal, with_nothing_to_earn
from tests.problems import approx

SLOW = functools.partial(pytest.param, marks=pytest.mark.slow)
CONVEX = ["linear", SLOW("rational"), SLOW("measured"), SLOW("beams")]
ALPHAS = (0, 1, 2, math.inf)

pytestmark = pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")


def assert_fairest(case, alpha, min_rates=0):
    found = wpcn.solve_fair(case.problem, alpha, min_rates)
    assert found.status == wpcn.Status.OPTIMAL
    assert np.all(case.node_throughput(found.allocation) >= np.multiply(min_rates, 1 - 1e-9))
    assert case.fair_mean(found.allocation, alpha) == approx(case.fairest(alpha, min_rates), 2e-6)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONVEX)
@pytest.mark.sampled
def test_agrees_with_a_conic_solver_with_and_without_guarantees(kind):
    for case in (near_and_far(kind, seed) for seed in range(4)):
        common = case.fairest(math.inf)
        for alpha in ALPHAS:
            free = assert_fairest(case, alpha)
            bound = assert_fairest(case, alpha, common * np.array([0, 0.8, 0.99]))
            assert case.fair_mean(bound.allocation, alpha) <= case.fair_mean(
                free.allocation, alpha
            ) * (1 + 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONVEX)
@pytest.mark.sampled
def test_infeasible_rates_get_their_largest_fraction(kind):
    case, shape = near_and_far(kind, 1), np.array([1, 0, 2.0])
    most = shape * case.most_fraction(shape)
    for alpha, excess in ((0, 1.001), (1, 3), (math.inf, 1e6)):
        found = wpcn.solve_fair(case.problem, alpha, most * excess)
        assert found.status == wpcn.Status.INFEASIBLE
        met = case.node_throughput(found.allocation)[::2] / (most * excess)[::2]
        assert met.min() == approx(1 / excess, rel=1e-6)
    assert wpcn.solve_fair(case.problem, 0, most * 0.999).status == wpcn.Status.OPTIMAL


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONVEX)
@pytest.mark.sampled
def test_hard_inputs(kind):
    for label, case in hard_variants(near_and_far(kind)).items():
        found = {alpha: wpcn.solve_fair(case.problem, alpha, 0) for alpha in ALPHAS}
        for alpha, own in found.items():
            assert own.status == wpcn.Status.OPTIMAL, (label, alpha)
            values = [case.fair_mean(other.allocation, alpha) for other in found.values()]
            assert case.fair_mean(own.allocation, alpha) >= max(values) * (1 - 1e-7)
    for case, status in zip(with_nothing_to_earn(near_and_far(kind)), (4, 4, 0), strict=True):
        for min_rates, expected in ((0, 0), (1e-3, status)):
            found = wpcn.solve_fair(case.problem, 1, min_rates)
            assert (found.status, found.throughput) == (expected, 0)
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


@pytest.mark.slow
def test_a_guarantee_for_a_node_that_is_left_out():
    variants = hard_variants(near_and_far("linear"))
    assert_fairest(variants["a zero weight"], 1, [0, 0.5, 0])
    unheard = variants["a zero node"].problem
    assert wpcn.solve_fair(unheard, 1, [0.1, 1e-9, 0]).status == wpcn.Status.INFEASIBLE


@pytest.mark.slow
def test_the_multiplier_at_alpha_0_is_the_slope_of_the_throughput():
    low, found, high = (
        wpcn.solve_fair(near_and_far("linear", p_avg=p).problem, 0, 1.2)
        for p in (0.499, 0.5, 0.501)
    )
    slope = (high.throughput - low.throughput) / 0.002 * math.log(2)
    assert found.multiplier == approx(slope, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_one_beam_serves_orthogonal_nodes_and_a_static_channel(seed):
    assert_fairest(orthogonal(seed), 1)
    assert_fairest(near_and_far("beams", seed, epochs=1, p_avg=8.0), math.inf)


@pytest.mark.slow
def test_the_gap_is_true_where_one_level_falls_short():
    statuses = set()
    for case in (near_and_far("logistic", seed) for seed in range(12)):
        for alpha in (1, math.inf):
            found = wpcn.solve_fair(case.problem, alpha, 0)
            statuses.add(int(found.status))
            bound = case.fair_mean(found.allocation, alpha) / (1 - found.gap)
            assert bound >= case.fairest(alpha) * (1 - 1e-6)
            assert found.gap < 0.05
    assert statuses == {wpcn.Status.OPTIMAL, wpcn.Status.INACCURATE}


@pytest.mark.slow
def test_float32_and_a_batch_with_bad_instances():
    case = near_and_far("linear", 1)
    min_rates = jnp.array([0.5, 50, -1, np.nan], np.float32)
    found = jax.vmap(wpcn.solve_fair, (None, None, 0))(in_float32(case.problem), 1, min_rates)
    assert found.status.tolist() == [0, 4, 3, 3]
    assert found.throughput.dtype == np.float32
    assert found.throughput[0] == approx(wpcn.solve_fair(case.problem, 1, 0.5).throughput, 2e-3)


@pytest.mark.slow
def test_max_min_in_float32_goes_on_until_it_is_optimal():
    for seed in range(8):
        case = near_and_far("linear", seed, epochs=60)
        found = wpcn.solve_fair(in_float32(case.problem), math.inf)
        assert found.status == wpcn.Status.OPTIMAL
        shares = (np.asarray(v, float) for v in (found.power, found.tau0, found.tau))
        assert case.network.node_throughput(*shares).min() == approx(case.fairest(math.inf), 1e-3)


def outputs(problem, alpha, min_rates):
    found = wpcn.solve_fair(problem, alpha, min_rates)
    energy, time = (found.power**2 * found.tau0).sum(), found.tau[:, 1].sum()
    return jnp.stack([found.throughput, found.rates[:, 2].sum(), found.multiplier, energy, time])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "rational", "beams"])
@pytest.mark.sampled
def test_derivatives_by_every_field(kind, rng):
    with_gradient = jax.jit(
        lambda factors, *given: jax.value_and_grad(lambda g: (factors * outputs(*g)).sum())(given)
    )
    for case in (near_and_far(kind, 0), near_and_far(kind, 1)):
        guarantees = case.fairest(math.inf) * np.array([0.3, 0.5, 0.98])
        for alpha, scale in ((1, 0), (0.5, 1), (0, 1), (math.inf, 0)):
            given = jax.tree.map(np.asarray, (case.problem, float(alpha), guarantees * scale))
            change = jax.tree.map(
                lambda v: np.where(np.isinf(v), 0, v * rng.normal(size=v.shape)), given
            )
            for factors in np.eye(5):
                value, gradient = with_gradient(factors, *given)
                low, high = (
                    with_gradient(
                        factors, *jax.tree.map(lambda v, d, h=h: v + h * d, given, change)
                    )[0]
                    for h in (-1e-4, 1e-4)
                )
                terms = jax.tree.map(lambda g, d: np.sum(g * d).real, gradient, change)
                slope = sum(jax.tree.leaves(terms))
                assert slope == approx((high - low) / 2e-4, abs=2e-4 * abs(float(value)))
    for hard in [*with_nothing_to_earn(case), *hard_variants(case).values()]:
        given = jax.tree.map(np.asarray, (hard.problem, 1.0, np.zeros(3)))
        assert all(np.isfinite(v).all() for v in jax.tree.leaves(with_gradient(np.ones(5), *given)))


@pytest.mark.slow
def test_a_second_derivative():
    problem = near_and_far("linear", 1).problem

    def slope(p_avg):
        return jax.jacfwd(lambda p: outputs(problem.replace(p_avg=p), 1, None))(p_avg)

    with_curvature = jax.jit(lambda p: jax.jvp(slope, (p,), (1.0,)))
    (low, _), (_, curvature), (high, _) = map(with_curvature, (0.499, 0.5, 0.501))
    np.testing.assert_allclose(curvature, (high - low) / 0.002, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_pytorch():
    torch = pytest.importorskip("torch", reason="needs the torch extra")
    fields = near_and_far("linear").fields
    gains = torch.tensor(fields["gains"]).expand(2, -1, -1)
    network = {name: fields[name] for name in ("p_max", "noise")}

    def lowest(p_avg, alpha, min_rates):
        found = wpcn.torch.solve_fair(gains, alpha, min_rates, p_avg=p_avg, **network)
        assert not found.status.any()
        return found.rates.mean(dim=1)

    given = 0.5, 0.5, [[0.01, 0.01, 1.2], [0.01, 1.4, 0.01]]
    given = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in given]
    assert torch.autograd.gradcheck(lowest, given, eps=1e-4, atol=1e-4, fast_mode=True)
    with pytest.raises(ValueError, match="min_rates is -1"):
        wpcn.torch.solve_fair(gains[0], 1, -1, p_avg=1, **network)
