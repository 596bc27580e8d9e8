"""Rate models in studies and commands."""

import sys

import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn
from tests import rate_oracle
from tests.problems import PAPER, approx
from tests.rates import formulas
from tests.rates.formulas import GAINS
from tests.studies.examples import snapshot, tables
from wpcn_jax.studies.network import problem_of

slow = pytest.mark.slow
FLAGS = ["--p-avg=1", "--p-max=5", "--noise=1e-12", "--node-weights=1,3,2"]
DISTORTION, SHORT = (
    f"--rate-model=tests.rates.formulas:{n}" for n in ("distortion", "short_packets")
)


def study(rates=None, epochs=64, **settings):
    found = tables(epochs, node_weights=[1, 3, 2], **settings)
    return found | ({"rate_models": {"mine": rates}} if rates else {})


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "h.npy", GAINS)
    return tmp_path / "h.npy"


@slow
def test_a_grid_of_rate_models_and_parameters(tmp_path, compilations):
    own = {"code": formulas.distortion, "concave": True, "kappa": [0.05, 0]}
    given = study(own, grid={"rate_model": ["TDMA", "noma", "mine"]})
    tdma, noma, distorted, clear = results = wpcn.sweep(given, tmp_path)
    assert all(result.status == "optimal" and result.std_error > 0 for result in results)
    fields = PAPER | {"gains": np.asarray(problem_of(tdma.point).gains), "node_weights": [1, 3, 2]}
    for kind, result in (("noma", noma), ("distortion", distorted), ("tdma", clear)):
        assert result.throughput == approx(rate_oracle.Network(kind, **fields).optimum(), 1e-6)
    assert compilations.count("jit(_solve)") <= 2
    table = pd.read_csv(tmp_path / "results.csv")
    assert table.rate_model.tolist() == ["tdma", "noma", "mine", "mine"]
    assert table.kappa[2:].tolist() == [0.05, 0]
    stored = snapshot(tmp_path / "points")
    reports = []
    assert wpcn.sweep(given, tmp_path, lambda done, _: reports.append(done)) == results
    assert (reports[0], snapshot(tmp_path / "points")) == (4, stored)


class Threshold(wpcn.schemes.Budgeted):
    def decide(self, problem, price, key):
        strength = (problem.gains**2 / problem.noise).sum(axis=1)
        power = problem.p_max * (strength > price).astype(float)
        return wpcn.Allocation(power, 0 * power + 0.4, 0 * problem.gains + 0.2)


@slow
def test_baselines_and_users_schemes_have_a_gap_to_its_optimum():
    schemes = ["joint", "equal-energy", "constant-power", "equal-time", Threshold]
    best, *others = wpcn.sweep(study(rate_model="noma", grid={"scheme": schemes}))
    for result in others:
        assert result.status == "feasible"
        assert 0 < result.gap == approx(1 - result.throughput / best.throughput, 1e-9)
    assert others[0].throughput > others[1].throughput > others[2].throughput


@slow
@pytest.mark.parametrize("channel", [{"path_loss_db": 60}, {"placement": "disc", "radius": 10}])
def test_accuracy_reaches_what_tdma_earns_with_equal_weights(channel):
    given = tables(nodes=2, channel=channel, grid={"rate_model": ["tdma", "noma"]})
    del given["epochs"]
    tdma, noma = wpcn.sweep(given | {"accuracy": 1e-2})
    assert (noma.status, noma.std_error <= 1e-2 * noma.throughput) == ("optimal", True)
    assert abs(noma.throughput - tdma.throughput) <= 4 * np.hypot(noma.std_error, tdma.std_error)


@slow
def test_a_local_optimum_is_stored_as_feasible_with_no_gap(tmp_path):
    given = study(
        {"code": formulas.short_packets},
        rate_model="mine",
        grid={"scheme": ["joint", "equal-time"]},
    )
    for results in (wpcn.sweep(given, tmp_path), wpcn.sweep(given, tmp_path)):
        assert [(result.status, result.gap) for result in results] == [("feasible", np.inf)] * 2


KAPPA = 0.05


def reads_a_global(problem, allocation):
    return formulas.distortion(problem, allocation, KAPPA)


@slow
def test_a_stored_point_is_confirmed(tmp_path, monkeypatch, capsys):
    given = study({"code": reads_a_global, "concave": True}, rate_model="mine")
    (before,) = wpcn.sweep(given, tmp_path)
    monkeypatch.setattr(sys.modules[__name__], "KAPPA", 0.2)
    (after,) = wpcn.sweep(given, tmp_path)
    assert "[rate_models.mine] is not confirmed to do the same" in capsys.readouterr().err
    assert after.throughput < 0.9 * before.throughput


@slow
def test_a_false_claim_stops_a_study_whose_problems_are_traced():
    own = {"code": formulas.short_packets, "concave": True}
    given = study(own, rate_model="mine", channel={"placement": "disc", "radius": 10})
    with pytest.raises(ValueError, match=r"rate model mine \(.*formulas.py, line \d+\) is refused"):
        wpcn.sweep(given | {"topologies": 4})


@pytest.mark.parametrize(
    ("given", "fault"),
    [
        (study(rate_model="nomad"), r"one of 'tdma', 'noma'. Your own needs a table \[rate_models"),
        (study(rate_model="noma", circuit_power="1 uW"), "circuit_power does not work with NOMA"),
        (study(rate_model="noma", capacity=1), "batteries does not work with NOMA"),
        (study(rate_model="noma", scheme="fair", alpha=1), "fair scheme does not work with NOMA"),
        (tables(rate_model="noma", nodes=33), "33 nodes are too many"),
        (study({"code": formulas.tdma}), r"\[rate_models.mine\] is not used"),
        (study({"code": formulas.tdma, "kappa": 1}, rate_model="mine"), "no parameter 'kappa'"),
        (study({"code": formulas.tdma, "concave": "yes"}, rate_model="mine"), "Give true or false"),
    ],
)
def test_a_study_is_refused(given, fault):
    with pytest.raises(ValueError, match=fault):
        wpcn.sweep(given)


def test_naming_tdma_renames_no_point():
    plain, named = (wpcn.Study.from_dict(study(**s)).points for s in ({}, {"rate_model": "tdma"}))
    assert plain[0].name == named[0].name


@slow
def test_solve_and_check(command, file, tmp_path):
    out = tmp_path / "best.csv"
    noma = command(
        "solve",
        file,
        *FLAGS,
        "--rate-model=NOMA",
        "--json",
        "--out",
        out,
        "--plot",
        tmp_path / "p.png",
    )
    assert (noma.status, noma.json["throughput"]) == (0, approx(4.09547595, 2e-8))
    assert command("check", file, *FLAGS, "--rate-model=noma", "--allocation", out).status == 0
    assert "PASSED: its gap proves" in command("check", file, *FLAGS, "--rate-model=noma").out
    mine = DISTORTION, "--concave", "--parameter=kappa=0"
    judged = command("check", file, *FLAGS, *mine, "--allocation", out, "--json")
    assert (judged.status, judged.json["feasible"]) == (1, True)
    assert judged.json["upper_bound"] == approx(3.8282794, 2e-8)


@slow
def test_commands_claim_nothing_of_a_local_optimum(command, file, tmp_path):
    found = command("solve", file, *FLAGS, SHORT, "--out", tmp_path / "best.npz")
    assert (found.status, "feasible, with no bound" in found.out) == (0, True)
    judged = command("check", file, *FLAGS, SHORT, "--allocation", tmp_path / "best.npz")
    assert (judged.status, "feasible, but no bound is known" in judged.out) == (1, True)


@pytest.mark.parametrize(
    ("flags", "fault"),
    [
        (["--rate-model=ofdma"], "one of 'tdma', 'noma'"),
        (["--concave"], "--concave is for your own --rate-model"),
        (["--rate-model=noma", "--circuit-power=1uW"], "--circuit-power does not work with NOMA"),
        ([DISTORTION, "--parameter=kapa=1"], "parameter kapa"),
    ],
)
@pytest.mark.parametrize("name", ["solve", "check"])
def test_a_command_is_refused(command, file, name, flags, fault):
    found = command(name, file, *FLAGS, *flags)
    assert (found.status, fault in found.err) == (2, True), found.err
