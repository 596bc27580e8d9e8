"""The optimum with batteries: beside conic solvers, by size, and on random problems."""

import warnings

import jax
import numpy as np

import wpcn_jax as wpcn
from benchmarks.battery_peers import Episodes, cvxpy_point, earned
from benchmarks.harness import agree, duration, isolated, race
from benchmarks.speed import checked, measured
from tests.batteries.problems import audited, battery, random_fields
from tests.problems import PAPER, rayleigh
from wpcn_jax.numerics.devices import in_threads, usable_cores

SETTING = PAPER | {"capacity": 1e-5, "circuit_power": 1e-6}


def _solve(gains):
    return wpcn.solve(wpcn.BatteryProblem(gains, **SETTING))


def batteries(report):
    gains = rayleigh(10_000, 5)
    contestants = {
        "wpcn-jax": lambda: _solve(gains),
        "CVXPY": lambda: cvxpy_point(gains, **SETTING),
    }
    theirs = earned(gains, SETTING, *contestants["CVXPY"]())
    agree({"ours": checked(_solve(gains), 1e-8), "CVXPY": theirs}, 1e-6)
    report.ratios("Batteries, 1e4 epochs, 5 nodes", race(contestants, 15, seldom={"CVXPY": 3}))


def episodes(report, count=1000):
    """Every contestant may use all the cores. Moreau does so by itself."""
    gains, cores = rayleigh(count * 200, 5).reshape(count, 200, 5), usable_cores()
    conic, batch = Episodes(200, 5, **SETTING), jax.jit(jax.vmap(_solve))
    moreau = conic.moreau_solver(count)

    def on_all_cores(solve):
        return np.concatenate(list(in_threads(solve, np.array_split(gains, cores), cores)))

    contestants = {
        "wpcn-jax": lambda: on_all_cores(lambda part: checked(batch(part), 1e-8)),
        "wpcn-jax, in one call": lambda: checked(batch(gains), 1e-8),
        "Clarabel": lambda: on_all_cores(conic.by_clarabel),
        "Moreau": lambda: moreau(gains),
    }
    few, totals = gains[:20], {"ours": contestants["wpcn-jax"]()[:20].sum()}
    for name, solve in (("Clarabel", conic.by_clarabel), ("Moreau", conic.moreau_solver(len(few)))):
        pairs = zip(few, map(conic.decisions, solve(few)), strict=True)
        totals[name] = sum(earned(episode, SETTING, *decisions) for episode, decisions in pairs)
    agree(totals, 1e-6)
    times = race(contestants, 4, seldom={"Clarabel": 2, "Moreau": 2})
    report.ratios(f"Batteries, {count:,} episodes of 200 x 5", times)


def battery_sizes(report):
    rows = []
    for epochs in (10**4, 10**5, 10**6):
        found = isolated(_measure, epochs)
        per_step = f"{found['solve'] / found['steps'] / epochs * 1e6:.2f}"
        sizes = (f"{found[name] / 1e6:,.0f}" for name in ("buffers", "peak_bytes"))
        times = duration(found["solve"]), found["steps"], per_step, duration(found["compile"])
        rows.append((f"{epochs:,} x 5", *times, f"{found['gap']:.0e}", *sizes))
    header = "solve", "steps", "us for a step of an epoch", "compiling", "gap"
    report.table("Batteries by size", ("problem", *header, "buffers, MB", "process, MB"), rows)


def _measure(epochs):
    return measured(_solve, rayleigh(epochs, 5), 1e-8)


def stress_batteries(report, count=2000):
    rows = []
    for dtype, tolerance in ((np.float64, 1e-8), (np.float32, 1e-4)):
        steps, optimal, wrong = [], 0, 0
        for seed in range(count):
            rng = np.random.default_rng(seed)
            fields = random_fields(rng, rng.integers(1, 257), rng.integers(2, 7))
            with warnings.catch_warnings(action="ignore", category=wpcn.InputWarning):
                problem = battery(**fields | {"gains": fields["gains"].astype(dtype)})
            solution = wpcn.solve(problem)
            steps.append(int(solution.steps))
            if solution.status == wpcn.Status.OPTIMAL:
                audit, gap = audited(problem, solution)
                optimal += 1
                wrong += not (abs(gap) <= tolerance and audit.violation <= tolerance)
        rows.append((dtype.__name__, count, optimal, wrong, f"{np.median(steps):g}", max(steps)))
    header = "precision", "problems", "optimal", "wrongly so", "steps, median", "at most"
    report.table("Batteries on random problems", header, rows)
