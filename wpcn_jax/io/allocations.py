"""Allocation files: `power`, `tau0` and `tau` in .npz, .mat or CSV."""

import csv
import io
import re
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from wpcn_jax.io.columns import without_index
from wpcn_jax.io.files import PathLike, atomic_write, printable, write_arrays
from wpcn_jax.io.formats import Sheet, Variables, listing, reading, sheet_in, variables_in
from wpcn_jax.model.allocation import Allocation, BeamAllocation, EnergyAllocation

FORMAT_VERSION = 2
"""Only a file with beams needs it. The others are written as version 1."""
SUFFIXES = (".npz", ".mat", ".csv")

_ALIASES = {"power": "power", "p": "power", "powerw": "power", "tau0": "tau0", "tau": "tau"}
_ALIASES |= {"energy": "energy", "e": "energy", "beam": "beam", "beams": "beam"}


def write_allocation(
    path: PathLike,
    allocation: Allocation | EnergyAllocation,
    names: Sequence[str] | None = None,
    rates: ArrayLike | None = None,
) -> None:
    """Write every digit, in the format that the suffix names.

    `names` label a CSV's columns. `rates`, `(epochs, nodes)`, are stored beside the shares.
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
    if rates is not None:
        arrays["rates"] = np.asarray(rates, float)
        if arrays["rates"].shape != arrays["tau"].shape:
            raise ValueError(f"rates has shape {np.shape(rates)}. Give {arrays['tau'].shape}.")
    if isinstance(allocation, BeamAllocation):
        beam = np.asarray(allocation.beam, complex)
        arrays["beam"] = np.broadcast_to(beam, (len(arrays["tau0"]), beam.shape[-1]))
    if suffix == ".csv":
        with atomic_write(path) as file:
            _write_csv(file, arrays, names)
    else:
        write_arrays(path, {"format_version": FORMAT_VERSION if "beam" in arrays else 1, **arrays})


def read_allocation(path: PathLike) -> Allocation | EnergyAllocation:
    """Read ours or anyone's, as NumPy arrays. Values are not judged here: `certify` does that.

    A file with the energy `e` and no power gives an `EnergyAllocation`, and one with `beam` a
    `BeamAllocation`.
    """
    with reading(path) as file:
        variables = variables_in(file)
        notes: list[str] = []
        if variables is None:
            sheet = sheet_in(file, None)
            (first, arrays), notes = _from_table(sheet), sheet.notes
        else:
            first, arrays = _from_variables(variables)
        spending, tau0, tau = _shaped(*arrays[:3])
        beams = [_shaped_beam(beam, arrays[1], first) for beam in arrays[3:]]
    notes += [f"it has beams of {beam.shape[1]} antennas" for beam in beams]
    notes += ["it gives the energy, power * tau0"] * (first == "energy")
    facts = "; ".join([f"an allocation of {len(tau)} epochs x {tau.shape[1]} nodes", *notes])
    print(printable(f"Read {path}: {facts}."), file=sys.stderr)
    kind: Any = BeamAllocation if beams else Allocation if first == "power" else EnergyAllocation
    return kind(spending, tau0, tau, *beams)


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


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _power_or_energy(roles: Collection[str | None]) -> str:
    return "energy" if "energy" in roles and "power" not in roles else "power"


def _from_variables(variables: Variables) -> tuple[str, list[np.ndarray]]:
    variables = {name: found for name, found in variables.items() if found.shape is not None}
    if "format_version" in variables and variables["format_version"].load().max() > FORMAT_VERSION:
        raise ValueError("a newer wpcn-jax wrote it. Upgrade to read it.")
    roles = {name: _ALIASES.get(_plain(name.split(".")[-1])) for name in variables}
    first, arrays = _power_or_energy(roles.values()), []
    for wanted in (first, "tau0", "tau", *{"beam"} & {*roles.values()}):
        found = [name for name in variables if roles[name] == wanted]
        if len(found) != 1:
            raise ValueError(
                f"it must hold exactly one array called {wanted!r}, and has: "
                f"{listing(variables) or 'none'}. Save power or e, tau0 and tau."
            )
        arrays.append(variables[found[0]].load())
    return first, arrays


def _from_table(sheet: Sheet) -> tuple[str, list[np.ndarray]]:
    first, columns = "power", without_index(sheet)
    if sheet.names is None:
        sheet.notes.append("with no header, the columns are taken as power, tau0 and the shares")
    else:
        roles = {j: _ALIASES.get(_plain(sheet.names[j])) for j in columns}
        first = _power_or_energy(roles.values())
        power, tau0 = ([j for j in columns if roles[j] == role] for role in (first, "tau0"))
        numbers = {j: re.match(r"tau[\W_]*(\d*)", sheet.names[j].lower()) for j in columns}
        shares = sorted((int(m[1] or 1), j) for j, m in numbers.items() if m and j not in tau0)
        single = len(power) == len(tau0) == 1
        columns = power + tau0 + [j for _, j in shares] if single else []
    if len(columns) < 3:
        raise ValueError(
            f"its columns are {sheet.names or sheet.width}. "
            "An allocation needs power or e, tau0, and tau_1, tau_2 and so on for the nodes."
        )
    table = sheet.numbers(columns)
    return first, [table[:, 0], table[:, 1], table[:, 2:], *_beam_columns(sheet)]


def _beam_columns(sheet: Sheet) -> list[np.ndarray]:
    found = {
        _plain(name): j
        for j, name in enumerate(sheet.names or [])
        if _plain(name).startswith("beam")
    }
    wanted = [f"beam{n + 1}{part}" for n in range(len(found) // 2) for part in ("re", "im")]
    if set(wanted) != set(found):
        raise ValueError("its beam is incomplete. Give beam_1_re, beam_1_im, beam_2_re and so on.")
    if not found:
        return []
    parts = sheet.numbers([found[name] for name in wanted])
    return [np.ascontiguousarray(parts, float).view(complex)]


def _shaped_beam(beam: np.ndarray, tau0: np.ndarray, first: str) -> np.ndarray:
    if first != "power":
        raise ValueError("it has beams and energies. Save the power in place of e.")
    beam = _by_epochs(beam, tau0)
    if beam.dtype.kind not in "iufc" or beam.ndim != 2 or len(beam) != tau0.size:
        raise ValueError(
            f"its beam has shape {beam.shape}. Give a row for each of {tau0.size} epochs."
        )
    return np.asarray(beam, complex)


def _by_epochs(table: np.ndarray, tau0: np.ndarray) -> np.ndarray:
    """With a row for each epoch, if it can have. A square table runs the same way as `tau0`."""
    epochs = tau0.size
    in_rows = tau0.ndim == 2 and len(tau0) == 1 < epochs
    if table.ndim < 2 and epochs and table.size % epochs == 0 and epochs in (1, table.size):
        return table.reshape(epochs, -1)
    if table.ndim == 2 and table.shape[1] == epochs and (in_rows or len(table) != epochs):
        return table.T
    return table


def _shaped(power: np.ndarray, tau0: np.ndarray, tau: np.ndarray) -> list[np.ndarray]:
    """MATLAB's vectors are rows or columns, and its shares often have a row for each node."""
    shapes = f"power {power.shape}, tau0 {tau0.shape} and tau {tau.shape}"
    if any(array.dtype.kind not in "iuf" for array in (power, tau0, tau)):
        raise ValueError("it holds values that are not real numbers. Save real arrays.")
    epochs = tau0.size
    power = np.full(epochs, power.item()) if power.size == 1 else power
    tau = _by_epochs(tau, tau0)
    are_vectors = all(
        max(array.shape, default=1) == epochs == array.size for array in (power, tau0)
    )
    if not are_vectors or tau.ndim != 2 or len(tau) != epochs:
        raise ValueError(
            f"the shapes of {shapes} do not agree. Give each one entry for each epoch."
        )
    return [np.asarray(array, float) for array in (power.ravel(), tau0.ravel(), tau)]
