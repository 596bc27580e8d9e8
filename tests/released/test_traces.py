"""Result folders that c5ecd73 wrote from traces that it guessed at. They may not change."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import wpcn_jax as wpcn


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "traces_0_3", tmp_path / "folders"))


def study_of(name, **network):
    study = json.loads(Path(name, "manifest.json").read_text())["study"]
    return study | {"network": study["network"] | network}


def resumed(study, name):
    """The throughput, and how many points were found stored."""
    progress = []
    (result,) = wpcn.sweep(study, name, lambda *done: progress.append(done))
    return result.throughput, progress[0][0]


def test_a_study_that_is_now_refused_resumes_once_it_says_joules():
    stored = pd.read_csv("unnamed/results.csv", converters={"throughput": float}).throughput[0]
    with pytest.raises(ValueError, match='arrivals_unit = "J"'):
        wpcn.sweep(study_of("unnamed"), "unnamed")
    study = study_of("unnamed", arrivals_unit="J")
    assert resumed(study, "unnamed") == resumed(study, "unnamed") == (stored, 1)
    with pytest.raises(ValueError, match="different study: it has arrivals_unit = J"):
        wpcn.sweep(study_of("unnamed", arrivals_unit="mJ"), "unnamed")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "network"), [("unnamed", {"arrivals_unit": "mJ"}), ("compound", {}), ("stamped", {})]
)
def test_a_trace_that_was_misread_is_computed_again(name, network):
    stored, study = pd.read_csv(f"{name}/results.csv").throughput[0], study_of(name, **network)
    (fresh,) = wpcn.sweep(study)
    assert (
        fresh.throughput != pytest.approx(stored, rel=1e-3) or name == "stamped"
    )  # Only its epochs grow.
    assert resumed(study, name) == (fresh.throughput, 0)
    assert resumed(study, name) == (fresh.throughput, 1)
    assert fresh.point.epoch_duration == (3600 if name == "stamped" else None)
