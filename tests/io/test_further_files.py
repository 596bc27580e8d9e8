"""Modes, weights, uplink gains and allocations have the reader of the gains, and its options."""

import hdf5storage
import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn
from wpcn_jax import io

MODES = np.array([[0, 1], [1, 0], [1, 1], [0, 0]])
UPLINK = np.array([[1, 2], [3, 4], [5, 6], [7, 8]]) * 1e-4
WEIGHTS = np.array([0.1, 0.2, 0.3, 0.4])
OFFLOAD = "offload gains.csv --modes"


def lines(table, form=str):
    return "".join(form(row) + "\n" for row in table)


def csv(table, header=None, **options):
    return pd.DataFrame(table).to_csv(index=False, header=header or False, **options)


MODE_FILES = {
    "plain.csv": csv(MODES),
    "booleans.csv": csv(MODES == 1, ["near", "far"]),
    "spreadsheet.csv": csv(MODES == 1, sep=";").upper(),
    "other order.csv": csv(MODES[:, ::-1], ["FAR", "Near"]),
    "beside a counter.csv": csv(np.column_stack([range(4), MODES]), ["epoch", "near", "far"]),
    "droo.txt": lines(MODES, lambda row: f"{row} "),
    "floats.txt": lines(1.0 * MODES),
    "printed booleans.txt": lines(MODES == 1),
    "lists.txt": lines(MODES.tolist()),
    "whole array.txt": f"{MODES}\n",
    "wrapped.txt": lines(MODES, lambda row: np.array2string(row, max_line_width=3)),
    "booleans.npy": MODES == 1,
    "logical.mat": {"choice": MODES == 1, "seed": 3},
}


@pytest.mark.parametrize("name", MODE_FILES)
def test_modes_as_people_save_them(wpcn_reads, name):
    found = wpcn_reads.read(f"{OFFLOAD} '{wpcn_reads.save(name, MODE_FILES[name])}'")
    np.testing.assert_array_equal(found.modes, MODES)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_logical_is_modes_and_no_gains(wpcn_reads, version):
    hdf5storage.savemat("run.mat", {"h": UPLINK, "on": MODES == 1}, format=version)
    found = wpcn_reads.follow(
        "offload run.mat --modes run.mat",
        "row 1, column 1: 0.0001 is not a mode",
        "--modes-variable on",
    )
    np.testing.assert_array_equal(found.modes, MODES)
    np.testing.assert_array_equal(found.problem.gains, UPLINK)
    with pytest.raises(ValueError, match="False is no gain"):
        io.read_gains("run.mat", variable="on")


def test_numbers_above_three_nodes_are_a_header(wpcn_reads):
    wpcn_reads.save("gains.csv", csv(UPLINK.reshape(2, 4)))
    found = wpcn_reads.read(f"{OFFLOAD} {wpcn_reads.save('m.csv', csv(MODES.T, True))}")
    np.testing.assert_array_equal(found.modes, MODES.T)


MODE_REFUSALS = {
    "header.csv": (csv(MODES, True), r"shape \(5, 2\)", "--modes-header"),
    "transposed.csv": (csv(MODES.T), r"shape \(2, 4\)", "--modes-layout nodes-by-epochs"),
    "wide.csv": (csv(np.column_stack([[7] * 4, MODES])), r"shape \(4, 3\)", "--modes-columns 2-3"),
    "swapped.csv": (csv(MODES[:, ::-1], ["far", "x"]), "names the nodes", "--modes-columns x,far"),
    "two.mat": ({"choice": MODES, "queue": 3 * MODES}, "several arrays", "--modes-variable choice"),
}


@pytest.mark.parametrize("name", MODE_REFUSALS)
def test_refusals_of_modes(wpcn_reads, name):
    content, cause, flags = MODE_REFUSALS[name]
    found = wpcn_reads.follow(f"{OFFLOAD} {wpcn_reads.save(name, content)}", cause, flags)
    np.testing.assert_array_equal(found.modes, MODES)


COMMAS = "weight\n0,1\n0,2\n0,3\n0,4\n"
WEIGHT_REFUSALS = {
    "commas.csv": (COMMAS, "decimal comma", "--weights-decimal comma"),
    "series.csv": (csv(WEIGHTS, True), "column numbers", "--weights-header"),
    "two.csv": (csv(np.column_stack([UPLINK, WEIGHTS])), "one real number", "--weights-columns 3"),
    "two.mat": ({"w": WEIGHTS, "h": UPLINK}, "several arrays", "--weights-variable w"),
}


def weights_of(found):
    return found.problem.epoch_weights / found.problem.epoch_weights.sum()


@pytest.mark.parametrize("name", WEIGHT_REFUSALS)
def test_refusals_of_weights(wpcn_reads, name):
    content, cause, flags = WEIGHT_REFUSALS[name]
    line = f"solve gains.csv --epoch-weights {wpcn_reads.save(name, content)}"
    np.testing.assert_allclose(weights_of(wpcn_reads.follow(line, cause, flags)), WEIGHTS)


def test_the_gains_flags_decide_only_what_another_file_leaves_unclear(wpcn_reads):
    found = wpcn_reads.read(
        f"solve gains.csv --epoch-weights {wpcn_reads.save('w', COMMAS)} --decimal comma"
    )
    np.testing.assert_allclose(weights_of(found), WEIGHTS)
    assert found.problem.gains[0].tolist() == [1.2e-3, 3.1e-4]
    found = wpcn_reads.read(
        f"solve gains.csv --epoch-weights {wpcn_reads.save('w', csv(WEIGHTS))} --header"
    )
    np.testing.assert_allclose(weights_of(found), WEIGHTS)


def test_a_damaged_first_weight_is_no_header(wpcn_reads):
    with pytest.raises(ValueError, match=r"line 2, column 1: 'about 0.1'.*Correct"):
        io.read_weights(wpcn_reads.save("w", "weight\nabout 0.1\n0.2\n0.3\n0.4\n"))
    wide = "weight\n\uff10\uff0e\uff11\n0.2\n0.3\n0.4\n"
    np.testing.assert_array_equal(io.read_weights(wpcn_reads.save("w", wide)), WEIGHTS)


def test_weights_with_a_unit(wpcn_reads):
    for text in ("p (%)\n10\n20\n30\n40\n", "10%\n20%\n30%\n40%\n"):
        np.testing.assert_allclose(io.read_weights(wpcn_reads.save("w", text)), WEIGHTS)
    with pytest.raises(ValueError, match=r"in decibels. Save the weights as plain"):
        io.read_weights(wpcn_reads.save("w", "w (dB)\n3\n6\n"))
    assert io.read_weights(wpcn_reads.save("w", "w\n2\n4\n")).tolist() == [2, 4]


def test_further_columns_of_the_same_rows(wpcn_reads):
    roof = pd.DataFrame(np.column_stack([2 * UPLINK, UPLINK, WEIGHTS]), columns=[*"abcdw"])
    wpcn_reads.save(
        "log",
        pd.concat([(roof / 2).assign(site="lab"), roof.assign(site="roof")]).to_csv(index=False),
    )
    found = wpcn_reads.read(
        "solve log --rows site=roof --columns a,b --uplink-columns c,d --weights-columns w"
    )
    np.testing.assert_allclose([found.problem.gains / 2, found.problem.uplink_gains], [UPLINK] * 2)
    np.testing.assert_allclose(weights_of(found), WEIGHTS)


ARRAY = np.sqrt(UPLINK / 2)[..., None] * [1, 1j]
UPLINK_REFUSALS = {
    "db.csv": (csv(10 * np.log10(UPLINK)), "like decibels", "--uplink-unit db"),
    "dbm.csv": (
        csv(10 * np.log10(UPLINK), ["dBm", "(dBm)"]),
        "received power",
        "--uplink-tx-power 1mW",
    ),
    "labelled.csv": (
        pd.DataFrame(UPLINK).assign(site="roof").to_csv(index=False),
        "roof",
        "--uplink-columns 0,1",
    ),
    "two.mat": ({"up": UPLINK, "down": 2 * UPLINK}, "several arrays", "--uplink-variable up"),
    "array.npy": (ARRAY, "3 axes", "--uplink-axes epoch,node,antenna"),
}


@pytest.mark.parametrize("name", UPLINK_REFUSALS)
def test_refusals_of_uplink_gains(wpcn_reads, name):
    content, cause, flags = UPLINK_REFUSALS[name]
    line = f"solve gains.csv --uplink-gains {wpcn_reads.save(name, content)}"
    problem = wpcn_reads.follow(line, cause, flags).problem
    np.testing.assert_allclose(problem.uplink_gains, UPLINK)
    assert problem.gains[0].tolist() == [1.2e-3, 3.1e-4]


def test_uplink_gains_follow_the_names_of_the_nodes(wpcn_reads):
    file = wpcn_reads.save("up.csv", csv(UPLINK[:, ::-1], ["Far", "NEAR"]))
    found = wpcn_reads.read(f"solve gains.csv --uplink-gains {file}")
    np.testing.assert_allclose(found.problem.uplink_gains, UPLINK)


def four(row):
    return f"{row}\n" * 4


POWER, TAU0, TAU = np.full(4, 0.1), np.full(4, 0.5), np.tile([0.3, 0.2], (4, 1))
ARRAYS = {"power": POWER, "tau0": TAU0, "tau": TAU}
ALLOCATIONS = {
    "units row.csv": "power,tau0,tau_1,tau_2\ndBm,-,%,-\n" + four("20,0.5,30,0.2"),
    "header.csv": "Power (mW),tau0 (%),tau_1,tau_2 (%)\n" + four("100,50,0.3,20"),
    "beside the same in dBm.csv": "power (dBm),power,tau0,tau_1,tau_2\n" + four("20,0.1,.5,.3,.2"),
    "cells.csv": "p,tau0,tau_1,tau_2\n" + four("100 mW,50%,30%,0.2"),
    "named.csv": "p_dBm,tau0,tau_1 (FAR),tau_2 (near)\n" + four("20,0.5,0.2,0.3"),
    "other brackets.csv": "p,tau0,tau_1 [far],tau_2\uff08near\uff09\n" + four("0.1,0.5,0.2,0.3"),
    "suffixes.csv": "power,tau0,tau_far,tau_near\n" + four("0.1,0.5,0.2,0.3"),
    "bare names.csv": "far,near,power,tau0\n" + four("0.2,0.3,0.1,0.5"),
    "nodes named like units.csv": "power,tau0,tau_1 (ms),tau_2 (b (dBm))\n" + four("0.1,.5,.3,.2"),
    "unit in a name.mat": {"p_mW": 1000 * POWER, "tau0": TAU0, "tau": TAU},
    "matrix.npy": np.column_stack([POWER, TAU0, TAU]),
}
CHECK = "check gains.csv --allocation"


def assert_allocation(found):
    for name, values in ARRAYS.items():
        np.testing.assert_allclose(getattr(found.allocation, name), values, 1e-14)


@pytest.mark.parametrize("name", ALLOCATIONS)
def test_allocations_with_units_and_names(wpcn_reads, name):
    assert_allocation(wpcn_reads.read(f"{CHECK} '{wpcn_reads.save(name, ALLOCATIONS[name])}'"))


ALLOCATION_REFUSALS = {
    "names.csv": (
        "a,b,t,x\n" + four("0.3,0.2,0.5,0.1"),
        "needs power",
        "--allocation-columns x,t,a,b",
    ),
    "names.mat": (
        {"x": POWER, "t": TAU0, "s": TAU},
        "called 'power'",
        "--allocation-columns x,t,s",
    ),
    "structs.mat": (
        {"cvx": ARRAYS, "mine": ARRAYS | {"tau0": 0 * TAU0}},
        "exactly one",
        "--allocation-variable cvx",
    ),
}


@pytest.mark.parametrize("name", ALLOCATION_REFUSALS)
def test_refusals_of_allocations(wpcn_reads, name):
    content, cause, flags = ALLOCATION_REFUSALS[name]
    assert_allocation(wpcn_reads.follow(f"{CHECK} {wpcn_reads.save(name, content)}", cause, flags))


def test_an_empty_last_column_does_not_cost_the_header(wpcn_reads):
    text = "power (mW),tau0,tau_1 (near),tau_2 (far)\n" + four("100,0.5,0.3,")
    line = f"{CHECK} {wpcn_reads.save('a', text)}"
    assert "line 2, column 4: the cell is empty" in wpcn_reads.refusal(line)
    wpcn_reads.save("a", text.replace(",\n", ",0.2\n"))
    assert_allocation(wpcn_reads.read(line))


def test_times_and_energies(wpcn_reads):
    with pytest.raises(ValueError, match=r"tau0 is in 'ms'.*per cent"):
        io.read_allocation(wpcn_reads.save("a", "e (mJ),tau0 (ms),tau_1\n2,5,0.5\n"))
    found = io.read_allocation(wpcn_reads.save("a", "e (mJ),tau0 (%),tau_1\n2,50,0.5\n"))
    assert isinstance(found, wpcn.EnergyAllocation)
    assert [found.energy[0], found.tau0[0]] == [2e-3, 0.5]


@pytest.mark.parametrize(
    ("command_line", "file"),
    [
        ("solve gains.csv --harvester-decimal point", "--harvester curve"),
        ("solve gains.csv --weights-decimal point", "--epoch-weights weights"),
        ("solve gains.csv --uplink-decimal point", "--uplink-gains gains.csv"),
        ("offload gains.csv --modes-decimal point", "--modes modes"),
        ("check gains.csv --allocation-decimal point", "--allocation allocation"),
    ],
)
def test_an_option_needs_its_file(wpcn_reads, command_line, file):
    wpcn_reads.save("curve", "Pin (dBm),Eff (%)\n-10,30\n0,50\n")
    for name, table in (
        ("weights", WEIGHTS),
        ("modes", MODES),
        ("allocation", ALLOCATIONS["matrix.npy"]),
    ):
        wpcn_reads.save(name, csv(table))
    assert wpcn_reads.follow(command_line, "-decimal is for a file", file)


STATED_GAINS = {
    "header": (csv(10 * np.log10(UPLINK), ["a (dB)", "b_dB"]), {}),
    "cells": (lines(10 * np.log10(UPLINK), lambda row: "{} dB,{} dB".format(*row)), {}),
    "per cent": (csv(100 * UPLINK, ["a (%)", "b %"]), {}),
    "watts": (csv(UPLINK * [2e3, 2e6], ["a (mW)", "b_uW"]), {"tx_power": 2}),
    "watts in words": (csv(UPLINK * [1, 1e3], ["a (Watts)", "b (milliwatt)"]), {"tx_power": 1}),
    "watts, called linear": ("a,b\nmW,mW\n" + csv(UPLINK * 1e3), {"tx_power": 1, "unit": "linear"}),
    "nodes named like watts": (csv(UPLINK, ["NW", "node_W"]), {}),
    "scaled": (csv(UPLINK / 100), {"gain_scale": "20 dB"}),
}


@pytest.mark.parametrize("name", STATED_GAINS)
def test_a_unit_counts_for_gains_too(wpcn_reads, name):
    text, options = STATED_GAINS[name]
    np.testing.assert_allclose(io.read_gains(wpcn_reads.save("g", text), **options), UPLINK)


@pytest.mark.parametrize(
    ("text", "cause", "flags"),
    [
        (csv(1e3 * UPLINK, ["a (mW)", "b (mW)"]), "received power", "--tx-power 1W"),
        (
            lines(-10 * np.log10(UPLINK), lambda r: "{}dB,{}dB".format(*r)),
            "a loss",
            "--unit loss-db",
        ),
    ],
)
def test_units_that_need_a_flag(wpcn_reads, text, cause, flags):
    found = wpcn_reads.follow(f"solve {wpcn_reads.save('g', text)}", cause, flags)
    np.testing.assert_allclose(found.problem.gains, UPLINK)
