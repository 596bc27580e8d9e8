"""Channel gains and epoch weights from a file. Whatever could be misread is refused."""

import math
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Float

from wpcn_jax.io import columns as column_rules
from wpcn_jax.io.files import PathLike, printable
from wpcn_jax.io.formats import reading, sheet_in
from wpcn_jax.io.sheet import Matrix, Sheet
from wpcn_jax.io.text import Decimal
from wpcn_jax.io.units import format_power, parse_power

Unit = Literal["linear", "db", "amplitude"]
Layout = Literal["epochs-by-nodes", "nodes-by-epochs"]

_MOST_NODES_UNASKED = 16


class ChannelFile(NamedTuple):
    """Linear power gains, the nodes' names if the file has any, and what was understood."""

    gains: Float[np.ndarray, "epochs nodes"]
    names: list[str] | None
    summary: str


def read_gains(path: PathLike, **options: Any) -> Float[np.ndarray, "epochs nodes"]:
    """The gains of `read_channel_file`, with its summary printed to stderr."""
    channels = read_channel_file(path, **options)
    print(channels.summary, file=sys.stderr)
    return channels.gains


def read_channel_file(
    path: PathLike,
    *,
    variable: str | None = None,
    unit: Unit | None = None,
    layout: Layout | None = None,
    columns: Sequence[str | int] | None = None,
    tx_power: str | float | None = None,
    header: bool | None = None,
    decimal: Decimal | None = None,
) -> ChannelFile:
    """Read a text table, MATLAB, NumPy, HDF5 or Excel file.

    Args:
        path: The file. Its contents decide its format.
        variable: The array or sheet, where there are several. Dots reach into structs.
        unit: What the numbers are. None is linear, unless they look like decibels.
        layout: Which way the table runs. None is a row for each epoch, unless it is very wide.
        columns: The file's columns to read, by name or by position from 1.
        tx_power: The transmit power, if the numbers are received powers in dBm.
        header: Whether a first row of numbers names the columns.
        decimal: The decimal mark, where the file cannot show it.

    Raises:
        ValueError: With the cause and the remedy. Options are named as command-line flags.
    """
    for name, value, kind in (
        ("unit", unit, Unit),
        ("layout", layout, Layout),
        ("decimal", decimal, Decimal),
    ):
        if value is not None and value not in get_args(kind):
            raise ValueError(f"{name} is {value!r}. Give one of {get_args(kind)}.")
    with reading(path) as file:
        sheet = sheet_in(file, variable, header, decimal)
        chosen, values, fault = _table(sheet, columns, check_counters=layout != "nodes-by-epochs")
        names = [printable(sheet.names[j]) for j in chosen] if sheet.names else None
        gains, meaning = _as_gains(values, unit, tx_power, names or [], fault)
        if layout == "nodes-by-epochs":
            gains, names = gains.T, None
        elif layout is None and gains.shape[1] > max(2 * len(gains), _MOST_NODES_UNASKED):
            raise ValueError(
                f"it has {len(gains)} rows and {gains.shape[1]} columns. Give --layout "
                "nodes-by-epochs if each row is a node, or epochs-by-nodes if it is an epoch."
            )
    level = f"{10 * math.log10(gains.mean()):.1f} dB" if gains.any() else "0"
    facts = f"{len(gains)} epochs x {gains.shape[1]} nodes, {meaning}, mean gain {level}"
    return ChannelFile(np.ascontiguousarray(gains), names, _summary(path, facts, sheet))


def read_weights(
    path: PathLike, *, variable: str | None = None, column: str | int | None = None
) -> Float[np.ndarray, " epochs"]:
    """Epoch weights from one column or one row of any format. A summary goes to stderr."""
    with reading(path) as file:
        sheet = sheet_in(file, variable)
        _, values, fault = _table(sheet, None if column is None else [column], check_counters=False)
        if min(values.shape) > 1 or np.iscomplexobj(values):
            raise ValueError(
                f"weights are one real number for each epoch, but this is a {values.dtype} table "
                f"of shape {values.shape}. Pick a column with --weights-column."
            )
        fault(values < 0, "is negative. Weights are 0 or more")
    print(_summary(path, f"{values.size} epoch weights", sheet), file=sys.stderr)
    return values.ravel()


Fault = Callable[[np.ndarray, str], None]
"""Refuses the first cell where a mask is true, with its place and its value."""


def _table(
    sheet: Sheet, columns: Sequence[str | int] | None, check_counters: bool
) -> tuple[list[int], Matrix, Fault]:
    if isinstance(columns, str):
        columns = columns.split(",")
    if columns is None:
        chosen = column_rules.without_index(sheet)
    else:
        chosen = column_rules.picked(sheet, columns)
        labels = [repr(sheet.names[j]) if sheet.names else str(j + 1) for j in chosen]
        sheet.notes.append(f"read only columns {', '.join(labels)}")
    values = sheet.numbers(chosen)

    def fault(where: np.ndarray, what: str) -> None:
        if where.any():
            row, column = map(int, np.unravel_index(where.argmax(), where.shape))
            raise ValueError(f"{sheet.place(row, chosen[column])}: {values[row, column]:g} {what}.")

    fault(~np.isfinite(values), "is not a finite number. Fill it in, or delete the row")
    if columns is None and check_counters:
        column_rules.refuse_counters(sheet, chosen, values)
    return chosen, values, fault


def _as_gains(
    values: Matrix, unit: Unit | None, tx_power: str | float | None, names: list[str], fault: Fault
) -> tuple[Matrix, str]:
    is_complex = np.iscomplexobj(values)
    if is_complex and (unit == "db" or tx_power is not None):
        raise ValueError("it holds complex coefficients, not decibels. Drop --unit and --tx-power.")
    with np.errstate(over="ignore"):
        if tx_power is not None:
            gains, meaning = _from_received_power(values, unit, parse_power(tx_power))
        elif is_complex or unit == "amplitude":
            kind = "complex coefficients" if is_complex else "amplitudes"
            gains, meaning = values.real**2 + values.imag**2, f"{kind} taken as |h|^2"
        elif unit == "db":
            gains, meaning = 10 ** (values / 10), "gains in dB"
            meaning += " (all above 0 dB: negate a path loss)" * bool(values.min() > 0)
        else:
            if unit is None:
                _refuse_decibels(values, names)
            gains, meaning = values, "linear power gains"
    fault(gains < 0, "is negative, and no power is. Give --unit db or --unit amplitude, or mend it")
    fault(np.isinf(gains), "is too large for its unit. Check --unit")
    return gains, meaning


def _from_received_power(values: Matrix, unit: Unit | None, watts: float) -> tuple[Matrix, str]:
    if not 0 < watts < math.inf or unit == "amplitude":
        raise ValueError("--tx-power needs a power above 0, and values in dBm or in watts.")
    received, name = (values, "watts") if unit == "linear" else (10 ** (values / 10 - 3), "dBm")
    return received / watts, f"received {name} from {format_power(watts)}"


def _refuse_decibels(values: Matrix, names: list[str]) -> None:
    named = any(re.search(r"(?<![a-z])(dbm?|rssi)(?![a-z])", name.lower()) for name in names)
    mostly_negative = ((values < 0).mean(axis=0) > 0.5).any()
    like_path_loss = values.min() >= 10 and values.max() <= 300
    if named or mostly_negative or like_path_loss:
        raise ValueError(
            f"its values, from {values.min():g} to {values.max():g}, look like decibels. Give "
            "--unit db for gains in dB, --tx-power for received dBm, or --unit linear if they "
            "are power gains already."
        )


def _summary(path: PathLike, facts: str, sheet: Sheet) -> str:
    return printable(f"Read {path}: {'; '.join([facts, *sheet.notes])}.")
