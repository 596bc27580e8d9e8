import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.batteries.problems import battery, every_field
from tests.batteries.test_optima import HARD, NOTHING_TO_EARN
from tests.problems import approx
from wpcn_jax.core.shared_sizes import padded

PROBLEM = every_field()
OUTPUTS = ("throughput", "multiplier", "tau0", "tau", "spent", "level", "rates")


def outputs(problem):
    solution = wpcn.solve(problem)
    return {name: getattr(solution, name) for name in OUTPUTS}


@jax.jit
def tangents(problem, direction):
    return jax.jvp(outputs, (problem,), (direction,))[1]


def along(name):
    """A random relative change of one field."""
    value = np.asarray(getattr(PROBLEM, name))
    change = value * np.random.default_rng(0).uniform(0.5, 1.5, value.shape)
    zeros = {field: np.zeros_like(getattr(PROBLEM, field)) for field in PROBLEM.FIELDS}
    return PROBLEM.tree_unflatten((), (zeros | {name: change}).values())


def central_difference(function, direction, step=1e-4):
    moved = (jax.tree.map(lambda v, d, s=s: v + s * d, PROBLEM, direction) for s in (step, -step))
    return jax.tree.map(lambda up, down: (up - down) / (2 * step), *map(function, moved))


@pytest.mark.parametrize("field", PROBLEM.FIELDS)
def test_every_output_by_every_field(field):
    found, expected = tangents(PROBLEM, along(field)), central_difference(outputs, along(field))
    assert abs(found["throughput"]) > 1e-3
    for name, size in outputs(PROBLEM).items():
        np.testing.assert_allclose(found[name], expected[name], 1e-5, 2e-6 * size.max(), True, name)


def loss(problem):
    found = outputs(problem)
    return found["throughput"] + (found["tau"] ** 2).sum() + 1e5 * found["level"].sum()


@pytest.mark.slow
def test_reverse_mode_is_the_transpose():
    gradient = jax.grad(jax.jit(loss))(PROBLEM)
    for field in PROBLEM.FIELDS:
        found = (getattr(gradient, field) * getattr(along(field), field)).sum()
        assert found == approx(central_difference(loss, along(field)), rel=1e-4, abs=1e-6), field


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_hard_values_have_finite_gradients(dtype):
    gradient = jax.jit(jax.grad(loss))
    for name, changes in (HARD | NOTHING_TO_EARN).items():
        problem = jax.tree.map(lambda leaf: leaf.astype(dtype), padded(battery(**changes))[0])
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient(problem))), name


@pytest.mark.slow
def test_the_worth_of_storage_and_its_curvature_in_a_batch():
    def throughput(microjoules):
        return wpcn.solve(PROBLEM.replace(capacity=1e-6 * microjoules)).throughput

    def both(capacity):
        return jax.jvp(jax.grad(throughput), (capacity,), (1.0,))

    slopes, curvatures = jax.jit(jax.vmap(both))(jnp.array([1.5, 1e3, jnp.inf]))
    below, at, above = (throughput(1.5 + step) for step in (-1e-2, 0, 1e-2))
    assert slopes[0] == approx((above - below) / 2e-2, rel=1e-4)
    assert curvatures[0] == approx((above - 2 * at + below) / 1e-4, rel=1e-3)
    assert curvatures[0] < 0 < slopes[0]
    np.testing.assert_array_equal([slopes[1:], curvatures[1:]], 0)


@pytest.mark.slow
def test_invalid_instances_leave_the_others_alone_inside_a_scan():
    def solved(initial, retention):
        return wpcn.solve(PROBLEM.replace(initial=initial, retention=retention))

    initial, retention = jnp.array([[1e-7, 1.0, jnp.nan, 0]]), jnp.array([[0.9, 1, 1, 1.5]])
    _, batch = jax.lax.scan(lambda _, x: (None, jax.vmap(solved)(*x)), None, (initial, retention))
    assert batch.status[0].tolist() == [wpcn.Status.OPTIMAL, *[wpcn.Status.INVALID_INPUT] * 3]
    assert batch.throughput[0, 0] == approx(solved(1e-7, 0.9).throughput, rel=1e-9)
    assert np.isnan(batch.level[0, 1:]).all()
    assert not batch.steps[0, 1:].any()


@pytest.mark.slow
def test_pytorch():
    torch = pytest.importorskip("torch")
    fields = {
        name: torch.tensor(np.array(v), requires_grad=True) for name, v in vars(PROBLEM).items()
    }
    found = wpcn.torch.solve(**fields)
    (found.throughput + (found.tau**2).sum() + 1e5 * found.level.sum()).backward()
    np.testing.assert_allclose(found.spent.detach(), wpcn.solve(PROBLEM).spent, atol=1e-12)
    for field, tensor in fields.items():
        slope = (tensor.grad.numpy() * getattr(along(field), field)).sum()
        assert slope == approx(central_difference(loss, along(field)), rel=1e-4, abs=1e-6), field


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_third_derivative_is_refused(dtype):
    def rate(factor):
        gains = factor * np.full((4, 2), 1e-6, dtype)
        problem = wpcn.BatteryProblem(gains, capacity=1e-5, p_avg=1, p_max=5, noise=1e-12)
        return wpcn.solve(problem).rates[:, 0].mean()

    assert jax.eval_shape(jax.grad(jax.grad(rate)), dtype(1)).dtype == dtype
    with pytest.raises(NotImplementedError, match="only first and second derivatives"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(jax.grad(rate))), dtype(1))
