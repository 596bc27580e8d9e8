"""Allocation files: `power`, `tau0` and `tau` in .npz, .mat or CSV."""

import csv
import io
import re
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from wpcn_jax.io.columns import without_index
from wpcn_jax.io.files import PathLike, atomic_write, printable
from wpcn_jax.io.formats import Sheet, Variables, listing, reading, sheet_in, variables_in
from wpcn_jax.model.allocation import Allocation, EnergyAllocation

FORMAT_VERSION = 1
SUFFIXES = (".npz", ".mat", ".csv")

_ALIASES = {"power": "power", "p": "power", "powerw": "power", "tau0": "tau0", "tau": "tau"}
_ALIASES |= {"energy": "energy", "e": "energy"}


def write_allocation(
    path: PathLike, allocation: Allocation | EnergyAllocation, names: Sequence[str] | None = None
) -> None:
    """Write every digit, in the format that the suffix names. `names` label a CSV's columns."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{path} has no known suffix. End it in one of {', '.join(SUFFIXES)}.")
    arrays: dict[str, Any] = {
        name: np.asarray(value, float) for name, value in vars(allocation).items()
    }
    first = next(iter(arrays))
    if arrays[first].ndim == 0:
        arrays[first] = np.full(arrays["tau0"].shape, arrays[first])
    with atomic_write(path) as file:
        if suffix == ".csv":
            _write_csv(file, first, np.column_stack(list(arrays.values())), names)
        elif suffix == ".npz":
            np.savez(file, format_version=FORMAT_VERSION, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(file, {"format_version": FORMAT_VERSION, **arrays}, oned_as="column")


def read_allocation(path: PathLike) -> Allocation | EnergyAllocation:
    """Read ours or anyone's, as NumPy arrays. Values are not judged here: `certify` does that.

    A file with the energy `e` and no power gives an `EnergyAllocation`.
    """
    with reading(path) as file:
        variables = variables_in(file)
        notes: list[str] = []
        if variables is None:
            sheet = sheet_in(file, None)
            (first, arrays), notes = _from_table(sheet), sheet.notes
        else:
            first, arrays = _from_variables(variables)
        spending, tau0, tau = _shaped(*arrays)
    notes += ["it gives the energy, power * tau0"] * (first == "energy")
    facts = "; ".join([f"an allocation of {len(tau)} epochs x {tau.shape[1]} nodes", *notes])
    print(printable(f"Read {path}: {facts}."), file=sys.stderr)
    kind = Allocation if first == "power" else EnergyAllocation
    return kind(spending, tau0, tau)  # type: ignore[arg-type]


def _write_csv(file: BinaryIO, first: str, table: np.ndarray, names: Sequence[str] | None) -> None:
    # A user's name never starts a cell, so no spreadsheet takes it for a formula.
    labels = [f"tau_{node}" for node in range(1, table.shape[1] - 1)]
    if names is not None:
        labels = [f"{label} ({printable(name)})" for label, name in zip(labels, names, strict=True)]
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    quoted = ['"{}"'.format(label.replace('"', '""')) for label in labels] if names else labels
    text.write(",".join([first, "tau0", *quoted]) + "\n")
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
    for wanted in (first, "tau0", "tau"):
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
    return first, [table[:, 0], table[:, 1], table[:, 2:]]


def _shaped(power: np.ndarray, tau0: np.ndarray, tau: np.ndarray) -> list[np.ndarray]:
    """MATLAB's vectors are rows or columns, and its shares often have a row for each node."""
    shapes = f"power {power.shape}, tau0 {tau0.shape} and tau {tau.shape}"
    if any(array.dtype.kind not in "iuf" for array in (power, tau0, tau)):
        raise ValueError("it holds values that are not real numbers. Save real arrays.")
    epochs = tau0.size
    power = np.full(epochs, power.item()) if power.size == 1 else power
    in_rows = tau0.ndim == 2 and len(tau0) == 1 < epochs
    if tau.ndim < 2 and epochs and tau.size % epochs == 0 and epochs in (1, tau.size):
        tau = tau.reshape(epochs, -1)
    elif tau.ndim == 2 and tau.shape[1] == epochs and (in_rows or len(tau) != epochs):
        tau = tau.T
    are_vectors = all(
        max(array.shape, default=1) == epochs == array.size for array in (power, tau0)
    )
    if not are_vectors or tau.ndim != 2 or len(tau) != epochs:
        raise ValueError(
            f"the shapes of {shapes} do not agree. Give each one entry for each epoch."
        )
    return [np.asarray(array, float) for array in (power.ravel(), tau0.ravel(), tau)]
