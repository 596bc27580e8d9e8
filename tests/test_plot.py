import matplotlib
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import GAINS, PAPER
from wpcn_jax.plot import CurvePoint, curves


def points(schemes=("joint", "equal-time"), **grid):
    ((key, values),) = grid.items()
    return [
        CurvePoint({"scheme": s, key: v}, i, 0.1) for s in schemes for i, v in enumerate(values)
    ]


def test_an_axis_is_in_the_typed_unit_and_schemes_differ_in_grey():
    before = dict(matplotlib.rcParams)
    figure = curves(points(p_avg=[0.001, 0.1, 10.0]), units={"p_avg": "dBm"})
    (axes,), (first, second) = figure.axes, (bars.lines[0] for bars in figure.axes[0].containers)
    assert list(first.get_xdata()) == [0, 20, 40]
    assert (axes.get_xscale(), axes.get_xlabel()[-5:]) == ("linear", "(dBm)")
    assert first.get_marker() != second.get_marker()
    assert first.get_color() != second.get_color()
    assert [text.get_text() for text in figure.legends[0].texts] == ["Joint optimum", "Equal time"]
    assert figure.get_figwidth() == 3.5
    assert dict(matplotlib.rcParams) == before


def test_a_users_scheme_gets_a_colour_of_its_own():
    (axes,) = curves(points(("mine", "equal-energy", "yours", "joint"), p_avg=[1, 2])).axes
    assert len({bars.lines[0].get_color() for bars in axes.containers}) == 4


def test_counts_have_whole_ticks():
    (axes,) = curves(points(nodes=[1, 2])).axes
    assert not (axes.get_xticks() % 1).any()
    assert axes.get_xlabel().startswith("Number of nodes")


def test_names_stay_text(tmp_path):
    wpcn.plot.save(curves(points(file=["$x^$.csv", "b.csv"]), log_y=True), tmp_path / "a.pdf")
    with pytest.raises(ValueError, match="x is one of scheme, file"):
        curves(points(file=["a"]), x="p_avg")


def test_the_rate_cdf_counts_epochs_by_their_weight():
    problem = wpcn.Problem(GAINS, **PAPER, epoch_weights=[1, 2, 3, 4])
    allocation = wpcn.baselines.equal_time(problem)
    rate, below = wpcn.plot.rate_cdf(problem, {"_a": allocation}).axes[0].lines[0].get_data()
    rates = np.log2(1 + GAINS**2 / 1e-12) / 4
    expected = [np.average((rates <= r + 1e-12).mean(axis=1), weights=[1, 2, 3, 4]) for r in rate]
    np.testing.assert_allclose(below[1:], expected[1:])


def test_a_single_epoch_is_a_bar_of_its_shares():
    problem = wpcn.Problem(GAINS[:1], **PAPER)
    allocation = wpcn.Allocation(1.0, np.array([0.4]), np.array([[0.1, 0.2, 0.3]]))
    bars = wpcn.plot.policy(problem, allocation).axes[0].patches
    np.testing.assert_allclose([bar.get_x() for bar in bars], [0, 0.4, 0.5, 0.7])
    np.testing.assert_allclose([bar.get_width() for bar in bars], [0.4, 0.1, 0.2, 0.3])


def drawn(axes):
    """The points that a marker or a line shows."""
    shown = set()
    for line in axes.lines:
        xy = line.get_xydata()
        marked = np.ones(len(xy), bool) if line.get_markevery() is None else line.get_markevery()
        known = np.pad(np.isfinite(xy[:, 1]), 1)
        joined = (known[:-2] | known[2:]) & (line.get_linestyle() != "None")
        if line.get_marker() != "_":  # An error bar's cap.
            shown |= set(map(tuple, xy[(marked | joined) & known[1:-1]].tolist()))
    return shown


@pytest.mark.parametrize("count", [21, 101])
def test_every_named_value_is_drawn_in_a_place_of_its_own(count):
    weights = [(w, 1 - w) for w in np.linspace(0, 1e-7, count).tolist()]
    (axes,) = curves(points(["joint"], node_weights=weights)).axes
    assert drawn(axes) == {(i, i) for i in range(count)}
    assert axes.get_ylabel().startswith("Weighted sum throughput")


def test_a_point_between_holes_and_a_zero_on_a_logarithmic_axis_are_drawn():
    heights = [np.nan, 1, np.nan, 0, *range(2, 60)]
    given = [CurvePoint({"scheme": "joint", "p_avg": x}, y, None) for x, y in enumerate(heights)]
    figure = curves(given, log_y=True)
    assert drawn(figure.axes[0]) == {(x, y) for x, y in enumerate(heights) if y >= 0}
    assert figure.legends[0].texts[-1].get_text() == "0 or less"


def test_a_users_parameter_in_decibels_is_not_made_logarithmic_again():
    (axes,) = curves(points(margin_db=[0.1, 30.0])).axes
    assert (axes.get_xscale(), axes.get_xlabel()) == ("linear", "Margin (dB)")
    assert curves(points(margin=[0.1, 30.0])).axes[0].get_xscale() == "log"


def test_curves_beyond_the_legend_are_drawn_too():
    given = [
        CurvePoint({"scheme": "joint", "p_avg": x, "nodes": n}, n, None)
        for n in range(1, 21)
        for x in (1, 2)
    ]
    figure = curves(given)
    assert len(drawn(figure.axes[0])) == 40
    assert figure.legends[0].texts[-1].get_text() == "8 more curves"


def test_a_legend_names_a_files_transmit_power_briefly():
    given = [CurvePoint({"p_avg": x, "tx_power": p}, p, None) for p in (1.0, 2.0) for x in (1, 2)]
    assert curves(given).legends[0].texts[0].get_text() == "Sent = 1 W"


def test_the_axis_says_that_common_throughput_is_summed():
    (axes,) = curves(points(["common-throughput"], p_avg=[1, 2])).axes
    assert axes.get_ylabel() == "Sum throughput (bit/symbol)"
