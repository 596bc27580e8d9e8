"""Channel gains and epoch weights from a file. Whatever could be misread is refused."""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from wpcn_jax.io.columns import refuse_other_quantities
from wpcn_jax.io.files import PathLike, printable
from wpcn_jax.io.formats import reading
from wpcn_jax.io.formats.options import Decimal, Layout, Options
from wpcn_jax.io.gain_units import GainOptions, Unit, gains_of, warn_of_marks
from wpcn_jax.io.table import NOT_FINITE, Table, read_sheet, summary, upright

_MOST_NODES_UNASKED = 16


class ChannelFile(NamedTuple):
    """The gains in a file, with what was understood of it.

    Attributes:
        gains: Linear power gains, `(epochs, nodes)`.
        names: The nodes' names, if the file has any.
        summary: How the file was read, as text for the user.
    """

    gains: Float[np.ndarray, "epochs nodes"]
    names: list[str] | None
    summary: str


def read_gains(path: PathLike, **options: Any) -> Float[np.ndarray, "epochs nodes"]:
    """Read channel gains from a file, and print to stderr how it was understood.

    Args:
        path: A text table, or a MATLAB, NumPy, HDF5 or Excel file.
        **options: Those of `read_channel_file`, such as `unit="db"`.

    Returns:
        Linear power gains in NumPy, `(epochs, nodes)`.
    """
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
    rows: str | Mapping[str | int, Any] | None = None,
    tx_power: str | float | None = None,
    header: bool | None = None,
    decimal: Decimal | None = None,
    normalised: bool | None = None,
    gain_scale: str | float | None = None,
) -> ChannelFile:
    """Read channel gains from a text table, or a MATLAB, NumPy, HDF5 or Excel file.

    Args:
        path: The file. Its contents decide its format.
        variable: The array or sheet, where there are several. Dots reach into structs, and
            `H{2}` into a cell.
        unit: What the numbers are. None takes the file's word, or else linear unless they look
            like decibels.
        layout: Which way the table runs. None is a row for each epoch, unless it is very wide.
        columns: The file's columns to read, by name or by position from 1. They may be vectors
            of one length, each a variable.
        rows: The rows to read, by the values of some columns: `{"site": "roof"}`.
        tx_power: The transmit power, if the numbers are received powers in dBm.
        header: Whether a first row of numbers names the columns.
        decimal: The decimal mark, where the file cannot show it.
        normalised: Whether the gains are relative, and so may be 1 or more. None allows that
            unless they look like path losses, or are received powers, losses or stray marks.
        gain_scale: A factor for every power gain, such as 512 or "27 dB".

    Returns:
        The linear power gains, `(epochs, nodes)`, with the nodes' names and a summary.

    Raises:
        ValueError: With the cause and the remedy. Options are named as command-line flags.
    """
    options = GainOptions(
        variable=variable,
        unit=unit,
        layout=layout,
        columns=columns,
        rows=rows,
        tx_power=tx_power,
        header=header,
        decimal=decimal,
        normalised=normalised,
        gain_scale=gain_scale,
    )
    return read_gain_table(path, options)


def read_gain_table(
    path: PathLike, options: GainOptions, nodes: Sequence[str] | None = None
) -> ChannelFile:
    """The gains in a table. If its header has the names of `nodes`, the columns follow those."""
    example = options.flag("axes", "node,antenna,epoch")
    by_axes = f"For an array's complex channels, name its axes in order, as in {example}."
    with reading(path) as file:
        reshaping = f"{by_axes} Otherwise pick or reshape it to (epochs, nodes) before saving."
        sheet = read_sheet(file, options, reshaping=reshaping)
        table = Table.of(sheet, None if options.is_transposed else nodes)
        if len(sheet.shape) > 2 and np.iscomplexobj(table.values):
            raise ValueError(
                f"the array is complex, with shape {sheet.shape}, so an axis may be of antennas. "
                f"{by_axes} If it is epochs by nodes, squeeze it to two axes before saving."
            )
        if options.columns is None and not options.is_transposed:
            refuse_other_quantities(sheet, table.columns, table.values)
        gains, meaning = gains_of(table, options)
        if options.checks_plausibility:
            warn_of_marks(table, gains, printable(str(path)))
        names = table.names
        if options.is_transposed:
            gains, names = gains.T, None
        elif options.layout is None and gains.shape[1] > max(2 * len(gains), _MOST_NODES_UNASKED):
            raise ValueError(
                f"it has {len(gains)} rows and {gains.shape[1]} columns. Give "
                f"{options.flag('layout', 'nodes-by-epochs')} if each row is a node, or "
                f"{options.flag('layout', 'epochs-by-nodes')} if it is an epoch."
            )
    facts = f"{len(gains)} epochs x {gains.shape[1]} nodes, {meaning}, {mean_gain(gains)}"
    notes = [*options.scale_notes, *sheet.notes]
    return ChannelFile(np.ascontiguousarray(gains), names, summary(path, facts, notes))


def mean_gain(gains: np.ndarray) -> str:
    return f"mean gain {10 * math.log10(gains.mean()):.1f} dB" if gains.any() else "mean gain 0"


def read_weights(
    path: PathLike, *, variable: str | None = None, column: str | int | None = None, **options: Any
) -> Float[np.ndarray, " epochs"]:
    """Read the `epoch_weights` of a `Problem`. A summary goes to stderr.

    Args:
        path: One column or one row of numbers, in any format.
        variable: The array or sheet, where there are several.
        column: The column, by name or by position from 1, where there are several.
        **options: The `columns`, `rows`, `header`, `decimal` and `layout` of `read_channel_file`.

    Returns:
        The weights in NumPy, `(epochs,)`.
    """
    options |= {} if column is None else {"columns": [column]}
    with reading(path) as file:
        sheet = upright(read_sheet(file, Options(variable=variable, prefix="weights", **options)))
        table = Table.of(sheet).without_per_cent()
        values = table.values
        table.refuse(np.isinf(values), NOT_FINITE)
        if min(values.shape) > 1 or np.iscomplexobj(values):
            raise ValueError(
                f"weights are one real number for each epoch, but this is a {values.dtype} table "
                f"of shape {values.shape}. Pick a column with {table.flag('columns')}."
            )
        in_decibels = np.array([unit.lower().startswith("db") for unit in table.units()])
        table.refuse(in_decibels, "is in decibels. Save the weights as plain numbers")
        table.refuse(values < 0, "is negative. Weights are 0 or more")
    print(summary(path, f"{values.size} epoch weights", sheet.notes), file=sys.stderr)
    return values.ravel()
