"""The programs that are compiled for a GPU, each as a function and its arguments' shapes."""

import jax
import numpy as np

import wpcn_jax as wpcn
from wpcn_jax.studies.running import batches, draws, shards

EPOCHS, NODES = 100_000, 5
_POWERS = ((), (), ())


def _solve(gains, p_avg, p_max, noise, circuit_power=0, solver=None):
    powers = {"p_avg": p_avg, "p_max": p_max, "noise": noise, "circuit_power": circuit_power}
    return wpcn.solve(wpcn.Problem(gains, **powers), solver or wpcn.Newton())


def _lowered(function, *shapes):
    def lower(device, dtype):
        sharding = jax.sharding.SingleDeviceSharding(device)
        arguments = (jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape in shapes)
        return jax.jit(function).lower(*arguments)

    return lower


def _harvesting(curve, *parameters):
    def solve(gains, p_avg, p_max, noise):
        powers = {"p_avg": p_avg, "p_max": p_max, "noise": noise, "circuit_power": 1e-5}
        return wpcn.solve(wpcn.Problem(gains, **powers, harvester=curve(*parameters)))

    return _lowered(solve, (EPOCHS, NODES), *_POWERS)


def _beams(parts, p_avg, p_max, noise):
    powers = {"p_avg": p_avg, "p_max": p_max, "noise": noise, "circuit_power": 1e-5}
    return wpcn.solve(wpcn.MultiAntennaProblem(jax.lax.complex(*parts), **powers))


def _batteries(gains, p_avg, p_max, noise, capacity):
    powers = {"p_avg": p_avg, "p_max": p_max, "noise": noise, "circuit_power": 1e-6}
    return wpcn.solve(wpcn.BatteryProblem(gains, capacity=capacity, **powers))


def _episodes(actions):
    keys = {"nodes": NODES, "path_loss_db": 60, "p_avg": 1, "noise": 1e-12, "capacity": 1e-5}
    with jax.core.eval_context():
        params = wpcn.environment(epochs=actions.shape[1], **keys)

    def rewards(key, actions):
        def turn(state, action):
            return wpcn.env.step(key, state, action, params)[1:3]

        return jax.lax.scan(turn, wpcn.env.reset(key, params)[1], actions)[1]

    return jax.vmap(rewards)(jax.random.split(jax.random.key(0), len(actions)), actions)


def _given_modes(gains, mode):
    return wpcn.offloading.allocate(wpcn.offloading.Problem.as_in_droo(gains), mode)


def _best_modes(gains):
    return wpcn.offloading.solve(wpcn.offloading.Problem.as_in_droo(gains))


def _sweep_block(device, dtype):
    network = {"p_avg": 1, "noise": 1e-12, "nodes": NODES}
    tables = {"epochs": 10**9, "channel": {"path_loss_db": 60}, "network": network}
    (point,) = wpcn.Study.from_dict(tables).points
    mesh = shards.mesh_of([device])
    kernel = batches.kernel_for(point, NODES, "gpu")
    request = shards.Request.of([point], kernel.layout, dtype)
    arguments = (draws.Source.of(point, dtype), request, shards.Span(*np.zeros(4, np.int32)))
    sharding = jax.NamedSharding(mesh, jax.P())
    shapes = jax.tree.map(
        lambda value: jax.ShapeDtypeStruct(value.shape, value.dtype, sharding=sharding), arguments
    )
    return jax.jit(shards.sharded(kernel, mesh)).lower(*shapes)


_TABLE = (EPOCHS, NODES)
PROGRAMS = {
    "solve": _lowered(_solve, _TABLE, *_POWERS),
    "solve, 10 uW": _lowered(lambda *a: _solve(*a, circuit_power=1e-5), _TABLE, *_POWERS),
    "gradient": _lowered(jax.value_and_grad(lambda *a: _solve(*a).throughput), _TABLE, *_POWERS),
    "batch of 1,000": _lowered(
        jax.vmap(_solve, (0, None, None, None)), (1000, EPOCHS // 1000, NODES), *_POWERS
    ),
    "gradient ascent": _lowered(
        lambda *a: _solve(*a, solver=wpcn.GradientAscent()), _TABLE, *_POWERS
    ),
    "sweep block": _sweep_block,
    "clipped": _harvesting(wpcn.harvesters.Clipped, 2e-4, 3e-3),
    "rational": _harvesting(wpcn.harvesters.Rational, 1e-3, 8e-4),
    "logistic": _harvesting(wpcn.harvesters.Logistic, 0.02, 6400, 0.003),
    "beams, 10,000 x 4 x 8": _lowered(_beams, (2, 10_000, 4, 8), *_POWERS),
    "batteries": _lowered(_batteries, _TABLE, *_POWERS, ()),
    "environment, 4,096 x 200 x 5": _lowered(_episodes, (4096, 200, 2 * NODES + 1)),
    "given modes, 4,096 x 30": _lowered(_given_modes, (4096, 30), (4096, 30)),
    "best modes, 4,096 x 30": _lowered(_best_modes, (4096, 30)),
}
