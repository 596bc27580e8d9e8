"""Result folders that 35b5cd8 and c5ecd73 wrote, without their figures. They may not change."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn

FOLDERS = {
    path.parent.name: path.parents[1]
    for path in sorted(Path(__file__).parent.glob("folders_*/*/manifest.json"))
}
NAMES = list(FOLDERS)


@pytest.fixture
def study(name, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FOLDERS[name], tmp_path / "folders"))
    return json.loads(Path(name, "manifest.json").read_text())["study"]


def tables(name, folder):
    """The released results.csv and a new one, and the rows whose numbers have been corrected."""
    stored, now = (
        pd.read_csv(Path(each, "results.csv")) for each in (FOLDERS[name] / name, folder)
    )
    now = now[stored.columns]
    is_corrected = (stored.scheme == "online") | (stored.scheme == "equal-time") & (
        stored.status == "optimal"
    )
    is_corrected |= (stored.scheme == "fair") & (stored.alpha == 0)
    is_corrected |= (stored.scheme != "joint") & (stored.min_node_throughput == 0)
    return stored, now, is_corrected


QUICK = ("array", "static")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in NAMES]
)
def test_it_opens_whole_and_computes_again_only_what_it_cannot_trust(name, study, capsys):
    progress = []
    wpcn.sweep(study, name, lambda *done: progress.append(done))
    stored, now, is_corrected = tables(name, name)
    is_redone = is_corrected | stored.scheme.isin(["Flat", "Threshold"]) | (name == "parts")
    assert progress[0] == ((~is_redone).sum(), len(stored))
    assert ("computed again" in capsys.readouterr().err) == is_redone.any()
    pd.testing.assert_frame_equal(now[~is_redone], stored[~is_redone], check_exact=True)
    assert set(now.status[now.scheme == "equal-time"]) <= {"feasible"}
    assert np.all(now.average_power <= now.p_avg * (1 + 1e-12))
    assert not now.objective[(now.scheme != "joint") & (now.min_node_throughput == 0)].any()
    progress.clear()
    wpcn.sweep(study, name, lambda *done: progress.append(done))
    assert progress == [(len(stored), len(stored))]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_its_seed_gives_its_numbers_again(name, study):
    wpcn.sweep(study, "again")
    stored, again, is_corrected = tables(name, "again")
    text = ["gap", "node_throughput"]  # Rounding noise, and a copy of other columns.
    is_same = ~is_corrected | (stored.scheme == "equal-time")
    stored.loc[stored.scheme == "equal-time", "status"] = "feasible"
    # The errors now come from replicates. The file is too short for any.
    errors = [column for column in stored if column.endswith("std_error")]
    if name != "file":
        assert (again.std_error / stored.std_error)[is_same].dropna().between(0.5, 2).all()
    pd.testing.assert_frame_equal(
        *(t[is_same].drop(columns=text + errors) for t in (again, stored)), rtol=1e-8
    )
