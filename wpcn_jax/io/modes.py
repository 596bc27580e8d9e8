"""Files of offloading decisions: the user's modes in, and a solution out."""

import sys
from collections.abc import Mapping

import numpy as np

from wpcn_jax.io.files import PathLike, printable, write_arrays
from wpcn_jax.io.formats import reading, sheet_in
from wpcn_jax.io.table import Table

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
) -> np.ndarray:
    """A row of 0 and 1 for each epoch, in any format. Columns follow the nodes' names."""
    with reading(path) as file:
        sheet = sheet_in(file, variable)
        table = Table.of(sheet, None)
        if names and table.names != names and sorted(table.names or []) == sorted(names):
            table = Table.of(sheet, names)
        wrong = (table.values != 0) & (table.values != 1)
        table.refuse(wrong, "is not a mode. Give 1 to offload and 0 to compute, rounded")
        if table.values.shape != shape:
            raise ValueError(
                f"its modes have shape {table.values.shape}, and the gains {shape}. "
                "Give a row for each epoch, and a column for each node."
            )
    print(printable(f"Read {path}: {'; '.join(['modes', *sheet.notes])}."), file=sys.stderr)
    return table.values.real


def write_decisions(path: PathLike, arrays: Mapping[str, np.ndarray], droo_names: bool) -> None:
    """DROO's scripts index a value of each epoch as a column, and expect floats."""
    if droo_names:
        arrays = {
            DROO_NAMES.get(name, name): np.asarray(v, float).reshape(len(v), -1)
            for name, v in arrays.items()
        }
    write_arrays(path, {"format_version": FORMAT_VERSION, **arrays})
