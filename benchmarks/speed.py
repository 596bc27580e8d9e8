"""The solver beside its peers."""

import jax
import numpy as np
from matplotlib.figure import Figure

import wpcn_jax as wpcn
from benchmarks import numba_peers, peers
from benchmarks.harness import agree, duration, race, seconds
from tests import oracle
from tests.problems import PAPER, rayleigh
from wpcn_jax.studies.network import problem_of


def checked(solution, gap=1e-10):
    if np.any(solution.status) or not np.max(solution.gap) <= gap:
        raise SystemExit(f"Not optimal: {solution}")
    return solution.throughput


def measured(solve, gains, tolerance):
    """The times, the steps and the buffers of one large solve."""
    gains, compiled = jax.device_put(gains), []
    waited = seconds(lambda: compiled.append(jax.jit(solve).lower(gains).compile()))
    solutions = []
    times = [
        seconds(lambda: solutions.append(jax.block_until_ready(compiled[0](gains))))
        for _ in range(2)
    ]
    checked(solutions[0], tolerance)
    return {
        "solve": min(times),
        "compile": waited,
        "steps": int(solutions[0].steps),
        "gap": float(solutions[0].gap),
        "buffers": compiled[0].memory_analysis().temp_size_in_bytes,
    }


def headline(report):
    gains = rayleigh(100_000, 5)
    problem = wpcn.Problem(gains, **PAPER)
    contestants = {
        "wpcn-jax": lambda: wpcn.solve(problem),
        "wpcn-jax, with `Problem(...)`": lambda: wpcn.solve(wpcn.Problem(gains, **PAPER)),
        "wpcn-jax, `Bisection()`": lambda: wpcn.solve(problem, wpcn.Bisection()),
        "Numba": lambda: numba_peers.solution(gains, *PAPER.values()),
        "SciPy": lambda: oracle.closed_form(gains, **PAPER),
        "floor": lambda: peers.floor(problem.gains),
    }
    ours = checked(contestants["wpcn-jax"]())
    agree({"ours": ours} | {name: contestants[name]()[0] for name in ("Numba", "SciPy")}, 1e-10)
    contestants["CVXPY"] = _cvxpy(gains, problem)
    times = race(contestants, rounds=30, seldom={"CVXPY": 10})
    report.ratios("1e5 epochs, 5 nodes, float64", times)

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
    report.ratios("1e4 epochs, 5 nodes, circuit power 10 uW", times)


def weighted(report):
    gains, weights = rayleigh(100_000, 5), np.linspace(1, 3, 5)
    problem = wpcn.Problem(gains, **PAPER, circuit_power=1e-5, node_weights=weights)
    contestants = {
        "wpcn-jax": lambda: wpcn.solve(problem),
        "Numba": lambda: numba_peers.general(gains, *PAPER.values(), 1e-5, weights),
    }
    agree({"ours": checked(wpcn.solve(problem)), "Numba": contestants["Numba"]()[0]}, 1e-5)
    report.ratios("1e5 epochs, 5 nodes, 10 uW, weights 1 to 3", race(contestants, rounds=30))


def sweep(report):
    epochs, powers = 4_000_000, np.geomspace(0.1, 5, 20).tolist()
    tables = {"channel": {"path_loss_db": 60}, "network": {"nodes": 5, "noise": 1e-12}}
    study = wpcn.Study.from_dict({"epochs": epochs, **tables, "grid": {"p_avg": powers}})

    def by_hand(gains=None):
        gains = rayleigh(epochs, 5) if gains is None else gains
        return numba_peers.curve(gains, np.array(powers), 5.0, 1e-12)

    same_draws = np.asarray(problem_of(study.points[0]).gains)
    for ours, theirs in zip(wpcn.sweep(study), by_hand(same_draws), strict=True):
        if not (ours.succeeded and ours.gap <= 1e-10):
            raise SystemExit(f"Not optimal: {ours}")
        for by_node in zip(ours.node_throughput, theirs, strict=True):
            agree(dict(zip(("ours", "Numba"), by_node, strict=True)), 1e-10)
    times = race({"wpcn-jax": lambda: wpcn.sweep(study), "Numba": by_hand}, rounds=5)
    report.ratios("A sweep of 20 powers, 4e6 epochs, 5 nodes", times)


def batch(report):
    gains = rayleigh(100_000, 5).reshape(1000, 100, 5)
    solve_all = jax.jit(jax.vmap(lambda g: wpcn.solve(wpcn.Problem(g, **PAPER))))
    on_device = jax.device_put(gains)
    contestants = {
        "wpcn-jax": lambda: solve_all(on_device),
        "Numba": lambda: [numba_peers.solution(g, *PAPER.values())[0] for g in gains],
        "SciPy": lambda: [oracle.closed_form(g, **PAPER)[0] for g in gains],
    }
    ours = checked(solve_all(on_device)).sum()
    agree({"ours": ours} | {name: sum(contestants[name]()) for name in ("Numba", "SciPy")}, 1e-10)
    report.ratios("1,000 problems of 100 epochs and 5 nodes", race(contestants, rounds=7))


def _cvxpy(gains, problem):
    """Too slow to run once more for its answer, so every turn checks it."""
    ours, cost = checked(wpcn.solve(problem)), float(problem.circuit_power)

    def run():
        theirs = peers.cvxpy_throughput(gains, **PAPER, circuit_power=cost)
        agree({"ours": ours, "CVXPY": theirs}, 1e-5)

    return run


def topologies(report):
    network = {"nodes": 5, "p_avg": 1, "noise": 1e-12}
    disc = {"placement": "disc", "radius": 15, "min_distance": 5}
    studies = {
        "1,000 topologies of 1,000 epochs": {"epochs": 1000, "topologies": 1000, "channel": disc},
        "one point of 1,000,000 epochs": {"epochs": 10**6, "channel": {"path_loss_db": 60}},
    }
    contestants = {
        name: lambda study=study: wpcn.sweep(study | {"network": network})[0].throughput
        for name, study in studies.items()
    }
    times = race(contestants, rounds=15)
    rows = [(name, duration(t), f"{t / [*times.values()][1]:.2f}") for name, t in times.items()]
    report.table("Topologies, 5 nodes", ("study", "time", "over the single point"), rows)
