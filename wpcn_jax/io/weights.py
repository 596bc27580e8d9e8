"""Epoch weights from a file."""

import sys
from typing import Any

import numpy as np
from jaxtyping import Float

from wpcn_jax.io.files import PathLike
from wpcn_jax.io.formats import Options, reading
from wpcn_jax.io.table import NOT_FINITE, Table, read_sheet, summary, upright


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
