"""A user's code may read anything, and no number may outlive a change of it."""

import dataclasses
import functools
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn
from tests.problems import approx, paper
from tests.schemes import examples
from tests.studies.examples import snapshot, tables

CONFIG = {}


@pytest.fixture(autouse=True)
def _config():
    CONFIG.update(share=0.25, above=0)


def shared(problem):
    tau = jnp.full_like(problem.gains, (1 - CONFIG["share"]) / problem.nodes)
    power = jnp.where(problem.gains[:, 0] > CONFIG["above"], problem.p_avg, 0)
    return wpcn.Allocation(power, jnp.full_like(power, CONFIG["share"]), tau)


compiled = jax.jit(shared)


class Streamed(wpcn.schemes.Memoryless):
    def decide(self, problem, key):
        return compiled(problem)


class Priced(wpcn.schemes.Budgeted):
    def decide(self, problem, price, key):
        return shared(problem)


class Stepped(wpcn.schemes.Causal):
    def init(self, problem):
        return ()

    def step(self, state, epoch, key):
        return state, shared(epoch)


class CallingBack(wpcn.schemes.Memoryless):
    def decide(self, problem, key):
        share = functools.partial(np.float64, CONFIG["share"])
        found = jax.pure_callback(share, jax.ShapeDtypeStruct((), float))
        return wpcn.Allocation(1.0, found + 0 * problem.gains[:, 0], 0 * problem.gains)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curve(wpcn.harvesters.Concave):
    scale: float = 1.0

    def harvest(self, received):
        return CONFIG["share"] * self.scale * jnp.tanh(received)


def steady(key, epochs, nodes):
    return jnp.full((epochs, nodes), CONFIG["share"])


def share(problem, allocation):
    return jnp.full(problem.epochs, CONFIG["share"])


def swept(study, out):
    """How many points were computed, and the last one's row."""
    progress = []
    results = wpcn.sweep(study, out, lambda *done: progress.append(done))
    return progress[0][1] - progress[0][0], results[-1].row()


slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [Streamed, compiled, Priced, Stepped])
def test_a_scheme_is_traced_anew_and_confirmed(scheme, tmp_path, capsys, compilations):
    study = wpcn.Study.from_dict(tables(nodes=2, scheme=scheme))
    for value, computed in ((0.25, 1), (0.25, 0), (0.5, 1)):
        CONFIG["share"] = value
        count, row = swept(study, tmp_path)
        assert (count, row["average_power"]) == (computed, approx(value))
        assert computed or "jit(_on_device)" not in compilations
        compilations.clear()
    assert "is not confirmed to do the same, so 1 point is computed" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [Streamed, shared])
def test_a_change_that_the_first_epochs_do_not_show(scheme, tmp_path):
    study = tables(100_000, nodes=2, scheme=scheme)
    for above in (9e-6, 1e-5):
        CONFIG["above"] = above
        count, row = swept(study, tmp_path)
        assert count == 1
    assert 0 < row["average_power"] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("source", [{"path_loss_db": 60}, {"placement": "disc", "radius": 10}])
@pytest.mark.parametrize("kind", ["fading", "measure", "harvester"])
def test_so_is_other_code(kind, source, tmp_path):
    study = tables(64, channel=source | {"model": steady} if kind == "fading" else source)
    study["network"] |= {"harvester": Curve} if kind == "harvester" else {}
    study |= {"measures": {"share": share}} if kind == "measure" else {}
    study |= {"topologies": 2} if "radius" in source else {}
    column = "share" if kind == "measure" else "throughput"
    first, again = swept(study, tmp_path), swept(study, tmp_path)
    CONFIG["share"] = 0.5
    count, row = swept(study, tmp_path)
    assert (first[0], again[0], count) == (1, 0, 1)
    assert row[column] > 1.05 * first[1][column]


@pytest.mark.parametrize("scheme", [Streamed, CallingBack, slow(Priced), slow(Stepped)])
def test_allocate_sees_a_change_and_compiles_nothing_without_one(scheme):
    problem, compiled_now = paper(8, 2), []

    def listen(event, *_, **__):
        compiled_now.append(event.endswith("backend_compile_duration"))

    for value in (0.25, 0.5):
        CONFIG["share"] = value
        assert scheme().allocate(problem).tau0[0] == value
    jax.monitoring.register_event_duration_secs_listener(listen)
    scheme().allocate(problem)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert any(compiled_now) == (scheme is CallingBack)


@pytest.mark.slow
def test_a_problem_sees_an_edited_curve_and_refuses_a_false_shape():
    def earned():
        problem = paper(8, 2, harvester=Curve())
        return wpcn.throughput(problem, examples.even(problem, 1.0))

    first, CONFIG["share"] = earned(), 0.5
    plain = paper(8, 2, efficiency=0.5)
    assert first < earned() == approx(wpcn.throughput(plain, examples.even(plain, 1.0)), 1e-9)

    class Rising(Curve):
        def harvest(self, received):
            return received**2

    with pytest.raises(ValueError, match=r"The harvester Rising.*not concave"):
        paper(8, 2, harvester=Rising())


@pytest.mark.slow
def test_code_that_does_not_repeat_is_computed_again(tmp_path):
    draws = np.random.default_rng(0)
    study = tables(nodes=2, scheme=lambda problem: examples.in_numpy(problem, draws.uniform()))
    assert [swept(study, tmp_path)[0] for _ in range(2)] == [1, 1]


MINE = """\
from pathlib import Path
import numpy as np
import wpcn_jax as wpcn
import its_helper

FACTOR = float(Path(__file__).with_name("weights.txt").read_text())

def flat(problem):
    tau0 = np.full(problem.epochs, its_helper.TAU0 * FACTOR)
    return wpcn.Allocation(problem.p_avg, tau0, np.full(problem.gains.shape, 0.1))
"""
STUDY = """
seed = 7
epochs = 1000
channel = { path_loss_db = 60 }
network = { noise = 1e-12, nodes = 2, p_avg = 1 }
grid = { scheme = ["joint", "mine.py:flat"] }
"""


@pytest.fixture
def run(command, tmp_path):
    def run_study(folder=tmp_path, tau0="0.5", factor="1", code=MINE):
        files = {"mine.py": code, "its_helper.py": f"TAU0 = {tau0}", "weights.txt": factor}
        folder.mkdir(exist_ok=True)
        for name, text in (files | {"study.toml": STUDY}).items():
            (folder / name).write_text(text)
        result = command("sweep", folder / "study.toml", "--out", folder / "out")
        return result, pd.read_csv(folder / "out" / "results.csv").average_power[1]

    yield run_study
    sys.modules.pop("its_helper", None)


@pytest.mark.slow
def test_an_imported_module_and_a_file_of_weights_count(run, tmp_path):
    for edits, stored, power in [
        ({}, 0, 0.5),
        ({}, 2, 0.5),
        ({"tau0": "0.25"}, 1, 0.25),
        ({"tau0": "0.25", "factor": "0.5"}, 1, 0.125),
        ({"folder": tmp_path / "other"}, 0, 0.5),
    ]:
        result, found = run(**edits)
        assert (f"{stored} stored" in result.err, found) == (True, approx(power))


@pytest.mark.parametrize("edit", [{"code": MINE.replace("0.1", "1 / 0")}, {"tau0": "None"}])
@pytest.mark.slow
def test_a_failing_edit_leaves_the_folder_as_it_was(run, tmp_path, edit):
    run()
    before = snapshot(tmp_path / "out")
    assert run(**edit)[0].status == 2
    assert snapshot(tmp_path / "out") == before
    assert "2 stored" in run()[0].err


def test_an_interrupted_study_resumes(tmp_path):
    study = tables(nodes=2, scheme=examples.in_numpy, grid={"p_avg": [0.5, 1, 2]})

    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        wpcn.sweep(study, tmp_path, interrupt)
    assert swept(study, tmp_path)[0] == 1
    for file in (tmp_path / "points").iterdir():
        assert json.loads(file.read_text())["behaviour"]["returned"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        {"path_loss_db": 60},
        {"path_loss_db": 60, "correlation": 0.1},
        {"placement": "disc", "radius": 10},
    ],
    ids=["streamed", "in memory", "topologies"],
)
def test_a_product_and_a_sum_of_squares_compile_correctly(source):
    def by_product(problem, allocation):
        return jax.vmap(lambda row: jnp.sum((np.eye(3) @ row) ** 2))(problem.gains * 1e6)

    def plainly(problem, allocation):
        return ((problem.gains * 1e6) ** 2).sum(axis=1)

    study = tables(2**15, nodes=3, channel=source, scheme="constant-power")
    study |= {"topologies": 2} if "radius" in source else {}
    (result,) = wpcn.sweep(study | {"measures": {"one": by_product, "other": plainly}})
    assert result.row()["one"] == approx(result.row()["other"], 1e-12)


def test_a_streamed_measure_that_peeks_is_refused():
    def above_mean(problem, allocation):
        return problem.gains[:, 0] - problem.gains[:, 0].mean()

    with pytest.raises(ValueError, match=r"The measure mine.*changes with the other epochs"):
        wpcn.sweep(tables(100_000, nodes=2) | {"measures": {"mine": above_mean}})


def test_an_attribute_that_jax_would_lose_is_refused():
    class Mine(Streamed):
        share = 0.3

    scheme = Mine()
    scheme.label, scheme.share = "Mine", 0.5
    with pytest.raises(ValueError, match="share is set on this Mine, but JAX sees only its fields"):
        scheme.allocate(paper(8, 2))


@pytest.mark.slow
def test_a_function_that_makes_one_of_our_curves_is_confirmed_too(tmp_path):
    def made():
        return wpcn.harvesters.Rational(CONFIG["share"], 1.0)

    study = wpcn.Study.from_dict(tables(64, harvester=made))
    first, again = swept(study, tmp_path), swept(study, tmp_path)
    CONFIG["share"] = 0.5
    count, row = swept(study, tmp_path)
    assert (again[0], count, row["throughput"] > first[1]["throughput"]) == (0, 1, True)
