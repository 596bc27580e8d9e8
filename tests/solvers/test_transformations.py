import dataclasses
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import CASES, GAINS, PAPER, approx
from wpcn_jax.kkt import solvers


def solved(p_avg):
    return wpcn.solve(wpcn.Problem(GAINS, **PAPER | {"p_avg": p_avg}))


@pytest.mark.slow
def test_transformations_compose():
    def value(p_avg):
        return solved(p_avg).throughput

    def scanned(p_avg):
        return jax.lax.scan(lambda total, _: (total + value(p_avg) / 2, None), 0.0, length=2)[0]

    slopes = [
        jax.grad(jax.jit(value))(1.0),
        jax.jit(jax.grad(value))(1.0),
        jax.vmap(jax.grad(value))(jnp.array([1.0, 2.0]))[0],
        jax.grad(scanned)(1.0),
    ]
    np.testing.assert_allclose(slopes, CASES[0]["multiplier"] / np.log(2), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("circuit_power", [0, 1e-5])
def test_loops_inside_shard_map(circuit_power):
    def value(gains):
        problem = wpcn.Problem(gains, **PAPER, circuit_power=circuit_power)
        return wpcn.solve(problem).throughput[None]

    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], ("rows",)), jax.P("rows")
    (found,) = jax.jit(jax.shard_map(value, mesh=mesh, in_specs=rows, out_specs=rows))(GAINS)
    assert found == approx(CASES[5 if circuit_power else 0]["throughput"], rel=1e-10)


def test_floats_and_arrays_share_one_compilation(compilations):
    solved(1.0)
    values = (2, np.float32(0.5), np.array(1.5), jnp.asarray(3.0), jnp.ones((), jnp.int32))
    compilations.clear()
    for p_avg in values:
        solved(p_avg)
    assert not [name for name in compilations if "solve" in name]
    wpcn.solve(wpcn.Problem(np.tile(GAINS[:, :1], (3, 13)), **PAPER))  # No other test's size.
    assert len([name for name in compilations if "solve" in name]) == 1


def test_defaults_inside_jit_compile_only_the_scalar_path(monkeypatch):
    nodes_seen, find = [], solvers._KKTSolver.find

    def spy(solver, model):
        nodes_seen.append(len(model.gain))
        return find(solver, model)

    monkeypatch.setattr(solvers._KKTSolver, "find", spy)
    build = jax.jit(lambda gains, p: wpcn.solve(wpcn.Problem(gains, p_avg=p, p_max=5, noise=1e-12)))
    build.trace(np.ones((7, 6)), 1.0)
    assert nodes_seen == [1]


def test_a_batch_of_problems_keeps_a_real_branch():
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), wpcn.Problem(GAINS, **PAPER))
    text = jax.jit(jax.vmap(wpcn.solve)).lower(batch).as_text()
    assert re.search(r"stablehlo\.(case|if)", text)
    with pytest.raises(ValueError, match="vmap"):
        wpcn.solve(batch)


def test_a_rebuilt_problem_is_solved_for_its_new_values():
    moved = jax.tree.map(lambda leaf: jnp.where(leaf.ndim or leaf, leaf, 1e-5),
                         wpcn.Problem(GAINS, **PAPER))  # fmt: skip
    assert wpcn.solve(moved).throughput == approx(CASES[5]["throughput"], rel=1e-10)


def test_a_problem_is_immutable():
    gains = GAINS.copy()
    problem = wpcn.Problem(gains, **PAPER)
    gains[:] = 0
    np.testing.assert_array_equal(problem.gains, GAINS)
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.p_avg = 2


def test_import_is_light_and_touches_no_device():
    script = """
import sys, jax
import wpcn_jax as wpcn
wpcn.solve, wpcn.Problem, wpcn.GradientAscent, wpcn.channels, wpcn.baselines, wpcn.certify
wpcn.solve_fair, wpcn.online, wpcn.solve_conic, wpcn.io, wpcn.env
assert not {"matplotlib", "optax", "scipy", "cvxpy", "torch", "gymnasium"} & set(sys.modules)
assert not jax.config.jax_enable_x64
wpcn.sweep, wpcn.environment
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend has started.
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_every_public_name_loads():
    assert all(getattr(wpcn, name).__doc__ for name in dir(wpcn))
