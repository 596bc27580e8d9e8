"""The GPU path, lowered for CUDA. No GPU is needed, and nothing here runs on one."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import wpcn_jax as wpcn
from tests.problems import PAPER
from tests.rates.formulas import problem_of
from wpcn_jax.core.coefficients import Structure
from wpcn_jax.studies import shards
from wpcn_jax.studies.network import block_shape_of, source_of


def lowered(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def problem_in(dtype):
    return wpcn.Problem(np.ones((10_000, 5), dtype), **PAPER, epoch_weights=np.ones(10_000))


def total(problem):
    solution = wpcn.solve(problem)
    return solution.throughput + solution.tau0.sum() + solution.rates.sum()


def batteries_in(dtype):
    return wpcn.BatteryProblem(np.ones((10_000, 5), dtype), capacity=1, **PAPER)


def distorted_in(dtype):
    return problem_of("distortion", PAPER | {"gains": np.full((10_000, 5), 1e-6, dtype)})


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("function", [wpcn.solve, jax.grad(total)], ids=["solve", "gradient"])
@pytest.mark.parametrize("given", [problem_in, batteries_in, distorted_in])
@pytest.mark.sampled
def test_the_solver_stays_on_the_device(given, function, dtype):
    # The problem is an argument, so both of the solver's paths are in the module.
    leaves, structure = jax.tree.flatten(given(dtype))
    text = lowered(lambda *a: jax.tree.leaves(function(structure.unflatten(a))), *leaves)
    assert "stablehlo.while" in text
    assert not re.search(r"callback|stablehlo\.(sort|dot_general|outfeed)", text)
    is_widened = given is not problem_in and function is not wpcn.solve
    assert bool(re.search(r"[<x]f64>", text)) == (dtype is np.float64 or is_widened)


def test_gradient_ascent():
    def climb(gains):
        return wpcn.solve(wpcn.Problem(gains, **PAPER), wpcn.GradientAscent()).throughput

    assert "stablehlo.while" in lowered(climb, np.ones((100, 5), np.float32))


def test_a_sweep_block():
    tables = {"channel": {"path_loss_db": 60}, "network": PAPER | {"nodes": 5}}
    (point,) = wpcn.Study.from_dict({"epochs": 10**9, **tables}).points
    kernel = shards.Kernel(block_shape_of(point), Structure(), blocks=8)
    source = source_of(point, np.float32)
    request = shards.Request.of([point], block_shape_of(point), np.float32)
    compiled = shards.sharded(kernel, Mesh(np.array(jax.devices()[:1]), ("devices",)))

    def block(trials):
        asked = request._replace(each=request.each._replace(trial=trials))
        span = shards.Span(*np.int32([0, 8, 100, 5]))
        return jax.tree.leaves(compiled(source, asked, span))

    assert "stablehlo.while" in lowered(block, request.each.trial)
