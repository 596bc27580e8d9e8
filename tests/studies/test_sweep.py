import dataclasses
import errno
import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn
from tests.problems import LIMITS, approx
from tests.studies.examples import TEXT, snapshot, tables
from wpcn_jax.channels.draws import BLOCK_EPOCHS
from wpcn_jax.studies import batches, shards, store, stream
from wpcn_jax.studies.network import problem_of

SCHEMES = {
    "joint": lambda problem: wpcn.solve(problem).allocation,
    "constant-power": wpcn.baselines.constant_power,
    "equal-energy": wpcn.baselines.equal_energy,
    "equal-time": wpcn.baselines.equal_time,
    "common-throughput": wpcn.baselines.common_throughput,
    "fair": lambda problem: wpcn.solve_fair(problem, 1).allocation,
    "online": wpcn.online,
}


def assert_equals_in_memory(result):
    problem = problem_of(result.point)
    allocation = SCHEMES[result.point.scheme](problem)
    assert result.succeeded
    assert result.throughput == approx(wpcn.throughput(problem, allocation), rel=1e-9)
    assert result.average_power == approx(wpcn.average_power(problem, allocation), rel=1e-9)
    np.testing.assert_allclose(
        result.node_throughput, wpcn.node_throughput(problem, allocation), 1e-9
    )
    if result.point.scheme == "joint" and result.point.p_avg > 0:
        assert result.multiplier == approx(wpcn.solve(problem).multiplier, rel=1e-9)


def test_a_streamed_point_equals_solve():
    (result,) = wpcn.sweep(tables(3_000_001, nodes=2))
    assert_equals_in_memory(result)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sampled
def test_the_whole_model_in_every_scheme(scheme):
    channel = {"model": "rician", "k_factor": 2, "shadowing_db": 3, "reciprocal": False}
    network = {"circuit_power": [1e-6, 1e-5], "efficiency": 0.7, "node_weights": [1, 2], "p_max": 5}
    network |= {"scheme": scheme} | ({"alpha": 1} if scheme == "fair" else {})
    study = tables(70_001, 1, channel | {"distance": [9, 11]}, {"p_avg": [0, 1, 6]}, **network)
    for result in wpcn.sweep(study):
        assert_equals_in_memory(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "channel", [{"model": "lognormal"}, {"model": "nakagami", "m": 2}], ids=["static", "nakagami"]
)
def test_other_channels_with_marginal_epochs(channel):
    (result,) = wpcn.sweep(tables(70_001, 1, channel | {"path_loss_db": 60}, circuit_power=1e-5))
    assert_equals_in_memory(result)


@pytest.mark.slow
def test_blocks_side_by_side_as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(batches.jax, "default_backend", lambda: "gpu")
    assert_equals_in_memory(wpcn.sweep(tables(300_001))[0])


@pytest.mark.slow
@pytest.mark.parametrize("circuit_power", [0, 10e-6], ids=["plain", "circuit"])
def test_intervals_cover_the_quadrature_limits(circuit_power):
    limits = {(p, "joint"): joint for c, p, joint, _ in LIMITS if c == circuit_power}
    limits |= {(p, "constant-power"): value for c, p, _, value in LIMITS if c == circuit_power}
    grid = {"scheme": ["joint", "constant-power", "equal-energy"], "p_avg": [0.1, 1]}
    runs = [wpcn.sweep(tables(1000, s, grid=grid, circuit_power=circuit_power)) for s in range(300)]
    for results in zip(*runs, strict=True):
        values, errors = np.array([(r.throughput, r.std_error) for r in results]).T
        low, high = np.array([r.interval() for r in results]).T
        point = results[0].point
        limit = limits.get((point.p_avg, point.scheme), values.mean())
        coverage = np.mean((low < limit) & (limit < high))
        assert abs(coverage - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / len(runs))
        assert abs(values.mean() - limit) < 4 * errors.mean() / np.sqrt(len(runs))
        assert errors.mean() == approx(values.std(), rel=3 / np.sqrt(2 * len(runs)))


@pytest.mark.slow
def test_float32_sums_do_not_stall_past_2_to_the_24():
    with jax.enable_x64(False):
        (result,) = wpcn.sweep(tables(2**25 + 1))
    assert result.status == "optimal"
    assert abs(result.throughput - 1.000273) < 4 * result.std_error


def test_counts_do_not_overflow_past_2_to_the_31(monkeypatch):
    epochs, counted = 2**33 + 5, []

    def count(source, request, span):
        full = min(int(span.stop), int(span.last)) - int(span.first)
        counted.append(full * BLOCK_EPOCHS + int(span.tail) * int(span.stop > span.last))
        return shards.Sums(*np.float32([[counted[-1] / kernel.decided_at_once], [0], [np.inf]]))

    monkeypatch.setattr(shards, "sharded", lambda *_: count)
    kernel = batches.kernel_for(wpcn.Study.from_dict(tables(epochs)).points[0])
    mean = shards.mean_over(
        epochs, kernel, None, shards.Request(None, None, 1, True), lambda _: None
    )
    assert sum(counted) == epochs
    assert mean.totals == approx(1, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("epochs", [1000, 3_000_001])
def test_a_point_does_not_depend_on_its_company(epochs):
    grid = {"p_avg": [0, 0.1, 1, 7], "efficiency": [1, 0.5]}
    together = wpcn.sweep(tables(epochs, nodes=2, p_max=5, grid=grid))
    (alone,) = wpcn.sweep(
        tables(epochs, nodes=2, p_max=5, grid={"p_avg": [1], "efficiency": [0.5]})
    )
    assert all(result.succeeded for result in together)
    assert alone in together


def test_a_large_batch_takes_three_passes_and_measures_one(monkeypatch):
    passes, mean_over = [], stream.mean_over

    def counting(epochs, kernel, source, request, report):
        passes.append((epochs, int(request.points), bool(request.measured)))
        return mean_over(epochs, kernel, source, request, report)

    monkeypatch.setattr(stream, "mean_over", counting)
    wpcn.sweep(tables(3_000_001, nodes=2, grid={"p_avg": [0.5, 1, 2]}))
    assert [p[1:] for p in passes if p[0] == 3_000_001] == [(3, False), (3, False), (3, True)]


def test_a_long_point_is_a_batch_of_its_own():
    def sizes(epochs, **network):
        study = tables(epochs, nodes=5, grid={"p_avg": list(range(1, 301))}, **network)
        return {len(batch.points) for batch in batches.batches(wpcn.Study.from_dict(study).points)}

    assert sizes(1000) == {100}
    assert sizes(10**9) == sizes(10**8, circuit_power=1e-5) == {1}


def test_long_points_share_their_draws_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    study = wpcn.Study.from_dict(tables(10**9, nodes=5, grid={"p_avg": list(range(1, 21))}))
    (batch,) = batches.batches(study.points)
    assert len(batch.points) == 20
    assert batch.kernel.blocks * BLOCK_EPOCHS > 10**6


@pytest.mark.slow
def test_a_folder_records_each_points_device(tmp_path):
    study, kind = tables(grid={"p_avg": [0.1, 1]}), jax.devices()[0].device_kind
    assert [result.device for result in wpcn.sweep(study, tmp_path)] == [kind] * 2
    first = min((tmp_path / "points").iterdir())
    first.write_text(json.dumps(json.loads(first.read_text()) | {"device": "another card"}))
    assert {result.device for result in wpcn.sweep(study, tmp_path)} == {kind, "another card"}


def test_new_values_do_not_compile_again(compilations):
    wpcn.sweep(tables(grid={"p_avg": [0.1, 1]}))
    compilations.clear()
    wpcn.sweep(tables(seed=9, channel={"path_loss_db": 55}, grid={"p_avg": [2, 3]}, efficiency=0.5))
    assert compilations == []


@pytest.fixture
def run(command, tmp_path):
    def run_study(text=TEXT, *flags):
        (tmp_path / "study.toml").write_text(text)
        return command("sweep", tmp_path / "study.toml", "--out", tmp_path / "out", *flags)

    return run_study


def test_the_folder_and_a_grown_grid(run, tmp_path):
    first = run()
    assert first.status == 0
    assert "remaining" in first.err
    assert "\r" not in first.err
    manifest = json.loads((tmp_path / "out" / "manifest.json").read_text())
    assert (manifest["format_version"], manifest["seed"]) == (3, 7)
    assert manifest["versions"][0]["jax"] == jax.__version__
    assert (tmp_path / "out" / "results.png").read_bytes().startswith(b"\x89PNG")
    stamps = {path: path.stat().st_mtime_ns for path in (tmp_path / "out" / "points").iterdir()}

    assert "2 stored, 2 to compute" in run(TEXT.replace("[0.1, 1]", '[0.1, 0.5, "1 W", 2]')).err
    assert stamps == {path: path.stat().st_mtime_ns for path in stamps}
    rows = pd.read_csv(tmp_path / "out" / "results.csv")
    assert rows.p_avg.tolist() == [0.1, 0.5, 1, 2]
    assert rows.throughput.is_monotonic_increasing


@pytest.mark.parametrize(
    ("old", "new", "flags", "message"),
    [
        ("seed = 7", "seed = 8", (), "it has seed = 7"),
        ("= 60", "= 61", (), "it has path_loss_db = 60"),
        ("[0.1, 1]", "[1, 2]", (), "it has p_avg = 0.1"),
        ("", "", ("--precision", "float32"), "float64 results"),
    ],
)
def test_another_study_is_refused(run, tmp_path, old, new, flags, message):
    run()
    before = snapshot(tmp_path / "out")
    result = run(TEXT.replace(old, new), *flags)
    assert result.status == 2
    assert message in result.err
    assert snapshot(tmp_path / "out") == before


def test_other_files_are_never_overwritten(run, command, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "results.csv").write_text("mine")
    assert run().status == 2
    assert list(snapshot(tmp_path / "out").values()) == [b"mine"]
    (tmp_path / "out" / "results.csv").unlink()
    run()
    assert command("figure", "--out", tmp_path / "out").status == 2


def test_a_folder_in_use_is_refused(run, tmp_path):
    run()
    with store.opened(tmp_path / "out", wpcn.Study.read(tmp_path / "study.toml"), "float64"):
        before = snapshot(tmp_path / "out")
        assert "Another run" in run().err
        assert snapshot(tmp_path / "out") == before


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (OSError(errno.ENOSPC, "No space"), 2, "Free some space"),
        (KeyboardInterrupt(), 130, "resume"),
    ],
)
def test_an_interrupted_write_resumes(run, monkeypatch, fault, status, message):
    writes = iter([None, None])

    def fsync(_):
        if next(writes, fault):
            raise fault

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        result = run()
    assert result.status == status
    assert message in result.err
    assert "1 stored, 1 to compute" in run().err


def test_a_damaged_point_is_computed_again(run, tmp_path):
    expected = run().out
    next((tmp_path / "out" / "points").iterdir()).write_text("{")
    assert run().out == expected


def test_format_1_keeps_opening(run, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "format_1", tmp_path / "out")
    assert "2 stored, 0 to compute" in run().err
    stored = pd.read_csv(tmp_path / "out" / "results.csv").throughput
    np.testing.assert_allclose(
        [r.throughput for r in wpcn.sweep(tmp_path / "study.toml")], stored, 1e-9
    )


def test_a_seed_gives_the_same_draws_under_any_setting():
    (point,) = wpcn.Study.from_dict(tables()).points
    expected = wpcn.sweep(tables()), problem_of(point).gains
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        assert wpcn.sweep(tables()) == expected[0]
        np.testing.assert_array_equal(problem_of(point).gains, expected[1])


def test_a_point_file_is_strict_json_and_old_ones_open(tmp_path):
    (result,) = wpcn.sweep(tables(), tmp_path)
    folder, (file,) = (
        store.Store(tmp_path, {}, {}, frozenset(), None),
        (tmp_path / "points").iterdir(),
    )
    folder.save(
        result.point, dataclasses.replace(result, gap=np.nan, node_throughput=(np.inf,)), None
    )
    strict = file.read_text()
    json.loads(strict, parse_constant=pytest.fail)
    for text in (strict, strict.replace('"nan"', "NaN").replace('"inf"', "Infinity")):
        file.write_text(text)
        stored = folder.load(result.point).result
        assert np.isnan(stored.gap)
        assert (stored.node_throughput, stored.throughput) == ((np.inf,), result.throughput)


def test_a_folder_of_another_precision_names_x64(tmp_path):
    wpcn.sweep(tables(), tmp_path)
    with jax.enable_x64(False), pytest.raises(ValueError, match="'jax_enable_x64', True"):
        wpcn.sweep(tables(), tmp_path)


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with pytest.warns(RuntimeWarning, match="has no locks"):
        assert wpcn.sweep(tables(), tmp_path)[0].succeeded


@pytest.mark.filterwarnings("default")
def test_a_study_in_doubt_gets_a_note(run):
    text = TEXT.replace("path_loss_db = 60", "distance = 0.5")
    notes = run(text.replace("[network]", "[network]\np_max = 0.5")).err
    assert "Warning: A distance of 0.5 m" in notes
    assert "above the peak of 0.5 W" in notes
