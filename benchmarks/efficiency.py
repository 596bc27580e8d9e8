"""The most efficiency and the least power: their cost, and how often they are proved."""

import collections
import functools

import numpy as np

import wpcn_jax as wpcn
from benchmarks.harness import agree, duration, race
from benchmarks.schemes import unequal_networks
from tests.efficiency_oracle import conic
from tests.problems import paper


def efficiency(report):
    small = paper(500, 3)
    for name, arguments in (("Most efficiency", (0.5, 0.4)), ("Least power", (None, 1, 0.2))):
        contestants = {
            "wpcn-jax": functools.partial(_ours, small, *arguments),
            "CVXPY": functools.partial(conic, small, *arguments),
        }
        agree({who: run() for who, run in contestants.items()}, 1e-4)
        report.ratios(f"{name}, 500 x 3", race(contestants, rounds=5))
    problems = {("500 x 3", "the paper's"): small} | {
        (f"{epochs:,} x 5", name): problem
        for epochs in (100_000, 1000)
        for name, problem in unequal_networks(epochs).items()
    }
    header = "size", "model", "slack budget", "binding budget", "least power", "with guarantees"
    title = "Efficiency in solves, and then the schemes with guarantees in fair solves"
    report.table(title, header, ((*key, *_ratios(problem)) for key, problem in problems.items()))


def _ours(problem, static_power, amplifier_efficiency, min_rates=None):
    if static_power is None:
        return wpcn.solve_least_power(problem, min_rates).average_power
    return wpcn.solve_efficiency(problem, static_power, amplifier_efficiency).energy_efficiency


def _ratios(problem):
    """A fair solve is that for the throughput under the same guarantees, or else at alpha 1."""
    rates = wpcn.node_throughput(problem, wpcn.solve_fair(problem, 1).allocation) / 2
    runs = {
        "solve": lambda: wpcn.solve(problem),
        "slack": lambda: wpcn.solve_efficiency(problem, 0.1, 0.4),
        "binding": lambda: wpcn.solve_efficiency(problem, 100, 0.4),
        "fair": lambda: wpcn.solve_fair(problem, 1),
        "guaranteed": lambda: wpcn.solve_fair(problem, 0, rates),
        "least": lambda: wpcn.solve_least_power(problem, rates),
        "both": lambda: wpcn.solve_efficiency(problem, 0.1, 0.4, rates),
    }
    times = race(runs, rounds=3)
    units = dict.fromkeys(("slack", "binding"), ("solve",))
    units |= dict.fromkeys(("least", "both"), ("guaranteed", "fair"))
    for name, others in units.items():
        ratios = " or ".join(f"{times[name] / times[other]:.2f}" for other in others)
        status = wpcn.Status(int(runs[name]().status)).name
        yield f"{ratios} ({duration(times[name])}, {status})"


def stress_efficiency(report):
    rows = []
    for dtype in ("float64", "float32"):
        statuses = collections.defaultdict(collections.Counter)
        for seed in range(400):
            for name, found in _random_solutions(np.random.default_rng(seed), dtype):
                statuses[name][wpcn.Status(int(found.status)).name] += 1
        rows += [(dtype, name, dict(counts)) for name, counts in statuses.items()]
    report.table("Random problems in the paper's model", ("precision", "scheme", "statuses"), rows)


def _random_solutions(rng, dtype):
    epochs, nodes = rng.choice([1, 6, 60, 60, 1000]), rng.integers(2, 5)
    means = 10 ** (rng.uniform(-7.5, -4.5) + rng.uniform(-0.5, 0.5, nodes))
    problem = wpcn.Problem(
        (rng.exponential(size=(epochs, nodes)) * means).astype(dtype),
        p_avg=10 ** rng.uniform(-1.5, 1),
        p_max=5,
        noise=1e-12,
        circuit_power=rng.integers(2) * means.mean() * 10 ** rng.uniform(-2, 0.5),
        node_weights=rng.uniform(0.3, 1, nodes),
    )
    static_power = 10 ** rng.uniform(-3, 1.3)
    rates = np.asarray(wpcn.node_throughput(problem, wpcn.solve_fair(problem, 1).allocation))
    rates = rates * 10 ** rng.uniform(-2, 0.05) * rng.uniform(0.5, 1, nodes)
    yield "efficiency", wpcn.solve_efficiency(problem, static_power, 0.4)
    yield "least power", wpcn.solve_least_power(problem, rates)
    static_power *= rng.random() > 0.25
    yield "efficiency with guarantees", wpcn.solve_efficiency(problem, static_power, 0.4, rates)
