"""A model in one file works everywhere, and the layers below the models name none of them."""

import ast
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn
from tests.problems import GAINS, PAPER, approx
from tests.studies.examples import tables
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.fields import BY_NODE, declare
from wpcn_jax.core.models import Model, register
from wpcn_jax.schemes.catalogue import SCHEMES

PACKAGE = Path(wpcn.__file__).parent
LOSSES = np.array([0.5, 0.1, 0.8])


class MismatchProblem(wpcn.Problem):
    """Nodes whose antennas reflect a part of what they send."""

    mismatch: float = declare("Mismatch loss", "Mismatch", axes=BY_NODE, range="[0, 1)")


def coefficients(problem):
    linear, sent = Coefficients.linear(problem), (1 - problem.mismatch).reshape(-1, 1)
    return linear.replace(gain=linear.gain * sent, circuit_cost=linear.circuit_cost * sent)


@pytest.fixture(autouse=True)
def _registered():
    register(
        Model("MISMATCH", MismatchProblem, "mismatch", "a mismatch", coefficients=coefficients)
    )


def as_the_papers(gains, losses, **network):
    """The same network in the paper's model, where the loss is part of the uplink's gains."""
    return wpcn.Problem(gains, uplink_gains=np.asarray(gains) * (1 - np.asarray(losses)), **network)


def test_it_is_solved_certified_and_validated():
    network = PAPER | {"circuit_power": 1e-6}
    problem, same = (
        MismatchProblem(GAINS, mismatch=LOSSES, **network),
        as_the_papers(GAINS, LOSSES, **network),
    )
    best = wpcn.solve(problem)
    assert best.status == wpcn.Status.OPTIMAL
    assert best.throughput == approx(wpcn.solve(same).throughput, rel=1e-12)
    ours, theirs = (wpcn.certify(each, wpcn.baselines.equal_time(same)) for each in (problem, same))
    assert (bool(ours.feasible), ours.gap) == (True, approx(theirs.gap, rel=1e-9))
    with pytest.raises(ValueError, match=r"mismatch\[1\] is 1. Give a number from 0 to below 1"):
        problem.replace(mismatch=[0, 1, 0])
    with pytest.raises(ValueError, match="a harvester does not work with a mismatch"):
        problem.replace(harvester=wpcn.harvesters.Rational(1e-3, 1e-3))


def test_it_has_a_key_a_column_and_a_figure(tmp_path, monkeypatch):
    from wpcn_jax.studies.network import problem_of

    figures = []
    monkeypatch.setattr(wpcn.plot, "save", lambda figure, _: figures.append(figure))
    results = wpcn.sweep(tables(nodes=2, grid={"mismatch": [0.1, "50%"]}), tmp_path)
    for result in results:
        assert not result.point.in_memory_because
        same = as_the_papers(problem_of(result.point).gains, result.point.mismatch, **PAPER)
        assert (result.status, result.throughput) == (
            "optimal",
            approx(wpcn.solve(same).throughput, 1e-9),
        )
    assert pd.read_csv(tmp_path / "results.csv").mismatch.tolist() == [0.1, 0.5]
    assert figures[0].axes[0].get_xlabel() == "Mismatch loss"
    with pytest.raises(ValueError, match=r"mismatch = 1\.5 is refused"):
        wpcn.Study.from_dict(tables(mismatch=1.5))


def test_it_has_a_flag(command, tmp_path):
    np.save(tmp_path / "h.npy", GAINS)
    flags = "--p-avg=1 --p-max=5 --noise=1e-12 --circuit-power=1uW --mismatch=0.5,0.1,0.8 --json"
    found = json.loads(command("solve", tmp_path / "h.npy", *flags.split()).out)
    same = as_the_papers(GAINS, LOSSES, circuit_power=1e-6, **PAPER)
    assert found["throughput"] == approx(wpcn.solve(same).throughput, rel=1e-12)
    assert "Mismatch loss" in command("solve", "--help").out


def sources(*left_out):
    """Each file of the package outside these folders, with its text."""
    files = {
        str(path.relative_to(PACKAGE)): path
        for path in PACKAGE.rglob("*.py*")
        if path.suffix != ".pyc"
    }
    return {name: path.read_text() for name, path in files.items() if not name.startswith(left_out)}


def test_few_files_name_a_batterys_field_or_class():
    own = wpcn.BatteryProblem.FIELDS.keys() - wpcn.Problem.FIELDS.keys()
    # NumPy's reductions have an `initial` too.
    word = re.compile(rf"(?<!min\()(?<!max\()\b({'|'.join(own)}|Battery\w+)\b")
    naming = [
        name
        for name, text in sources("models/batteries", "env", "gym").items()
        if word.search(text)
    ]
    assert 0 < len(naming) <= 6, naming


def test_a_schemes_private_members_stay_among_the_schemes():
    private = {name for kind in SCHEMES.values() for name in dir(kind) if re.match("_[a-z]", name)}
    assert "_title" in private
    for name, text in sources("schemes").items():
        used = (node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Attribute))
        assert (
            not {
                node.attr for node in used if ast.unparse(node.value) not in ("self", "cls", "kind")
            }
            & private
        ), name
