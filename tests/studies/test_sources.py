"""Channels from a disc, without fading, and from a file."""

import hashlib
import json

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import wpcn_jax as wpcn
from tests.problems import PAPER, approx, rayleigh
from tests.studies.examples import snapshot, tables
from wpcn_jax.numerics import devices
from wpcn_jax.studies.network import topologies_of

GAINS = rayleigh(4, 3)
DISC = {"placement": "disc", "radius": 10}
OWN_FILE = """
[channel]
file = "data/=h.csv"
unit = "db"
[network]
noise = 1e-12
p_avg = 1
"""


def test_nodes_lie_uniformly_by_area():
    distances = np.asarray(wpcn.channels.disc_distances(jax.random.key(0), 5000, 10, 2))
    assert scipy.stats.kstest((distances**2 - 4) / 96, "uniform").pvalue > 0.01
    with pytest.raises(ValueError, match="radius the larger"):
        wpcn.channels.disc_distances(jax.random.key(0), 3, 1, 2)


@pytest.mark.slow
def test_each_topology_has_its_own_budget(monkeypatch):
    study = tables(4, channel=DISC, nodes=3, outage_rate=0.5) | {"topologies": 7}
    (result,) = wpcn.sweep(study)
    gains, _ = topologies_of(result.point, 0, 7)
    each = [wpcn.solve(wpcn.Problem(table, **PAPER)) for table in gains]
    values, outages = np.array([(s.throughput, (s.rates < 0.5).mean()) for s in each]).T
    assert result.throughput == approx(values.mean(), rel=1e-10)
    assert result.std_error == approx(scipy.stats.sem(values), rel=1e-8)
    assert result.outage == approx(outages.mean(), rel=1e-6)
    assert result.outage_std_error == approx(scipy.stats.sem(outages), rel=1e-6)
    assert result.min_node_throughput == approx(np.mean([s.rates.mean(0).min() for s in each]))

    monkeypatch.setattr(devices, "CPU", devices.CPU._replace(gains_of_topologies=12))
    assert wpcn.sweep(study)[0].throughput == approx(result.throughput, rel=1e-12)


@pytest.mark.slow
def test_a_disc_without_fading_matches_quadrature():
    channel = DISC | {"model": "static", "path_loss_exponent": 2.5}
    study = tables(channel=channel, scheme="equal-time") | {"topologies": 20_000}
    (result,) = wpcn.sweep(study)
    exact, _ = scipy.integrate.quad(lambda r: np.log2(1 + 1e6 * r**-5) * r / 99, 1, 10)
    assert abs(result.throughput - exact) < 4 * result.std_error


@pytest.mark.slow
def test_no_fading_needs_no_epochs():
    study = tables(channel={"model": "static", "path_loss_db": [49, 55]})
    study["grid"] = {"scheme": ["constant-power", "common-throughput"]}
    del study["epochs"]
    summed, common = wpcn.sweep(study)
    np.testing.assert_allclose(summed.node_throughput, [4.118372, 0.259852], atol=1e-6)
    assert common.objective == approx(1.456047, abs=1e-6)
    assert (summed.std_error, common.status) == (None, "optimal")


@pytest.fixture
def own(command, tmp_path):
    (tmp_path / "data").mkdir()
    np.savetxt(tmp_path / "data" / "=h.csv", 10 * np.log10(GAINS), delimiter=",")

    def run(text=OWN_FILE):
        (tmp_path / "study.toml").write_text(text)
        return command("sweep", tmp_path / "study.toml", "--out", tmp_path / "out")

    return run


def test_a_file_is_found_from_the_study_and_recorded(own, tmp_path):
    assert "4 epochs x 3 nodes, gains in dB" in own().err
    row = pd.read_csv(tmp_path / "out" / "results.csv").iloc[0]
    assert row.throughput == approx(wpcn.solve(wpcn.Problem(GAINS, **PAPER)).throughput, rel=1e-10)
    assert (row.epochs, row.nodes, pd.isna(row.model)) == (4, 3, True)
    file = tmp_path / "data" / "=h.csv"
    (record,) = json.loads((tmp_path / "out" / "manifest.json").read_text())["files"]
    assert record["sha256"] == row.file_sha256 == hashlib.sha256(file.read_bytes()).hexdigest()
    assert "1 stored" in own().err

    before = snapshot(tmp_path / "out")
    file.write_text(file.read_text().replace("5", "4", 1))
    assert "the contents of data/=h.csv have changed" in own().err
    assert snapshot(tmp_path / "out") == before


def test_a_readers_option_can_be_swept(own, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path / "data")
    study = {"channel": {"file": "=h.csv", "unit": "db"}, "network": PAPER}
    (plain,) = wpcn.sweep(study)
    for _ in range(2):  # The second run resumes.
        wpcn.sweep(study | {"grid": {"gain_scale": [1, "10 dB"]}}, "out")
    table = pd.read_csv("out/results.csv")
    assert list(table) == list(plain.row())
    assert table.gain_scale.tolist() == [1, 10]
    assert table.throughput[1] > table.throughput[0] == pytest.approx(plain.throughput)


def test_a_file_name_stays_text(own, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path / "data")
    wpcn.sweep({"channel": {"file": "=h.csv", "unit": "db"}, "network": PAPER}, "out")
    assert pd.read_csv("out/results.csv").file[0] == "'=h.csv"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("=h.csv", "g.csv", "g.csv does not exist"),
        ('unit = "db"', "", 'Give unit = "db"'),
        ('"db"', '"dbm"', "unit = 'dbm' is refused"),
        ("[channel]", "epochs = 5\n[channel]", "has 4 epochs of 3 nodes"),
        ("p_avg = 1", "p_avg = 1\nnodes = 2", "has 4 epochs of 3 nodes"),
        ("p_avg = 1", "p_avg = 1\nefficiency = [1, 1]", "efficiency has 2 values"),
        ('unit = "db"', 'unit = "db"\ndistance = 3', "distance cannot apply"),
    ],
)
def test_a_file_is_refused_before_any_work(own, tmp_path, old, new, message):
    result = own(OWN_FILE.replace(old, new))
    assert (result.status, message in result.err) == (2, True), result.err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_first_rows_of_chosen_columns(tmp_path):
    gains = rayleigh(400, 4)
    np.save(tmp_path / "h.npy", gains)
    channel = {"file": tmp_path / "h.npy", "columns": [1, 3]}
    (result,) = wpcn.sweep({"epochs": 320, "channel": channel, "network": PAPER})
    problem = wpcn.Problem(gains[:320, ::2], **PAPER)
    assert result.throughput == approx(wpcn.solve(problem).throughput, rel=1e-10)
