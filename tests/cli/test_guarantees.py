"""Guaranteed rates in commands and studies, and the cross-check of every model."""

import csv
import math

import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.models import near_and_far
from tests.problems import PAPER, approx, rayleigh

GAINS = rayleigh(60, 3) * [2, 0.8, 0.3]
NETWORK = ("--p-avg", 1, "--p-max", 5, "--noise", 1e-12)


@pytest.fixture(autouse=True)
def _in_a_folder_with_gains(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", GAINS)


@pytest.mark.slow
def test_the_command_meets_rates_or_says_what_fraction_it_can(command):
    met = command("solve", "h.npy", *NETWORK, "--min-rates", "0,0.3,0.1", "--json")
    assert (met.status, met.json["alpha"], met.json["min_rates"]) == (0, 0, [0, 0.3, 0.1])
    assert np.all(np.array(met.json["node_throughput"]) >= [0, 0.3, 0.1])
    assert met.json["objective"] == approx(met.json["throughput"] / 3)

    common = wpcn.solve_fair(wpcn.Problem(GAINS, **PAPER), math.inf, 0).rates.mean(axis=0).min()
    missed = command("solve", "h.npy", *NETWORK, "--alpha", 1, "--min-rates", common / 0.62505)
    assert missed.status == 1
    assert "infeasible, only 62.5% of min_rates can be met" in missed.out
    assert "The fair scheme is infeasible: only 62.5%" in missed.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--min-rates", "0.1,0.2"), "--min-rates has 2 values, but nodes is 3"),
        (("--min-rates=-1",), "--min-rates is -1"),
        (("--min-rates", "1Mbit"), "--min-rates"),
        (("--min-rates", 1, "--online"), "--online and --min-rates are different schemes"),
        (("--min-rates", 1, "--scheme", "equal-time"), "has no parameter min_rates"),
        (("--alpha", 1, "--parameter", "min_rates=high"), "is not understood"),
    ],
)
def test_bad_flags(command, flags, message):
    result = command("solve", "h.npy", *NETWORK, *flags)
    assert (result.status, message in result.err) == (2, True), result.err


@pytest.mark.slow
def test_an_infeasible_point_is_a_hole_in_its_curve(tmp_path):
    study = {
        "channel": {"file": "h.npy"},
        "network": {"scheme": "fair", "alpha": 0, "min_rates": 0.1, "noise": 1e-12},
        "grid": {"p_avg": [0.01, 1, 2]},
    }
    for _ in ("computed", "resumed"):
        results = wpcn.sweep(study, tmp_path / "out")
        assert [result.status for result in results] == ["infeasible", "optimal", "optimal"]
    assert min(results[1].node_throughput) >= 0.1
    (line,) = wpcn.plot.curves([result.curve_point() for result in results]).axes[0].containers
    assert np.isnan(line[0].get_ydata().astype(float)).tolist() == [True, False, False]
    with open(tmp_path / "out" / "results.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["min_rates"] for row in rows] == ["0.1"] * 3
    assert ["can be met" in row["broken_constraint"] for row in rows] == [True, False, False]


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ({"min_rates": 0.1}, 'min_rates has an effect only with scheme = "fair"'),
        ({"scheme": "fair", "alpha": 0, "min_rates": -1}, "min_rates"),
        ({"scheme": "fair", "alpha": 0, "min_rates": [1, 2]}, "min_rates has 2 values"),
    ],
)
def test_bad_keys(network, message):
    with pytest.raises(ValueError, match=message):
        wpcn.sweep({"channel": {"file": "h.npy"}, "network": PAPER | network})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed", "flag", "left_out"),
    [
        ("beams", 0, "--axes=epoch,node,antenna", []),
        ("rational", 0, "--harvester=rational:1mW,0.8mW", []),
        ("logistic", 3, "--harvester=logistic:20mW,6400,3mW", ["conic"]),
    ],
)
@pytest.mark.sampled
def test_the_check_compares_every_solver(command, kind, seed, flag, left_out):
    fields = near_and_far(kind, seed).fields
    np.save("h.npy", fields.get("channels", fields.get("gains")))
    network = "--p-avg", 0.5, "--p-max", 8, "--noise", fields["noise"]
    result = command("check", "h.npy", *network, flag, "--json")
    assert result.status == 0, result.out
    assert (len(result.json["solvers"]), [*result.json["skipped"]]) == (4 - len(left_out), left_out)
    assert ("another peak" in result.err) == bool(left_out)
