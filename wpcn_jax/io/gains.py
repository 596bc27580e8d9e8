"""Channel gains and epoch weights from a file. Whatever could be misread is refused."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from wpcn_jax.core.fields import Names
from wpcn_jax.io.columns import with_picked_rows
from wpcn_jax.io.files import PathLike, printable
from wpcn_jax.io.formats import reading
from wpcn_jax.io.formats.options import Decimal, Layout, Options, Rows
from wpcn_jax.io.gain_units import GainOptions, Unit, gains_of
from wpcn_jax.io.logs import by_time_and_node, refuse_log
from wpcn_jax.io.table import Table, summary, tell, upright_sheet

_BY_AXES = "For complex channels, name the axes in order, as in `axes=node,antenna,epoch`."
_RESHAPING = f"{_BY_AXES} Otherwise pick or reshape it to (epochs, nodes) before saving."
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
    gains, _, text = read_channel_file(path, **options)
    tell(text)
    return gains


def read_channel_file(
    path: PathLike,
    *,
    variable: str | None = None,
    unit: Unit | None = None,
    layout: Layout | None = None,
    columns: Sequence[str | int] | None = None,
    rows: Rows | None = None,
    tx_power: str | float | None = None,
    header: bool | None = None,
    decimal: Decimal | None = None,
    normalised: bool | None = None,
    gain_scale: str | float | None = None,
    node_column: str | int | None = None,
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
        node_column: For a log with a row for each time and node, the column that names the node.

    Returns:
        The linear power gains, `(epochs, nodes)`, with the nodes' names and a summary.

    Raises:
        ValueError: With the cause and the remedy. Options are named as command-line flags.
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    return read_gain_table(path, GainOptions(**options))


def read_gain_table(path: PathLike, options: GainOptions, nodes: Names = None) -> ChannelFile:
    """The gains in a table. If its header has the names of `nodes`, the columns follow those."""
    with reading(path, options) as file:
        sheet = with_picked_rows(file.sheet(reshaping=_RESHAPING))
        if options.node_column is None:
            refuse_log(sheet)
        if is_log := options.node_column not in (None, "off"):
            table, rows, names = by_time_and_node(sheet, str(options.node_column), nodes)
        else:
            table = Table.of(sheet, None if options.is_transposed else nodes)
            names = [printable(sheet.name(j)) for j in table.columns if sheet.names]
        if len(sheet.shape) > 2 and np.iscomplexobj(table.values):
            fault = f"the array is complex, with shape {sheet.shape}, so an axis may be of antennas"
            raise ValueError(f"{fault}. {_RESHAPING}")
        if options.columns is None and not options.is_transposed:
            table.refuse_other_quantities()
        gains, meaning = gains_of(table, options, printable(str(path)))
        if is_log:
            gains = gains[rows, 0]
        elif options.is_transposed:
            gains, names = gains.T, []
        elif options.layout is None and gains.shape[1] > max(2 * len(gains), _MOST_NODES_UNASKED):
            remedy = "Give `layout=nodes-by-epochs` for a node a row, or `layout=epochs-by-nodes`"
            raise ValueError(f"it has {len(gains)} rows and {gains.shape[1]} columns. {remedy}.")
    facts = f"{len(gains)} epochs x {gains.shape[1]} nodes, {meaning}, {mean_gain(gains)}"
    notes = options.scale_notes + sheet.notes
    return ChannelFile(np.ascontiguousarray(gains), names or None, summary(path, facts, notes))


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
    with reading(path, Options(variable=variable, prefix="weights", **options)) as file:
        table = Table.of(upright_sheet(file)).real().without_per_cent()
        if min((values := table.values).shape) > 1:
            raise ValueError(f"it has {values.shape} cells. Pick one real number a row: `columns`.")
        in_decibels = [unit.lower().startswith("db") for unit in table.units()]
        table.refuse(in_decibels, "is in decibels. Save the weights as plain numbers")
        table.refuse(values < 0, "is negative. Weights are 0 or more")
    tell(summary(path, f"{values.size} epoch weights", table.sheet.notes))
    return values.ravel()
