"""Rate models: NOMA beside a conic solver, by size, and on random problems."""

import numpy as np

import wpcn_jax as wpcn
from benchmarks.harness import agree, duration, isolated, race
from benchmarks.speed import checked, measured
from tests.problems import PAPER, rayleigh
from tests.rate_oracle import Network
from tests.rates.formulas import problem_of, stress
from wpcn_jax.models.rates.noma import noma_rates

SETTING = PAPER | {"node_weights": np.array([1, 3, 2, 1.5, 2.5])}


def noma(report):
    """CVXPY has one variable for each epoch. With its default scaling, Clarabel fails here."""
    fields = SETTING | {"gains": rayleigh(2000, 5)}
    as_users = wpcn.CustomProblem(**fields, rate_model=noma_rates, concave=True)
    contestants = {
        "wpcn-jax": lambda: wpcn.solve(wpcn.NomaProblem(**fields)),
        "wpcn-jax, the same formula as a user's, once built": lambda: wpcn.solve(as_users),
        "CVXPY": lambda: Network("noma", **fields).conic_point(equilibrate_enable=False),
    }
    ours, users, theirs = (run() for run in contestants.values())
    earned = Network("noma", **fields).earned(*theirs)
    agree({"ours": checked(ours, 1e-7), "a user's": checked(users, 1e-7), "CVXPY": earned}, 1e-7)
    report.ratios("NOMA, 2,000 epochs, 5 nodes", race(contestants))


def rate_sizes(report):
    rows = []
    for kind in ("noma", "distortion"):
        for epochs in (10**4, 10**5, 10**6):
            found = isolated(_measure, kind, epochs)
            per_step = f"{found['solve'] / found['steps'] / epochs * 1e6:.2f}"
            times = duration(found["solve"]), found["steps"], per_step, duration(found["compile"])
            sizes = f"{found['buffers'] / epochs:,.0f}", f"{found['peak_bytes'] / 1e6:,.0f}"
            rows.append((kind, f"{epochs:,} x 5", *times, f"{found['gap']:.0e}", *sizes))
    header = "solve", "steps", "us for a step of an epoch", "compiling", "gap"
    sizes = "buffers, bytes for an epoch", "process, MB"
    report.table("Rate models by size", ("rate", "problem", *header, *sizes), rows)


def _measure(kind, epochs):
    def solve(gains):
        return wpcn.solve(problem_of(kind, SETTING | {"gains": gains}))

    return measured(solve, rayleigh(epochs, 5), 1e-7)


def stress_rates(report, count=1000):
    def rows():
        for kind in ("tdma", "noma", "distortion", "duplex"):
            for dtype in (np.float64, np.float32):
                found, *counts = stress(kind, count, dtype)
                steps = f"{np.median(found.steps):g}", found.steps.max()
                yield kind, dtype.__name__, count, *counts, *steps

    header = "problems", "optimal", "wrongly so", "Clarabel is as high", "steps, median", "at most"
    report.table("Rate models on random problems", ("rate", "precision", *header), rows())
