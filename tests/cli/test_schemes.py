"""`wpcn solve --scheme`."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import GAINS, PAPER, approx
from wpcn_jax.schemes.catalogue import SCHEMES

SOLVE = ("solve", "h.npy", "--p-avg", "1", "--p-max", "5", "--noise", "1e-12")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", GAINS)
    shutil.copy(Path(__file__).parents[1] / "schemes" / "examples.py", "mine.py")


@pytest.mark.parametrize(
    "name",
    [
        "mine.py:in_numpy",
        "equal-time",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in (
                *("joint", "constant-power", "equal-energy", "common-throughput", "fair", "online"),
                *("mine.py:Coin", "mine.py:Threshold", "mine.py:Saver"),
            )
        ),
    ],
)
@pytest.mark.sampled
def test_any_scheme_is_reported_written_and_plotted(command, name):
    flags = ["--scheme", name, *["--parameter", "alpha=1"] * (name == "fair")]
    result = command(*SOLVE, *flags, "--out", "a.csv", "--plot", "a.png", "--json")
    assert result.status == 0, result.err
    problem, report = wpcn.Problem(GAINS, **PAPER), result.json
    verdict = wpcn.certify(problem, wpcn.io.read_allocation("a.csv"))
    assert report["throughput"] == approx(verdict.throughput, 1e-10)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    if name in SCHEMES:
        scheme = SCHEMES[name](*[1] * (name == "fair"))
        assert report["throughput"] == approx(wpcn.throughput(problem, scheme.allocate(problem)))
    else:
        assert (report["status"], report["gap"]) == ("feasible", approx(verdict.gap, 1e-9))
        assert "over joint" in command(*SOLVE, *flags).out


def test_parameters_and_a_broken_constraint(command):
    flags = ("--scheme", "mine.py:in_numpy", "--parameter")
    assert command(*SOLVE, *flags, "tau0=25%", "--json").json["average_power"] == approx(0.25)
    result = command(*SOLVE, *flags, "tau0=1.5", "--out", "a.npz")
    assert (result.status, Path("a.npz").exists()) == (1, True)
    assert "is infeasible: mean(power * tau0) <= p_avg fails by 50%; power, tau0" in result.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--scheme thrifty", "or your own as mine.py:my_scheme"),
        ("--scheme greedy", "needs batteries"),
        ("--scheme fair", "--parameter alpha=NUMBER"),
        ("--scheme fair --parameter alpha=high", "alpha: 'high' is not understood"),
        ("--scheme joint --alpha 1", "has no parameter alpha"),
        ("--scheme joint --online", "Give one"),
        ("--alpha 1 --parameter alpha=2", "given twice"),
        ("--parameter 0.5", "NAME=VALUE"),
        ("--scheme mine.py:in_numpy --parameter tau=1", "Its parameters are tau0"),
        ("--scheme mine.py:in_numpy --parameter tau0=half", "raised TypeError at"),
        ("--scheme mine.py:Coin --seed -1", "--seed is -1"),
    ],
)
def test_refusals(command, flags, message):
    result = command(*SOLVE, *flags.split(), "--out", "a.npz")
    assert (result.status, message in result.err) == (2, True), result.err
    assert not Path("a.npz").exists()
