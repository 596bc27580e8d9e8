"""What a sweep measures beside the throughput, and the figure that it draws."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn
from tests.problems import approx
from tests.studies.examples import TEXT, tables
from wpcn_jax.studies import stream
from wpcn_jax.studies.network import problem_of

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["joint", "equal-time", "common-throughput"])
@pytest.mark.sampled
def test_a_streamed_outage_counts_the_rates(scheme):
    study = tables(40_001, nodes=2, scheme=scheme, bandwidth="2 MHz", node_weights=[2, 2])
    results = wpcn.sweep(study | {"grid": {"outage_rate": [0.1, 0.5]}})
    problem = problem_of(results[0].point)
    baseline = getattr(wpcn.baselines, scheme.replace("-", "_"), None)
    allocation = baseline(problem) if baseline else wpcn.solve(problem).allocation
    rates, power = wpcn.epoch_rates(problem, allocation), wpcn.average_power(problem, allocation)
    for result in results:
        assert result.status == ("feasible" if scheme == "equal-time" else "optimal")
        assert result.outage == approx(np.mean(np.asarray(rates) < result.point.outage_rate))
        assert result.throughput == approx(wpcn.throughput(problem, allocation), rel=1e-10)
        assert result.min_node_throughput == approx(rates.mean(axis=0).min(), rel=1e-10)
        assert result.bits_per_joule == approx(2e6 * rates.mean(axis=0).sum() / power, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["joint", "equal-energy", "common-throughput"])
@pytest.mark.sampled
def test_error_bars_match_the_spread_over_seeds(scheme):
    studies = (tables(4000, s, nodes=2, scheme=scheme, outage_rate=0.2) for s in range(200))
    table = pd.DataFrame(wpcn.sweep(study)[0].row() for study in studies)
    assert table.outage_std_error.mean() == approx(table.outage.std(), rel=0.15)
    assert table.std_error.mean() == approx(table.throughput.std(), rel=0.15)


def test_the_table_keeps_its_columns_and_fills_in_defaults(tmp_path):
    results = wpcn.sweep(tables(channel={"distance": 10}, grid={"nodes": range(1, 3)}), tmp_path)
    table = pd.read_csv(tmp_path / "results.csv")
    released = list(pd.read_csv(ROOT / "tests" / "format_1" / "results.csv"))
    assert set(table) >= set(released)
    row = table.iloc[1]
    assert (row.path_loss_exponent, row.reference_loss_db, row.peak_ratio) == (3, 30, 5)
    assert row.node_throughput_2 == approx(results[1].node_throughput[1])
    assert table.node_throughput_2.isna().tolist() == [True, False]


def test_a_new_plot_table_computes_nothing(tmp_path, monkeypatch):
    study = tables(grid={"p_avg": ["20 dBm", "30 dBm"]})
    wpcn.sweep(study, tmp_path)
    before = (tmp_path / "results.png").read_bytes()
    monkeypatch.delattr(stream, "mean_over")
    wpcn.sweep(study | {"plot": {"y": "average_power", "log_y": True}}, tmp_path)
    assert (tmp_path / "results.png").read_bytes() != before
    assert (tmp_path / "results.pdf").read_bytes().startswith(b"%PDF")


def test_format_1_gains_the_new_measures_and_loses_nothing(tmp_path):
    shutil.copytree(ROOT / "tests" / "format_1", tmp_path / "out")
    (tmp_path / "out" / "results.pdf").write_text("mine")
    (tmp_path / "study.toml").write_text(TEXT)
    with pytest.warns(RuntimeWarning, match="results.kept-1.pdf"):
        results = wpcn.sweep(tmp_path / "study.toml", tmp_path / "out")
    assert (tmp_path / "out" / "results.kept-1.pdf").read_text() == "mine"
    for result in results:
        assert result.objective == result.min_node_throughput == approx(result.throughput)


@pytest.mark.slow
def test_format_2_keeps_opening_with_the_same_draws(tmp_path):
    shutil.copytree(ROOT / "tests" / "format_2", tmp_path / "out")
    study = json.loads((tmp_path / "out" / "manifest.json").read_text())["study"]
    progress = []
    (stored,) = wpcn.sweep(study, tmp_path / "out", lambda *done: progress.append(done))
    assert progress == [(1, 1)]
    assert wpcn.sweep(study)[0].throughput == approx(stored.throughput, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/studies/*.toml")), ids=lambda p: p.stem)
@pytest.mark.sampled
def test_the_gallery_runs_small(path, tmp_path, monkeypatch):
    monkeypatch.chdir(path.parent)
    study = dict(wpcn.Study.read(path).source)
    study |= {key: 10 for key in ("epochs", "topologies") if key in study}
    assert all(result.succeeded for result in wpcn.sweep(study, tmp_path))
    assert len([*tmp_path.glob("*.pdf")]) == len(study.get("plots", [0]))
