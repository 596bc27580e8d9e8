"""Batches on a mesh with explicit axes. Several devices need a process of their own."""

import contextlib
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests import oracle
from tests.problems import PAPER, rayleigh
from tests.studies.examples import tables
from wpcn_jax.numerics.batching import few_at_a_time

GAINS = rayleigh(8 * 16, 3).reshape(8, 16, 3)
EXPECTED = [oracle.closed_form(gains, **PAPER)[0] for gains in GAINS]

several_devices = pytest.mark.skipif(jax.device_count() == 1, reason="the last test runs it")


def mesh():
    return jax.make_mesh((jax.device_count(),), ("batch",))


def sharded(tree):
    return jax.device_put(tree, jax.NamedSharding(mesh(), jax.P("batch")))


def solved(gains):
    return wpcn.solve(wpcn.Problem(gains, **PAPER))


@pytest.fixture(params=["mesh set", "no mesh set"])
def _context(request):
    with jax.set_mesh(mesh()) if request.param == "mesh set" else contextlib.nullcontext():
        yield


@pytest.mark.usefixtures("_context")
@pytest.mark.slow
def test_a_sharded_batch_is_solved_where_it_lies():
    solution = jax.vmap(solved)(sharded(GAINS))
    np.testing.assert_allclose(solution.throughput, EXPECTED, rtol=1e-10)
    assert solution.tau.sharding.spec[0] == "batch"


@several_devices
@pytest.mark.usefixtures("_context")
def test_whole_problems_and_their_gradients():
    problems = [wpcn.Problem(gains, **PAPER, circuit_power=1e-5) for gains in GAINS]
    batch = sharded(jax.tree.map(lambda *leaves: np.stack(leaves), *problems))
    slopes = jax.jit(jax.vmap(jax.grad(lambda problem: wpcn.solve(problem).throughput)))
    assert "all-reduce" not in slopes.lower(batch).compile().as_text()
    expected = [wpcn.solve(problem).multiplier / np.log(2) for problem in problems]
    np.testing.assert_allclose(slopes(batch).p_avg, expected, rtol=1e-9)


@several_devices
@pytest.mark.parametrize(
    "scheme",
    [
        wpcn.baselines.equal_energy,
        wpcn.online,
        lambda problem: wpcn.solve_fair(problem, 1).allocation,
    ],
    ids=["equal_energy", "online", "fair"],
)
def test_the_schemes(scheme):
    charging = jax.jit(jax.vmap(lambda gains: scheme(wpcn.Problem(gains, **PAPER)).tau0))
    np.testing.assert_allclose(charging(sharded(GAINS)), charging(GAINS), atol=1e-7)


@several_devices
@pytest.mark.parametrize("scheme", [wpcn.baselines.fixed_fraction, wpcn.online])
def test_the_causal_schemes_with_batteries(scheme):
    def spent(gains):
        return scheme(wpcn.BatteryProblem(gains, **PAPER, capacity=1e-5)).spent

    spent = jax.jit(jax.vmap(spent))
    np.testing.assert_allclose(spent(sharded(GAINS)), spent(GAINS), atol=1e-12)


@several_devices
@pytest.mark.parametrize("gains", ["replayed", "drawn"])
def test_episodes_of_the_environment(gains):
    if gains == "drawn" and jax.__version_info__ < (0, 12, 2):
        pytest.skip("this JAX cannot compile Philox for several devices")
    params = wpcn.environment(epochs=4, nodes=3, path_loss_db=60, **PAPER, capacity=1e-5)
    if gains == "replayed":
        params = wpcn.env.Params(wpcn.env.episode_problem(jax.random.key(0), params))

    @jax.vmap
    def rewards(key):
        def turn(state, _):
            return wpcn.env.step(key, state, np.zeros(7), params)[1:3]

        return jax.lax.scan(turn, wpcn.env.reset(key, params)[1], length=6)[1]

    keys = jax.random.split(jax.random.key(0), 8)
    expected, keys = jax.jit(rewards)(keys), sharded(keys)
    by_shard = jax.shard_map(rewards, in_specs=jax.P("batch"), out_specs=jax.P("batch"))
    with jax.set_mesh(mesh()):
        for run in [by_shard, rewards] if gains == "drawn" else [by_shard]:
            np.testing.assert_allclose(jax.jit(run)(keys), expected, rtol=1e-12)


def test_a_sweep_inside_the_callers_mesh():
    with jax.set_mesh(mesh()):
        (inside,) = wpcn.sweep(tables())
        assert jax.sharding.get_mesh() == mesh()
    assert inside == wpcn.sweep(tables())[0]


@pytest.mark.slow
def test_on_four_simulated_devices():
    command = [sys.executable, "-m", "pytest", __file__, "-m", "", "-k", "not simulated", "-q"]
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run(command, env=os.environ | settings, check=True, timeout=600)


@pytest.mark.parametrize("most", [0, 4])
def test_a_few_at_a_time_give_what_vmap_gives(most):
    def halvings(value, least):
        return jax.lax.while_loop(
            lambda s: s[0] > least, lambda s: (s[0] / 2, s[1] + 1), (value, 0)
        )

    values = 3.0 ** np.arange(12).reshape(2, 6)
    mapped = jax.vmap(jax.vmap(few_at_a_time(halvings, most), (0, None)), (0, None))
    np.testing.assert_array_equal(mapped(values, 1.0)[1], np.ceil(np.log2(values)))
