"""Traces of arrivals: their units, their times, their windows, and what is no reading."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

import wpcn_jax as wpcn
from wpcn_jax import io

SUN = [0, 2, 8, 5]
HOURS = pd.date_range("2001-03-05 22:00", periods=4, freq="h")
IN_HOURS = [0, 7.2, 28.8, 18]
"""The joules of SUN, as milliwatts."""


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "sun.csv").write_text(text, encoding="utf-8")
        return io.read_arrivals(tmp_path / "sun.csv", **options).squeeze().tolist()

    return read_text


def trace(header, times, readings=SUN, separator=","):
    rows = (f"{time}{separator}{value}\n" for time, value in zip(times, readings, strict=True))
    return f"{header}\n{''.join(rows)}"


def column(header, *readings):
    return "".join(f"{cell}\n" for cell in (header, *readings))


@pytest.mark.parametrize(
    ("heading", "joules"),
    [
        ("E (mW·h)", 7.2),
        ("E (mW h)", 7.2),
        ("E [mW*h]", 7.2),
        ("E (mwh)", 7.2),
        ("E (milliwatt-hours)", 7.2),
        ("Energy (mJ/s)", 1.8),
        ("energy_mJ_per_s", 1.8),
        ("Energy (mJ s-1)", 1.8),
        ("Energy (mJ/h)", 0.0005),
        ("Energy (mJ/epoch)", 0.002),
        ("Energy (100 uJ)", 0.0002),
        ("Energy (in mJ)", 0.002),
        ("node 1 (µJ)", 2e-6),
        ("harvest_J", 2),
        ("watts", 1800),
        ("P (dBm)", 0.9 * 10**0.2),
    ],
)
def test_a_unit_is_understood_whole(read, heading, joules):
    assert read(column(heading, 2), epoch_duration=900) == pytest.approx(joules, rel=1e-12)


@pytest.mark.parametrize(
    "heading",
    [
        *("irrad", "PV power", "mA", "Energy (10^-3 J)", "E x1000 (J)", "E (J) 1e-3", "E (MJ/h)"),
        *("sun (MJ/m2)", "sun (W m-2)", "sun_W_m2", "Energy per day (mJ)", "E (mJ) or (uJ)"),
        *("P (uW/cm²)", "sun (Wp)", "E (J*9**9**9)", "E (J, scaled)"),
    ],
)
def test_any_other_unit_is_asked_for(read, heading):
    with pytest.raises(ValueError, match="--arrivals-unit"):
        read(column(f'"{heading}"', 2, 1))
    assert read(column(f'"{heading}"', 2, 1), unit="mJ") == [0.002, 0.001]


@pytest.mark.parametrize(
    ("text", "is_bare"),
    [
        ("2,3.5\n5,1\n", True),
        ("Near,FAR\n2,3.5\n5,1\n", True),
        (",0,1\n0,2,3.5\n1,5,1\n", True),
        ("node 1,node_2\n2,3.5\n5,1\n", True),
        ("Solar harvest in uJ\nnear,far\n2,3.5\n5,1\n", False),
        ("# microjoules\n2,3.5\n5,1\n", False),
        ("2,3.5\n5,1\n\nAll in microjoules\n", False),
        ("roof,wall\n2,3.5\n5,1\n", False),
    ],
)
def test_joules_are_the_default_only_without_other_words(read, text, is_bare):
    if not is_bare:
        with pytest.raises(ValueError, match="--arrivals-unit J"):
            read(text, names=["near", "far"])
    assert read(text, names=["near", "far"], unit=None if is_bare else "J") == [[2, 3.5], [5, 1]]


def test_an_arrays_name_is_its_heading(tmp_path):
    for name, size in (("arrivals", 1), ("sun_uJ", 1e-6), ("irradiance", None)):
        scipy.io.savemat(path := tmp_path / "sun.mat", {name: SUN})
        if size is None:
            with pytest.raises(ValueError, match="--arrivals-unit"):
                io.read_arrivals(path)
        else:
            np.testing.assert_allclose(io.read_arrivals(path)[:, 0], size * np.array(SUN))


def test_of_two_headers_the_fuller_names_the_columns(read):
    with pytest.raises(ValueError, match="MJ/m2"):
        read("hour,sun (MJ/m2),sun (MJ/m2)\n,,quality\n7,0,8\n8,0.4,8\n", columns="2")


SPELLINGS = [
    *("%F %R", "%FT%TZ", "%FT%T.000-05:00", "%Y/%m/%d %R", "%Y%m%d:%H%M", "%d.%m.%Y %R"),
    *("%m/%d/%Y %I:%M %p", "%d/%m/%y %R", "%d-%b-%Y %T", '"%b %d, %Y %R"', "%R", "%T", "%I:%M %p"),
]
CLOCKS = {form: ("time", HOURS.strftime(form)) for form in SPELLINGS} | {
    "a date and a time": ("date,time", HOURS.strftime("%m/%d/%Y,%R")),
    "a date and an hour": ("date,hour", HOURS.strftime("%F,%H")),
    "columns": ("Year,Month,Day,Hour,Minute", HOURS.strftime("%Y,%m,%d,%H,30")),
    "days of the year": ("YEAR,DOY,HR", HOURS.strftime("%Y,%j,%H")),
    "hours": ("hour", HOURS.hour),
    "24:00": ("date,time", ["1/5/2001,22:00", "1/5/2001,23:00", "1/5/2001,24:00", "1/6/2001,1:00"]),
    "Unix time": ("timestamp", 983829600 + 3600 * np.arange(4)),
    "Unix milliseconds": ("ts", 983829600000 + 3600000 * np.arange(4)),
    "seconds": ("Time(sec)", 3600 * np.arange(4)),
    "minutes": ("t_min", 60 * np.arange(4)),
    "an index": ("", HOURS),
    "summer time": ("time", pd.date_range("2021-03-28", periods=4, freq="h", tz="Europe/Berlin")),
    "a typical year": (
        "time",
        ["1996-02-28 22:00", "1996-02-28 23:00", "1981-03-01 00:00", "1981-03-01 01:00"],
    ),
    "a new year": ("time", pd.date_range("2003-12-31 22:00", periods=4, freq="h")),
    "a leap day": ("time", pd.date_range("2004-02-28 22:00", periods=4, freq="h")),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_times_give_the_duration_or_are_checked_against_it(read, name):
    header, times = CLOCKS[name]
    text = trace(f"{header},power (mW)", times)
    assert read(text, columns="power") == pytest.approx(IN_HOURS)
    assert read(text, columns="power", epoch_duration=3600) == pytest.approx(IN_HOURS)
    with pytest.raises(ValueError, match="a row every 3600 s, but the epoch duration is 900 s"):
        read(text, columns="power", epoch_duration=900)
    lines = text.splitlines(keepends=True)
    with pytest.raises(ValueError, match=r"line 4, column \d.* is 7200 s after.*--arrivals-window"):
        read("".join(lines[:3] + lines[4:]), columns="power")


def test_stamps_are_passed_over_and_numbers_are_not(read):
    assert read(trace("time,P (mW)", HOURS)) == pytest.approx(IN_HOURS)
    with pytest.raises(ValueError, match=r"'hour'.*--arrivals-columns"):
        read(trace("hour,P (mW)", HOURS.hour))


@pytest.mark.parametrize(
    "times",
    [[0, 60, 120, 180], [f"{month}/1/2001" for month in range(1, 5)], ["Mon", "Tue", "Wed", "Thu"]],
)
def test_a_step_in_no_clear_unit_is_asked_for(read, times):
    with pytest.raises(ValueError, match="Give the epoch duration"):
        read(trace("time,P (mW)", times), columns="P")
    text = trace("time,P (mW)", times)
    assert read(text, columns="P", epoch_duration=3600) == pytest.approx(IN_HOURS)


def test_a_first_row_of_powers_is_no_header(read):
    assert read("1 mW,2 mW\n3 mW,4 mW\n") == [[0.001, 0.002], [0.003, 0.004]]


def test_uneven_times_need_their_durations(read):
    text = trace("t (s),P (W)", [0, 10, 40, 60])
    assert read(text, columns="P", epoch_duration=[10, 30, 20, 5]) == [0, 60, 160, 25]
    with pytest.raises(ValueError, match=r"line 4.*30 s after the row above, not 20"):
        read(text, columns="P", epoch_duration=[10, 20, 20, 5])


def test_a_loggers_jitter_is_no_gap(read):
    assert read(trace("t (s),P (W)", [0, 10.2, 19.9, 30]), columns="P") == [0, 20, 80, 50]


FAULTS = {
    "a repeat": (trace("time,E (J)", HOURS[[0, 1, 2, 2]]), "no later than"),
    "a bad stamp": (trace("time,E (J)", [*HOURS[:3], "later"]), "is no time"),
    "a gap of a year": (
        trace("time,E (J)", [*HOURS[:3], "2002-03-06 01:00:00"]),
        "after the row above",
    ),
    "a row of totals": (trace("day,E (J)", ["Mon", "Tue", "Wed", "Total"]), "row of totals"),
    "9999": (column("E (J)", *SUN[:3], 9999), "missing reading"),
    "-999": (column("E (J)", *SUN[:3], -999), "missing reading"),
    "NaN": (column("E (J)", *SUN[:3], "NaN"), "missing reading"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_refused_with_its_line_unless_the_window_ends_above(read, name):
    text, cause = FAULTS[name]
    with pytest.raises(ValueError, match=f"line 5, .*{cause}"):
        read(text, columns="E")
    assert read(text, columns="E", window="..3") == SUN[:3]


def test_marks_are_told_from_readings(read):
    assert read(column("GHI", 410, 999, 655), unit="J") == [410, 999, 655]
    for readings in ([410, -1, 655], [0, -99, 0, 90_000]):
        with pytest.raises(ValueError, match=r"line 3.*missing reading"):
            read(column("GHI", *readings), unit="J")


def test_offsets_at_night_count_as_zero(read, capsys):
    text = column("GHI", -0.6, -1.3, 120, 340)
    assert read(text, unit="J") == [0, 0, 120, 340]
    assert "took small offsets as 0, 2 from line 2, column 1: -0.6" in capsys.readouterr().err
    assert read(text, unit="J", window="..2") == [0, 0]


@pytest.mark.parametrize(
    ("heading", "steps"), [("Energy accumulated (J)", SUN), ("E (J)", [0, *[2, 8, 5] * 3])]
)
def test_a_running_total(read, heading, steps):
    text = column(heading, *(sums := (100 + np.cumsum(steps)).tolist()))
    with pytest.raises(ValueError, match=r"line 3.*running total.*--arrivals-totals"):
        read(text)
    assert (read(text, totals=True), read(text, totals=False)) == (steps, sums)
    assert read(text, unit="W") == sums
    with pytest.raises(ValueError, match="below the total above"):
        read(text + "3\n", totals=True)


def test_a_total_with_no_label(read):
    with pytest.raises(ValueError, match=r"line 5.*total of the rows above"):
        read(column("E (J)", 2, 8, 5, 15))
    assert read(column("E (J)", 2, 8, 5, 15), totals=False) == [2, 8, 5, 15]


def test_a_legend_is_skipped_with_a_note(read, capsys):
    legend = "\nG(i): sunlight on the panel (W/m2)\nT2m: air temperature\n\nMade up, 2001-2020\n"
    text = trace("time,G(i)", HOURS.strftime("%Y%m%d:%H10")) + legend
    assert read(text, unit="1mW") == pytest.approx(IN_HOURS)
    assert "skipped the text in lines 7 to 10" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("window", "first", "last"),
    [
        ("2..3", 2, 3),
        (3, 3, 4),
        ("3..", 3, 4),
        ("2001-03-05", 1, 2),
        ("2001-03-06..", 3, 4),
        ("2001-03-05 23:00 .. 2001-03-06 00:00", 2, 3),
        ("2..2001-03", 2, 4),
    ],
)
def test_windows(read, capsys, window, first, last):
    assert read(trace("time,E (J)", HOURS), window=window) == SUN[first - 1 : last]
    assert f"rows {first} to {last} of 4" in capsys.readouterr().err


@pytest.mark.parametrize("window", ["0..2", "3..2", "2..5", "2002-01-01", "noon", "2-3"])
def test_a_window_outside_the_trace(read, window):
    with pytest.raises(ValueError, match=r"within 1\.\.4, or within 2001-03-05\.\.2001-03-06"):
        read(trace("time,E (J)", HOURS), window=window)


def test_a_command_takes_the_first_rows_of_its_window_and_their_step(wpcn_reads):
    times = pd.date_range("2001-03-05", periods=8, freq="15min")
    wpcn_reads.save("sun.csv", trace("time,P (W)", times, [0, 0, 0, *SUN, 1]))
    line = "solve gains.csv --capacity 9 --arrivals sun.csv"
    assert wpcn_reads.read(line).problem.arrivals[:, 0].tolist() == [0, 0, 0, 0]
    problem = wpcn_reads.read(f"{line} --arrivals-window 4").problem
    assert (problem.arrivals[:, 0].tolist(), problem.epoch_duration) == ([0, 1800, 7200, 4500], 900)
    assert "a row every 900 s" in wpcn_reads.refusal(f"{line} --epoch-duration 1h")


def test_a_study_says_which_rows_count(wpcn_reads):
    file = wpcn_reads.save("sun.csv", column("E (uJ)", 0, 0, 0, *SUN, 1))
    network = {"p_avg": 1, "noise": 1e-12, "capacity": 1, "arrivals": file}
    tables = {"epochs": 4, "channel": {"path_loss_db": 60}, "network": network}
    study = wpcn.Study.from_dict(tables | {"grid": {"arrivals_window": ["1..", "4.."]}})
    said = " ".join(study.data_files.summaries)
    for part in ("only rows 1 to 4 count", "only rows 4 to 7 count", "with arrivals_window"):
        assert part in said
    np.testing.assert_allclose(study.data_files.array("arrivals", study.points[1])[:, 0] * 1e6, SUN)


@pytest.mark.parametrize("stamp", ["2001-03-15 0{}:00", "15.3.2001 {}:00", "{}:00"])
def test_a_first_row_without_its_reading_is_no_title(stamp, tmp_path):
    rows = [f"{stamp.format(hour)},{reading}" for hour, reading in [(7, ""), (8, 1.5), (9, 3.25)]]
    (path := tmp_path / "sun.csv").write_text("\n".join(["time,P (mW)", *rows, ""]))
    with pytest.raises(ValueError, match="line 2, column 2: the cell is empty"):
        io.read_arrivals(path)
