import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.io

import wpcn_jax as wpcn
from tests import oracle
from tests.problems import CASES, EVERY_OPTION, GAINS, LIMITS, PAPER, approx
from wpcn_jax.cli import check, runtime
from wpcn_jax.numerics import devices

POWERS = ("--p-avg", "1000mW", "--p-max", "5", "--noise", "-90 dBm")


@pytest.fixture
def gains_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(GAINS, columns=["=1+1", "$x^$", "[bold]\x1b[2J"]).to_csv("h.csv", index=False)
    return "h.csv"


def test_solve_as_json(command, gains_file):
    result = command("solve", gains_file, *POWERS, "--json")
    report = result.json
    assert (result.status, report["status"], report["epochs"], report["nodes"]) == (
        0,
        "optimal",
        4,
        3,
    )
    assert report["throughput"] == approx(CASES[0]["throughput"], rel=1e-10)
    assert report["multiplier"] == approx(CASES[0]["multiplier"], rel=1e-10)
    assert report["average_power"] == approx(1)
    assert sum(report["node_throughput"]) == approx(report["throughput"])
    assert "4 epochs x 3 nodes" in result.err
    assert "Running on" in result.err


def test_the_summary_and_the_plot_keep_names_as_text(command, gains_file, tmp_path):
    result = command("solve", gains_file, *POWERS, "--plot", "p.svg")
    for part in ("over constant-power", "over equal-energy", "=1+1", "$x^$", r"[bold]\x1b[2J"):
        assert part in result.out
    assert "\x1b" not in result.out + result.err
    assert "<!-- $x^$ -->" in (tmp_path / "p.svg").read_text()


def test_every_field_from_flags_and_files(command, gains_file):
    scipy.io.savemat("h.mat", {"down": GAINS, "up": EVERY_OPTION["uplink_gains"]})
    np.savetxt("w.txt", EVERY_OPTION["epoch_weights"])
    flags = "--variable down --uplink-variable up --epoch-weights w.txt --circuit-power 0,1uW,10µW"
    flags += " --efficiency 50%,0.7,0.9 --node-weights 1;2;0,5 --json"
    report = command("solve", "h.mat", *POWERS, *flags.split()).json
    assert report["throughput"] == approx(CASES[-1]["throughput"], rel=1e-10)


@pytest.mark.parametrize("suffix", ["npz", "csv"])
def test_rates_bits_and_outage(command, gains_file, suffix):
    flags = ("--bandwidth", "2MHz", "--outage-rate", "0.1", "--out", f"best.{suffix}")
    report = command("solve", gains_file, *POWERS, *flags, "--json").json
    best = wpcn.solve(wpcn.Problem(GAINS, **PAPER))
    rates = np.load("best.npz")["rates"] if suffix == "npz" else pd.read_csv("best.csv").iloc[:, 5:]
    np.testing.assert_allclose(rates, best.rates, atol=1e-12)
    np.testing.assert_allclose(wpcn.io.read_allocation(f"best.{suffix}").tau, best.tau)
    assert report["outage"] == approx(np.mean(np.asarray(best.rates) < 0.1))
    assert [report["bit_rate"], report["bits_per_joule"]] == [approx(2e6 * best.throughput)] * 2
    assert "Mbit/s" in command("solve", gains_file, *POWERS, *flags).out
    assert command("solve", gains_file, *POWERS, "--bandwidth", "0").status == 2


@pytest.mark.slow
def test_fair_and_online(command, gains_file):
    fair = command("solve", gains_file, *POWERS, "--alpha", "inf", "--json").json
    assert (fair["status"], fair["jain_index"]) == ("optimal", approx(1))
    assert fair["objective"] == approx(fair["throughput"] / 3)
    assert "Max-min" in command("solve", gains_file, *POWERS, "--alpha", "inf").out.split("\n")[1]
    online = command("solve", gains_file, *POWERS, "--online", "--memory", 100, "--json").json
    problem = wpcn.Problem(GAINS, **PAPER)
    assert online["throughput"] == approx(
        wpcn.throughput(problem, wpcn.online(problem, 100)), 1e-14
    )
    assert online["status"] == "causal"


@pytest.mark.slow
def test_float32(command, gains_file):
    report = command("solve", gains_file, *POWERS, "--precision", "float32", "--json").json
    assert 1e-9 < abs(report["throughput"] - CASES[0]["throughput"]) < 1e-4


def test_the_droo_file(command, droo):
    flags = "--variable input_h --p-avg 500mW --p-max 3 --noise=-70dBm --json"
    report = command("solve", droo, *flags.split()).json
    gains = scipy.io.loadmat(droo)["input_h"]
    expected = oracle.closed_form(gains, p_avg=0.5, p_max=3, noise=1e-10)[0]
    assert report["throughput"] == approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("missing.csv", *POWERS), "does not exist"),
        ((".", *POWERS), "is a folder"),
        (("h.csv", "--p-avg", "1"), "Give --p-max, --noise"),
        (("h.csv", *POWERS, "--p-avg", "5MW"), "megawatts"),
        (("h.csv", *POWERS, "--noise", "-90"), "--noise is -90"),
        (("h.csv", *POWERS, "--efficiency", "70"), "--efficiency is 70"),
        (("h.csv", *POWERS, "--node-weights", "1,2"), "--node-weights has 2 values"),
        (("h.csv", *POWERS, "--circuit-power", "1,2,3uW"), "every value its unit"),
        (("h.csv", *POWERS, "--alpha", "-1"), "alpha is -1"),
        (("h.csv", *POWERS, "--alpha", "1", "--online"), "Give one"),
        (("h.csv", *POWERS, "--columns", "nope"), "no column 'nope'"),
        (("h.csv", *POWERS, "--plot", "p.bmp"), ".png"),
        (("h.csv", *POWERS, "--plot", "no/p.png"), "folder that exists"),
        (("h.csv", *POWERS, "--out", "h.csv"), "would be lost"),
        (("h.csv", *POWERS, "--unit", "furlongs"), "furlongs"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(command, gains_file, tmp_path, arguments, message):
    result = command("solve", "--out", "a.npz", *arguments)
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert [path.name for path in tmp_path.iterdir()] == [gains_file]


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.csv"])
def test_a_written_allocation_passes_the_check(command, gains_file, name):
    assert command("solve", gains_file, *POWERS, "--out", name).status == 0
    result = command("check", gains_file, *POWERS, "--allocation", name)
    assert result.status == 0
    assert "PASSED" in result.out


def test_the_check_names_what_is_wrong(command, gains_file):
    problem = wpcn.Problem(GAINS, **PAPER)
    best = wpcn.solve(problem)
    check = ("check", gains_file, *POWERS, "--allocation", "a.npz")
    np.savez("a.npz", power=best.power, tau0=best.tau0, tau=best.tau.at[2, 0].add(1e-3))
    result = command(*check)
    assert result.status == 1
    assert "VIOLATED, worst in epochs 3 " in result.out.splitlines()[3]
    assert command(*check, "--tolerance", "0.01").status == 0

    wpcn.io.write_allocation("a.npz", wpcn.baselines.constant_power(problem))
    result = command(*check, "--json")
    assert (result.status, result.json["feasible"]) == (1, True)
    assert result.json["upper_bound"] == approx(CASES[0]["throughput"])


@pytest.mark.slow
def test_solvers_side_by_side(command):
    result = command("check", "--json")
    assert result.status == 0
    assert list(result.json["solvers"]) == ["newton", "bisection", "gradient-ascent", "conic"]
    assert command("check", "--tolerance", "1e-14").status == 1


@pytest.mark.slow
def test_the_conic_solver_is_left_out_when_slow(command, monkeypatch):
    monkeypatch.setattr(check, "_MOST_CONES", 1000)
    result = command("check")
    assert result.status == 0
    assert "conic" not in result.out
    assert "left out" in result.err


@pytest.mark.slow
def test_figure(command, tmp_path):
    assert command("figure", "--out", tmp_path / "new").status == 0
    assert (tmp_path / "new" / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "new" / "figure.pdf").read_bytes().startswith(b"%PDF")
    rows = pd.read_csv(tmp_path / "new" / "results.csv")
    assert set(rows.status) == {"optimal"}
    assert len(rows.groupby(["scheme", "nodes", "circuit_power"])) == 8
    rows = rows.set_index(["scheme", "nodes", "circuit_power", "p_avg"])
    for circuit_power, p_avg, *limits in LIMITS:
        for scheme, limit in zip(("joint", "constant-power"), limits, strict=True):
            row = rows.loc[scheme, 1, circuit_power, p_avg]
            assert abs(row.throughput - limit) < 4 * row.std_error


@pytest.mark.parametrize("flag", [("--epochs", 0), ("--peak-ratio", "nan"), ("--seed", -1)])
def test_figure_refusals(command, tmp_path, flag):
    assert command("figure", "--out", tmp_path / "new", *flag).status == 2
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("system", ["linux", "win32"])
def test_a_driver_without_gpu_jax_is_pointed_out(monkeypatch, capsys, system):
    import jax

    monkeypatch.setattr(devices, "sys", SimpleNamespace(platform=system))
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.setattr(runtime, "_has_nvidia_driver", lambda: True)
    runtime.announce_device()
    advice, on_cpu = capsys.readouterr().err, jax.default_backend() == "cpu"
    assert ("[cuda]" in advice) == (on_cpu and system == "linux")
    assert ("WSL2" in advice) == (on_cpu and system == "win32")


def test_help_does_not_load_jax():
    arguments = [sys.executable, "-X", "importtime", "-m", "wpcn_jax", "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True, timeout=60)
    assert "Usage" in result.stdout
    assert "jaxlib" not in result.stderr


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (("--p-avg", "1,2"), 0, "--p-avg 1,2 is read as one power, 1.2 W"),
        (("--p-avg", "30"), 0, "If you meant dBm, write 30dBm"),
        (("--noise", "-90"), 2, "write -90dBm"),
    ],
)
def test_doubtful_powers_are_pointed_out(command, gains_file, flags, status, message):
    result = command("solve", gains_file, *POWERS, *flags)
    assert result.status == status
    assert message in result.err
