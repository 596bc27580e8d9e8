"""Gradient ascent, fairness and online operation."""

import math

import jax
import numpy as np

import wpcn_jax as wpcn
from benchmarks.harness import duration, race, seconds
from tests.problems import PAPER, paper, rayleigh
from wpcn_jax.harvesters import Clipped, Logistic, Rational


def ascent(report):
    rows = []
    for epochs, nodes, cost in ((100_000, 5, 0), (2000, 1, 1e-5), (500, 3, 1e-5)):
        problem = paper(epochs, nodes, circuit_power=cost)
        cold = seconds(lambda p=problem: wpcn.solve(p, wpcn.GradientAscent()))
        direct = wpcn.solve(problem, wpcn.GradientAscent())
        distance = 1 - direct.throughput / wpcn.solve(problem).throughput
        rows.append(
            (
                f"{epochs:,} x {nodes}, {cost * 1e6:g} uW",
                direct.steps,
                f"{distance:.1e}",
                duration(cold),
            )
        )
    header = ("problem", "steps", "below the KKT optimum", "time with compilation")
    report.table("Gradient ascent", header, rows)


def unequal_networks(epochs):
    means = np.geomspace(2, 0.3, 5)
    gains = rayleigh(epochs, 5) * means
    channels = wpcn.channels.array(jax.random.key(0), epochs, 5, 4, 60 - 10 * np.log10(means))
    near = {"p_avg": 0.5, "p_max": 8.0, "noise": 1e-8, "circuit_power": 1e-5}
    curves = Rational(1e-3, 8e-4), Clipped(2e-4, 3e-3), Logistic(0.02, 6400, 0.003)
    return {
        "the paper's": wpcn.Problem(gains, **PAPER),
        "10 uW": wpcn.Problem(gains, **PAPER, circuit_power=1e-5),
        **{type(c).__name__: wpcn.Problem(1e3 * gains, **near, harvester=c) for c in curves},
        "4 antennas": wpcn.MultiAntennaProblem(
            channels, **PAPER | {"p_avg": 0.5}, circuit_power=1e-5
        ),
    }


def fairness(report):
    rows, alphas = [], (1, 2, math.inf)
    for epochs in (100_000, 1000):
        for name, problem in unequal_networks(epochs).items():
            weighted = problem.replace(node_weights=[1, 2, 3, 4, 5])
            fair = {a: lambda p=problem, a=a: wpcn.solve_fair(p, a) for a in alphas}
            times = race(fair | {"weighted": lambda p=weighted: wpcn.solve(p)}, rounds=3)
            ratios = (f"{times[alpha] / times['weighted']:.1f}" for alpha in alphas)
            gap = max(run().gap for run in fair.values())
            rows.append((f"{epochs:,}", name, duration(times["weighted"]), *ratios, f"{gap:.0e}"))
    header = ("epochs", "model", "weighted solve", *(f"alpha {a}" for a in alphas), "worst gap")
    report.table(
        "Fair solves of 5 unequal nodes, in weighted solves of the same model", header, rows
    )


def online(report):
    rows = []
    for nodes, cost in ((1, 0), (5, 0), (1, 1e-5), (5, 1e-5)):
        shares, spent = [], []
        for shift_db in range(-20, 21, 10):
            gains = rayleigh(100_000, nodes) * 10 ** (shift_db / 10)
            problem = wpcn.Problem(gains, **PAPER, circuit_power=cost)
            allocation = wpcn.online(problem)
            shares.append(wpcn.throughput(problem, allocation) / wpcn.solve(problem).throughput)
            spent.append(wpcn.average_power(problem, allocation) - 1)
        elapsed = duration(seconds(lambda p=problem: wpcn.online(p)))
        rows.append(
            (nodes, f"{cost * 1e6:g} uW", f"{min(shares):.2%}", f"{max(spent):+.2%}", elapsed)
        )
    header = ("nodes", "circuit power", "least share of the optimum", "most overspent", "time")
    report.table("Online, 1e5 epochs, mean gain from -80 to -40 dB", header, rows)
