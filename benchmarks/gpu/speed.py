"""The timed jobs of the GPU check, each with its peers. All are in float64 and have 5 nodes.

A job and a solver make a `Trial`. It is prepared in a process of its own, and then timed alone.
"""

import functools
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import wpcn_jax as wpcn
from benchmarks.harness import seconds

NODES = 5
PAPER = {"p_avg": 1.0, "p_max": 5.0, "noise": 1e-12}
OURS = "wpcn-jax"
POWERS = np.geomspace(0.1, 5, 20)
_LONGEST_WARM_UP = 2**24
"""A sweep of these many epochs compiles the program of any longer one."""
_LONGEST_ON_A_CPU = 10**7


class Timed(NamedTuple):
    """A call, how to read the throughput from its result, and any quicker way to compile it."""

    run: Callable
    throughput: Callable
    warm_up: Callable | None = None


class Trial(NamedTuple):
    """`build` gives the `Timed`, whose throughput may be `tolerance` away from ours."""

    job: str
    solver: str
    build: Callable
    settings: dict
    tolerance: float = 1e-8


_prepared = None


def prepare(build):
    global _prepared
    jax.config.update("jax_enable_x64", True)
    _prepared = build()
    jax.block_until_ready((_prepared.warm_up or _prepared.run)())


def measure(least_seconds):
    """The median time of the prepared call, and its throughput."""
    began = time.perf_counter()
    result = jax.block_until_ready(_prepared.run())
    times = [time.perf_counter() - began]
    while sum(times) < least_seconds * (1 if len(times) > 2 else 4):
        times.append(seconds(_prepared.run))
    return statistics.median(times), float(_prepared.throughput(result))


def _gains(epochs):
    return np.random.default_rng(0).exponential(1e-6, (epochs, NODES))


def _optimal(solution):
    if np.any(solution.status):
        raise ValueError(f"Not optimal: {solution}")
    return solution.throughput.mean()


def _solve(epochs, circuit_power):
    problem = wpcn.Problem(_gains(epochs), **PAPER, circuit_power=circuit_power)
    return Timed(lambda: wpcn.solve(problem), _optimal)


def _solve_in_numba(epochs, circuit_power):
    from benchmarks import numba_peers

    given = _gains(epochs), *PAPER.values()
    if circuit_power:
        run = functools.partial(numba_peers.general, *given, circuit_power, np.ones(NODES))
    else:
        run = functools.partial(numba_peers.solution, *given)
    return Timed(run, lambda found: found[0])


def _solve_fused(epochs):
    from benchmarks.gpu import fused

    return Timed(fused.Solver(_gains(epochs), **PAPER), lambda solver: solver.throughput)


def _batch(count):
    gains = jax.device_put(_gains(100 * count).reshape(count, 100, NODES))
    solve = jax.jit(jax.vmap(lambda gains: wpcn.solve(wpcn.Problem(gains, **PAPER))))
    return Timed(lambda: solve(gains), _optimal)


def _gradient(epochs):
    gains = jax.device_put(_gains(epochs))
    both = jax.jit(jax.value_and_grad(lambda g: wpcn.solve(wpcn.Problem(g, **PAPER)).throughput))
    return Timed(lambda: both(gains), lambda found: found[0])


def paper_study(epochs, grid, **network):
    network |= {"nodes": NODES, "noise": PAPER["noise"]}
    size = {"epochs": epochs} if epochs else {}
    return size | {"channel": {"path_loss_db": 60}, "network": network, "grid": grid}


def _sweep(epochs, accuracy=None):
    def run(epochs):
        size = {"accuracy": accuracy} if accuracy else {}
        return wpcn.sweep(paper_study(epochs, {"p_avg": POWERS.tolist()}) | size)

    def throughput(results):
        if not all(result.succeeded for result in results):
            raise ValueError(f"Not optimal: {[result.status for result in results]}")
        return np.mean([result.throughput for result in results])

    return Timed(
        lambda: run(epochs), throughput, lambda: run(epochs and min(epochs, _LONGEST_WARM_UP))
    )


def _sweep_in_numba(epochs):
    from benchmarks import numba_peers

    return Timed(
        lambda: numba_peers.curve(_gains(epochs), POWERS, 5.0, 1e-12),
        lambda by_node: by_node.sum(axis=1).mean(),
    )


def _batteries(epochs):
    problem = wpcn.BatteryProblem(_gains(epochs), **PAPER, capacity=1e-5, circuit_power=1e-6)
    return Timed(lambda: wpcn.solve(problem), _optimal)


def _online(epochs, is_placed):
    problem = wpcn.Problem(_gains(epochs), **PAPER)
    problem = jax.device_put(problem, jax.devices()[0]) if is_placed else problem
    return Timed(lambda: wpcn.online(problem), lambda found: wpcn.throughput(problem, found))


def _episode(networks):
    vector = wpcn.gym.WPCNVectorEnv(networks)
    actions = np.random.default_rng(0).uniform(-1, 1, vector.action_space.shape)

    def run():
        vector.reset(seed=0)
        return sum(vector.step(actions)[1].mean() for _ in range(vector.params.epochs))

    return Timed(run, lambda total: total / vector.params.epochs)


def trials(rehearse, on_a_card):
    """Every trial, job by job. A job's first is ours with the default settings."""
    solves, sweeps = ((100, 5000), (1000,)) if rehearse else ((10**3, 10**5, 10**7), (10**7, 10**9))
    count, epochs, steps = (10, 100, 100) if rehearse else (1000, 100_000, 10_000)
    without_jax = {"JAX_PLATFORMS": "cpu"}

    def ours(job, build, *arguments, on_a_cpu=True):
        build = functools.partial(build, *arguments)
        yield Trial(job, OURS, build, {})
        flags = "--xla_gpu_enable_command_buffer=+WHILE"
        yield Trial(job, "loops in CUDA graphs", build, {"XLA_FLAGS": flags})
        if on_a_cpu:
            yield Trial(job, "wpcn-jax on the CPU", build, {"JAX_PLATFORMS": "cpu"})

    for size in solves:
        for circuit_power in (0, 1e-5):
            job = f"solve, {size:,} epochs" + ", 10 uW" * bool(circuit_power)
            yield from ours(job, _solve, size, circuit_power)
            # With a circuit, Numba stops within one epoch's energy of the budget.
            build = functools.partial(_solve_in_numba, size, circuit_power)
            yield Trial(job, "Numba", build, without_jax, 5 / size if circuit_power else 1e-8)
            if not circuit_power:
                simulated = {"NUMBA_ENABLE_CUDASIM": str(int(not on_a_card))}
                build = functools.partial(_solve_fused, size)
                yield Trial(job, "fused CUDA kernel", build, without_jax | simulated)
    yield from ours(f"batch, {count:,} of 100 epochs", _batch, count)
    yield from ours(f"gradient, {epochs:,} epochs", _gradient, epochs)
    yield from ours(f"batteries, {steps:,} epochs", _batteries, steps)
    yield from ours(f"online, {steps:,} epochs", _online, steps, False)
    yield from ours(f"online placed on the device, {steps:,} epochs", _online, steps, True)
    for networks in (1, 8 if rehearse else 4096):
        yield from ours(f"Gymnasium, 200 steps of {networks:,}", _episode, networks)
    for accuracy in (1e-2,) if rehearse else (1e-4, 1e-6):
        yield from ours(f"sweep, 20 points to an accuracy of {accuracy:g}", _sweep, None, accuracy)
    for size in sweeps:
        job, fits_a_cpu = f"sweep, 20 points of {size:,} epochs", size <= _LONGEST_ON_A_CPU
        yield from ours(job, _sweep, size, on_a_cpu=fits_a_cpu)
        if fits_a_cpu:  # Its draws are NumPy's, so it agrees only to the sampling error.
            build = functools.partial(_sweep_in_numba, size)
            yield Trial(job, "Numba", build, without_jax, 5 / size**0.5)
