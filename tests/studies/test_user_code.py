"""Users' own code in studies: its tables, its results, and its folder."""

import dataclasses
import functools
import hashlib
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn
from tests.problems import PAPER, approx, rayleigh
from tests.schemes import examples
from tests.studies.examples import snapshot, tables
from wpcn_jax.studies import batches
from wpcn_jax.studies.network import problem_of
from wpcn_jax.studies.study import stored_points

MINE = """\
import numpy as np
import wpcn_jax as wpcn

def flat(problem, tau0=0.5, count=1):
    tau = np.full(problem.gains.shape, (1 - tau0) / problem.nodes)
    return wpcn.Allocation(problem.p_avg, np.full(problem.epochs, tau0), tau)
"""
STUDY = """
seed = 7
epochs = 1000
[channel]
path_loss_db = 60
[network]
noise = 1e-12
nodes = 2
[schemes.Flat]
code = "mine.py:flat"
tau0 = [0.25, 0.5]
[grid]
scheme = ["joint", "flat"]
p_avg = [0.5, 1]
"""


@pytest.fixture
def run(command, tmp_path):
    def run_study(study=STUDY, code=MINE):
        (tmp_path / "mine.py").write_text(code)
        (tmp_path / "study.toml").write_text(study)
        return command("sweep", tmp_path / "study.toml", "--out", tmp_path / "out")

    return run_study


def airtime(problem, allocation, node=0):
    return allocation.tau[:, node] * jnp.where(allocation.power > 0, 1.0, 0)


def two_ray(key, epochs, nodes, echo=0.5):
    phase = jax.random.uniform(key, (epochs, nodes), maxval=2 * np.pi)
    return 1 + echo**2 + 2 * echo * jnp.cos(phase)


@pytest.mark.slow
def test_a_file_beside_the_study(run, tmp_path):
    result = run()
    assert result.status == 0, result.err
    rows = pd.read_csv(tmp_path / "out" / "results.csv")
    assert rows.scheme.tolist() == ["joint"] * 2 + ["Flat"] * 4
    np.testing.assert_array_equal(rows.tau0, [np.nan] * 2 + [0.25] * 2 + [0.5] * 2)
    assert rows["count"].tolist()[2:] == [1] * 4
    assert rows.status.tolist()[1:3] == ["optimal", "feasible"]
    np.testing.assert_allclose(
        rows.gap[2:], 1 - rows.throughput[2:] / np.tile(rows.throughput[:2], 2)
    )
    manifest = json.loads((tmp_path / "out" / "manifest.json").read_text())
    assert manifest["format_version"] == 3
    assert manifest["code"][0]["sha256"] == hashlib.sha256(MINE.encode()).hexdigest()
    again = run()
    assert ("6 stored, 0 to compute" in again.err, again.out) == (True, result.out)
    assert "6 stored, 2 to compute" in run(STUDY.replace("0.25, ", "0.25, 0.75, ")).err
    assert "it has tau0 = 0.75" in run().err


def test_an_edit_recomputes_only_its_points(run, tmp_path):
    run()
    before = pd.read_csv(tmp_path / "out" / "results.csv")
    edited = MINE.replace("problem.p_avg,", "problem.p_avg / 2,")
    notes = run(code=edited).err
    assert "2 stored, 4 to compute" in notes
    assert "[schemes.Flat] has changed, so its 4 points are computed again" in notes
    after = pd.read_csv(tmp_path / "out" / "results.csv")
    np.testing.assert_allclose(after.average_power / before.average_power, [1] * 2 + [0.5] * 4)
    assert "6 stored" in run().err  # The edit is undone, and nothing was thrown away.
    renamed = run(STUDY.replace("tau0", "share"), MINE.replace("tau0", "share"))
    assert "2 stored, 4 to compute" in renamed.err
    kept = snapshot(tmp_path / "out")
    assert "it has seed = 7" in run(STUDY.replace("seed = 7", "seed = 8"), edited).err
    assert snapshot(tmp_path / "out") == kept


def test_opening_a_folder_runs_no_code(run, tmp_path):
    run()
    expected = wpcn.Study.read(tmp_path / "study.toml").points
    (tmp_path / "mine.py").write_text("raise SystemExit")
    manifest = json.loads((tmp_path / "out" / "manifest.json").read_text())
    manifest["study"]["schemes"]["Flat"]["code"] = "this:flat"
    assert stored_points(manifest) == expected
    assert "this" not in sys.modules


def test_a_plain_study_gains_a_scheme(run, tmp_path):
    plain = STUDY[: STUDY.index("[schemes")] + '[grid]\nscheme = ["joint"]\np_avg = [0.5, 1]'
    run(plain)
    assert "2 stored, 4 to compute" in run().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mine.py:flat", "other.py:flat", "other.py does not exist"),
        ("mine.py:flat", "mine.py:falt", "has no 'falt'. It defines flat"),
        ("mine.py:flat", "mine.py", "names no function"),
        ("mine.py:flat", "no.such.module:flat", "no module"),
        ("mine.py:flat", "mine.py:np", "Give a function or a class"),
        ('code = "mine.py:flat"', "", "has no code"),
        ("[schemes.Flat]", "[schemes]", "needs a name"),
        ("[schemes.Flat]", "[scheme.Flat]", "Did you mean 'schemes'"),
        ("[schemes.Flat]", "[schemes.Equal_Time]", "is taken"),
        ("tau0 =", "tau_0 =", "no parameter 'tau_0'. Its parameters are tau0, count"),
        ("tau0 =", "noise =", "already a column"),
        ("[0.25, 0.5]", "[]", "empty list"),
        ("[0.25, 0.5]", "nan", "Give a number"),
        ("[0.25, 0.5]", "{ from = 0, to = 1, count = 100000 }", "past the limit"),
        (', "flat"]', "]", "is not used"),
        (', "flat"]', ', "flta"]', "'all-offload', 'Flat'"),
        ("p_avg = [0.5, 1]", "tau0 = [0.5]", "belongs beside its code"),
        ("[grid]", '[measures.gap]\ncode = "mine.py:flat"\n[grid]', "is taken"),
        ("[grid]", '[measures.a]\ncode = "mine.py:flat"\n[grid]', "already a column"),
        ("nodes = 2", 'harvester = "mine.py:wpcn.solve"', "Subclass"),
        ("[network]", 'model = "mine.py:wpcn.solve"\n[network]', "(key, epochs, nodes)"),
    ],
)
def test_a_wrong_table_is_refused_before_any_work(run, tmp_path, old, new, message):
    result = run(STUDY.replace(old, new))
    assert (result.status, message in result.err) == (2, True), result.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (MINE + "def (", "mine.py, line 7 is not valid Python"),
        ("import nothing_like_it\n", "line 1, in `import nothing_like_it`"),
        (MINE.replace("count=1", "*, count"), "missing a required argument: 'count'"),
        (MINE + "class flat(wpcn.schemes.Budgeted): pass", "Give flat the method decide"),
        (
            MINE + "class flat(wpcn.schemes.Scheme):\n tau0: float = 1\n allocate = print",
            "Put @dataclasses.dataclass(frozen=True) above flat",
        ),
    ],
)
def test_code_that_cannot_load_is_refused(run, code, message):
    result = run(code=code)
    assert (result.status, message in result.err) == (2, True), result.err


@pytest.mark.slow
def test_code_may_import_its_neighbour(run, tmp_path):
    (tmp_path / "neighbour_of_mine.py").write_text(MINE)
    assert run(code="from neighbour_of_mine import flat").status == 0
    assert run(STUDY.replace("mine.py:", "neighbour_of_mine:")).status == 0
    assert str(tmp_path) not in sys.path


def test_parameters_take_units_ranges_and_whole_numbers():
    def mine(problem, level, count: int, mode, shares): ...

    table = {"level": "10 uW", "count": {"from": 1, "to": 2, "step": 1}, "mode": "fast"}
    study = tables(scheme="mine") | {
        "schemes": {"mine": {"code": mine, "shares": [[1, 2]], **table}}
    }
    given = [dict(p.chosen_scheme.function.parameters) for p in wpcn.Study.from_dict(study).points]
    assert given == [{"level": 1e-5, "count": n, "mode": "fast", "shares": (1, 2)} for n in (1, 2)]
    assert type(given[0]["count"]) is int


def test_objects_from_python_resume_and_notice_changed_values(tmp_path):
    def computed(scheme):
        progress = []
        study = tables(nodes=2, grid={"scheme": ["joint", scheme]})
        rows = [r.row() for r in wpcn.sweep(study, tmp_path, lambda *done: progress.append(done))]
        assert list(rows[0]) == list(rows[1])
        return progress[0][1] - progress[0][0], rows[1]["average_power"]

    assert computed(functools.partial(examples.in_numpy, tau0=0.25)) == (2, approx(0.25))
    assert computed(functools.partial(examples.in_numpy, tau0=0.25)) == (0, approx(0.25))
    assert computed(functools.partial(examples.in_numpy, tau0=0.5)) == (1, approx(0.5))


def test_a_key_follows_the_seed_and_the_function_is_never_traced():
    def mine(problem, key):
        return examples.in_numpy(problem, float(jax.random.uniform(key)))

    def power(seed, **more):
        return wpcn.sweep(tables(seed=seed, nodes=2, scheme=mine, **more))[0].average_power

    assert power(1) == power(1) != power(2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There is no error bar")  # Clarabel fails on a few draws.
@pytest.mark.parametrize("library", ["cvxpy", "torch"])
def test_a_function_in_another_library(library):
    module = pytest.importorskip(library, reason=f"needs {library}")

    def in_cvxpy(problem):
        gain = np.asarray(problem.gains)[:, 0] ** 2 / float(problem.noise)
        energy, tau0, tau = (module.Variable(problem.epochs, nonneg=True) for _ in range(3))
        rate = -module.sum(module.rel_entr(tau, tau + module.multiply(gain, energy)))
        limits = [module.mean(energy) <= 1, energy <= 5 * tau0, tau0 + tau <= 1]
        module.Problem(module.Maximize(rate), limits).solve(module.CLARABEL)
        return wpcn.EnergyAllocation(energy.value, tau0.value, tau.value[:, None])

    def in_torch(problem):
        logits = module.tensor(np.log(problem.gains), dtype=module.float32, requires_grad=True)
        shares = module.cat([logits * 0 - 14, logits], 1).softmax(1)
        return wpcn.Allocation(1.0, shares[:, 0], shares[:, 1:])

    (result,) = wpcn.sweep(tables(scheme=in_cvxpy if library == "cvxpy" else in_torch))
    assert result.status == "feasible"
    assert abs(result.gap) < 1e-6 if library == "cvxpy" else 0.1 < result.gap < 1


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["joint", "equal-energy"])
def test_a_fading_and_a_measure(scheme):
    study = tables(nodes=2, scheme=scheme, channel={"path_loss_db": 60, "model": "two_ray"})
    study["fadings"] = {"two_ray": {"code": two_ray, "echo": [0.25, 0.5]}}
    study["measures"] = {"airtime": {"code": airtime, "node": 1}}
    for result, echo in zip(wpcn.sweep(study), [0.25, 0.5], strict=True):
        problem, row = problem_of(result.point), result.row()
        assert (row["echo"], problem.gains.max()) == (echo, approx(1e-6 * (1 + echo) ** 2, 1e-3))
        allocation = result.point.chosen_scheme.allocate(problem)
        assert result.throughput == approx(wpcn.throughput(problem, allocation), 1e-9)
        assert row["airtime"] == approx(airtime(problem, allocation, 1).mean(), 1e-9)
        assert result.curve_point("airtime").std_error == row["airtime_std_error"] > 0


@pytest.mark.slow
def test_a_measure_sees_the_beams_of_a_stream():
    def first_antenna(problem, allocation):
        return jnp.abs(allocation.beam[:, 0]) ** 2

    channel = {"path_loss_db": 60, "antennas": 2}
    study = tables(nodes=2, scheme="strongest-node", channel=channel)
    (result,) = wpcn.sweep(study | {"measures": {"first": first_antenna}})
    problem = problem_of(result.point)
    expected = first_antenna(problem, wpcn.baselines.strongest_node(problem)).mean()
    assert result.row()["first"] == approx(expected, 1e-9)


@pytest.mark.slow
def test_a_harvester_with_a_parameter_named_like_ours():
    @dataclasses.dataclass(frozen=True, eq=False, repr=False)
    class Mine(wpcn.harvesters.Concave):
        saturation: float

        def harvest(self, received):
            return self.saturation * received / (received + 8e-4)

    network = {"noise": 1e-8, "nodes": 2, "saturation": "1 mW", "half_input": "0.8 mW"}
    study = tables(
        channel={"path_loss_db": 33}, grid={"harvester": ["rational", "mine"]}, **network
    )
    study["harvesters"] = {"mine": {"code": Mine, "saturation": ["1 mW", "0.5 mW"]}}
    ours, same, lower = wpcn.sweep(study)
    assert (same.status, same.throughput) == ("optimal", approx(ours.throughput, 1e-9))
    assert lower.throughput < same.throughput
    assert [r.row()["saturation"] for r in (ours, same, lower)] == [1e-3, 1e-3, 5e-4]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [examples.in_numpy, examples.Threshold, examples.Saver])
@pytest.mark.parametrize("source", ["disc", "static", "file"])
def test_every_source_of_channels(scheme, source, tmp_path):
    np.save(tmp_path / "h.npy", rayleigh(32, 2))
    channel = {
        "disc": {"placement": "disc", "radius": 10},
        "static": {"model": "static", "path_loss_db": 60},
        "file": {"file": tmp_path / "h.npy"},
    }[source]
    study = tables(32, channel=channel, nodes=2, grid={"scheme": ["joint", scheme]})
    study |= {"measures": {"airtime": airtime}} | ({"topologies": 3} if source == "disc" else {})
    best, mine = wpcn.sweep(study)
    assert (mine.status, mine.gap) == ("feasible", approx(1 - mine.throughput / best.throughput))
    assert 0 < mine.gap < 1
    assert 0 < mine.row()["airtime"] < 1
    assert (mine.std_error is None) == (source in ("static", "file"))
    if scheme is examples.Threshold:  # Also where all epochs are tied.
        assert mine.average_power == approx(1, 1e-9)


@pytest.mark.slow
def test_error_bars_of_a_rule_that_is_not_lagrangian():
    own = {"measures": {"airtime": airtime}}
    studies = (tables(4000, s, nodes=2, scheme=examples.Threshold) | own for s in range(200))
    table = pd.DataFrame(wpcn.sweep(study)[0].row() for study in studies)
    assert table.std_error.mean() == approx(table.throughput.std(), rel=0.15)
    assert table.airtime_std_error.mean() == approx(table.airtime.std(), rel=0.15)


@pytest.mark.slow
def test_a_random_scheme_draws_the_same_with_blocks_side_by_side(monkeypatch):
    study = tables(140_001, scheme=examples.Coin)
    (alone,) = wpcn.sweep(study)
    assert alone.average_power == approx(0.25, abs=0.003)
    monkeypatch.setattr(batches.jax, "default_backend", lambda: "gpu")
    assert batches.kernel_for(alone.point).blocks == 4
    assert wpcn.sweep(study)[0].throughput == approx(alone.throughput, 1e-12)


@pytest.mark.slow
def test_float32_and_a_scheme_that_holds_arrays():
    @dataclasses.dataclass(frozen=True)
    class Table(wpcn.schemes.Budgeted):
        shares: np.ndarray
        tau0: float = 0.5

        def decide(self, problem, price, key):
            power = jnp.clip(1 / price - problem.noise / problem.gains[:, 0] ** 2, 0, problem.p_max)
            tau = jnp.broadcast_to(self.shares.astype(power.dtype), problem.gains.shape)
            return wpcn.Allocation(power, jnp.full_like(power, self.tau0), tau)

    own = {"schemes": {"a": {"code": Table(np.array([0.3, 0.1])), "tau0": [0.4, 0.6]}}}
    exact = wpcn.sweep(tables(100_000, nodes=2, scheme="a") | own)
    with jax.enable_x64(False):
        rough = wpcn.sweep(tables(100_000, nodes=2, scheme="a") | own)
    assert exact[0].throughput != exact[1].throughput
    for one, other in zip(exact, rough, strict=True):
        assert (other.status, other.average_power) == ("feasible", approx(PAPER["p_avg"], 1e-4))
        assert abs(one.throughput - other.throughput) < 6 * one.std_error


@pytest.mark.slow
def test_the_figure_takes_a_parameter_a_measure_and_a_label(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(wpcn.plot, "save", lambda figure, _: figures.append(figure))
    study = tables(nodes=2, grid={"scheme": ["joint", "=mine"]})
    study["schemes"] = {"=mine": {"code": examples.Threshold, "tau0": [0.25, 0.5]}}
    study |= {"measures": {"@air": airtime}, "plot": {"x": "tau0", "y": "@air"}}
    values = [result.row()["@air"] for result in wpcn.sweep(study, tmp_path)]
    (axes,) = figures[0].axes
    best, mine = (bars.lines[0].get_xydata().tolist() for bars in axes.containers)
    assert best == [[0.25, values[0]], [0.5, values[0]]]
    assert mine == [[0.25, values[1]], [0.5, values[2]]]
    assert [text.get_text() for text in figures[0].legends[0].texts][1] == r"My \$rule\$"
    table = pd.read_csv(tmp_path / "results.csv")
    assert (table.scheme[1], table["'@air"][1]) == ("'=mine", approx(values[1]))
