"""Weather files, made up in each format's layout, and the typical year that pvlib installs."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

from wpcn_jax import io

TMY3 = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
YEARS = [2007, 2012, 2012, 2005, 2016, 2006, 2011, 2010, 2010, 2006, 2007, 2016]
HOURS = [t.replace(year=YEARS[t.month - 1]) for t in pd.date_range("2001", periods=8760, freq="h")]
SUN = np.round(np.maximum(-800 * np.cos(np.arange(8760) * np.pi / 12), 0))
ROWS = list(zip(HOURS, SUN.tolist(), strict=True))
PLACE = "Latitude (decimal degrees): 45.0\nLongitude (decimal degrees): 8.0\nElevation (m): 250\n"


def epw(rows=ROWS):
    head = "LOCATION,Town,-,ITA,made up,0,45,8,1,250\nDESIGN CONDITIONS,0\n" + "COMMENTS 1,\n" * 6
    form = "{:%Y,%m,%d},{},0,?" + ",0" * 7 + ",{}" + ",0" * 21 + "\n"
    return head + "".join(form.format(t, t.hour + 1, sun) for t, sun in rows)


def pvgis_year():
    months = "".join(f"{month},{year}\n" for month, year in enumerate(YEARS, 1))
    rows = "".join(f"{t:%Y%m%d:%H%M},9.5,{sun},{sun / 2}\n" for t, sun in ROWS)
    return f"{PLACE}month,year\n{months}time(UTC),T2m,G(h),Gb(n)\n{rows}\nG(h): Global (W/m2)\n"


def pvgis_parts():
    rows = "".join(f"{t:%Y%m%d:%H}10,{g / 2},{g / 4},{g / 4},0\n" for t, g in ROWS[:48])
    return f"{PLACE}Radiation database:\tmade up\n\ntime,Gb(i),Gd(i),Gr(i),Int\n{rows}\n"


def pvgis_json():
    rows = [{"time": f"{t:%Y%m%d:%H}10", "G(i)": sun, "Int": 0} for t, sun in ROWS[:48]]
    return json.dumps({"inputs": {}, "outputs": {"hourly": rows}, "meta": {"inputs": {}}})


def nsrdb():
    head = "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\n"
    times = pd.date_range("2019", periods=48, freq="30min")
    rows = "".join(f"{t:%Y,%m,%d,%H,%M},{g}\n" for t, g in zip(times, SUN, strict=False))
    return f"{head}NSRDB,1,40,-105,-7,1600,-7\nYear,Month,Day,Hour,Minute,GHI\n{rows}"


@pytest.mark.parametrize(
    ("write", "format", "epochs", "seconds"),
    [
        (epw, "epw", 8760, 3600),
        (pvgis_year, "pvgis", 8760, 3600),
        (pvgis_parts, "pvgis", 48, 3600),
        (pvgis_json, "pvgis", 48, 3600),
        (nsrdb, "nsrdb", 48, 1800),
    ],
)
def test_the_global_irradiance_over_its_own_step(tmp_path, write, format, epochs, seconds):
    (path := tmp_path / "weather").write_text(write(), newline="\r\n")
    with pytest.raises(ValueError, match=f"weather file. Give --arrivals-format {format}"):
        io.read_arrivals(path, unit="15uW")
    with pytest.raises(ValueError, match="--arrivals-unit 15uW"):
        io.read_arrivals(path, format=format)
    found = io.read_arrivals(path, format=format, unit="15uW")
    np.testing.assert_allclose(found[:, 0], SUN[:epochs] * 15e-6 * seconds)


def test_a_real_typical_year():
    with TMY3.open() as file:
        next(file)
        rows = list(csv.DictReader(file))
    for columns, name in ((None, "GHI (W/m^2)"), ("dhi", "DHI (W/m^2)")):
        found = io.read_arrivals(TMY3, format="tmy3", unit="15uW", columns=columns)
        np.testing.assert_allclose(found[:, 0], [float(row[name]) * 0.054 for row in rows])
    june = io.read_arrivals(TMY3, format="tmy3", unit="J", window="1990-06")
    sums = (float(row["GHI (W/m^2)"]) for row in rows if row["Date (MM/DD/YYYY)"][:2] == "06")
    assert (len(june), june.sum()) == (720, sum(sums))


def test_faults_are_refused_with_their_line(tmp_path):
    for rows, cause in (
        (ROWS[:5] + ROWS[6:48], "line 14: .* 7200 s after"),
        ([*ROWS[:5], (HOURS[5], 9999), *ROWS[6:48]], "line 14: 9999 is the mark"),
    ):
        (tmp_path / "a.epw").write_text(epw(rows))
        with pytest.raises(ValueError, match=cause):
            io.read_arrivals(tmp_path / "a.epw", format="epw", unit="15uW")


def test_other_refusals(monkeypatch):
    with pytest.raises(ValueError, match=r"pvlib cannot read it.*--arrivals-format"):
        io.read_arrivals(TMY3, format="epw", unit="15uW")
    with pytest.raises(ValueError, match="--arrivals-rows is not for a weather file"):
        io.read_arrivals(TMY3, format="tmy3", unit="15uW", rows="a=1")
    monkeypatch.setitem(sys.modules, "pvlib", None)
    with pytest.raises(ValueError, match=r"wpcn-jax\[solar\]"):
        io.read_arrivals(TMY3, format="tmy3", unit="15uW")
