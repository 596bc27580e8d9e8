"""Studies with batteries, and with fading that is correlated in time."""

import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn
from tests.batteries.problems import battery
from tests.problems import approx
from tests.studies.examples import tables
from wpcn_jax.studies.network import problem_of, topologies_of

APART = {"path_loss_db": 60, "reciprocal": False}


@pytest.mark.slow
def test_gauss_markov_fading_has_its_correlations():
    key, correlation = jax.random.key(1), np.array([0, 0.6, 0.9])
    gains = np.asarray(wpcn.channels.rayleigh(key, 200_000, 3, correlation=correlation))
    np.testing.assert_allclose([gains.mean(axis=0), gains.std(axis=0)], 1, atol=0.03)
    for lag in (1, 3, 450):
        found = [np.corrcoef(node[lag:], node[:-lag])[0, 1] for node in gains.T]
        np.testing.assert_allclose(found, correlation ** (2 * lag), atol=0.02)


@pytest.mark.slow
def test_an_array_follows_the_recurrence_from_its_first_epoch():
    key = jax.random.key(1)
    noise, found = (
        np.asarray(wpcn.channels.array(key, 99, 2, 3, correlation=r)) for r in (None, 0.8)
    )
    np.testing.assert_allclose(found[0], noise[0], rtol=1e-13)
    np.testing.assert_allclose(found[1:], 0.8 * found[:-1] + 0.6 * noise[1:], rtol=1e-11)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (tables(capacity="5 mW"), "is a power, not an energy"),
        (tables(capacity="5 mAh"), "is a charge, not an energy"),
        (tables(capacity="1 uJ", initial="2 uJ"), "above the capacity"),
        (tables(capacity=1, retention=1.5), "retention = 1.5 is refused"),
        (tables(retention=0.5), "retention needs batteries"),
        (tables(capacity=[1, 2], nodes=3), "capacity has 2 values"),
        (tables(10**7, capacity=1, nodes=2), "too many with batteries"),
        (tables(capacity=1, arrivals_unit="mW"), "says how to read a file"),
        (tables(capacity=1, channel=APART | {"antennas": 2}), "does not work with batteries"),
        (tables(channel=APART | {"correlation": 1}), "correlation = 1 is refused"),
        (tables(channel=APART | {"model": "static", "correlation": 0.5}), "effect only with model"),
    ],
)
def test_studies_that_are_refused(study, message):
    with pytest.raises(ValueError, match=message):
        wpcn.sweep(study)


def test_a_grid_of_capacities_has_two_references(tmp_path):
    grid = {"capacity": ["1 uJ", [2e-6, "inf"], "inf", "off"]}
    study = wpcn.Study.from_dict(tables(40, channel=APART, grid=grid, nodes=2, retention=0.9))
    assert [(p.capacity, p.retention) for p in study.points[2:]] == [
        ((np.inf,), (0.9,)),
        (None,) * 2,
    ]

    study = tables(40, channel=APART, grid={"capacity": ["1 uJ", "3 uJ", "inf"]}, nodes=2)
    results = wpcn.sweep(study, tmp_path)
    for result in results:
        problem = problem_of(result.point)
        assert result.throughput == approx(wpcn.solve(problem).throughput, rel=1e-12)
        assert (result.status, 0.01 < result.std_error < 0.5) == ("optimal", True)
    assert pd.read_csv(tmp_path / "results.csv").capacity.tolist() == [1e-6, 3e-6, np.inf]
    for path in tmp_path.rglob("*.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)
    assert wpcn.sweep(study, tmp_path) == results

    off = dataclasses.replace(results[0], point=results[0].point.but(capacity=None))
    figure = wpcn.plot.curves([result.curve_point() for result in (*results, off)])
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend == ["Joint optimum", "Endless batteries", "The paper's model"]
    endless = figure.axes[0].containers[1].lines[0]
    assert endless.get_xydata().tolist() == [[c, results[2].throughput] for c in (1e-6, 3e-6)]


def test_a_trace_is_part_of_the_study(tmp_path):
    sun = tmp_path / "sun.csv"
    sun.write_text("sun (uW)\n" + "0\n3\n" * 25)
    study = tables(
        40, channel=APART, nodes=2, capacity="9 uJ", arrivals=str(sun), epoch_duration="2 s"
    )
    (result,) = wpcn.sweep(study, tmp_path / "out")
    drawn = problem_of(result.point)
    links = {"gains": drawn.gains, "uplink_gains": drawn.uplink_gains}
    problem = battery(**links, capacity=9e-6, epoch_duration=2, arrivals=[[0], [6e-6]] * 20)
    assert result.throughput == approx(wpcn.solve(problem).throughput, rel=1e-10)
    with pytest.raises(ValueError, match="has 50 epochs in 1 columns"):
        wpcn.Study.from_dict(study | {"epochs": 51})
    sun.write_text("sun (uW)\n" + "0\n4\n" * 25)
    with pytest.raises(ValueError, match=r"contents of .*sun.csv have changed"):
        wpcn.sweep(study, tmp_path / "out")


def test_a_static_channel_keeps_all_its_epochs():
    channel = {"path_loss_db": 60, "model": "static"}
    (point,) = wpcn.Study.from_dict(tables(40, channel=channel, capacity=1, initial=1e-5)).points
    assert point.distinct_epochs == 40


@pytest.mark.slow
def test_topologies():
    channel = {"placement": "disc", "radius": 10, "min_distance": 8, "correlation": 0.7}
    study = tables(40, channel=channel | {"reciprocal": False}, nodes=2, capacity="5 uJ")
    (result,) = wpcn.sweep(study | {"topologies": 5})
    each = zip(*topologies_of(result.point, 0, 5), strict=True)
    values = [
        wpcn.solve(battery(gains=g, uplink_gains=u, capacity=5e-6)).throughput for g, u in each
    ]
    assert result.throughput == approx(np.mean(values), rel=1e-9)
    assert result.std_error == approx(np.std(values, ddof=1) / 5**0.5, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("epochs", "correlation", "network"), [(60, 0.97, {"capacity": "20 uJ"}), (20_000, 0.9, {})]
)
def test_error_bars_match_the_spread_between_seeds(epochs, correlation, network):
    channel = APART | {"correlation": correlation}
    studies = (tables(epochs, seed, channel, nodes=2, **network) for seed in range(40))
    results = [wpcn.sweep(study)[0] for study in studies]
    spread = np.std([result.throughput for result in results], ddof=1)
    assert np.mean([result.std_error for result in results]) == approx(spread, rel=0.3)


def test_a_point_that_takes_too_much_work_is_refused_before_any_other_is_solved():
    study, progress = wpcn.Study.from_dict(tables(100, capacity=1, grid={"nodes": [2, 256]})), []
    with pytest.raises(
        ValueError, match=r"nodes\^3 to 2,000,000,000, where these epochs count as 256"
    ):
        wpcn.sweep(study, progress=lambda *done: progress.append(done))
    assert not progress
