"""The programs that are compiled for a GPU. Each is built from a device and a precision."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import wpcn_jax as wpcn
from benchmarks.gpu.speed import NODES, PAPER, POWERS, paper_study
from wpcn_jax.studies import batches, shards
from wpcn_jax.studies.network import source_of

EPOCHS = 100_000
_TABLE, _SHORT_TABLE = (EPOCHS, NODES), (10_000, NODES)


class Program(NamedTuple):
    """A function, and typical arguments. The real job is `repeats` times as long as theirs."""

    function: Callable
    arguments: tuple
    repeats: float = 1


def _on_gains(function, shape, mean=1e-6, **numbers):
    """The program `function(gains, **numbers)`, with all of these traced."""

    def build(_, dtype):
        given = np.random.default_rng(0).exponential(mean, shape), numbers
        given = jax.tree.map(lambda value: np.asarray(value, dtype), given)
        return Program(lambda gains, numbers: function(gains, **numbers), given)

    return build


def _solve(gains, solver=None, **fields):
    return wpcn.solve(wpcn.Problem(gains, **fields), solver or wpcn.Newton())


def _gradient(gains, **fields):
    return jax.value_and_grad(lambda gains: _solve(gains, **fields).throughput)(gains)


def _batch(gains, **fields):
    return jax.vmap(functools.partial(_solve, **fields))(gains)


def _fair(gains, **fields):
    near_and_far = np.geomspace(2, 0.4, NODES, dtype=gains.dtype)[None]
    return wpcn.solve_fair(wpcn.Problem(gains * near_and_far, **fields), 1)


def _online(gains, **fields):
    return wpcn.online(wpcn.Problem(gains, **fields))


def _harvesting(curve, *parameters):
    def solve(gains, **fields):
        return _solve(gains, **fields, circuit_power=1e-5, harvester=curve(*parameters))

    return _on_gains(solve, _TABLE, 1e-3, **PAPER | {"noise": 1e-8})


def _beams(gains, **fields):
    phases = np.random.default_rng(1).uniform(0, 2 * np.pi, gains.shape[1:]).astype(gains.dtype)
    channels = jax.lax.complex(gains**0.5 * np.cos(phases), gains**0.5 * np.sin(phases))
    return wpcn.solve(wpcn.MultiAntennaProblem(channels, **fields, circuit_power=1e-5))


def _batteries(gains, **fields):
    return wpcn.solve(wpcn.BatteryProblem(gains, **fields, circuit_power=1e-6))


def _noma(gains, **fields):
    return wpcn.solve(wpcn.NomaProblem(gains, **fields))


def _distorted(gains, kappa, **fields):
    def distortion(problem, allocation, kappa):
        snr = wpcn.snr(problem, allocation)
        return allocation.tau * jax.numpy.log2(1 + snr / (1 + kappa * snr))

    model = {"rate_model": distortion, "concave": True, "parameters": {"kappa": kappa}}
    return wpcn.solve(wpcn.CustomProblem(gains, **fields, **model))


def _episodes(actions):
    keys = {"nodes": NODES, "path_loss_db": 60, "p_avg": 1, "noise": 1e-12, "capacity": 1e-5}
    with jax.core.eval_context():
        params = wpcn.environment(epochs=actions.shape[1], **keys)

    def rewards(key, actions):
        def turn(state, action):
            return wpcn.env.step(key, state, action, params)[1:3]

        return jax.lax.scan(turn, wpcn.env.reset(key, params)[1], actions)[1]

    return jax.vmap(rewards)(jax.random.split(jax.random.key(0), len(actions)), actions)


def _given_modes(gains):
    return wpcn.offloading.allocate(wpcn.offloading.Problem.as_in_droo(gains), gains > 3e-6)


def _best_modes(gains):
    return wpcn.offloading.solve(wpcn.offloading.Problem.as_in_droo(gains))


def _pass_of_sweep(device, dtype, sampling="random"):
    """The arguments are those of one turn for the first batch."""
    tables = paper_study(10**9, {"p_avg": POWERS.tolist()})
    study = wpcn.Study.from_dict(tables | {"sampling": sampling})
    (points, kernel), *others = batches.batches(study.points)
    request = shards.Request.of(points, kernel.shape, dtype)
    request = request._replace(each=request.each._replace(trial=request.each.trial + 3))
    span = shards.Span(*np.int32([0, kernel.blocks, kernel.blocks, 0]))
    return Program(
        shards.sharded.__wrapped__(kernel, shards.mesh_of([device])),
        (source_of(points[0], dtype), request, span),
        (1 + len(others)) * np.ceil(10**9 / (kernel.blocks * kernel.shape.block_epochs)),
    )


PROGRAMS = {
    "solve": _on_gains(_solve, _TABLE, **PAPER),
    "solve, 10 uW": _on_gains(functools.partial(_solve, circuit_power=1e-5), _TABLE, **PAPER),
    "gradient": _on_gains(_gradient, _TABLE, **PAPER),
    "batch of 1,000": _on_gains(_batch, (1000, EPOCHS // 1000, NODES), **PAPER),
    "gradient ascent, 10,000 x 5": _on_gains(
        functools.partial(_solve, solver=wpcn.GradientAscent()), _SHORT_TABLE, **PAPER
    ),
    "a pass of a sweep, 20 x 1e9": _pass_of_sweep,
    "a pass of a sweep on Sobol points": functools.partial(_pass_of_sweep, sampling="sobol"),
    "solve_fair, 10,000 x 5": _on_gains(_fair, _SHORT_TABLE, **PAPER),
    "online, 10,000 x 5": _on_gains(_online, _SHORT_TABLE, **PAPER),
    "clipped": _harvesting(wpcn.harvesters.Clipped, 2e-4, 3e-3),
    "rational": _harvesting(wpcn.harvesters.Rational, 1e-3, 8e-4),
    "logistic": _harvesting(wpcn.harvesters.Logistic, 0.02, 6400, 0.003),
    "beams, 10,000 x 4 x 8": _on_gains(_beams, (10_000, 4, 8), **PAPER | {"p_avg": 0.5}),
    "batteries, 10,000 x 5": _on_gains(_batteries, _SHORT_TABLE, **PAPER, capacity=1e-5),
    "NOMA": _on_gains(_noma, _TABLE, **PAPER, node_weights=np.linspace(1, 3, NODES)),
    "a custom rate": _on_gains(_distorted, _TABLE, **PAPER, kappa=0.05),
    "environment, 4,096 x 200 x 5": _on_gains(_episodes, (4096, 200, 2 * NODES + 1), 0.3),
    "given modes, 4,096 x 30": _on_gains(_given_modes, (4096, 30), 3e-6),
    "best modes, 4,096 x 30": _on_gains(_best_modes, (4096, 30), 3e-6),
}
