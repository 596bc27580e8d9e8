"""Result folders that 35b5cd8 and c5ecd73 wrote, without their figures. They may not change."""

import json
import shutil
from pathlib import Path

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


@pytest.mark.parametrize("name", NAMES)
def test_it_opens_whole(name, study):
    progress = []
    results = wpcn.sweep(study, name, lambda *done: progress.append(done))
    assert progress == [(len(results), len(results))]
    assert (
        Path(name, "results.csv").read_text() == (FOLDERS[name] / name / "results.csv").read_text()
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_its_seed_gives_its_numbers_again(name, study):
    wpcn.sweep(study, "again")
    stored, again = (pd.read_csv(Path(folder, "results.csv")) for folder in (name, "again"))
    text = ["gap", "node_throughput"]  # Rounding noise, and a copy of other columns.
    pd.testing.assert_frame_equal(again.drop(columns=text), stored.drop(columns=text), rtol=1e-8)
