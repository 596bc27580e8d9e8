"""Writing an allocation: `power`, `tau0` and `tau` in .npz, .mat or CSV."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from wpcn_jax.io.files import PathLike, atomic_write, printable, write_arrays
from wpcn_jax.model.allocation import Allocation, BeamAllocation, EnergyAllocation

_SINCE = {"beam": 2, "spent": 3}
"""A file takes the lowest version that has all its arrays, so that older releases can read it."""
FORMAT_VERSION = max(_SINCE.values())
SUFFIXES = (".npz", ".mat", ".csv")


def write_allocation(
    path: PathLike,
    allocation: Allocation | EnergyAllocation,
    names: Sequence[str] | None = None,
    rates: ArrayLike | None = None,
) -> None:
    """Write an allocation to a file, with every digit.

    Args:
        path: Its suffix names the format: .npz, .mat or .csv.
        allocation: Any kind. Beams and what the nodes spent are written too.
        names: The nodes' names, which label the columns of a CSV.
        rates: Each node's rate in each epoch, `(epochs, nodes)`, to store beside the shares.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{path} has no known suffix. End it in one of {', '.join(SUFFIXES)}.")
    first = "energy" if isinstance(allocation, EnergyAllocation) else "power"
    arrays: dict[str, Any] = {
        name: np.asarray(getattr(allocation, name), float) for name in (first, "tau0", "tau")
    }
    if arrays[first].ndim == 0:
        arrays[first] = np.full(arrays["tau0"].shape, arrays[first])
    for name, table in (("rates", rates), ("spent", getattr(allocation, "spent", None))):
        if table is not None:
            arrays[name] = np.asarray(table, float)
            if arrays[name].shape != arrays["tau"].shape:
                raise ValueError(f"{name} has shape {np.shape(table)}. Give {arrays['tau'].shape}.")
    if isinstance(allocation, BeamAllocation):
        beam = np.asarray(allocation.beam, complex)
        arrays["beam"] = np.broadcast_to(beam, (len(arrays["tau0"]), beam.shape[-1]))
    if suffix == ".csv":
        with atomic_write(path) as file:
            _write_csv(file, arrays, names)
    else:
        write_arrays(
            path, {"format_version": max(_SINCE.get(name, 1) for name in arrays), **arrays}
        )


def _write_csv(file: BinaryIO, arrays: dict[str, np.ndarray], names: Sequence[str] | None) -> None:
    labels = []
    for name, values in arrays.items():
        if values.ndim == 1:
            labels.append(name)
            continue
        if name == "beam":
            labels += [
                f"beam_{n + 1}_{part}" for n in range(values.shape[1]) for part in ("re", "im")
            ]
            arrays = arrays | {name: np.ascontiguousarray(values).view(float)}
            continue
        numbered = [f"{name.removesuffix('s')}_{node + 1}" for node in range(values.shape[1])]
        if names is not None:
            # A user's name never starts a cell, so no spreadsheet takes it for a formula.
            texts = (printable(text).replace('"', '""') for text in names)
            numbered = [f'"{n} ({text})"' for n, text in zip(numbered, texts, strict=True)]
        labels += numbered
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    text.write(",".join(labels) + "\n")
    table = np.column_stack(list(arrays.values()))
    csv.writer(text, lineterminator="\n").writerows(row.tolist() for row in table)
    text.detach()
