"""Files of offloading decisions: the user's modes in, and a solution out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wpcn_jax.core.fields import Names
from wpcn_jax.io.files import PathLike, write_arrays
from wpcn_jax.io.formats import reading
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.formats.sheet import Matrix
from wpcn_jax.io.table import Table, summary, tell, upright_sheet

Shape = tuple[int, int]

SUFFIXES = (".npz", ".mat")
FORMAT_VERSION = 1
_DROO_OUTPUTS = {"mode": "mode", "tau0": "a", "tau": "tau", "rate": "obj"}
DROO_NAMES = {"gains": "input_h"} | {ours: f"output_{its}" for ours, its in _DROO_OUTPUTS.items()}


def read_modes(path: PathLike, shape: Shape, names: Names = None, **options: Any) -> Matrix:
    """A row of 0 and 1 for each epoch, in any format. Columns follow the nodes' names."""
    # A first row of 0,1 is a pair of modes, and one of 0,1,2 is not.
    how = Options(prefix="modes", **options).assuming(decimal="point", header=shape[1] > 2)
    with reading(path, how) as file:
        table = Table.of(sheet := upright_sheet(file), names)
        if (found := table.values.shape) != shape:
            remedy = "Pick the nodes' `columns`, or give `header=true` if its first row is a header"
            if found == shape[::-1]:
                remedy = "If each row is a node, give `layout=nodes-by-epochs`"
            raise ValueError(f"its modes have shape {found}, and the gains {shape}. {remedy}.")
        remedy = "Give 1 to offload and 0 to compute, or pick another array with `variable`"
        table.refuse(~np.isin(table.values, (0, 1)), f"is not a mode. {remedy}")
    tell(summary(path, "modes", sheet.notes))
    return table.values.real


def write_decisions(path: PathLike, arrays: Mapping[str, np.ndarray], droo_names: bool) -> None:
    """Write an offloading result. DROO's scripts expect floats, with a row for each epoch."""
    if droo_names:
        tables = {name: np.asarray(v, float).reshape(len(v), -1) for name, v in arrays.items()}
        arrays = {DROO_NAMES.get(name, name): table for name, table in tables.items()}
    write_arrays(path, {"format_version": FORMAT_VERSION, **arrays})
