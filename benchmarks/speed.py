"""The solver beside its peers."""

import jax
import numpy as np
from matplotlib.figure import Figure

import wpcn_jax as wpcn
from benchmarks import peers
from benchmarks.harness import agree, duration, race
from tests import oracle
from tests.problems import PAPER, rayleigh


def checked(solution):
    if np.any(solution.status) or not np.max(solution.gap) <= 1e-10:
        raise SystemExit(f"Not optimal: {solution}")
    return solution.throughput


def headline(report):
    gains = rayleigh(100_000, 5)
    problem = wpcn.Problem(gains, **PAPER)
    contestants = {
        "wpcn-jax": lambda: wpcn.solve(problem),
        "wpcn-jax, with `Problem(...)`": lambda: wpcn.solve(wpcn.Problem(gains, **PAPER)),
        "wpcn-jax, `Bisection()`": lambda: wpcn.solve(problem, wpcn.Bisection()),
        "Numba": lambda: peers.numba_solution(gains, *PAPER.values()),
        "SciPy": lambda: oracle.closed_form(gains, **PAPER),
        "floor": lambda: peers.floor(problem.gains),
    }
    ours = checked(contestants["wpcn-jax"]())
    agree({"ours": ours} | {name: contestants[name]()[0] for name in ("Numba", "SciPy")}, 1e-10)
    contestants["CVXPY"] = _cvxpy(gains, problem)
    times = race(contestants, rounds=30, seldom={"CVXPY": 10})
    _table(report, "1e5 epochs, 5 nodes, float64", times)

    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="Seconds for 1e5 epochs and 5 nodes, float64")
    order = sorted(times, key=times.get, reverse=True)
    colours = ["#0072B2" if "wpcn" in name else "0.7" for name in order]
    bars = axes.barh(
        [name.replace("`", "") for name in order], [times[n] for n in order], color=colours
    )
    axes.bar_label(bars, [duration(times[name]) for name in order], padding=3)
    axes.set_xlim(right=8 * max(times.values()))
    wpcn.plot.save(figure, report.path.with_name("speed.png"))


def general(report):
    gains = rayleigh(10_000, 5)
    problem = wpcn.Problem(gains, **PAPER, circuit_power=1e-5)
    contestants = {"wpcn-jax": lambda: wpcn.solve(problem), "CVXPY": _cvxpy(gains, problem)}
    times = race(contestants, rounds=70, seldom={"CVXPY": 10})
    _table(report, "1e4 epochs, 5 nodes, circuit power 10 uW", times)


def batch(report):
    gains = rayleigh(100_000, 5).reshape(1000, 100, 5)
    solve_all = jax.jit(jax.vmap(lambda g: wpcn.solve(wpcn.Problem(g, **PAPER))))
    on_device = jax.device_put(gains)
    contestants = {
        "wpcn-jax": lambda: solve_all(on_device),
        "Numba": lambda: [peers.numba_solution(g, *PAPER.values())[0] for g in gains],
        "SciPy": lambda: [oracle.closed_form(g, **PAPER)[0] for g in gains],
    }
    ours = checked(solve_all(on_device)).sum()
    agree({"ours": ours} | {name: sum(contestants[name]()) for name in ("Numba", "SciPy")}, 1e-10)
    _table(report, "1,000 problems of 100 epochs and 5 nodes", race(contestants, rounds=7))


def _cvxpy(gains, problem):
    """Too slow to run once more for its answer, so every turn checks it."""
    ours, cost = checked(wpcn.solve(problem)), float(problem.circuit_power)

    def run():
        theirs = peers.cvxpy_throughput(gains, **PAPER, circuit_power=cost)
        agree({"ours": ours, "CVXPY": theirs}, 1e-5)

    return run


def _table(report, title, times):
    rows = [(name, duration(t), f"{t / times['wpcn-jax']:.4g}") for name, t in times.items()]
    report.table(title, ("solver", "time", "over wpcn-jax"), rows)
