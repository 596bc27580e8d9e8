"""The cost of derivatives."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import wpcn_jax as wpcn
from benchmarks import peers
from benchmarks.harness import duration, race
from benchmarks.scaling import buffers
from tests.problems import PAPER, rayleigh


def _with_gradient(output, solver=None):
    def loss(gains):
        return output(wpcn.solve(wpcn.Problem(gains, **PAPER), solver or wpcn.Newton()))

    return jax.jit(jax.value_and_grad(loss))


def cost(report):
    problem = wpcn.Problem(rayleigh(100_000, 5), **PAPER)
    functions = {
        "solve": jax.jit(lambda gains: wpcn.solve(problem.replace(gains=gains))),
        "throughput and its gradient": _with_gradient(lambda s: s.throughput),
        "the same by `Bisection()`": _with_gradient(lambda s: s.throughput, wpcn.Bisection()),
        "mean tau0^2 and its gradient": _with_gradient(lambda s: jnp.square(s.tau0).mean()),
    }
    times = race({name: lambda f=f: f(problem.gains) for name, f in functions.items()})
    rows = [
        (
            name,
            duration(t),
            f"{t / times['solve']:.2f}",
            f"{buffers(functions[name], problem.gains) / 1e6:.1f}",
        )
        for name, t in times.items()
    ]
    header = ("call", "time", "over a solve", "buffers, MB")
    report.table("Gradients by the gains, 1e5 epochs and 5 nodes", header, rows)


def smoothed(report):
    """`Smoothed` on estimates with an error of 4 dB to the power s, scored on the true gains."""
    problem = wpcn.Problem(rayleigh(100_000, 3), **PAPER, circuit_power=10e-6)
    error = wpcn.channels.lognormal(jax.random.key(1), 100_000, 3, shadowing_db=4)

    @functools.partial(jax.jit, static_argnums=0)
    @functools.partial(jax.value_and_grad, argnums=1)
    def earned(solver, s):
        believed = problem.replace(gains=problem.gains * error**s)
        return wpcn.throughput(problem, wpcn.solve(believed, solver).allocation)

    slope = (earned(wpcn.Newton(), 1.05)[0] - earned(wpcn.Newton(), 0.95)[0]) / 0.1
    rows = []
    for solver in (wpcn.Newton(), *map(wpcn.Smoothed, (0.2, 0.1, 0.05, 0.02))):
        gradient, gap = earned(solver, 1.0)[1], wpcn.solve(problem, solver).gap
        lost = 1 - wpcn.solve(problem, solver).throughput / wpcn.solve(problem).throughput
        name = f"`Smoothed({solver.width})`" if hasattr(solver, "width") else "`Newton()`"
        rows.append(
            (name, f"{gradient:.3f}", f"{gradient / slope:.3f}", f"{lost:.2%}", f"{gap:.2%}")
        )
    header = "solver", "gradient", "over the slope", "throughput lost", "gap"
    report.table(f"Gradients of a mean whose slope is {slope:.3f}, 100,000 x 3", header, rows)

    channels = wpcn.channels.array(jax.random.key(0), 10_000, 3, 4, 60)
    s_curve, inputs = wpcn.harvesters.Logistic(1e-5, 5e5, 8e-6), np.geomspace(1e-6, 3e-5, 5)
    problems = {
        "The paper's": problem,
        "With no circuit": problem.replace(circuit_power=0),
        "`Rational`": problem.replace(harvester=wpcn.harvesters.Rational(1e-5, 1e-5)),
        "`Clipped`": problem.replace(harvester=wpcn.harvesters.Clipped(1e-6, 1e-5)),
        "`Logistic`": problem.replace(harvester=s_curve),
        "`Measured`": problem.replace(harvester=wpcn.harvesters.Measured(inputs, s_curve(inputs))),
        "4 antennas, 10,000 epochs": wpcn.MultiAntennaProblem(
            channels, **PAPER, circuit_power=10e-6
        ),
    }
    report.table(
        "`Smoothed` with its gradient by the gains, in solves",
        ("model", "a solve", "the throughput", "mean tau0^2"),
        [(name, *_cost_of_smoothed(each)) for name, each in problems.items()],
    )


def _cost_of_smoothed(problem):
    first, gains = next(iter(vars(problem).items()))

    def solved(gains, solver):
        return wpcn.solve(problem.replace(**{first: gains}), solver)

    functions = [
        lambda gains: solved(gains, wpcn.Newton()),
        jax.value_and_grad(lambda gains: solved(gains, wpcn.Smoothed()).throughput),
        jax.value_and_grad(lambda gains: jnp.square(solved(gains, wpcn.Smoothed()).tau0).mean()),
    ]
    solve, *others = race({f: functools.partial(jax.jit(f), gains) for f in functions}).values()
    return duration(solve), *(f"{time / solve:.2f}" for time in others)


def in_float32(report):
    """Where the derivative of a float32 problem comes from a second solve in float64."""
    curve = wpcn.harvesters.Rational(1e-5, 1e-5)
    solvers = {
        "`Rational`": lambda g: wpcn.solve(wpcn.Problem(g, **PAPER, harvester=curve)),
        "`solve_fair`": lambda g: wpcn.solve_fair(wpcn.Problem(g, **PAPER), 1),
        "batteries": lambda g: wpcn.solve(wpcn.BatteryProblem(g, capacity=1e-5, **PAPER)),
    }
    gains, rows = rayleigh(1000, 5), []
    narrow = gains.astype("float32")
    for name, solve in solvers.items():
        both = jax.jit(jax.value_and_grad(lambda g, solve=solve: solve(g).rates[:, 0].mean()))
        times = race({"32": lambda f=both: f(narrow), "64": lambda f=both: f(gains)}, rounds=7)
        exact = both(gains)[1]
        apart = jnp.linalg.norm(both(narrow)[1] - exact) / jnp.linalg.norm(exact)
        rows.append(
            (name, duration(times["32"]), f"{times['32'] / times['64']:.2f}", f"{apart:.0e}")
        )
    header = ("solver", "time", "over float64", "apart")
    report.table("A node's rate and its gradient in float32, 1,000 x 5", header, rows)


def layers(report):
    import cvxpy
    from cvxpylayers.jax import CvxpyLayer

    gains = jnp.asarray(rayleigh(200, 5))
    gain = cvxpy.Parameter((len(gains), 1), nonneg=True)
    program, variables = peers.cone_program(gain, np.zeros(gain.shape), 0.2)

    def by_layer(solver, **settings):
        layer = CvxpyLayer(program, [gain], list(variables), solver=solver, solver_args=settings)

        def charging(gains):
            total = jnp.square(gains).sum(axis=1, keepdims=True) * PAPER["p_max"] / PAPER["noise"]
            energy, _ = layer(total)
            return jnp.square(energy).mean()

        return jax.value_and_grad(charging)

    with warnings.catch_warnings(action="ignore"):
        functions = {
            "wpcn-jax": _with_gradient(lambda s: jnp.square(s.tau0).mean()),
            "Moreau, under `jit`": jax.jit(by_layer("MOREAU")),
            "diffcp": by_layer("DIFFCP", eps=1e-8),
            "diffcp, dense": by_layer("DIFFCP", eps=1e-8, mode="dense"),
        }
        exact = functions["wpcn-jax"](gains)[1]
        apart = {
            name: np.linalg.norm(function(gains)[1] - exact) / np.linalg.norm(exact)
            for name, function in functions.items()
        }
        # The faster layers solve for the gradient only roughly, so the dense one checks ours.
        if not apart["diffcp, dense"] <= 1e-5:
            raise SystemExit(f"The gradients differ by {apart['diffcp, dense']:.0e}.")
        times = race({name: lambda f=f: f(gains) for name, f in functions.items()}, 3)
    rows = [
        (name, duration(t), f"{t / times['wpcn-jax']:.4g}", f"{apart[name]:.0e}")
        for name, t in times.items()
    ]
    header = ("layer", "time", "over wpcn-jax", "gradient's distance from ours")
    report.table("Mean tau0^2 and its gradient beside cvxpylayers, 200 epochs", header, rows)
