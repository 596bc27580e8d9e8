"""Weather files, as pvlib reads them."""

import dataclasses
import io
import re
from typing import Any, Literal

import numpy as np

from wpcn_jax.io.clock import Clock, times_of
from wpcn_jax.io.formats import File
from wpcn_jax.io.formats.lines import text_of
from wpcn_jax.io.formats.sheet import Sheet

Format = Literal["tmy3", "epw", "pvgis", "nsrdb"]

_TABLES = rb"(?P<tmy3>.*\s+Date \(MM/DD/YYYY\),Time \(HH:MM\),)|(?P<epw>LOCATION,.*\s+DESIGN COND)"
_SERVICES = rb'(?P<pvgis>Latitude \(decimal degrees\):|inputs"\s*:)|(?P<nsrdb>Source,Location ID,)'
_OPENING = re.compile(rb"\W*(?:%b|%b)" % (_TABLES, _SERVICES))


def refuse_weather_file(file: File) -> None:
    with file.path.open("rb") as opened:
        if match := _OPENING.match(opened.read(4096)):
            raise ValueError(f"it is a weather file. Give `format={match.lastgroup}`, and `unit`.")


def weather_sheet(file: File, format: str) -> tuple[Sheet, Clock]:
    """A weather file's times, then its quantities under pvlib's names. The global one is picked."""
    file.options.refuse(("variable", "rows", "layout"), "is not for a weather file. Drop it")
    lines = text_of(file.path).splitlines()
    try:
        frame = _frame("\n".join(lines), format)
    except ImportError:
        raise ValueError("weather files need pvlib. Install wpcn-jax[solar].") from None
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        remedy = "Check `format`, and give the file as it was downloaded."
        raise ValueError(f"pvlib cannot read it ({str(error)[:100]}). {remedy}") from None
    if "poa_direct" in frame:  # PVGIS can give the three parts of the irradiance on a panel.
        frame["poa_global"] = frame.poa_direct + frame.poa_sky_diffuse + frame.poa_ground_diffuse
    picked = file.options.columns or ("poa_global" if "poa_global" in frame else "ghi")
    columns = {name: np.asarray(each) for name, each in [("time", frame.index), *frame.items()]}
    sheet = Sheet.of(columns, dataclasses.replace(file.options, columns=picked))
    if len(numbers := 1 + np.flatnonzero([line[:1].isdigit() for line in lines])):  # Not JSON.
        lines_of_rows = numbers[-len(frame) :]
        sheet = dataclasses.replace(sheet, lines=lines_of_rows, where=lambda n, _: f"line {n}")
    return sheet, Clock(0, times_of(frame.index.to_series()))


def _frame(text: str, format: str) -> Any:
    from pvlib import iotools

    if format != "pvgis":
        name = "nsrdb_psm4" if format == "nsrdb" else format
        return getattr(iotools, f"read_{name}")(io.StringIO(text))[0]
    kind = "json" if text.startswith("{") else "csv"
    if "time(UTC)" in text:  # A typical year.
        return iotools.read_pvgis_tmy(io.BytesIO(text.encode()), kind)[0]
    return iotools.read_pvgis_hourly(io.StringIO(text), kind)[0]
