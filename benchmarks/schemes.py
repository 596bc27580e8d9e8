"""Gradient ascent, fairness and online operation."""

import math

import numpy as np

import wpcn_jax as wpcn
from benchmarks.harness import duration, race, seconds
from tests.problems import PAPER, paper, rayleigh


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


def fairness(report):
    gains, rows = rayleigh(100_000, 5) * np.geomspace(2, 0.3, 5), []
    for cost in (0, 1e-5):
        problem = wpcn.Problem(gains, **PAPER, circuit_power=cost)
        weighted = problem.replace(node_weights=[1, 2, 3, 4, 5])
        contestants = {a: lambda p=problem, a=a: wpcn.solve_fair(p, a) for a in (1, 2, math.inf)}
        times = race(contestants | {"weighted": lambda p=weighted: wpcn.solve(p)}, rounds=3)
        for alpha, run in contestants.items():
            ratio = times[alpha] / times["weighted"]
            rows.append(
                (
                    f"{cost * 1e6:g} uW",
                    alpha,
                    f"{run().gap:.0e}",
                    duration(times[alpha]),
                    f"{ratio:.1f}",
                )
            )
    header = ("circuit power", "alpha", "gap", "time", "in weighted solves")
    report.table("Fair solves, 1e5 epochs and 5 unequal nodes", header, rows)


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
