"""No command replaces an input, or a file that it did not write and that the user did not name."""

import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import rayleigh
from tests.studies.examples import snapshot, tables
from wpcn_jax.cli import figure

NETWORK = "--p-avg", 1, "--p-max", 5, "--noise", 1e-12


@pytest.mark.parametrize("name", ["results.csv", "figure.png", "figure.pdf"])
@pytest.mark.slow
def test_the_figure_replaces_only_its_own_files(command, tmp_path, name):
    results = wpcn.sweep(tables(peak_ratio=5))
    for _ in range(2):
        figure.write_figure(results, tmp_path)
    (tmp_path / name).write_text("mine")
    before = snapshot(tmp_path)
    refused = command("figure", "--out", tmp_path)
    assert (refused.status, f"{name} is not known to be" in refused.err) == (2, True)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("flag", ["--uplink-gains", "--epoch-weights", "--arrivals", "--harvester"])
def test_out_does_not_replace_an_input_by_another_spelling(command, tmp_path, monkeypatch, flag):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("gains.csv", "more.csv"):
        np.savetxt(tmp_path / name, rayleigh(8, 1))
    given = *NETWORK, f"{flag}=~/more.csv", "--out", tmp_path / "more.csv"
    refused = command("solve", tmp_path / "gains.csv", *given)
    assert (refused.status, "is an input" in refused.err) == (2, True)


def test_a_sweep_does_not_replace_its_input(tmp_path):
    np.savetxt(tmp_path / "results.csv", rayleigh(8, 2), delimiter=",")
    with pytest.raises(ValueError, match="is an input"):
        wpcn.sweep(tables(8, channel={"file": tmp_path / "results.csv"}), tmp_path)
