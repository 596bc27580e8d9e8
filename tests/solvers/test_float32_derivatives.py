"""Every output's derivative in float32, with x64 off, against float64 and finite differences."""

import math
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import PAPER, rayleigh
from wpcn_jax import baselines, harvesters

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")]


def rectified(curve):
    return lambda gains: wpcn.Problem(500 * gains, p_avg=0.3, p_max=5, noise=1e-8, harvester=curve)


def with_array(gains):
    phases = np.random.default_rng(0).normal(size=(60, 3, 2, 2)) @ [1, 1j]
    kind = np.result_type(gains.dtype, np.complex64)
    channels = jnp.sqrt(gains)[..., None].astype(kind) * phases.astype(kind)
    return wpcn.MultiAntennaProblem(channels, **PAPER, circuit_power=1e-5, node_weights=[1, 2, 1])


MODELS = {
    "plain": lambda gains: wpcn.Problem(gains, **PAPER),
    "circuit": lambda gains: wpcn.Problem(gains, **PAPER, circuit_power=1e-5),
    "rational": rectified(harvesters.Rational(1e-3, 8e-4)),
    "clipped": rectified(harvesters.Clipped(6e-6, 1.6e-3)),
    "logistic": rectified(harvesters.Logistic(0.02, 1500, 0.002)),
    "antennas": with_array,
    "batteries": lambda g: wpcn.BatteryProblem(g, capacity=1e-5, circuit_power=1e-6, **PAPER),
    "offloading": lambda gains: wpcn.offloading.Problem.as_in_droo(3 * gains),
}
FUNCTIONS = {
    "solve": wpcn.solve,
    "ascent": lambda problem: wpcn.solve(problem, wpcn.GradientAscent()),
    "fair": lambda problem: wpcn.solve_fair(problem, 1),
    "max-min": lambda problem: wpcn.solve_fair(problem, math.inf),
    "guarantees": lambda problem: wpcn.solve_fair(problem, 0, min_rates=0.2),
    "allocate": lambda problem: wpcn.allocate(problem, 0.2),
    "online": wpcn.online,
    "offloading": wpcn.offloading.solve,
    **{name: getattr(baselines, name) for name in baselines.__all__},
}
PAIRS = [
    *((model, "solve") for model in MODELS if model != "offloading"),
    *(("circuit", name) for name in ("fair", "guarantees", "online", "common_throughput")),
    *(("plain", name) for name in ("max-min", "constant_power", "equal_time")),
    *(("batteries", name) for name in ("greedy", "fixed_fraction", "equal_energy")),
    *(("antennas", name) for name in ("common_throughput", "strongest_node")),
    ("rational", "fair"),
    ("logistic", "allocate"),
    ("clipped", "equal_energy"),
    ("offloading", "offloading"),
]
OUTPUTS = ("throughput", "rate", "multiplier", "rates", "power", "tau0", "tau", "spent", "level")


def sums(model, name):
    """A weighted sum of each output, from the gains."""

    def of(gains):
        found = FUNCTIONS[name](MODELS[model](gains))
        tables = [getattr(found, output) for output in OUTPUTS if hasattr(found, output)]
        if model == "antennas":
            tables.append(found.beam.real * found.tau0[:, None])
        weights = [np.random.default_rng(1).uniform(0.5, 1.5, table.shape) for table in tables]
        return jnp.stack(
            [(t * w.astype(t.dtype)).sum() for t, w in zip(tables, weights, strict=True)]
        )

    return of


def with_gradients(function, options=None):
    def both(gains):
        values, pull_back = jax.vjp(function, gains)
        return values, jax.lax.map(pull_back, jnp.eye(len(values), dtype=values.dtype))[0]

    return jax.jit(both, compiler_options=options)


def assert_close(found, exact, values, share):
    """By each output's norm. A gradient that is 0 but for rounding counts as a tiny one."""
    errors, sizes = (
        np.linalg.norm(np.asarray(v, float), axis=(1, 2)) for v in (found - exact, exact)
    )
    assert np.all(errors <= share * np.maximum(sizes, np.abs(values))), errors / sizes


@pytest.mark.sampled
@pytest.mark.parametrize(("model", "name"), PAIRS)
def test_float32_agrees_with_float64(model, name):
    # XLA's older code generator, which `make test-slow` chooses, crashes on this one gradient.
    usual = "xla_cpu_use_fusion_emitters"
    is_avoided = name == "online" and usual in os.environ.get("XLA_FLAGS", "")
    compiled = with_gradients(sums(model, name), {usual: True} if is_avoided else None)
    for seed in range(10):
        gains = rayleigh(60, 3, seed).astype(np.float32)
        values, exact = jax.device_get(compiled(gains.astype(float)))
        with jax.enable_x64(False):
            found = np.asarray(compiled(gains)[1])
        assert found.dtype == np.float32
        assert_close(found, exact, values, 0.01)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("model", "name"), [("circuit", "fair"), ("batteries", "solve"), ("batteries", "greedy")]
)
def test_float32_agrees_with_finite_differences(model, name):
    function, gains = jax.jit(sums(model, name)), rayleigh(60, 3).astype(np.float32)
    direction = gains * np.random.default_rng(2).normal(size=gains.shape).astype(np.float32)
    above, below = (function(gains + step * direction.astype(float)) for step in (1e-4, -1e-4))
    with jax.enable_x64(False):
        found = np.asarray(jax.jvp(function, (gains,), (direction,))[1])
    expected = np.asarray(above - below) / 2e-4
    assert np.all(np.abs(found - expected) <= 0.01 * np.abs(expected) + 1e-5 * np.abs(above))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_ascent_has_the_derivatives_of_the_optimum(dtype):
    found, exact = (with_gradients(sums("circuit", name)) for name in ("ascent", "solve"))
    for seed in range(5):
        gains = rayleigh(60, 3, seed).astype(dtype)
        values, expected = jax.device_get(exact(gains.astype(float)))
        assert_close(np.asarray(found(gains)[1]), expected, values, 1e-4)
