"""What a user reads when their code is wrong, and that no finished point is lost."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn
from tests.schemes import examples
from tests.studies.examples import tables

CODE = """\
import jax.numpy as jnp
import numpy as np
import wpcn_jax as wpcn

def rule(problem):
    gains = problem.gains
    power, tau0, tau = 0 * gains[:, 0] + problem.p_avg, 0 * gains[:, 0] + 0.5, 0 * gains + 0.25
    {line}
    return wpcn.Allocation(power, tau0, tau)

class Streamed(wpcn.schemes.Memoryless):
    def decide(self, problem, key):
        return rule(problem)

class Priced(wpcn.schemes.Budgeted):
    def decide(self, problem, price, key):
        return rule(problem)

class Stepped(wpcn.schemes.Causal):
    def init(self, problem):
        return ()
    def step(self, state, epoch, key):
        return state, rule(epoch)
"""
STUDY = """
seed = 7
epochs = 1000
[channel]
path_loss_db = 60
[network]
noise = 1e-12
nodes = 2
p_avg = 1
[grid]
scheme = ["mine.py:{entry}", "joint"]
"""
DEFINED_AT = {"rule": 5, "Streamed": 12, "Priced": 16, "Stepped": 22}
every_base = pytest.mark.parametrize(
    "entry",
    ["rule", "Streamed", *(pytest.param(e, marks=pytest.mark.slow) for e in ("Priced", "Stepped"))],
)


@pytest.fixture
def run(command, tmp_path):
    def run_study(entry, line):
        (tmp_path / "mine.py").write_text(CODE.format(line=line))
        (tmp_path / "study.toml").write_text(STUDY.format(entry=entry))
        result = command("sweep", tmp_path / "study.toml", "--out", tmp_path / "out")
        assert "Traceback" not in result.err
        assert list((tmp_path / "out" / "points").iterdir()), "the optimum's point is stored"
        return result

    return run_study


@every_base
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("power = 3 * power", "mean(power * tau0) <= p_avg fails by 50%"),
        pytest.param(
            "tau = tau.at[:, 0].set(jnp.where(gains[:, 0] > 5e-6, np.nan, 0.25))",
            "tau is NaN or",
            marks=pytest.mark.slow,
        ),
        pytest.param("tau0 = tau0 * np.inf", "tau0 is NaN or infinite", marks=pytest.mark.slow),
        pytest.param(
            "power, tau0, tau = 6 * power, tau0 / 5, tau * np.array([[-1.0, 5.0]])",
            "power <= p_max fails in 100% of the epochs; tau0 + sum(tau) <= 1 fails in 100% of the "
            "epochs; power, tau0, tau >= 0 fails in 100%",
            marks=pytest.mark.slow,
        ),
    ],
    ids=["overspends", "nan", "infinite", "three"],
)
def test_an_infeasible_scheme_is_marked_and_named(run, tmp_path, entry, line, cause):
    for stored in (0, 2):
        result = run(entry, line)
        assert (result.status, f"{stored} stored" in result.err) == (1, True)
        assert f"mine.py, line {DEFINED_AT[entry]}) is infeasible at p_avg = 1 W" in result.err
        assert cause in result.err
        rows = pd.read_csv(tmp_path / "out" / "results.csv")
        assert rows.status.tolist() == ["infeasible", "optimal"]
        assert cause in rows.broken_constraint[0]


@every_base
@pytest.mark.parametrize(
    ("line", "cause", "is_at_that_line"),
    [
        ("tau = tau[:, :1]", "tau has shape", False),
        ("return power, tau0, tau", "It returns tuple. Return wpcn.Allocation", False),
        ("tau = None", "tau is None", False),
        ("tau = 1 / 0", "raised ZeroDivisionError", True),
        ("tau = jnp.reshape(tau, 7)", "raised TypeError", True),
    ],
    ids=["shape", "tuple", "none", "raises", "raises-in-jax"],
)
def test_a_scheme_that_fails_shows_the_users_line(run, entry, line, cause, is_at_that_line):
    result = run(entry, line)
    assert (result.status, cause in result.err) == (2, True), result.err
    place = f"line 8, in `{line}`" if is_at_that_line else f"line {DEFINED_AT[entry]})"
    assert f"mine.py, {place}" in result.err


@pytest.mark.slow
def test_the_mended_scheme_resumes_and_numpy_is_explained(run):
    assert "write it with jax.numpy" in run("Streamed", "tau = np.array(tau)").err
    mended = run("Streamed", "pass")
    assert (mended.status, "1 stored, 1 to compute" in mended.err) == (0, True)


@pytest.mark.parametrize("entry", ["Streamed", pytest.param("Priced", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "line",
    [
        "tau = gains / gains.sum()",
        "power = jnp.where(gains[:, 0] > jnp.median(gains[:, 0]), power, 0)",
        "power = jnp.where(gains[:, 0] > jnp.roll(gains[:, 0], 2), power, 0)",
        "power = jnp.where(jnp.arange(len(gains)) < len(gains) // 2, power, 0)",
    ],
    ids=["sum", "median", "earlier", "place"],
)
def test_a_rule_that_peeks_is_refused(run, entry, line):
    result = run(entry, line)
    assert result.status == 2
    assert f"line {DEFINED_AT[entry]}) is refused. An epoch's row changes with the" in result.err


def test_python_gets_the_original_exception_as_the_cause():
    def mine(problem):
        raise KeyError("lost")

    with pytest.raises(ValueError, match="The scheme mine raised KeyError") as caught:
        wpcn.sweep(tables(nodes=2, scheme=mine))
    assert isinstance(caught.value.__cause__, KeyError)


def test_a_scheme_that_fails_on_other_draws_only_loses_its_error_bar():
    seen = []

    def mine(problem):
        seen.append(float(problem.gains[0, 0]))
        assert seen[-1] == seen[0]
        return wpcn.Allocation(1.0, np.full(1000, 0.5), np.full((1000, 2), 0.25))

    with pytest.warns(RuntimeWarning, match="no error bar, which takes runs on other draws"):
        (result,) = wpcn.sweep(tables(nodes=2, scheme=mine))
    assert (result.status, result.std_error) == ("feasible", None)


def test_an_infeasible_point_is_crossed_out():
    def mine(problem):
        return examples.in_numpy(problem.replace(p_avg=1.0))

    results = wpcn.sweep(tables(nodes=2, p_max=5, scheme=mine, grid={"p_avg": [0.25, 1]}))
    figure = wpcn.plot.curves([result.curve_point() for result in results])
    (cross,) = (line for line in figure.axes[0].lines if line.get_marker() == "x")
    assert cross.get_xydata().tolist() == [[0.25, results[0].throughput]]
    assert figure.legends[0].texts[-1].get_text() == "Infeasible"


def curve(function):
    return dataclasses.make_dataclass(
        "Curve",
        [("scale", float, 1e-3)],
        bases=(wpcn.harvesters.Concave,),
        namespace={"harvest": lambda self, received: self.scale * function(received)},
        frozen=True,
        eq=False,
    )


@pytest.mark.parametrize(
    ("table", "code", "message"),
    [
        ("fadings", lambda key, epochs, nodes: jnp.ones(epochs), r"Return \(epochs, nodes\)"),
        ("fadings", lambda key, *size: jax.random.normal(key, size), "gains of 0 or more"),
        ("fadings", lambda key, *size: jnp.ones(size, complex), r"abs\(h\) \*\* 2"),
        ("fadings", lambda key, *size: np.random.default_rng(0).random(size), "for any key"),
        ("measures", lambda problem, allocation: allocation.tau, "one value for each epoch"),
        ("measures", lambda problem, allocation: allocation.airtime, "AttributeError at .*line"),
        ("harvesters", curve(jnp.square), "not concave"),
        ("harvesters", curve(jnp.exp), "0 for 0"),
        ("harvesters", curve(np.sqrt), "line .* write it with jax.numpy"),
        ("harvesters", lambda received: received / 2, "Subclass"),
    ],
)
def test_other_code_is_checked_too(table, code, message):
    study = tables(nodes=2) | {table: {"mine": code}}
    study["grid"] = {"fadings": {"model": ["mine"]}, "harvesters": {"harvester": ["mine"]}}.get(
        table, {}
    )
    with pytest.raises(ValueError, match=f"The {table[:-1]} mine.*{message}"):
        wpcn.sweep(study)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["joint", "online"], ids=["streamed", "in memory"])
def test_a_measure_may_be_infinite(scheme):
    def level(problem, allocation):
        return jnp.log(jnp.where(problem.gains[:, 0] > 1e-6, allocation.power, 0))

    given = tables(1000, nodes=2, grid={"scheme": [scheme], "p_avg": [1]})
    (result,) = wpcn.sweep(given | {"measures": {"level": {"code": level}}})
    assert result.row()["level"] == -np.inf
    assert np.isnan(result.row()["level_std_error"])
