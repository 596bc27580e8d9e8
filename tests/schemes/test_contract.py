"""What holds for every scheme: ours, and a user's on each base."""

import dataclasses
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn
from tests.problems import EVERY_OPTION, approx
from tests.schemes import examples
from tests.studies.examples import TEXT, tables
from tests.test_combinations import TABLE
from wpcn_jax.channels.draws import scheme_key
from wpcn_jax.schemes import Budgeted, Causal, Memoryless, Model, Scheme
from wpcn_jax.schemes.catalogue import SCHEMES
from wpcn_jax.studies.network import problem_of

USERS = {
    "function": examples.in_numpy,
    "memoryless": examples.EqualTime,
    "random": examples.Coin,
    "budgeted": examples.Threshold,
    "causal": examples.Saver,
}
RATIONAL = {"harvester": "rational", "saturation": "1 mW", "half_input": "0.8 mW", "noise": 1e-8}
SETTINGS = {
    Model.LINEAR: {"channel": {"path_loss_db": 60}},
    Model.HARVESTER: {"channel": {"path_loss_db": 33}, **RATIONAL},
    Model.ANTENNAS: {"channel": {"path_loss_db": 60, "antennas": 2}},
    Model.BATTERIES: {"channel": {"path_loss_db": 60}, "capacity": "3 uJ"},
    Model.RATE_MODEL: {"channel": {"path_loss_db": 60}, "rate_model": "noma"},
    Model.OFFLOADING: {"channel": {"path_loss_db": 55}, "offloading": True, "p_avg": None},
}
PARAMETERS = {
    "fair": {"alpha": 1},
    "energy-efficient": {"static_power": 0.5},
    "least-power": {"min_rates": 0.01},
}
FLAGS = {
    Model.LINEAR: ["h.npy"],
    Model.HARVESTER: ["h.npy", "--harvester", "rational:1mW,0.8mW"],
    Model.ANTENNAS: ["array.npy", "--axes", "epoch,node,antenna"],
    Model.BATTERIES: ["h.npy", "--capacity", "3uJ"],
    Model.RATE_MODEL: ["h.npy", "--rate-model", "noma"],
}


def works(name, model):
    """By the manual for our schemes, and by their own word for a user's."""
    return model in (TABLE[name] if name in SCHEMES else getattr(USERS[name], "models", Model))


def study(name, model, epochs=1000):
    own = {"schemes": {name: USERS[name]}} if name in USERS else {}
    return tables(epochs, nodes=2, scheme=name, **SETTINGS[model] | PARAMETERS.get(name, {})) | own


def is_slow(name, model):
    return model != Model.LINEAR or name not in {"joint", "function", "causal"}


def pairs(wanted):
    return [
        pytest.param(name, model, marks=[pytest.mark.slow] * (wanted and is_slow(name, model)))
        for name in (*SCHEMES, *USERS)
        for model in Model
        if works(name, model) == wanted
    ]


@pytest.mark.parametrize(("name", "model"), pairs(True))
@pytest.mark.sampled
def test_it_is_feasible_and_the_same_streamed_as_in_memory(name, model):
    (result,) = wpcn.sweep(study(name, model))
    scheme, problem = result.point.chosen_scheme, problem_of(result.point)
    is_streamed = isinstance(scheme, Memoryless | Budgeted) and model.responds_to_price
    assert bool(result.point.in_memory_because) != is_streamed
    allocation = scheme.allocate(problem, scheme_key(result.point.seed, 0))
    if not model.has_budget:  # tests/offloading has the independent check.
        assert result.succeeded
        assert result.throughput == approx(wpcn.throughput(problem, allocation), rel=1e-9)
        return
    # Online may pass the budget by 0.4% and one epoch at the peak.
    verdict = wpcn.certify(problem, allocation, 0.009 if name == "online" else None)
    assert (result.succeeded, bool(verdict.feasible)) == (True, True)
    assert result.throughput == approx(verdict.throughput, rel=1e-9)
    assert result.average_power == approx(wpcn.average_power(problem, allocation), rel=1e-9)
    by_node = wpcn.node_throughput(problem, allocation)
    np.testing.assert_allclose(result.node_throughput, by_node, 1e-8)
    if not result.point.is_proved:
        assert result.status == ("causal" if name == "online" else "feasible")
        assert result.gap == approx(verdict.gap, abs=1e-8)


@pytest.mark.parametrize(("name", "model"), pairs(False))
def test_it_is_refused_where_the_table_says(name, model, command, tmp_path, monkeypatch):
    reason = "harvester|antennas|batteries|rate model|offloading"
    with pytest.raises(ValueError, match=f"{name}.*({reason})"):
        wpcn.Study.from_dict(study(name, model))

    allowed = next(each for each in Model if works(name, each))
    scheme = wpcn.Study.from_dict(study(name, allowed)).points[0].chosen_scheme
    problem = problem_of(wpcn.Study.from_dict(study("joint", model)).points[0])
    with pytest.raises(ValueError, match=reason):
        scheme.allocate(problem, None)

    if model not in FLAGS:
        return
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", np.full((4, 2), 1e-3))
    np.save("array.npy", np.full((4, 2, 2), 1e-3j))
    given = name if name in SCHEMES else f"{examples.__name__}:{USERS[name].__name__}"
    flags = ["--p-avg=1", "--p-max=5", "--noise=1e-8"]
    flags += [f"--parameter={key}={value}" for key, value in PARAMETERS.get(name, {}).items()]
    refusal = command("solve", *FLAGS[model], *flags, "--scheme", given)
    assert refusal.status == 2
    assert any(word in refusal.err.splitlines()[-1] for word in reason.split("|"))


def test_the_manual_shows_the_one_table():
    for name, kind in SCHEMES.items():
        assert TABLE[name] == {model for model in Model if model in kind.models}, name


@pytest.mark.parametrize("kind", SCHEMES.values(), ids=SCHEMES)
def test_ours_are_frozen_pytrees_on_the_public_bases(kind):
    scheme = kind(*[1.0] * len(dataclasses.fields(kind)))
    assert isinstance(scheme, Scheme)
    assert scheme.label
    assert vars(jax.tree.map(lambda value: value + 1, scheme)) == dict.fromkeys(vars(scheme), 2)
    assert isinstance(scheme, Causal) == (
        kind.traits.name in ("online", "greedy", "fixed-fraction")
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n, kind in SCHEMES.items() if issubclass(kind, Budgeted)])
def test_our_decide_at_the_found_price_spends_the_budget(name):
    model = Model.LINEAR if works(name, Model.LINEAR) else Model.ANTENNAS
    (result,) = wpcn.sweep(study(name, model))
    scheme, problem = result.point.chosen_scheme, problem_of(result.point)

    class Wrapped(Budgeted):
        def decide(self, problem, price, key):
            return scheme.decide(problem, price, key)

    assert wpcn.throughput(problem, Wrapped().allocate(problem)) == approx(result.throughput, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("p_avg", [0, 0.3, 1, 9])
def test_two_of_ours_rewritten_equal_ours_in_memory(p_avg):
    """The circuits make the energy jump, so that an epoch is marginal."""
    problem = wpcn.Problem(**EVERY_OPTION | {"p_avg": p_avg, "circuit_power": [1e-5] * 3})
    ours, theirs = wpcn.baselines.equal_time(problem), examples.EqualTime().allocate(problem)
    jax.tree.map(np.testing.assert_allclose, theirs, ours)
    verdict = wpcn.certify(problem, allocation := examples.Joint().allocate(problem))
    assert verdict.feasible
    assert abs(verdict.gap) < 1e-10
    np.testing.assert_allclose(
        wpcn.epoch_rates(problem, allocation), wpcn.solve(problem).rates, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("circuit_power", [0, 1e-5])
def test_two_of_ours_rewritten_equal_ours_in_a_stream(circuit_power):
    grid = {"scheme": ["joint", "equal-time", "a", "b"], "p_avg": [0, 1, 6]}
    given = tables(
        70_001, nodes=2, grid=grid, p_max=5, circuit_power=circuit_power, outage_rate=0.1
    )
    results = wpcn.sweep(given | {"schemes": {"a": examples.Joint, "b": examples.EqualTime}})
    for ours, theirs in zip(results[:6], results[6:], strict=True):
        claim = "optimal" if ours.point.scheme == "joint" else "feasible"
        assert (ours.status, theirs.status) == (claim, "feasible")
        for name, close in [
            *(("throughput", 1e-9), ("average_power", 1e-9), ("outage", 1e-4)),
            *(("multiplier", 1e-4), ("std_error", 0.02), ("outage_std_error", 0.02)),
        ]:
            expected = getattr(ours, name)
            expected = None if expected is None else pytest.approx(expected, close)
            assert getattr(theirs, name) == expected, name
    assert max(abs(result.gap) for result in results[6:9]) < 1e-9


def test_whole_numbers_and_text_are_static():
    @dataclasses.dataclass(frozen=True)
    class Mine(examples.EqualTime):
        level: float = 1.0
        count: int = 2
        mode: str = "a"

    leaves, structure = jax.tree.flatten(Mine())
    assert (leaves, structure.unflatten([4.0])) == ([1.0], Mine(level=4.0))
    assert structure != jax.tree.structure(Mine(count=3))


def test_a_causal_scheme_sees_no_gains_ahead_and_new_keys():
    class Spy(Causal):
        def init(self, problem):
            assert problem.epochs == 4
            return problem.gains.sum() + problem.uplink_gains.sum()

        def step(self, seen, epoch, key):
            tau = jax.random.uniform(key, (3,))
            return seen + epoch.gains.sum(), wpcn.Allocation(1.0, seen, tau)

    problem = wpcn.Problem(**EVERY_OPTION)
    found = Spy().allocate(problem, jax.random.key(0))
    np.testing.assert_allclose(found.tau0, np.append(0, np.cumsum(problem.gains.sum(axis=1))[:-1]))
    assert len(np.unique(found.tau)) == 12


def test_the_price_is_not_silently_held_fixed_under_grad():
    problem = wpcn.Problem(**EVERY_OPTION)
    with pytest.raises(NotImplementedError, match="fixed price"):
        jax.grad(lambda scheme: scheme.allocate(problem).power.sum())(examples.Threshold())


@pytest.mark.slow
def test_a_built_in_scheme_takes_its_file_and_one_line(tmp_path):
    package = shutil.copytree(Path(wpcn.__file__).parent, tmp_path / "wpcn_jax")
    (package / "schemes" / "half.py").write_text(
        "from wpcn_jax.core.fields import declare\n"
        "from wpcn_jax.schemes.fixed_power import EqualTime\n"
        "class Dimmed(EqualTime):\n"
        "    dimming: float = declare('Dimming', range='[0, 1]')\n    label = 'Dimmed'\n"
        "    traits = EqualTime.traits._replace(name='dimmed')\n"
        "    def _divide_time(self, model, power):\n"
        "        return super()._divide_time(model, power * self.dimming)\n"
    )
    catalogue = package / "schemes" / "catalogue.py"
    entered = "from wpcn_jax.schemes.half import Dimmed\n_KINDS += (Dimmed,)\n_KINDS += AllLocal"
    catalogue.write_text(catalogue.read_text().replace("_KINDS += AllLocal", entered))
    (tmp_path / "study.toml").write_text(TEXT + 'scheme = ["dimmed"]\ndimming = [0.5, 1]\n')
    np.save(tmp_path / "h.npy", np.full((4, 1), 1e-6))

    def run(line):
        arguments = [sys.executable, "-m", "wpcn_jax", *line.split()]
        options = {"cwd": tmp_path, "capture_output": True, "text": True, "timeout": 200}
        return subprocess.run(arguments, check=True, **options).stdout

    run("sweep study.toml --out out")
    rows = pd.read_csv(tmp_path / "out" / "results.csv")
    np.testing.assert_allclose(rows.average_power, rows.dimming * rows.p_avg / 2)
    flags = "--p-avg 1 --p-max 5 --noise 1e-12 --scheme dimmed --dimming 0.5"
    assert "250 mW of 1 W" in run(f"solve h.npy {flags}")
