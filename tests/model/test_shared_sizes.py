"""Problems of nearby sizes share a program, and the padding never shows in a result."""

import itertools
import math

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import PAPER, approx, assert_optimal, paper, rayleigh
from wpcn_jax.core import shared_sizes
from wpcn_jax.numerics.arrays import bucket_length, bucket_width

GENERAL = {"circuit_power": 1e-5, "node_weights": [1, 2, 3], "efficiency": [0.5, 1, 0.7]}
slow = pytest.mark.slow


def with_an_empty_epoch(table):
    return table * (np.arange(len(table)) != 2).reshape(-1, *[1] * (table.ndim - 1))


def linear():
    return wpcn.Problem(with_an_empty_epoch(rayleigh(9, 3)), **PAPER, **GENERAL)


def harvesting():
    curve = wpcn.harvesters.Clipped(2e-7, 3e-6)
    return linear().replace(harvester=curve, epoch_weights=np.arange(9))


def array():
    channels = np.asarray(wpcn.channels.array(jax.random.key(0), 9, 3, 4, 60))
    return wpcn.MultiAntennaProblem(with_an_empty_epoch(channels), **PAPER)


@pytest.mark.parametrize(
    ("function", "problem"),
    [
        (wpcn.baselines.equal_time, linear),
        (wpcn.solve, lambda: wpcn.Problem(with_an_empty_epoch(rayleigh(9, 3)), **PAPER)),
        pytest.param(wpcn.solve, linear, marks=slow),
        pytest.param(wpcn.solve, harvesting, marks=slow),
        pytest.param(wpcn.solve, array, marks=slow),
        pytest.param(lambda problem: wpcn.allocate(problem, 0.3), linear, marks=slow),
        pytest.param(wpcn.baselines.common_throughput, linear, marks=slow),
    ],
)
@pytest.mark.sampled
def test_a_result_is_that_of_the_exact_size(function, problem, monkeypatch):
    found = function(problem())
    monkeypatch.setattr(shared_sizes, "MOST_PADDED_GAINS", 0)
    expected = function(problem())
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, ours), exact in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        assert isinstance(ours, jax.Array)
        assert (ours.shape, ours.dtype) == (exact.shape, exact.dtype)
        if path[-1].name != "steps":
            np.testing.assert_allclose(ours, exact, rtol=1e-9, atol=1e-11)


def test_an_accelerator_pads_and_cuts_like_the_host(monkeypatch):
    expected = wpcn.solve(linear())
    monkeypatch.setattr(shared_sizes, "is_on_cpu", lambda _: False)
    monkeypatch.setattr(shared_sizes, "cut", None)  # The host's.
    jax.tree.map(np.testing.assert_array_equal, wpcn.solve(linear()), expected)


def test_nearby_sizes_compile_nothing(compilations):
    wpcn.solve(paper(3, 2, circuit_power=1e-5))
    compilations.clear()
    for epochs, nodes in itertools.product((1, 7, 40, 64), (2, 3, 4)):
        problem = paper(epochs + nodes - 1 if epochs < 60 else epochs, nodes, circuit_power=1e-5)
        solution = wpcn.solve(problem.replace(node_weights=np.arange(nodes) + 1))
        assert solution.tau.shape == solution.rates.shape == problem.gains.shape
    assert compilations == []
    assert_optimal(problem, wpcn.solve(problem))


@pytest.mark.slow
def test_a_constant_problem_inside_jit_and_a_traced_multiplier():
    problem = paper(9, 3)
    inside = jax.jit(lambda: wpcn.solve(problem))()
    np.testing.assert_allclose(inside.tau, wpcn.solve(problem).tau, 1e-12)

    def charging(multiplier):
        return wpcn.allocate(problem, multiplier).tau0.sum()

    difference = (charging(0.1 + 1e-6) - charging(0.1 - 1e-6)) / 2e-6
    assert jax.grad(charging)(0.1) == approx(difference, rel=1e-6)


def test_a_result_stays_on_the_device_that_was_chosen():
    chosen = jax.device_put(paper(9, 3), jax.devices()[-1])
    assert wpcn.solve(chosen).tau.committed
    assert not wpcn.solve(paper(9, 3)).tau.committed


def test_there_are_few_sizes_and_large_ones_gain_little():
    lengths = np.unique(np.geomspace(1, 1e7, 5000).astype(int)).tolist()
    assert all(0 <= bucket_length(n) - n <= max(3071, n / 8) for n in lengths)
    assert len({bucket_length(n) for n in range(1000, 2801)}) == 2
    assert {bucket_width(nodes, 1024) for nodes in range(1, 11)} == {1, 4, 8, 12}
    assert all(0 <= bucket_width(n, 10**4) - n <= max(1, n / 8) for n in range(1, 300))


def test_a_large_problem_is_not_copied():
    problem = paper(math.ceil(shared_sizes.MOST_PADDED_GAINS / 3), 3)
    given, nodes = shared_sizes.at_shared_size(lambda *arguments: arguments, problem)
    assert (given is problem, nodes) == (True, None)
