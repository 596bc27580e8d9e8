"""A paper from one study: its settings, its figures and their tables."""

import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn
from tests.problems import approx
from tests.studies.examples import tables
from wpcn_jax.plot.sweeps import drawn
from wpcn_jax.studies.network import problem_of

SCHEMES = ["constant-power", "common-throughput"]


def paper(**plots):
    """Ju and Zhang's two nodes, without fading. At 20 dBm their SNRs are 22 and 10 dB."""
    channel = {"model": "static", "distance": [5, 10], "path_loss_exponent": 2}
    gap = 10 * np.log10(0.05 * 4e-5**2 / 1e-13) - 22
    network = {"efficiency": 0.5, "bandwidth": "1 MHz", "noise": "-160 dBm/Hz"}
    network |= {"p_avg": "20 dBm", "snr_gap": f"{gap} dB"}
    return {"channel": channel, "network": network, "grid": {"scheme": SCHEMES}, "plots": plots}


def figure_of(**table):
    study = wpcn.Study.from_dict(paper(only=table))
    results = dict(zip(study.points, wpcn.sweep(study), strict=True))
    figure = drawn(study.charts[0].curve_set(results))
    figure.draw_without_rendering()
    return figure


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_settings_are_typed_as_papers_print_them():
    given = paper()
    given["channel"] = {"model": "static", "path_loss_db": [44, 50]}
    given["network"] |= {"efficiency": 1, "snr_gap": "10 dB"}
    most, common = wpcn.sweep(given)
    assert most.node_throughput == pytest.approx([4.118, 0.260], abs=5e-4)
    assert common.min_node_throughput == approx(1.45605, abs=5e-6)
    assert (most.point.noise, most.row()["snr_gap"]) == (1e-13, 10)


def test_a_density_follows_the_bandwidth_and_a_gap_takes_a_range_in_decibels():
    grid = {"bandwidth": ["1 MHz", "4 MHz"], "snr_gap": {"from": "0 dB", "to": "20 dB", "step": 20}}
    points = wpcn.Study.from_dict(tables(grid=grid, noise="-160 dBm / Hz")).points
    noises = [float(problem_of(point).noise) for point in points]
    assert noises == pytest.approx([1e-13, 1e-11, 4e-13, 4e-11], rel=1e-12, abs=0)


def test_a_command_takes_a_density_and_a_gap(command, tmp_path):
    np.save(path := tmp_path / "h.npy", np.full((4, 2), 1e-6))
    usual = "solve", path, "--p-avg=1", "--p-max=5", "--json"
    typed = command(*usual, "--noise=-160dBm/Hz", "--bandwidth=1MHz", "--snr-gap=10dB")
    assert typed.json["throughput"] == approx(command(*usual, "--noise=1e-12").json["throughput"])
    assert "needs a bandwidth" in command(*usual, "--noise=-160dBm/Hz").err


def test_nodes_on_a_line_are_evenly_spaced_up_to_the_radius():
    line = tables(channel={"placement": "line", "radius": 12}, grid={"nodes": [1, 3]})
    one, three = wpcn.Study.from_dict(line).points
    (same,) = wpcn.Study.from_dict(tables(channel={"distance": [4, 8, 12]})).points
    np.testing.assert_array_equal(problem_of(three).gains, problem_of(same).gains)
    assert (one.used_settings()["distance"], three.in_memory_because) == (12, None)


def test_each_figure_has_its_points_its_files_and_its_table(tmp_path):
    curves = [
        {"scheme": "Constant power", "y": "throughput", "name": "Sum"},
        {"scheme": "constant-power", "y": "node_throughput_2", "name": "Far"},
        {"scheme": "common-throughput", "y": "min_node_throughput", "name": "Common"},
    ]
    weights = {"node_weights": [[1, 1], [1, 0], [0, 1]], "scheme": "constant-power"}
    study = paper(
        power={"grid": {"p_avg": ["10 dBm", "20 dBm"]}, "curves": curves},
        region={"grid": weights, "x": "node_throughput_1", "y": "node_throughput_2"},
    )
    (tmp_path / "power.dat").write_text("mine")
    with pytest.warns(RuntimeWarning, match="power.kept-1.dat"):
        results = wpcn.sweep(study, tmp_path)
    assert wpcn.sweep(study, tmp_path) == results
    written = [f"{name}.{kind}" for name in ("power", "region") for kind in ("dat", "pdf", "png")]
    assert json.loads((tmp_path / "manifest.json").read_text())["figures"] == written
    assert {path.name for path in tmp_path.glob("[a-z]*.*")} == {
        *written,
        *("manifest.json", "results.csv", "power.kept-1.dat"),
    }

    power = pd.read_csv(tmp_path / "power.dat", sep=" ")
    assert [*power] == ["p_avg_dBm", "Sum_Mbit_per_s", "Far_Mbit_per_s", "Common_Mbit_per_s"]
    np.testing.assert_allclose(power.iloc[1], [20, 4.378, 0.26, 1.456], atol=0.01)
    near, far = np.loadtxt(tmp_path / "region.dat", skiprows=1).T
    assert (near[0], far[2], near[1] + far[1]) == (0, 0, approx(power.Sum_Mbit_per_s[1], 1e-7))


def test_measures_share_an_axis_in_panels_under_the_users_words():
    figure = figure_of(
        grid={"p_avg": [0.1, 0.2], "efficiency": [0.25, 0.5]},
        y=["throughput", "node_throughput"],
        panels="efficiency",
        names={"Constant-power": "Ours $x^$", "node_throughput_1": "Near", "efficiency": "η"},
        x_unit="mW",
        x_limits=[0, "0.3 W"],
        y_unit="kbit/s",
    )
    left, right = figure.axes
    assert (left.get_title(), right.get_title()) == ("(a) η = 0.25", "(b) η = 0.5")
    assert legend(figure) == [r"Ours \$x^\$", "Common throughput", "", "Sum", "Near", "Node 2"]
    assert (left.get_ylabel(), right.get_xlim()) == ("Throughput (kbit/s)", (0, 300))
    assert right.containers[0].lines[0].get_xydata()[0] == pytest.approx([100, 4378], abs=10)


@pytest.mark.parametrize(
    "table",
    [
        {"grid": {"distance": [[5 + i / 8, 10 + i / 8] for i in range(count)]}}
        for count in (4, 7, 40)
    ]
    + [{"grid": {"p_avg": [0.11, 0.9]}, "log_x": True, "title": "Some words " * 15}]
    + [{"x_label": "x" * 150, "y_label": "y " * 60, "names": {"constant-power": "z " * 90}}],
)
def test_no_ticks_overlap_and_no_text_is_cut_off(table):
    figure = figure_of(**table)
    (axes,) = figure.axes
    low, high = axes.get_xlim()
    ticks = [t for t in axes.get_xticklabels(which="both") if low <= t.get_position()[0] <= high]
    boxes = [tick.get_window_extent() for tick in ticks if tick.get_text()]
    assert len(boxes) > 1
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    texts = *ticks, axes.title, axes.xaxis.label, axes.yaxis.label
    for text in (*(each for each in texts if each.get_text()), *figure.legends):
        box = text.get_window_extent()
        assert (box.min >= -1).all()
        assert (box.max <= figure.bbox.max + 1).all()


def test_a_table_has_plain_names_holes_and_errors(tmp_path):
    names = {"joint": "=1+1 #%", "constant-power": "=1+1 #%"}
    grid = {"scheme": [*names], "p_avg": [0.1, 1]}
    curves = [{"scheme": "joint"}, {"scheme": "constant-power", "p_avg": "30 dBm"}]
    results = wpcn.sweep(tables(grid=grid) | {"plot": {"names": names, "curves": curves}}, tmp_path)
    table = pd.read_csv(tmp_path / "results.dat", sep=" ")
    assert all(re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII) for name in table)
    assert table.iloc[0].isna().tolist() == [False] * 3 + [True] * 2
    assert table.iloc[1, 3] + table.iloc[1, 4] == approx(results[3].interval()[1], 1e-7)


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        ({"y": ["throughput", "average_power"]}, "Give each its own figure"),
        ({"y": "node_throughput_3"}, "is not a measure"),
        ({"x": "node_throughput"}, "one node"),
        ({"along": "scheme"}, "whose x is a measure"),
        ({"panels": "scheme", "x": "scheme"}, "other than x"),
        ({"y_unit": "W"}, "no known unit"),
        ({"y": "jain_index", "y_unit": "W"}, "has no unit"),
        ({"y_limits": [1]}, "two different numbers"),
        ({"y_limits": [0, 1], "log_y": True}, "above 0"),
        ({"title": 3}, "text in quotes"),
        ({"title": "a" * 201}, "past the limit"),
        ({"curves": [{"scheme": "joint"}]}, "no point has that"),
        ({"curves": ["joint"]}, "is a table"),
        ({"names": {"constant_powr": "A"}}, "Did you mean 'constant-power'"),
        ({"grid": {"seed": 3}}, "belongs at the top"),
        ({"grid": {"noise": ["-160 dBm/Hz", "-90 dBm"]}}, "among densities"),
        ({"grid": {"snr_gap": "-3 dB"}}, "1 or more"),
        ({"grid": {"placement": "line"}}, "needs a value for radius"),
    ],
)
def test_a_wrong_table_is_refused_before_any_work(table, reason):
    with pytest.raises(ValueError, match=reason):
        wpcn.Study.from_dict(paper(only=table))


@pytest.mark.parametrize("names", [["../up"], ["a.b"], ["a", "A"], [""]])
def test_a_figures_name_is_that_of_a_file_in_the_folder(names):
    with pytest.raises(ValueError, match="needs another name"):
        wpcn.Study.from_dict(paper(**{name: {} for name in names}))


def test_a_table_never_replaces_the_gains(tmp_path):
    np.savetxt(path := tmp_path / "gains.dat", np.full((4, 2), 1e-6))
    study = tables(4, channel={"file": str(path)}) | {"plots": {"gains": {}}}
    with pytest.raises(ValueError, match="is an input"):
        wpcn.sweep(study, tmp_path)
