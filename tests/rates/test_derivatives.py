"""Derivatives and JAX's other transformations under a rate model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import approx
from tests.rates import formulas
from tests.rates.formulas import GAINS, fields_of, problem_of

pytestmark = pytest.mark.slow

SMOOTH = fields_of(gains=np.maximum(GAINS, 1e-7), efficiency=np.array([0.9, 0.5, 0.7]))
MODELS = {
    "noma": {"rate_model": "noma"},
    "distortion": {"rate_model": formulas.distortion, "concave": True},
    "short packets": {"rate_model": formulas.short_packets},
}
PARAMETERS = {
    "distortion": {"kappa": np.array([[0.05, 0.1, 0.02]])},
    "short packets": {"symbols": 200.0},
}


def outputs(problem):
    best = wpcn.solve(problem)
    parts = best.throughput, best.multiplier, best.power * best.tau0, best.tau0, best.rates
    return jnp.concatenate([part.ravel() for part in parts])


@pytest.mark.sampled
@pytest.mark.parametrize("kind", MODELS)
def test_every_output_by_every_field_and_parameter(kind, rng):
    problem = wpcn.CustomProblem(**SMOOTH, **MODELS[kind], parameters=PARAMETERS.get(kind))
    slopes, solved = jax.jit(jax.jacrev(outputs)), jax.jit(outputs)
    for p_avg in (0.5, 4.0):  # The second is slack.
        leaves, structure = jax.tree.flatten(problem.replace(p_avg=p_avg))
        jacobians = jax.tree.leaves(slopes(structure.unflatten(leaves)))
        for index, (leaf, jacobian) in enumerate(zip(leaves, jacobians, strict=True)):
            change = leaf * rng.uniform(0.5, 1, leaf.shape)
            up, down = (
                solved(
                    structure.unflatten([*leaves[:index], leaf + h * change, *leaves[index + 1 :]])
                )
                for h in (1e-3, -1e-3)
            )
            found = np.tensordot(jacobian, change, leaf.ndim)
            np.testing.assert_allclose(found, (up - down) / 2e-3, 1e-4, 2e-5)


def test_tdma_as_a_custom_rate_has_the_papers_derivatives_at_a_zero_gain():
    fields = {name: value for name, value in fields_of().items() if name != "uplink_gains"}
    ours, papers = (
        jax.jacfwd(outputs)(p) for p in (problem_of("tdma", fields), wpcn.Problem(**fields))
    )
    for name, value in fields.items():
        scale = np.max(value)
        np.testing.assert_allclose(
            getattr(ours, name) * scale, getattr(papers, name) * scale, 1e-5, 1e-6
        )


def test_second_derivatives():
    def best(p_avg):
        return wpcn.solve(problem_of("noma", p_avg=p_avg))

    up, down = (best(0.5 + h).multiplier / np.log(2) for h in (1e-3, -1e-3))
    assert jax.hessian(lambda p: best(p).throughput)(0.5) == approx((up - down) / 2e-3, 1e-4)


@pytest.mark.parametrize("kind", ["noma", "distortion"])
def test_gradients_are_finite_at_zeros_and_in_float32(kind):
    gradient = jax.jit(jax.grad(lambda problem: outputs(problem).sum()))
    zeros = {"gains": 0 * GAINS}, {"p_avg": 0.0}, {"node_weights": np.array([0.0, 1, 2])}
    for change in zeros:
        found = gradient(problem_of(kind, **change))
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)), change
    si = SMOOTH | {"gains": SMOOTH["gains"] * 1e-7, "noise": 1e-19}
    wide = gradient(problem_of(kind, si))
    narrow = gradient(problem_of(kind, si | {"gains": si["gains"].astype("f4")}))
    assert narrow.gains.dtype == np.float32
    np.testing.assert_allclose(narrow.gains, wide.gains, 1e-3, 1e-5 * np.abs(wide.gains).max())


def test_an_invalid_instance_leaves_its_batch_alone():
    def solved(kappa, p_avg):
        model = MODELS["distortion"] | {"parameters": {"kappa": kappa}}
        return wpcn.solve(wpcn.CustomProblem(**fields_of(p_avg=p_avg), **model))

    found = jax.jit(jax.vmap(solved))(
        jnp.array([0.05, np.nan, -0.5, 0.05]), jnp.array([1, 1, 1, -1.0])
    )
    assert found.status.tolist() == [wpcn.Status.OPTIMAL] + [wpcn.Status.INVALID_INPUT] * 3
    np.testing.assert_allclose(found.throughput, [3.3439025, np.nan, np.nan, np.nan], 2e-8)


def test_new_parameters_need_no_new_program(compilations):
    problem = wpcn.CustomProblem(**SMOOTH, **MODELS["distortion"], parameters={"kappa": 0.1})
    first = wpcn.solve(problem)
    compilations.clear()
    second = wpcn.solve(problem.replace(parameters={"kappa": np.array(1)}))
    assert float(second.throughput) < float(first.throughput)
    assert set(compilations) <= {"jit(_rates)"}  # The formula alone is read again, for any edit.


@pytest.mark.parametrize("kind", ["noma", "distortion"])
def test_pytorch(kind):
    torch = pytest.importorskip("torch", reason="needs the torch extra")
    parameters = PARAMETERS.get(kind, {})
    problem = wpcn.CustomProblem(**SMOOTH, **MODELS[kind], parameters=parameters)
    expected = jax.grad(lambda problem: wpcn.solve(problem).rates.sum())(problem)
    fields, own = jax.tree.map(
        lambda v: torch.tensor(v, dtype=torch.float64).requires_grad_(), (SMOOTH, parameters)
    )
    found = wpcn.torch.solve(**fields, **MODELS[kind], parameters=own)
    found.rates.sum().backward()
    assert found.status == wpcn.Status.OPTIMAL
    for name, tensor in (fields | own).items():
        slope = expected.parameters[name] if name in own else getattr(expected, name)
        np.testing.assert_allclose(tensor.grad, slope, 1e-6)
    batch = wpcn.torch.solve(**fields | {"p_avg": [1.0, -1]}, **MODELS[kind], parameters=own)
    assert batch.status.tolist() == [wpcn.Status.OPTIMAL, wpcn.Status.INVALID_INPUT]
