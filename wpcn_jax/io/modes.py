"""Files of offloading decisions: the user's modes in, and a solution out."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from wpcn_jax.io.files import PathLike, write_arrays
from wpcn_jax.io.formats import reading
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.table import Table, read_sheet, summary, upright

SUFFIXES = (".npz", ".mat")
FORMAT_VERSION = 1
DROO_NAMES = {
    "gains": "input_h",
    "mode": "output_mode",
    "tau0": "output_a",
    "tau": "output_tau",
    "rate": "output_obj",
}


def read_modes(
    path: PathLike,
    shape: tuple[int, int],
    variable: str | None = None,
    names: list[str] | None = None,
    **options: Any,
) -> np.ndarray:
    """A row of 0 and 1 for each epoch, in any format. Columns follow the nodes' names."""
    # A first row of 0,1 is a pair of modes, and one of 0,1,2 is not.
    how = Options(variable=variable, prefix="modes", **options)
    how = how.assuming(decimal="point", header=shape[1] > 2)
    with reading(path) as file:
        table = Table.of(sheet := upright(read_sheet(file, how)), names)
        if table.values.shape != shape:
            remedy = "Give a row for each epoch, and a column for each node"
            if table.values.shape == shape[::-1] and not how.is_transposed:
                remedy = f"If each row is a node, give {how.flag('layout', 'nodes-by-epochs')}"
            elif table.values.shape == (shape[0] + 1, shape[1]) and not (
                sheet.names or sheet.shape
            ):
                remedy += f". If its first row is a header, give {how.flag('header', True)}"
            elif table.values.shape[1] > shape[1]:
                remedy += f", or pick the nodes' columns with {how.flag('columns')}"
            raise ValueError(
                f"its modes have shape {table.values.shape}, and the gains {shape}. {remedy}."
            )
        wrong = (table.values != 0) & (table.values != 1)
        elsewhere = f", or pick another array with {how.flag('variable')}" * bool(sheet.shape)
        table.refuse(wrong, f"is not a mode. Give 1 to offload and 0 to compute{elsewhere}")
    print(summary(path, "modes", sheet.notes), file=sys.stderr)
    return table.values.real


def write_decisions(path: PathLike, arrays: Mapping[str, np.ndarray], droo_names: bool) -> None:
    """Write an offloading result. DROO's scripts expect floats, with a row for each epoch."""
    if droo_names:
        arrays = {
            DROO_NAMES.get(name, name): np.asarray(v, float).reshape(len(v), -1)
            for name, v in arrays.items()
        }
    write_arrays(path, {"format_version": FORMAT_VERSION, **arrays})
