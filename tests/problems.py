"""Problems that several test files share. Equal shapes also share their compiled code."""

import json
from pathlib import Path

import numpy as np
import pytest

import wpcn_jax as wpcn
from tests import oracle

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())
PAPER = {"p_avg": 1.0, "p_max": 5.0, "noise": 1e-12}
GAINS = np.array(CASES[0]["problem"]["gains"])
EVERY_OPTION = CASES[-1]["problem"]

# One Rayleigh node at 60 dB with p_max = 5 p_avg, by quadrature:
# (circuit power, p_avg, joint, constant power).
LIMITS = [
    (0, 0.1, 0.291668, 0.124481),
    (0, 1, 1.000273, 0.520519),
    (10e-6, 0.1, 0.064292, 0.021081),
    (10e-6, 1, 0.475793, 0.187400),
]


def approx(expected, rel=None, abs=None):
    """`pytest.approx`, for an expected value that may be a JAX scalar."""
    return pytest.approx(float(expected), rel, abs)


def rayleigh(epochs, nodes, seed=0):
    return np.random.default_rng(seed).exponential(1e-6, (epochs, nodes))


def paper(epochs, nodes, seed=0, **changes):
    return wpcn.Problem(rayleigh(epochs, nodes, seed), **PAPER | changes)


def audited(problem, solution):
    return oracle.audit(
        vars(problem), solution.power, solution.tau0, solution.tau, solution.multiplier
    )


def assert_optimal(problem, solution, tolerance=1e-10):
    """By its own account, and by an audit that shares no code with it."""
    audit = audited(problem, solution)
    assert np.all(np.asarray(solution.status) == wpcn.Status.OPTIMAL)
    assert np.abs(solution.gap).max() <= tolerance
    assert np.max(audit.gap) <= tolerance
    assert np.max(audit.violation) <= tolerance
    np.testing.assert_allclose(solution.throughput, audit.throughput, rtol=1e-11)
