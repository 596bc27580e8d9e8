"""Energies with units, traces of arrivals, allocations with `spent`, and the commands."""

import numpy as np
import pytest
import scipy.io

import wpcn_jax as wpcn
from tests.batteries.problems import battery
from tests.problems import approx, rayleigh
from wpcn_jax.io import units

NETWORK = "--p-avg=1", "--p-max=5", "--noise=-90dBm", "--uplink-gains=h.csv"
SHARES = np.array([5.0, 0]), np.array([0.25, 0]), np.array([[0.5, 0.25], [1, 0]])
SPENT = np.array([[1e-6 / 3, 2e-6], [3e-6, 0]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("h.csv", rayleigh(24, 3), delimiter=",", header="near,mid,far", comments="")
    return tmp_path


@pytest.mark.parametrize(
    ("text", "joules"),
    [
        ("10 uJ", 1e-5),
        ("10µJ", 1e-5),
        ("2,5 mJ", 2.5e-3),
        ("3", 3),
        ("2 mWh", 7.2),
        ("inf", np.inf),
    ],
)
def test_energies(text, joules):
    assert units.parse_energy(text) == pytest.approx(joules, rel=1e-15)


@pytest.mark.parametrize(("text", "seconds"), [("10ms", 0.01), ("5 min", 300), ("1 h", 3600)])
def test_durations(text, seconds):
    assert units.parse_duration(text) == seconds


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1\n0\n2.5\n", {}, [[1], [0], [2.5]]),
        ("1,0,2.5\n", {}, [[1], [0], [2.5]]),
        ("sun (uJ)\n1\n0\n", {}, [[1e-6], [0]]),
        ("sun (MJ)\n1\n0\n", {"unit": "uJ"}, [[1e-6], [0]]),
        ("sun in microjoules\n1\n0\n", {}, [[1e-6], [0]]),
        ("solar_mWh\n1\n0\n", {}, [[3.6], [0]]),
        ("a;b\nmJ;mW\n1,5;2\n0;1\n", {"epoch_duration": [2, 4]}, [[1.5e-3, 4e-3], [0, 4e-3]]),
        ("P [dBm]\n0\n-10\n", {"epoch_duration": 2}, [[2e-3], [2e-4]]),
        ("panel\n3 mW\n1 uW\n", {}, [[3e-3], [1e-6]]),
        ("b,a\n1,2\n4,3\n", {"names": ["a", "b"], "unit": "mJ"}, [[2e-3, 1e-3], [3e-3, 4e-3]]),
        ("t,GHI (W/m2)\n0,100\n1,0\n", {"columns": "GHI", "unit": "2 uW"}, [[2e-4], [0]]),
    ],
)
def test_traces(text, options, expected, folder):
    (folder / "sun.csv").write_text(text)
    np.testing.assert_allclose(wpcn.io.read_arrivals("sun.csv", **options), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("GHI (W/m2)\n100\n0\n", {}, "no unit of energy or power"),
        ("irradiance\n100\n0\n", {}, "no unit of energy or power"),
        ("panel (mA)\n100\n0\n", {}, "no unit of energy or power"),
        ("sun (kWh/m2)\n1\n0\n", {}, "no unit of energy or power"),
        ("sun (MJ)\n1\n0\n", {}, "no unit of energy or power"),
        ("1\n0\n", {"unit": "MJ"}, "mega or milli"),
        ("sun\n1%\n0%\n", {}, "no known unit of energy"),
        ("sun\n1\n0\n", {"unit": "mAh"}, "is a charge"),
        ("time,sun\n0,5\n1,3\n2,4\n", {}, "time stamp"),
        ("sun (J)\n1\n-0.2\n", {}, "line 3.*negative"),
        ("sun\n1\nNaN\n", {}, "not a finite number"),
        ("sun (W)\n1\n2\n", {"epoch_duration": [1, 2, 3]}, "epoch_duration has 3"),
    ],
)
def test_traces_that_are_refused(text, options, message, folder):
    (folder / "sun.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        wpcn.io.read_arrivals("sun.csv", **options)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.csv"])
def test_spent_survives_a_file(name):
    wpcn.io.write_allocation(name, wpcn.BatteryAllocation(*SHARES, SPENT), ["J", "b"], SHARES[2])
    found = wpcn.io.read_allocation(name, names=["J", "b"])
    assert type(found) is wpcn.BatteryAllocation
    for ours, read in zip((*SHARES, SPENT), vars(found).values(), strict=True):
        np.testing.assert_array_equal(read, ours)


def test_other_peoples_spent(folder):
    (folder / "a.csv").write_text("p,tau0,tau1,tau2,Spent2 (uJ),Spent1 (mJ)\n5,0.5,0.2,0.3,4,2\n")
    np.testing.assert_allclose(wpcn.io.read_allocation("a.csv").spent, [[2e-3, 4e-6]])
    rows = {"power": np.ones(3), "tau0": np.ones(3), "tau": np.ones((2, 3))}
    scipy.io.savemat("a.mat", rows | {"spent_uJ": np.arange(6).reshape(2, 3)})
    np.testing.assert_allclose(wpcn.io.read_allocation("a.mat").spent[2], [2e-6, 5e-6])
    for arrays, message in [
        (rows | {"spent": np.ones(3)}, "each of 2 nodes"),
        (rows | {"spent_mW": np.ones((2, 3))}, "spent is in 'mW'"),
        ({"e": np.ones(3), "spent": np.ones((2, 3))} | dict([*rows.items()][1:]), "in place of e"),
    ]:
        scipy.io.savemat("a.mat", arrays)
        with pytest.raises(ValueError, match=message):
            wpcn.io.read_allocation("a.mat")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--capacity=10mW", "is a power, not an energy"),
        ("--capacity=100mAh", "is a charge, not an energy"),
        ("--capacity=1F", "is a capacitance"),
        ("--capacity=1,2,3uJ", "give every value its unit"),
        ("--capacity=1uJ --initial=2uJ", "--initial is 2e-06 J, above the capacity"),
        ("--capacity=1uJ --retention=98", "--retention is 98"),
        ("--retention=0.9", "--retention needs batteries"),
        (
            "--capacity=1 --arrivals=short.csv",
            "short.csv has 2 epochs in 1 columns, but the gains have 24",
        ),
        ("--capacity=1 --arrivals=missing.csv", "does not exist"),
        ("--capacity=1 --arrivals-unit=mW", "--arrivals-unit is for a file"),
        ("--capacity=1 --arrivals=short.csv --out=short.csv", "is an input"),
        ("--capacity=1 --epoch-weights=short.csv", "--epoch-weights does not work with batteries"),
        ("--capacity=1 --harvester=rational:1mW,1mW", "batteries does not work with a harvester"),
    ],
)
def test_flags_that_are_refused(flags, message, command, folder):
    (folder / "short.csv").write_text("1\n3\n")
    result = command("solve", "h.csv", *NETWORK, *flags.split())
    assert (result.status, message in result.err) == (2, True), result.err


@pytest.mark.slow
def test_check_names_the_epoch_and_the_node(command):
    best = wpcn.solve(battery())
    wpcn.io.write_allocation("a.csv", best.allocation)
    check = "check", "h.csv", *NETWORK, "--capacity=4uJ", "--allocation=a.csv"
    assert command(*check).status == 0
    spent = np.array(best.spent)
    spent[23, 1] += 3e-6
    wpcn.io.write_allocation(
        "a.csv", wpcn.BatteryAllocation(best.power, best.tau0, best.tau, spent)
    )
    result = command(*check)
    assert (result.status, "worst in epochs 24 at node 2" in result.out) == (1, True)


@pytest.mark.slow
def test_solve_with_a_solar_trace_and_check_its_file(command, folder):
    sun = np.maximum(np.sin(np.arange(24) / 4), 0)
    np.savetxt("sun.csv", sun, header="Power (uW)", comments="")
    flags = "--capacity=3uJ,inf,9uJ --initial=1uJ --retention=95% --epoch-duration=2s"
    flags = "h.csv", *NETWORK, *flags.split(), "--arrivals=sun.csv"
    result = command("solve", *flags, "--out=a.mat", "--plot=a.png", "--json")
    fields = {"capacity": [3e-6, np.inf, 9e-6], "initial": 1e-6, "retention": 0.95}
    problem = battery(**fields, epoch_duration=2, arrivals=2e-6 * sun[:, None])
    assert result.json["throughput"] == approx(wpcn.solve(problem).throughput, rel=1e-9)
    constant = wpcn.throughput(problem, wpcn.baselines.constant_power(problem))
    assert result.json["baselines"]["constant-power"] == approx(constant, rel=1e-9)
    assert (folder / "a.png").stat().st_size > 10_000
    assert command("check", *flags, "--allocation=a.mat").status == 0


@pytest.mark.slow
def test_the_plot_shows_the_levels():
    problem = battery()
    best = wpcn.solve(problem)
    _, *panels = wpcn.plot.policy(problem, best.allocation, ["a", "$b$", "c"]).axes
    for node, axes in enumerate(panels):
        level, spent = (patch.get_data().values for patch in axes.patches)
        np.testing.assert_allclose(level, np.asarray(best.level)[:, node], atol=1e-18)
        np.testing.assert_allclose(spent, np.asarray(best.spent)[:, node], atol=1e-18)
    assert [axes.get_ylabel() for axes in panels] == ["a", r"\$b\$", "c"]


@pytest.mark.slow
def test_a_plot_of_sunlight_shows_the_arrivals_over_hours():
    sun = 1e-6 * np.arange(24.0)[:, None]
    silence = wpcn.Allocation(np.zeros(24), np.zeros(24), np.full((24, 3), 1 / 3))
    top, *_, last = wpcn.plot.levels(battery(arrivals=sun, epoch_duration=900), silence).axes
    np.testing.assert_allclose(top.patches[0].get_data().values, sun[:, 0])
    assert (top.get_ylabel(), last.get_xlabel(), top.get_xlim()) == ("Arrivals", "Time (h)", (0, 6))
