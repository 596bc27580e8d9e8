"""Real harvesters and energy beams."""

import jax
import numpy as np

import wpcn_jax as wpcn
from benchmarks import peers
from benchmarks.harness import agree, duration, race
from benchmarks.speed import checked
from tests import beam_oracle, rectifier_oracle
from tests.problems import PAPER, rayleigh
from wpcn_jax.harvesters import Clipped, Logistic, Measured, Rational

_NETWORK = {"p_avg": 0.5, "p_max": 8.0, "noise": 1e-8, "circuit_power": 1e-5}
_LINEAR = "linear"
_SEMIDEFINITE = "CVXPY, 100 epochs times 100"
_RATIONAL = (1e-3, 8e-4)


def _sampled(points):
    received = np.geomspace(1e-4, 2e-2, points)
    return Measured(received, np.asarray(Logistic(4e-3, 400, 3e-3)(received)))


def harvesters(report):
    gains = 1e3 * rayleigh(100_000, 5)
    curves = {
        _LINEAR: None,
        "`Clipped`": Clipped(2e-4, 3e-3),
        "`Rational`": Rational(*_RATIONAL),
        "`Measured`, 5 points": _sampled(5),
        "`Logistic`, steep": Logistic(0.02, 6400, 0.003),
        "`Logistic`, gentle": Logistic(1.61e-3, 1014, 4.306e-4),
        "`Measured`, 100 points": _sampled(100),
    }
    problems = {name: wpcn.Problem(gains, **_NETWORK, harvester=c) for name, c in curves.items()}
    contestants = {name: lambda p=problem: wpcn.solve(p) for name, problem in problems.items()}
    times = race(contestants, rounds=9)
    rows = []
    for name, problem in problems.items():
        found = wpcn.solve(problem)
        checked(found, gap=1e-6)
        memory = jax.jit(wpcn.solve).lower(problem).compile().memory_analysis()
        figures = f"{found.gap:.0e}", found.steps, f"{memory.temp_size_in_bytes / 1e6:.0f}"
        rows.append((name, duration(times[name]), f"{times[name] / times[_LINEAR]:.1f}", *figures))
    header = ("harvester", "time", "over linear", "gap", "steps", "temporaries, MB")
    report.table("Harvesters, 1e5 epochs, 5 nodes, 10 uW", header, rows)


def rational(report):
    fields = _NETWORK | {"gains": 1e3 * rayleigh(5000, 5)}
    problem = wpcn.Problem(**fields, harvester=Rational(*_RATIONAL))
    conic = rectifier_oracle.Network(fields, "rational", _RATIONAL).conic
    agree({"ours": checked(wpcn.solve(problem)), "CVXPY": conic()}, 1e-4)
    times = race(
        {"wpcn-jax": lambda: wpcn.solve(problem), "CVXPY": conic}, 20, seldom={"CVXPY": 10}
    )
    report.ratios("A rational harvester, 5,000 epochs, 5 nodes", times)


def _channels(epochs, antennas):
    return np.asarray(wpcn.channels.array(jax.random.key(0), epochs, 4, antennas, 60))


def beams(report):
    channels, few = _channels(10_000, 8), 100
    equal = PAPER | {"p_avg": 0.5}  # An array leaves the paper's 1 W partly unspent.
    general = equal | {"circuit_power": 1e-5, "node_weights": np.linspace(1, 3, 4)}
    for name, fields in (("equal weights", equal), ("10 uW, weights 1 to 3", general)):
        problem = wpcn.MultiAntennaProblem(channels, **fields)
        contestants = {
            "wpcn-jax": lambda p=problem: wpcn.solve(p),
            "NumPy, batched `eigh`": lambda f=fields: peers.eigh_throughput(channels, **f),
            _SEMIDEFINITE: lambda f=fields: beam_oracle.semidefinite(channels[:few], **f),
        }
        ours, small = (
            checked(wpcn.solve(problem.replace(channels=channels[:n]))) for n in (None, few)
        )
        agree({"ours": ours, "NumPy": contestants["NumPy, batched `eigh`"]()}, 1e-8)
        agree({"ours": small, "CVXPY": contestants[_SEMIDEFINITE]()}, 1e-5)
        times = race(contestants, rounds=9, seldom={_SEMIDEFINITE: 9})
        times[_SEMIDEFINITE] *= len(channels) / few
        report.ratios(f"Beams, 1e4 epochs, 4 nodes, 8 antennas, {name}", times)

    problems = {n: wpcn.MultiAntennaProblem(_channels(10_000, n), **general) for n in (8, 64)}
    times = race(
        {n: lambda p=problem: checked(wpcn.solve(p)) for n, problem in problems.items()}, 9
    )
    rows = [(n, duration(t), f"{t / times[8]:.1f}") for n, t in times.items()]
    report.table("More antennas", ("antennas", "time", "over 8"), rows)
