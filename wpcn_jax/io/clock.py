"""The times of a table's rows: the columns that give them, and the step between them."""

import re
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from wpcn_jax.io.formats.sheet import Sheet
from wpcn_jax.io.headings import name_and_unit, size_in

_TYPICAL_YEAR = "1990"
"""For dates that have no year, or that of each month. It is no leap year."""
_DAY = 86_400
_MOST_JITTER = 0.25
"""Of a step."""
_DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?([-/.]\d\d?[-/.]|\W+[a-z]{3,9}\W+)\d{2,4}|\d{8}(?=[:t_ ])"

_NUMBER = r"\n-?[\d.,]+(?:e.*)?"
_STAMP = rf".*\n(?:(?P<date>({_DATE}|[a-z]{{3,9}} \d\d?,? \d{{4}})([ t:_,].*)?)"
_STAMP += r"|(?P<clock>\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?))"
_COUNT = r"(?P<year>year|yr)|(?P<month>month|mo)|(?P<day>day|dy|doy)|(?P<hour>hours?|hr)"
_COUNT += r"|(?P<minute>minutes?|mi?n)|(?P<second>seconds?|sec)"
_COUNT += r"|(?P<elapsed>(sim|unix)?[ _]?time(stamp)?|ts|(?-i:t)|elapsed|epoch|slot|frame|step)"
_OTHER = r"(?P<other>(.*[ _])?(date|time|datetime|day|week|month)s?([ _].*)?)\n.*"
_PART = re.compile(rf"(?i){_STAMP}|(?:{_COUNT})(?:_min|_sec|_h|_hours)?{_NUMBER}|{_OTHER}")
"""A column's part in the time, from its name and, on a second line, its first cell."""
_SECONDS = {"day": _DAY, "hour": 3600, "minute": 60, "second": 1}


class Clock(NamedTuple):
    """When a trace's rows were taken.

    Attributes:
        column: The first of those that say so.
        times: In seconds if `has_unit`, and since 1970 in local time if `has_dates`.
    """

    column: int
    times: Float[np.ndarray, " rows"]
    has_unit: bool = True
    has_dates: bool = True

    def step(self, sheet: Sheet, durations: np.ndarray | None) -> float:
        """The mean step, if none strays from the others, or from the epochs' own `durations`."""
        steps, unit = np.diff(self.times), " s" * self.has_unit
        usual = np.percentile(steps[steps > 0], 50, method="lower") if any(steps > 0) else np.nan
        expected = np.full(len(steps), usual) if durations is None else durations[:-1]
        if (is_even := np.abs(steps - expected) <= _MOST_JITTER * expected).all():
            return float(f"{steps.mean():.9g}")
        row = int(is_even.argmin())
        fault = f"is {steps[row]:g}{unit} after the row above, not {expected[row]:g}. Fill the gap"
        if np.isnan(steps[row]):
            fault = "or the one above is no time. Write it as in 2001-03-05 07:00"
        elif steps[row] <= 0:
            fault = "is no later than the row above. Sort the rows, pick one node's with `rows`"
        stamp = f"{sheet.place(row + 1, self.column)}: {sheet.text(row + 1, self.column)!r}"
        raise ValueError(f"{stamp} {fault}, or choose other rows with `window`.")


def time_columns(sheet: Sheet, taken: Collection[int] = ()) -> dict[str, int]:
    """The first column for each part of the time, among those that are not taken."""
    parts: dict[str, int] = {}
    for j in (j for j in range(sheet.width) if j not in taken and (sheet.names or j < 10)):
        if match := _PART.fullmatch(f"{name_and_unit(sheet.name(j))[0]}\n{sheet.text(0, j)}"):
            parts.setdefault(str(match.lastgroup), j)
    is_minimum = any(name.lower().startswith("max") for name in sheet.names)
    idle = {"minute": is_minimum, "other": parts.keys() - {"other", "year"}}
    return {part: column for part, column in parts.items() if not idle.get(part)}


def clock_of(sheet: Sheet, taken: Collection[int]) -> Clock | None:
    """The clock in the columns that are not taken, if they have one."""
    if (parts := time_columns(sheet, taken)).keys() <= {"year"}:
        return None
    if "other" in parts:  # They are not understood, so any even step in no unit stands in.
        return Clock(parts["other"], 2.0 * np.arange(len(sheet.lines)), False, False)
    import pandas as pd

    texts = pd.DataFrame({part: sheet.texts(column) for part, column in parts.items()})
    if "date" not in parts:
        texts["date"] = texts.get("year", _TYPICAL_YEAR) + "-" + texts.get("month", "1") + "-1"
    stamps = texts["date"] + " " + texts["clock"] if "clock" in parts else texts["date"]
    has_hours = ":" in stamps[0]
    if "elapsed" in parts and not has_hours and "hour" not in parts:
        return _elapsed(sheet, parts["elapsed"])
    counted = ["day"] * ("date" not in parts) + ["hour", "minute", "second"] * (not has_hours)
    numbers = {part: sheet.numbers(parts[part])[0] for part in counted if part in parts}
    seconds = sum(numbers[part] * float(_SECONDS[part]) for part in numbers)
    seconds -= _DAY * ("day" in numbers)  # Days count from 1.
    clock = _dated(min(parts.values()), stamps, seconds)
    if "date" in parts or "day" in parts:
        return clock
    midnights = np.cumsum(np.diff(clock.times, prepend=np.nan) < -_DAY / 2)
    return clock._replace(times=clock.times + _DAY * midnights, has_dates=False)


def _elapsed(sheet: Sheet, column: int) -> Clock:
    """A clock of plain numbers, whose unit is in their heading or is that of Unix time."""
    values = sheet.numbers(column)[0].astype(float)
    unix = next((size for size in (1, 1e-3, 1e-6, 1e-9) if 5e8 < values[0] * size < 5e9), None)
    size = size_in("s", re.findall(r"\w+", sheet.words(column))[-1]) or unix
    return Clock(column, (values - values[0]) * (size or 1), bool(size), has_dates=False)


def _dated(column: int, texts: Any, seconds: Any) -> Clock:
    """The clock of a pandas series of stamps, plus any further `seconds`."""
    import pandas as pd

    seconds = seconds + _DAY * texts.str.contains(" 24:00", regex=False).to_numpy()
    texts = texts.str.replace(" 24:00", " 00:00")
    if re.match(r"\d{8}[:_]", texts[0]):  # As PVGIS writes them.
        texts = texts.str[:8] + "T" + texts.str[9:]
    ways: list[dict[str, Any]] = [{}, {"dayfirst": not texts[0][:4].isdecimal()}]
    ways = [{"format": "ISO8601"}] if re.fullmatch(r"\d{4}[-\dT:.+Z ]*", texts[0]) else ways
    with warnings.catch_warnings(action="ignore"):  # Of the spelling that pandas settles on.
        zone = getattr(pd.to_datetime(texts[0], errors="coerce"), "tz", None)
        found = [pd.to_datetime(texts, errors="coerce", utc=True, **way) for way in ways]
    times = [times_of(each.dt.tz_convert(zone) + pd.to_timedelta(seconds, "s")) for each in found]
    # With the day and the month the wrong way round, stamps are missing or jump.
    times.sort(key=lambda each: (np.isnan(each).sum(), np.nansum(np.abs(np.diff(each)))))
    is_monthly = [np.isin(np.diff(each) / _DAY, range(28, 32)).all() for each in times]
    return Clock(column, times[0], has_unit=bool(is_monthly[0] or not is_monthly[-1]))


def times_of(stamps: Any) -> Float[np.ndarray, " rows"]:
    """A pandas series of stamps in seconds. A typical year's months get one year."""
    import pandas as pd

    local = stamps.dt.tz_localize(None)
    year, month, day = local.dt.year, local.dt.month, local.dt.day
    if ((year.diff().abs() > 0) & (day == 1) & month.diff().isin((0, 1))).any():
        year = int(_TYPICAL_YEAR) + (month.diff() < 0).cumsum()
        days = pd.to_datetime({"year": year, "month": month, "day": day}, errors="coerce")
        local = days + (local - local.dt.normalize())
    return (local - pd.Timestamp(0)).dt.total_seconds().to_numpy()
