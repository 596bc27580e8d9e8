"""Studies with `accuracy` or Sobol points, and the replicates behind every error bar."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import wpcn_jax as wpcn
from tests.problems import LIMITS, PAPER, approx, rayleigh
from tests.studies.examples import snapshot, tables
from wpcn_jax.studies import accuracy, stream
from wpcn_jax.studies.network import problem_of

DISC = {"placement": "disc", "radius": 10}
ONE_NODE = 1.000272708
"""By quadrature, at 1 W."""


def to(target, *arguments, **settings):
    study = tables(None, *arguments, **settings)
    del study["epochs"]
    return study | {"accuracy": target}


def is_reached(result):
    return result.succeeded and 0 < result.std_error <= result.point.accuracy * result.throughput


def test_a_point_takes_the_epochs_that_it_needs():
    dead, low, high = wpcn.sweep(to(2e-6, p_max=5, grid={"p_avg": [0, 0.05, 1]}))
    assert (dead.throughput, dead.std_error, dead.point.epochs) == (0, 0, 2**15)
    assert all(map(is_reached, [low, high]))
    assert 2**15 < high.point.epochs < low.point.epochs == low.row()["epochs"]
    assert abs(high.throughput - ONE_NODE) < 4 * high.std_error
    assert high.row()["sampling"] == "sobol"


def test_a_folder_serves_another_accuracy(tmp_path, capsys):
    grid, progress = {"p_avg": [0.05, 5]}, []
    first = wpcn.sweep(to(1e-4, p_max=5, grid=grid), tmp_path)
    assert wpcn.sweep(to(1e-4, p_max=5, grid=grid), tmp_path) == first
    between = np.sqrt(np.prod([r.std_error / r.throughput for r in first]))
    tighter = to(between, p_max=5, grid=grid)
    second = wpcn.sweep(tighter, tmp_path, lambda done, _: progress.append(done))
    assert "tighter than before, so 1 point is computed again" in capsys.readouterr().err
    assert (progress[0], progress[-1], sorted(progress)) == (1, 2, progress)
    assert all(map(is_reached, second))
    table = pd.read_csv(tmp_path / "results.csv")
    assert table.epochs.tolist() == [result.point.epochs for result in second]
    looser = wpcn.sweep(to(0.1, p_max=5, grid=grid), tmp_path)
    assert [r.throughput for r in looser] == [r.throughput for r in second]
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match=r"it has accuracy = 0.1, and this one does not"):
        wpcn.sweep(tables(p_max=5, grid=grid), tmp_path)
    assert snapshot(tmp_path) == before


@pytest.mark.slow
def test_a_tighter_accuracy_lengthens_the_runs(tmp_path):
    def half(problem):
        return wpcn.Allocation(2.0, np.full(problem.epochs, 0.5), np.full((problem.epochs, 1), 0.5))

    (loose,), (tight,) = (wpcn.sweep(to(each, scheme=half), tmp_path) for each in (1e-2, 3e-3))
    assert loose.std_error < 3e-3 * loose.throughput
    assert (loose.point.epochs, tight.point.epochs) == (1024, 2048)
    with pytest.raises(ValueError, match="'objectiv' has no interval"):
        tight.interval("objectiv")


def test_a_point_is_stored_while_others_of_its_batch_go_on(tmp_path):
    study, stored = to(2e-6, p_max=5, grid={"p_avg": [0, 1]}), []

    def interrupt(done, total):
        if done > 1.4:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        wpcn.sweep(study, tmp_path, interrupt)
    assert wpcn.sweep(study, tmp_path, lambda done, _: stored.append(done)) == wpcn.sweep(study)
    assert stored[0] == 1


def test_the_cap_is_reported(monkeypatch):
    monkeypatch.setattr(accuracy, "MOST_EPOCHS", 2**16)
    with pytest.warns(RuntimeWarning, match="1 of 1 points stopped short of accuracy = 1e-08"):
        (result,) = wpcn.sweep(to(1e-8))
    assert (result.point.epochs, result.status) == (2**16, "optimal")


def test_a_few_active_epochs_do_not_pass_for_accuracy():
    (result,) = wpcn.sweep(to(0.1, channel={"path_loss_db": 90}, p_avg=1e-3, p_max=5))
    assert is_reached(result)
    assert result.point.epochs * 1e-3 / 5 > 16


def test_a_seed_keeps_its_sobol_points():
    assert wpcn.sweep(to(1e-3))[0].throughput == approx(1.0003178177747, rel=1e-11)


def jakes(key, epochs, nodes):
    angle, phase = jax.random.uniform(key, (2, 1, nodes, 16), maxval=2 * np.pi)
    turns = 0.01 * np.arange(epochs, dtype=float)[:, None, None] * jax.numpy.cos(angle) + phase
    return sum(part(turns).sum(axis=2) ** 2 for part in (jax.numpy.cos, jax.numpy.sin)) / 16


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (tables() | {"accuracy": 1e-3}, "either accuracy or epochs"),
        (to(None), "epochs is missing. Add it, or accuracy"),
        (to(0), "accuracy = 0 is refused"),
        (to(5), "such as 1e-4"),
        (tables() | {"sampling": "halton"}, "one of 'random', 'sobol'"),
        (tables(10**12) | {"sampling": "sobol"}, "137,438,953,472 Sobol points"),
        (tables(scheme="online") | {"sampling": "sobol"}, 'not work with scheme = "online"'),
        (tables(capacity=1) | {"sampling": "Sobol"}, "not work with capacity"),
        (
            to(0.1, channel={"path_loss_db": 60, "correlation": 0.5}) | {"sampling": "sobol"},
            "not work with correlation",
        ),
        (
            tables(channel={"path_loss_db": 60, "model": jakes}) | {"sampling": "sobol"},
            'not work with model = "jakes"',
        ),
    ],
)
def test_refusals(study, message):
    with pytest.raises(ValueError, match=message):
        wpcn.Study.from_dict(study)


@pytest.mark.slow
def test_a_users_own_names_keep_their_columns(tmp_path):
    def mine(problem, accuracy=0.0, runs=1, sampling=""):
        return wpcn.baselines.constant_power(problem)

    own = {"code": mine, "accuracy": [2.5, 3], "runs": 0.5, "sampling": "mine"}
    study = tables(scheme="mine") | {"schemes": {"mine": own}}
    study["measures"] = {"replicates": lambda _, found: 0 * found.tau0 + 0.25}
    wpcn.sweep(study, tmp_path)
    row = wpcn.sweep(study, tmp_path)[0].row()
    assert [row[name] for name in (*own, "replicates") if name != "code"] == [
        2.5,
        0.5,
        "mine",
        0.25,
    ]


def test_saying_random_renames_no_point():
    plain, explicit = (wpcn.Study.from_dict(tables() | s) for s in ({}, {"sampling": "random"}))
    assert plain.points == explicit.points


@pytest.mark.slow
@pytest.mark.parametrize(("circuit_power", "p_avg", "joint", "constant"), LIMITS)
def test_one_node_reaches_the_quadrature_limits(circuit_power, p_avg, joint, constant):
    grid = {"scheme": ["joint", "constant-power"]}
    results = wpcn.sweep(to(1e-5, grid=grid, circuit_power=circuit_power, p_avg=p_avg))
    for result, limit in zip(results, (joint, constant), strict=True):
        assert is_reached(result)
        assert abs(result.throughput - limit) < 4 * result.std_error + 5e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channel", "network"),
    [
        ({"model": "rician", "k_factor": 2, "shadowing_db": 4, "reciprocal": False}, {}),
        ({"model": "nakagami", "m": 2}, {"scheme": "equal-energy"}),
        ({"model": "lognormal", "shadowing_db": 5}, {"outage_rate": 0.1}),
        ({"model": "rician", "k_factor": 1, "antennas": 2, "reciprocal": False}, {}),
        ({"antennas": 2}, {"scheme": "isotropic"}),
        ({}, {"scheme": "fair", "alpha": 1}),
    ],
)
def test_sobol_points_agree_with_independent_epochs(channel, network):
    channel = channel | {"path_loss_db": [58, 62]}
    (spread,) = wpcn.sweep(to(1e-3, channel=channel, **network))
    (independent,) = wpcn.sweep(to(3e-3, channel=channel, **network) | {"sampling": "random"})
    assert all(map(is_reached, [spread, independent]))
    for measure in ("throughput", "node_throughput_2", "objective", "multiplier"):
        ends = [result.interval(measure) for result in (spread, independent)]
        if ends[0]:
            assert abs(np.mean(ends[0]) - np.mean(ends[1])) < np.ptp(ends[0]) + np.ptp(ends[1])


@pytest.mark.slow
def test_streamed_sobol_points_are_those_in_memory_whatever_the_nodes():
    study = tables(70_001, grid={"nodes": [2, 3]}) | {"sampling": "sobol"}
    results = wpcn.sweep(study)
    two, three = problems = [problem_of(result.point) for result in results]
    np.testing.assert_allclose(two.gains, three.gains[:, :2], rtol=1e-14)
    for result, problem in zip(results, problems, strict=True):
        assert result.throughput == approx(wpcn.solve(problem).throughput, rel=1e-10)


@pytest.mark.slow
def test_sobol_placements_match_quadrature():
    channel = DISC | {"model": "static", "path_loss_exponent": 2.5}
    (result,) = wpcn.sweep(to(2e-4, channel=channel, scheme="equal-time"))
    exact, _ = integrate.quad(lambda r: np.log2(1 + 1e6 * r**-5) * r / 99, 1, 10)
    assert is_reached(result)
    assert abs(result.throughput - exact) < 4 * result.std_error
    # Independent placements would take a million.
    assert result.row()["topologies"] == result.point.runs < 100_000


@pytest.mark.slow
@pytest.mark.parametrize("size", [{"accuracy": 2e-3}, {"epochs": 2**16, "sampling": "sobol"}])
def test_a_rule_with_a_memory_is_not_biased(size):
    def after_a_good_epoch(problem):
        is_good = np.asarray(problem.gains)[:, 0] > 1e-6 * np.log(2)
        half = np.full(problem.epochs, 0.5)
        on = np.roll(is_good, 1) & np.roll(is_good, 32)
        return wpcn.Allocation(4.0 * on, half, half[:, None])

    study = to(None, scheme=after_a_good_epoch) | size
    (result,) = wpcn.sweep(study)
    exact, _ = integrate.quad(lambda g: np.log2(1 + 4 * g * g) * np.exp(-g) / 8, 0, 60)
    assert abs(result.throughput - exact) < 4 * result.std_error < 0.04 * exact
    assert result.gap == approx(1 - exact / ONE_NODE, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channel", "network"),
    [({}, {"scheme": "online"}), ({"correlation": 0.5}, {}), ({}, {"capacity": "5 uJ"})],
)
def test_where_order_matters_accuracy_adds_runs_of_independent_draws(channel, network):
    study = to(5e-3, channel=channel | {"path_loss_db": 60}, **network) | {"epochs": 256}
    (result,) = wpcn.sweep(study)
    assert is_reached(result)
    assert (result.point.epochs, result.row()["sampling"]) == (256, "random")
    assert result.replicates == result.point.runs > 32


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{}, {"scheme": "online"}, {"capacity": 1e-5}, {"channel": DISC}]
)
def test_accuracy_compiles_no_more_programs_than_epochs(settings, compilations):
    def programs(study):
        jax.clear_caches()
        before = len(compilations)
        results = wpcn.sweep(study)
        return len(compilations) - before, {(r.point.epochs, r.point.runs) for r in results}

    settings = settings | {"grid": {"p_avg": [0.001, 5]}}
    fixed = tables(1000, **settings) | ({"topologies": 40} if "channel" in settings else {})
    count, sizes = programs(
        to(5e-3, **settings) | {"epochs": 256} if len(settings) > 1 else to(1e-5, **settings)
    )
    assert len(sizes) == 2
    assert count <= programs(fixed)[0]


def opportunistic(problem):
    gains, half = np.asarray(problem.gains), np.full(problem.epochs, 0.5)
    power = np.zeros(problem.epochs)
    power[np.argsort(-gains[:, 0])[: int(problem.epochs * problem.p_avg / 2.5)]] = 5
    return wpcn.Allocation(power, half, np.outer(half, [1, 0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("epochs", "settings"),
    [
        (1000, {"outage_rate": 0.1, "bandwidth": 1e3}),
        (1000, {"scheme": "equal-energy", "bandwidth": 1e3}),
        (1000, {"p_avg": 0.01}),
        (1000, {"p_avg": 0.01, "scheme": "online"}),
        (1000, {"p_avg": 0.01, "scheme": opportunistic}),
        (1000, {"channel": {"model": jakes, "path_loss_db": [58, 62]}}),
    ],
)
def test_every_error_is_the_spread_over_seeds(epochs, settings):
    settings = {"channel": {"path_loss_db": [58, 62]}, "p_max": 5} | settings
    table = pd.DataFrame(wpcn.sweep(tables(epochs, s, **settings))[0].row() for s in range(80))
    table = table.rename(columns={"std_error": "throughput_std_error"}).dropna(axis=1)
    errors = table.filter(like="_std_error").rename(columns=lambda c: c.removesuffix("_std_error"))
    assert {"throughput", "objective", "node_throughput_2", "jain_index"} <= set(errors)
    for name, reported in np.sqrt((errors**2).mean()).items():
        assert reported == approx(table[name].std(), rel=0.3, abs=1e-9), name


@pytest.mark.slow
def test_a_few_topologies_get_students_t(tmp_path):
    study = tables(64, channel=DISC) | {"topologies": 5}
    (result,) = wpcn.sweep(study, tmp_path)
    half = stats.t(4).ppf(0.975) * result.std_error
    assert np.ptp(result.interval()) == approx(2 * half)
    assert (
        result.interval("node_throughput_1") is result.curve_point("min_node_throughput")[2] is None
    )
    (file,) = (tmp_path / "points").iterdir()
    record = json.loads(file.read_text())
    del record["result"]["replicates"], record["result"]["std_errors"], record["revision"]
    file.write_text(json.dumps(record))
    (stored,) = wpcn.sweep(study, tmp_path)
    assert stored.interval("objective") is None
    bars = wpcn.plot.curves([stored.curve_point()]).axes[0].containers[0].lines[2][0]
    assert np.ptp(bars.get_segments()[0][:, 1]) == approx(2 * half)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "is_kept"),
    [
        ({}, True),
        ({"scheme": "online"}, False),
        ({"scheme": opportunistic, "nodes": 2}, False),
        ({"channel": {"model": jakes, "path_loss_db": 60}}, False),
    ],
)
def test_a_stored_point_with_a_guessed_bar_is_computed_again(settings, is_kept, tmp_path):
    (result,) = wpcn.sweep(tables(**settings), tmp_path)
    (file,) = (tmp_path / "points").iterdir()
    record = json.loads(file.read_text()) | {"revision": 1}
    record["result"]["std_error"] = 0.0
    file.write_text(json.dumps(record))
    (again,) = wpcn.sweep(tables(**settings), tmp_path)
    assert again.std_error == (0 if is_kept else result.std_error)


@pytest.mark.slow
def test_a_file_gets_a_bar_only_if_its_epochs_forget_each_other(tmp_path):
    def swept(gains, **top):
        np.save(tmp_path / "h.npy", gains)
        return wpcn.sweep({"channel": {"file": tmp_path / "h.npy"}, "network": PAPER, **top})[0]

    results = [swept(rayleigh(256, 1, seed)) for seed in range(60)]
    reported = np.sqrt(np.mean([r.std_error**2 for r in results if r.std_error]))
    assert reported == approx(np.std([r.throughput for r in results]), rel=0.25)
    assert swept(np.repeat(rayleigh(8, 1), 32, axis=0)).std_error is None
    with pytest.raises(ValueError, match="accuracy cannot add any"):
        swept(rayleigh(256, 1), accuracy=0.1)


@pytest.mark.slow
def test_a_circuit_takes_about_three_passes(monkeypatch):
    passes, mean_over, epochs = [], stream.mean_over, 4_000_000

    def counting(length, kernel, source, request, report):
        passes.append(length * int(request.points) / epochs / 4)
        return mean_over(length, kernel, source, request, report)

    monkeypatch.setattr(stream, "mean_over", counting)
    results = wpcn.sweep(tables(epochs, circuit_power=1e-5, grid={"p_avg": [0.5, 1, 2, 4]}))
    assert sum(passes) < 4
    exact = wpcn.solve(problem_of(results[0].point))
    assert 0 <= 1 - results[0].throughput / exact.throughput <= results[0].gap <= 1e-9
    assert results[0].multiplier == approx(exact.multiplier, rel=1e-4)
