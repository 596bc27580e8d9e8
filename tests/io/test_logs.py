"""What simulators write: a row for each time and node, and impulse responses."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn
from tests.problems import rayleigh
from wpcn_jax import io

GAINS = rayleigh(5, 12)
LOG = pd.DataFrame(
    [
        (epoch / 100, 1, node + 1, 10 * np.log10(gain))
        for (epoch, node), gain in np.ndenumerate(GAINS)
    ],
    columns=["Time(sec)", "CellId", "IMSI", "pathLoss(dB)"],
)
SOLVE = "solve log.txt --columns pathLoss"


def saved(commands, log, **how):
    return commands.save("log.txt", log.to_csv(**{"sep": "\t", "index": False} | how))


FORMS = {
    "by time": LOG,
    "by node": LOG.sort_values("IMSI", kind="stable"),
    "nodes in any order": LOG.sample(frac=1, random_state=0).sort_values("Time(sec)"),
    "stamps": LOG.assign(**{"Time(sec)": [f"2024-01-05 10:00:0{row // 12}" for row in range(60)]}),
    "steps": LOG.rename(columns={"Time(sec)": "time_step"}),
    "with a packet's number": LOG.assign(seq=range(60)),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_log_is_refused_until_its_node_column_is_named(wpcn_reads, form):
    saved(wpcn_reads, FORMS[form])
    found = wpcn_reads.follow(SOLVE, "times repeat.*--node-column IMSI", "--node-column IMSI")
    np.testing.assert_allclose(found.problem.gains, GAINS)


def test_a_log_with_no_header_or_no_times(wpcn_reads):
    saved(wpcn_reads, LOG, header=False)
    found = wpcn_reads.follow("solve log.txt --columns 4 --unit db", "repeat", "--node-column 3")
    np.testing.assert_allclose(found.problem.gains, GAINS)
    found = io.read_channel_file(saved(wpcn_reads, FORMS["by node"].iloc[:, 2:]), node_column=1)
    np.testing.assert_allclose(found.gains, GAINS)
    assert found.names == [str(node) for node in range(1, 13)]


def test_repeated_times_of_one_node_are_epochs(wpcn_reads):
    saved(wpcn_reads, LOG.drop(columns="IMSI").assign(seq=range(60), noise=GAINS.ravel()))
    np.testing.assert_allclose(wpcn_reads.read(SOLVE).problem.gains, GAINS.reshape(-1, 1))
    saved(wpcn_reads, LOG.rename(columns={"IMSI": "channel"}))
    found = wpcn_reads.follow(SOLVE, "--node-column off", "--node-column off")
    np.testing.assert_allclose(found.problem.gains, GAINS.reshape(-1, 1))


def test_each_node_is_there_once_at_each_time(wpcn_reads):
    line = f"{SOLVE} --node-column IMSI"
    saved(wpcn_reads, LOG.drop(index=14))
    assert "line 14, column 4" in wpcn_reads.refusal(line)
    saved(wpcn_reads, pd.concat([LOG.assign(CellId=2, **{"pathLoss(dB)": -90}), LOG]))
    assert "--node-column IMSI" in wpcn_reads.refusal(SOLVE)
    found = wpcn_reads.follow(line, "line 62.*repeats a time and a node", "--rows CellId=1")
    np.testing.assert_allclose(found.problem.gains, GAINS)
    assert "one column of gains" in wpcn_reads.refusal("solve log.txt --node-column IMSI")


def test_the_uplink_and_the_arrivals_follow_a_logs_nodes(wpcn_reads):
    log = LOG[LOG.IMSI < 3].replace({"IMSI": {1: "near", 2: "far"}})
    saved(wpcn_reads, log.assign(**{"up (dB)": log["pathLoss(dB)"] - 10}))
    Path("log.txt").write_text(Path("log.txt").read_text().replace("far", " FAR", 1))
    wpcn_reads.save("sun.csv", "far,near\n" + "1.5,2\n" * 5)
    flags = "--node-column IMSI --uplink-columns up --capacity 9 --arrivals sun.csv"
    problem = wpcn_reads.read(f"{SOLVE} {flags}").problem
    np.testing.assert_allclose(problem.uplink_gains, GAINS[:, :2] / 10)
    assert problem.arrivals[0].tolist() == [2, 1.5]


def test_a_study_reads_a_log(wpcn_reads):
    channel = {"file": saved(wpcn_reads, LOG), "columns": "pathLoss"}
    tables = {"channel": channel, "network": {"p_avg": 1, "noise": 1e-12}}
    with pytest.raises(ValueError, match='node_column = "IMSI"'):
        wpcn.Study.from_dict(tables)
    channel["node_column"] = "IMSI"
    (point,) = wpcn.Study.from_dict(tables).points
    assert (point.epochs, point.nodes) == (5, 12)


def test_the_paths_of_an_impulse_response_are_summed(tmp_path, rng):
    paths = 1e-4 * rng.normal(size=(1, 2, 3, 1, 5, 4, 2)).view(complex)[..., 0]
    np.savez(file := tmp_path / "cir.npz", a=paths, tau=np.ones((1, 3, 5)))
    for axis, expected in (("path", paths.sum(axis=4)), ("path=2", paths[..., 1, :])):
        axes = f"station,antenna,node,node_antenna,{axis},time"
        np.testing.assert_allclose(io.read_channels(file, axes, variable="a"), expected.squeeze().T)
