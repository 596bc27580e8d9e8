"""Channel gains and epoch weights from a file. Whatever could be misread is refused."""

import math
import sys
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Float

from wpcn_jax.io import plausibility
from wpcn_jax.io.columns import refuse_other_quantities
from wpcn_jax.io.files import PathLike, printable
from wpcn_jax.io.formats import Decimal, Matrix, Sheet, reading, sheet_in
from wpcn_jax.io.table import NOT_FINITE, Table
from wpcn_jax.io.units import format_power, parse_power

Unit = Literal["linear", "db", "loss-db", "amplitude"]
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
    normalised: bool | None = None,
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
        normalised: Whether the gains are relative, and so may be 1 or more. None allows that
            unless they look like path losses, or are received powers, losses or stray marks.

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
        table = Table.of(sheet, columns)
        if columns is None and layout != "nodes-by-epochs":
            refuse_other_quantities(sheet, table.columns, table.values)
        gains, meaning = _as_gains(table, unit, tx_power)
        if not normalised and (unit != "linear" or tx_power is not None):
            _refuse_impossible(table, gains, unit, tx_power is not None, normalised is False)
            plausibility.warn_of_marks(table, gains, printable(str(path)))
        names = table.names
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
        table = Table.of(sheet, None if column is None else [column])
        values = table.values
        table.refuse(np.isinf(values), NOT_FINITE)
        if min(values.shape) > 1 or np.iscomplexobj(values):
            raise ValueError(
                f"weights are one real number for each epoch, but this is a {values.dtype} table "
                f"of shape {values.shape}. Pick a column with --weights-column."
            )
        table.refuse(values < 0, "is negative. Weights are 0 or more")
    print(_summary(path, f"{values.size} epoch weights", sheet), file=sys.stderr)
    return values.ravel()


def _as_gains(table: Table, unit: Unit | None, tx_power: str | float | None) -> tuple[Matrix, str]:
    values, is_complex = table.values, np.iscomplexobj(table.values)
    if is_complex and (unit in ("db", "loss-db") or tx_power is not None):
        raise ValueError("it holds complex coefficients, not decibels. Drop --unit and --tx-power.")
    with np.errstate(over="ignore"):
        if tx_power is not None:
            gains, meaning = _from_received_power(values, unit, parse_power(tx_power))
        elif is_complex or unit == "amplitude":
            kind = "complex coefficients" if is_complex else "amplitudes"
            gains, meaning = values.real**2 + values.imag**2, f"{kind} taken as |h|^2"
        elif unit == "db":
            gains, meaning = 10 ** (values / 10), "gains in dB"
        elif unit == "loss-db":
            plausibility.refuse_endless_loss(table)
            gains, meaning = 10 ** (-values / 10), "path losses in dB"
        else:
            if unit is None:
                plausibility.refuse_decibels(table)
            gains, meaning = values, "linear power gains"
    table.refuse(np.isinf(values) & (gains != 0), NOT_FINITE)
    negative = "is negative, and no power is. Give --unit db or --unit amplitude, or mend it"
    table.refuse(gains < 0, negative)
    table.refuse(np.isinf(gains), "is too large for its unit. Check --unit and --columns")
    return gains, meaning


def _from_received_power(values: Matrix, unit: Unit | None, watts: float) -> tuple[Matrix, str]:
    if not 0 < watts < math.inf or unit in ("amplitude", "loss-db"):
        raise ValueError("--tx-power needs a power above 0, and values in dBm or in watts.")
    received, name = (values, "watts") if unit == "linear" else (10 ** (values / 10 - 3), "dBm")
    return received / watts, f"received {name} from {format_power(watts)}"


def _refuse_impossible(
    table: Table, gains: Matrix, unit: Unit | None, is_received: bool, is_physical: bool
) -> None:
    """Received powers and losses are physical in any case. Other gains may be normalised."""
    if is_received:
        remedy = "Check --tx-power, or give --unit loss-db in its place if these are path losses"
    elif unit == "loss-db":
        remedy = "Give --unit db if these are gains"
    elif unit == "db":
        plausibility.refuse_path_loss(table, "or --normalised if they are gains far above 0 dB")
        remedy = "Give --unit loss-db if these are path losses"
        gains = gains if is_physical else gains * plausibility.far_above_the_rest(gains)
    elif is_physical:
        remedy = "Check --unit, and that these are the gains with their path loss"
    else:
        return
    plausibility.refuse_gains_of_one(table, gains, remedy)


def _summary(path: PathLike, facts: str, sheet: Sheet) -> str:
    return printable(f"Read {path}: {'; '.join([facts, *sheet.notes])}.")
