"""A trace of the energy that reaches the nodes from outside, such as sunlight."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from wpcn_jax.core.fields import Names
from wpcn_jax.io import readings, units
from wpcn_jax.io.clock import Clock, clock_of, time_columns
from wpcn_jax.io.columns import listed, picked
from wpcn_jax.io.files import PathLike, naming
from wpcn_jax.io.formats import File, reading
from wpcn_jax.io.formats.options import Options, option
from wpcn_jax.io.formats.sheet import Matrix, Sheet
from wpcn_jax.io.table import Table, node_columns, summary, tell, transposed, upright_sheet
from wpcn_jax.io.weather import Format, refuse_weather_file, weather_sheet

UNCLEAR = "unclear"

Nodes = Sequence[str]


@dataclasses.dataclass(frozen=True, kw_only=True)
class TraceOptions(Options):
    """A table's options, and what its readings are. See `read_arrivals`."""

    unit: str | None = option("What 1 is in that file: uJ, mW, 15uW", str)
    format: Format | None = option("If it is a weather file", get_args(Format))
    window: str | None = option("The rows that count: 5..8, or 2001-06..2001-08", str)
    totals: bool | None = option("Whether it holds running totals", bool)


class Trace(NamedTuple):
    """What a file holds, in joules, or in watts for the columns that are powers.

    Attributes:
        facts: Its `epochs` and `columns`, its window's `first_row`, its `headings` with their
            `units`, and the `step` of its times. That is in seconds, None, or `UNCLEAR`.
    """

    values: Float[np.ndarray, "epochs columns"]
    is_power: Bool[np.ndarray, " columns"]
    facts: dict[str, Any]
    summary: str

    def joules(self, epoch_duration: ArrayLike) -> Float[np.ndarray, "epochs columns"]:
        seconds = np.reshape(epoch_duration, (-1, 1))
        values = self.values[: len(seconds)] if len(seconds) > 1 else self.values
        return values * np.where(self.is_power, seconds, 1)


def read_arrivals(
    path: PathLike,
    *,
    unit: str | None = None,
    epoch_duration: ArrayLike | None = None,
    names: Names = None,
    **options: Any,
) -> Float[np.ndarray, "epochs columns"]:
    """The `arrivals` of a `BatteryProblem` in joules, from any format. A summary goes to stderr.

    Args:
        path: A row for each epoch, and a column for each node or one for all.
        unit: What 1 stands for: `uJ`, `mW`, or a size such as `15 uW` for each W/m2 of sunlight.
            None takes the header's unit, or joules if the file has no words but the nodes' names.
        epoch_duration: In seconds, which turn a power into an energy. It must agree with the
            file's time stamps. None takes their step, or 1 if there are none.
        names: The nodes' names. Columns that bear them are put in this order.
        **options: `format` is "tmy3", "epw", "pvgis" or "nsrdb" for a weather file. `window` is
            the rows that count, as "5..8" or "2001-06-21..2001-06-27". `totals` is whether the
            readings are running totals. The others are the `variable`, `columns`, `rows`,
            `header`, `decimal` and `layout` of `read_channel_file`.

    Returns:
        Joules in NumPy, `(epochs, nodes)` or `(epochs, 1)`.
    """
    how = TraceOptions(prefix="arrivals", unit=unit and str(unit), **options)
    trace = read_trace(path, how, names or (), epoch_duration)
    seconds = duration_of(path, trace.facts["step"], epoch_duration)
    tell(trace.summary)
    return trace.joules(1 if seconds is None else seconds)


def read_trace(path: PathLike, options: TraceOptions, nodes: Nodes, durations: Any = None) -> Trace:
    """A trace. Its times may be uneven only if there are `durations` for each epoch."""
    durations = np.ravel(durations) if np.size(durations) > 1 else None
    with reading(path, options) as file:
        whole, columns, clock = _table_in(file, options.format, nodes)
        count = len(whole.lines)
        window = _window(str(options.window), clock, count) if options.window else slice(0, count)
        readings.refuse_row_of_totals(sheet := whole.only(window))
        values, is_power, stated = _in_si(Table.at(sheet, columns).real(), whole, nodes)
        if durations is not None and len(durations) != len(values):
            fault = f"it has {len(values):,} epochs, and epoch_duration has {len(durations):,}"
            raise ValueError(f"{fault}. Give one duration, or one for each epoch.")
        step: float | str | None = None
        if clock and len(values) > 1:
            step = clock._replace(times=clock.times[window]).step(sheet, durations)
            if not clock.has_unit:  # Steps of 1 may only count the epochs.
                step = UNCLEAR if step != 1 and is_power.any() else None
    facts = {"epochs": len(values), "columns": len(columns), "first_row": window.start + 1}
    facts |= {"step": step, "headings": [*map(sheet.heading, columns)]}
    facts |= {"units": [readings.heading_unit(sheet, column) for column in columns]}
    epochs = f"{len(values)} epochs" + (f" of {step:g} s" if isinstance(step, float) else "")
    whose = f"{len(columns)} nodes" if len(columns) > 1 else "all nodes alike"
    text = f"arrivals in {epochs} for {whose}, in units of {listed(stated)}"
    notes = [f"rows {window.start + 1} to {window.stop} of {count}"] if options.window else []
    return Trace(values, is_power, facts, summary(path, text, notes + sheet.notes))


def duration_of(path: PathLike, step: float | str | None, given: Any) -> Any:
    """The epoch's duration: the given one if the trace's step agrees, or else that step."""
    if given is None and step == UNCLEAR:
        raise ValueError(f"{path} holds powers at times in no clear unit. Give the epoch duration.")
    is_single = given is not None and np.size(given) == 1
    if is_single and isinstance(step, float) and not np.allclose(given, step, 0.02, 0):
        fault = f"{path} has a row every {step:g} s, but the epoch duration is {np.mean(given):g} s"
        raise ValueError(f"{fault}. Leave the duration out, or resample the trace.")
    return step if given is None else given


def _table_in(file: File, format: Any, nodes: Nodes) -> tuple[Sheet, list[int], Clock | None]:
    if format:
        sheet, clock = weather_sheet(file, format)
        return sheet, picked(sheet), clock
    refuse_weather_file(file)
    sheet = upright_sheet(file)
    if len(sheet.lines) == 1 and not (sheet.names or time_columns(sheet)):  # A trace as a row.
        sheet = transposed(sheet)
    stamps = [j for part, j in time_columns(sheet).items() if part in ("date", "clock")]
    columns = picked(sheet) or node_columns(sheet, nodes, *stamps)
    return sheet, columns, clock_of(sheet, columns)


def _window(text: str, clock: Clock | None, rows: int) -> slice:
    """The rows from FIRST..LAST, each a row's number or a date. A date alone is all its rows."""
    import pandas as pd

    numbers, (low, dots, high) = 1 + np.arange(rows), map(str.strip, text.partition(".."))
    dates = pd.to_datetime(clock.times if clock and clock.has_dates else numbers * np.nan, unit="s")
    low, high = low or "1", (high if dots or low.isdecimal() else low) or str(rows)
    with contextlib.suppress(ValueError):
        kept = numbers >= int(low) if low.isdecimal() else dates >= pd.Period(low).start_time
        kept &= numbers <= int(high) if high.isdecimal() else dates <= pd.Period(high).end_time
        if kept.any() and all(0 < int(end) <= rows for end in (low, high) if end.isdecimal()):
            return slice(int(kept.argmax()), rows - int(kept[::-1].argmax()))
    by_date = f", or within {dates.min():%F}..{dates.max():%F}" if dates.notna().any() else ""
    raise ValueError(f"it has no window {text!r}. Give `window` within 1..{rows}{by_date}.")


def _in_si(table: Table, whole: Sheet, nodes: Nodes) -> tuple[Matrix, np.ndarray, list[str]]:
    """The readings of each epoch, whether each column is a power, and the units that it had."""
    options: Any = whole.options
    if options.columns is None:
        table.refuse_other_quantities()
    # Cells with a power are in watts already.
    given = ("W" if units.is_power(own) else own or options.unit for own in table.cell_units)
    pairs = zip(given, table.columns, strict=True)
    names = [*nodes, *["arrivals"] * bool(whole.shape)]  # A stored array must have some name.
    stated = [unit or readings.stated_unit(table.sheet, column, names) for unit, column in pairs]
    with naming("`unit`" if options.unit else "its cells"):
        sizes = [*map(readings.size_of, stated)]
    values = readings.without_offsets(table, sizes, whole)
    if options.totals:
        values = np.diff(values, axis=0, prepend=values[:1])
        table.refuse(values < 0, "is below the total above. Choose other rows with `window`")
    elif options.totals is None:
        readings.refuse_sums(table, sizes)
    is_power = np.array([size.is_power for size in sizes])
    return np.column_stack([*map(readings.Size.in_si, sizes, values.T)]), is_power, stated
