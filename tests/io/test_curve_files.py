"""Rectifier curves as labs save them. Each refusal's remedy is followed."""

import json
import re

import numpy as np
import openpyxl
import pytest
import scipy.io

import wpcn_jax as wpcn
from wpcn_jax import io
from wpcn_jax.studies.study import stored_points

DBM, PER_CENT = np.array([-15, -10, -5, 0]), np.array([12, 31, 47, 58])
WATTS = 10 ** (DBM / 10) / 1000
HEADER = "Pin (dBm),Efficiency (%)\n"
SOLVE = "solve gains.csv --harvester"


def rows(form="{p},{e}", scale=1, shift=0):
    values = zip(DBM + shift, PER_CENT * scale, WATTS.tolist(), strict=True)
    return "".join(form.format(p=p, e=f"{e:g}", w=w, out=1e4 * w * e) + "\n" for p, e, w in values)


def in_microwatts(form):
    return "".join(
        form.format(1e6 * w, 1e4 * w * e) + "\n" for w, e in zip(WATTS, PER_CENT, strict=True)
    )


def assert_curve(curve, scale=1):
    is_on = np.asarray(curve.harvested) > 0
    np.testing.assert_allclose(np.asarray(curve.received)[is_on], WATTS, 1e-12)
    np.testing.assert_allclose(
        np.asarray(curve.harvested)[is_on], WATTS * PER_CENT / 100 * scale, 1e-12
    )


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "curve.csv").write_text(text, encoding="utf-8")
        return io.read_harvester(tmp_path / "curve.csv", **options)

    return read_text


FORMS = {
    "plain": HEADER + rows(),
    "no unit, above 1": "pin_dBm,eta\n" + rows(),
    "a fraction that says so": "pin_dBm,eta (fraction)\n" + rows(scale=0.01),
    "a sign after a space": "Pin dBm,Efficiency %,Vout V\n" + rows("{p},{e},0.5"),
    "units in cells": "Pin,Efficiency\n" + rows("{p} dBm,{e}%"),
    "units in cells, spaces": rows("{p} dBm {e} %"),
    "cells outrank the header": "Pin (mW),Efficiency (fraction)\n" + rows("{p}dBm,{e}%"),
    "a row of units": "Efficiency,Pin\n%,dBm\n" + rows("{e},{p}"),
    "a row of units alone": "(dBm),(%)\n" + rows(),
    "a header with spaces": "Pin (dBm) Efficiency (%)\n" + rows("{p} {e}"),
    "a power called effective": "Pin (uW),Effective DC power (uW)\n" + in_microwatts("{},{}"),
    "a power called efficiency": "Pin (uW),Efficiency x Pin (uW)\n" + in_microwatts("{},{}"),
    "upper case": "PIN (UW),POUT (UW)\n" + in_microwatts("{},{}"),
    "en dashes": HEADER + rows().replace("-", "\N{EN DASH}"),
    "just below 0": HEADER + "-20,-0.06\n" + rows(),
    "a repeated reading": HEADER + rows().replace("-10,31", "-10,30.9\n-10,31.1"),
    "up and down": HEADER + rows(scale=0.99) + "".join(rows(scale=1.01).splitlines(True)[::-1]),
    "one frequency": "Freq (MHz)," + HEADER + rows("900,{p},{e}"),
    "the best load for each input": "Load (ohm)," + HEADER + rows("{w},{p},{e}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_read_like_a_clean_curve(read, form):
    assert_curve(read(FORMS[form]))


@pytest.mark.parametrize("unit", [1, 0.01], ids=["fraction", "per cent"])
def test_an_output_power_settles_the_unit_of_an_efficiency(read, unit):
    table = zip(DBM, PER_CENT / 100, 1e4 * WATTS * PER_CENT * unit, strict=True)
    text = "pin_dbm,efficiency,pout_uw\n" + "".join(f"{p},{e},{out:.4g}\n" for p, e, out in table)
    assert_curve(read(text, columns="pin_dbm,efficiency"), unit)


@pytest.mark.parametrize(
    ("style", "stored"),
    [("0.0%", 0.01), ('0.0"%"', 1), (r"0\%", 1)],
    ids=["scaled", "quoted", "escaped"],
)
@pytest.mark.parametrize("units", [None, "dBm,%", "dBm,fraction"])
def test_a_per_cent_format_is_honoured(tmp_path, style, stored, units):
    book = openpyxl.Workbook()
    book.active.append(["Pin (dBm)", "Efficiency (%)"])
    for row, values in enumerate(zip(DBM, PER_CENT * stored, strict=True), start=2):
        book.active.append(values)
        book.active.cell(row, 2).number_format = style
    book.save(tmp_path / "curve.xlsx")
    assert_curve(io.read_harvester(tmp_path / "curve.xlsx", units=units))


LOW = rows(scale=0.01)
UNITS = "--harvester-units dBm,%"
STACKED = rows("900,{p},{e}") + rows("2400,{p},{e}", 0.3)
BY_FLAGS = {
    "no unit": ("pin_dBm,eta\n" + LOW, "", "0.58% or 58%", "--harvester-units dBm,fraction"),
    "% and below 1": (HEADER + LOW, "", "0.58% or 58%", "--harvester-units dBm,fraction"),
    "no header": (rows(), "", "unit of column 1 is unclear", UNITS),
    "a density": ("Pin (dBm/cm2),Eff (%)\n" + rows(), "", "unit of column 1", UNITS),
    "volts": ("Pin (dBm),Out (V)\n" + rows(), "", "unit of column 2", UNITS),
    "dBm headed mW": ("Pin (mW),Eff (%)\n" + rows(), "", "line 2, column 1: -15 is neg", UNITS),
    "per cent headed fraction": ("P (dBm),fraction\n" + rows(), "", "line 2.*more than was", UNITS),
    "stacked": (
        "Freq (MHz)," + HEADER + STACKED,
        "",
        "'Freq .MHz.' has the values 900, 2400",
        '--harvester-rows "Freq (MHz)=900"',
    ),
    "stacked on another grid": (
        "kind," + HEADER + rows("A,{p},{e}") + rows("B,{p},{e}", 0.3, 0.2),
        "",
        "'kind' has the values A, B",
        "--harvester-rows kind=a",
    ),
    "stacked loads, alike": (
        "Load," + HEADER + rows("1 kohm,{p},{e}") + rows("2 kohm,{p},{e}", 0.99),
        "",
        "'Load' has the values 1 kohm, 2 kohm",
        "--harvester-rows load=1",
    ),
    "stacked, labelled once": (
        "f," + HEADER + re.sub(r"(900|2400)(?=,(?!-15))", "", STACKED),
        "",
        "'f' has the values 900, 2400",
        "--harvester-rows f=9e2",
    ),
    "stacked, no header": (
        STACKED,
        f"{UNITS} --harvester-columns 2,3",
        "'1' has the values",
        "--harvester-rows 1=900",
    ),
    "a column for each frequency": (
        "Pin (dBm),0.9 GHz,2.4 GHz\n" + rows("{p},{e},2"),
        UNITS,
        "one input and one output",
        "--harvester-columns 1,2",
    ),
    "an error in per cent": (
        "Pin (dBm),Pout (uW),error (%)\n" + rows("{p},{out},3"),
        "",
        "one input and one output",
        "--harvester-columns Pin,Pout",
    ),
    "bare frequencies": (
        "Pin (dBm),2400,900\n" + rows("{p},2,{e}"),
        UNITS,
        "one input and one output",
        "--harvester-columns Pin,900",
    ),
    "numbers in the header": (
        "Pin,900\n" + rows(),
        UNITS,
        "line 1, column 1: 'Pin'",
        "--harvester-header",
    ),
    "unequal pairs": (
        "high,,low,\nX,Y,X,Y\n" + rows("1.5,2.5,{p},{e}") + "3.5,4.5,,\n" * 5,
        UNITS,
        "one input and one output",
        "--harvester-columns 3,4",
    ),
    "in two rows": (
        "-15,-10,-5,0\n12,31,47,58\n",
        UNITS,
        "a row for each",
        "--harvester-layout transposed",
    ),
}


@pytest.mark.parametrize("name", BY_FLAGS)
def test_refusals_that_a_flag_mends(wpcn_reads, name):
    text, given, cause, flags = BY_FLAGS[name]
    line = f"{SOLVE} {wpcn_reads.save('curve.csv', text)} {given}"
    assert_curve(wpcn_reads.follow(line, cause, flags).problem.harvester)


def test_the_other_reading_of_a_low_efficiency(wpcn_reads):
    line = f"{SOLVE} " + wpcn_reads.save("curve.csv", "Pin dBm,Efficiency %\n" + LOW)
    assert_curve(wpcn_reads.follow(line, "0.58% or 58%", UNITS).problem.harvester, 0.01)


def test_one_fraction_above_1_does_not_make_them_per_cent(read):
    with pytest.raises(ValueError, match=r"either 1.04% or 104%"):
        read("Pin (dBm),Efficiency\n" + LOW + "5,1.04\n")
    assert_curve(read("Pin (dBm),Efficiency\n" + LOW, units="dBm,fraction"))


def test_a_first_point_that_looks_like_column_numbers(wpcn_reads):
    line = f"{SOLVE} curve.csv {UNITS}"
    wpcn_reads.save("curve.csv", "0,1\n5,12.5\n")
    curve = wpcn_reads.follow(line, "line 1 .0 1.", "--no-harvester-header").problem.harvester
    np.testing.assert_allclose(curve.harvested, [1e-5, 0.125 * 10**-2.5])


BY_DELETING = {
    "above 1": ("Pin (dBm),Efficiency (fraction)\n-20,1.04\n" + LOW, "1.04 read as fraction"),
    "far below 0": (HEADER + "-20,-5\n" + rows(), "-5 is negative"),
    "a mistyped first row": (HEADER + "~-20,4\n" + rows("{p}.0,{e}"), "'~-20' is not a number"),
    "the same with spaces": ("dBm %\n~-20 4\n" + rows("{p}.0 {e}"), "'~-20' is not a number"),
    "a word in the first row": (HEADER + "low,4\n" + rows("{p}.0,{e}"), "'low' is not a number"),
    "far apart": (HEADER + "-10,6\n" + rows(), "line 4, column 2 give 6.0% and 31.0%"),
    "a unit in one cell": (HEADER + "-20 dBm,4\n" + rows(), "has no unit"),
    "an empty cell": (HEADER + "-20,\n" + rows(), "the cell is empty"),
}


@pytest.mark.parametrize("name", BY_DELETING)
def test_refusals_that_name_the_line_to_delete(read, name):
    text, cause = BY_DELETING[name]
    with pytest.raises(ValueError, match=f"csv: line 2, .*{cause}"):
        read(text)
    header, _, *others = text.splitlines(True)
    assert_curve(read(header + "".join(others)))


def test_two_sweeps_with_no_label(read):
    with pytest.raises(ValueError, match=r"line 6, column 1: -14.8 starts another sweep"):
        read(HEADER + rows() + rows(scale=0.3, shift=0.2))
    labelled = "sweep," + HEADER + rows("1,{p},{e}") + rows("2,{p},{e}", 0.3, 0.2)
    assert_curve(read(labelled, rows={"sweep": 1}))


def test_a_frequency_and_a_load(wpcn_reads):
    settings = [(f, load) for f in ("0,9", "2,4") for load in (1000, 2000)]
    text = "Freq (GHz);Load (ohm);Pin (dBm);Efficiency (%)\n" + "".join(
        rows(f"{f};{load};{{p}};{{e}}", 1 if (f, load) == ("0,9", 2000) else 0)
        for f, load in settings
    )
    line = f"{SOLVE} {wpcn_reads.save('curve.csv', text)}"
    assert "one of 0,9, 2,4" in wpcn_reads.refusal(f"{line} --harvester-rows Freq=900")
    line += " --harvester-rows Freq=0,9"
    found = wpcn_reads.follow(line, "'Load .ohm.' has the values", "--harvester-rows Load=2000")
    assert_curve(found.problem.harvester)
    assert_curve(io.read_harvester("curve.csv", rows="Freq=0,9,Load=2000"))


def test_vectors_in_a_mat_file(wpcn_reads):
    line = f"{SOLVE} curve.mat {UNITS}"
    wpcn_reads.save("curve.mat", {"Eff": PER_CENT, "Pin": DBM, "fc": 900})
    assert_curve(wpcn_reads.read(line).problem.harvester)
    wpcn_reads.save("curve.mat", {"run": {"y": PER_CENT, "x": DBM, "t": [1, 2]}})
    assert_curve(
        wpcn_reads.follow(line, "several arrays", "--harvester-columns x,y").problem.harvester
    )
    with pytest.raises(ValueError, match="differ in length"):
        io.read_harvester("curve.mat", columns="x,t", units="dBm,%")
    stacked = {"f": [0.9] * 4 + [2.4] * 4, "x": [*DBM, *DBM], "y": [*PER_CENT, *PER_CENT / 3]}
    scipy.io.savemat(
        "curve.mat", {name: np.float32(v) if name == "f" else v for name, v in stacked.items()}
    )
    found = wpcn_reads.follow(
        f"{line} --harvester-columns x,y", "0.9, 2.4", "--harvester-rows f=0.9"
    )
    assert_curve(found.problem.harvester)


def sweep_of(count, noise=0):
    dbm = np.linspace(-30, 10, count)
    efficiency = np.maximum(62 / (1 + np.exp(-(dbm + 8) / 3)) - 2, 0)
    efficiency *= 1 + noise * np.random.default_rng(0).normal(size=count)
    coarse = np.round(dbm / 10)
    text = "".join(f"{a},{b},{c}\n" for a, b, c in zip(dbm, efficiency, coarse, strict=True))
    return "Pin (dBm),Efficiency (%),range\n" + text, 10 ** (dbm / 10 - 3), efficiency / 100


def test_a_long_sweep_is_thinned_within_its_stated_error(read, capsys):
    text, received, efficiency = sweep_of(5000)
    curve = read(text)
    stated = float(re.search(r"from 5000 points, within ([\d.]+)%", capsys.readouterr().err)[1])
    kept = np.interp(received, curve.received, curve.harvested) / received
    error = np.max(np.abs(kept - efficiency) / np.maximum(efficiency, efficiency.max() / 100))
    assert 100 * error == pytest.approx(stated, rel=0.06)
    assert (error <= 1e-3, len(curve.received) < 200) == (True, True)


def test_a_noisy_sweep_is_one_curve_with_a_warning(read):
    with pytest.warns(wpcn.InputWarning, match="is noisy"):
        assert len(read(sweep_of(3000, noise=0.01)[0]).received) == 1000


def study_of(**network):
    return {
        "epochs": 8,
        "channel": {"path_loss_db": 30},
        "network": {"p_avg": 1, "noise": 1e-9} | network,
    }


def test_a_study_picks_and_sweeps_rows(wpcn_reads):
    file = wpcn_reads.save("curve.csv", "Freq (MHz)," + HEADER + STACKED)
    with pytest.raises(ValueError, match=r'as in harvester_rows = "Freq \(MHz\)=900"'):
        wpcn.Study.from_dict(study_of(harvester_file=file))
    for picked in ("Freq (MHz)=900", {"Freq (MHz)": 900}):
        (point,) = wpcn.Study.from_dict(study_of(harvester_file=file, harvester_rows=picked)).points
        assert_curve(point.parts["harvester"])
    grid = {"grid": {"harvester_rows": ["Freq=900", {"Freq": 2400}]}}
    study = wpcn.Study.from_dict(study_of(harvester_file=file) | grid)
    assert_curve(study.points[1].parts["harvester"], 0.3)
    manifest = {"study": study.source, "files": list(study.data_files.records.values())}
    assert stored_points(json.loads(json.dumps(manifest))) == study.points


def test_a_unit_in_the_header_keeps_the_points_of_a_stored_study(wpcn_reads):
    """0.2 took this column for a fraction, and named its points by these very numbers."""
    file = wpcn_reads.save("curve.csv", "Pin (dBm),eta (fraction)\n0,0.07\n-10,0.25\n0,0.07\n")
    (point,) = wpcn.Study.from_dict(study_of(harvester_file=file)).points
    assert point.name == "edcaaeebd25f3148c7f537e6"
