"""Allocations in files: writing ours, and reading anyone's."""

import csv
import io
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from wpcn_jax.core.allocation import Allocation, EnergyAllocation, extra_fields
from wpcn_jax.core.models import Model
from wpcn_jax.core.problem import GAINS
from wpcn_jax.io.columns import data_columns, in_order_of_nodes, name_and_unit, picked
from wpcn_jax.io.files import PathLike, atomic_write, known_suffix, printable, write_arrays
from wpcn_jax.io.formats import reading, variables_in
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.formats.sheet import Sheet
from wpcn_jax.io.formats.variables import Variables, listing
from wpcn_jax.io.table import Table, read_sheet, summary, upright
from wpcn_jax.io.units import is_power, watts

FORMAT_VERSION = 3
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
    suffix = known_suffix(path, SUFFIXES)
    first = "energy" if isinstance(allocation, EnergyAllocation) else "power"
    arrays: dict[str, Any] = {
        name: np.asarray(getattr(allocation, name), float) for name in (first, "tau0", "tau")
    }
    if arrays[first].ndim == 0:
        arrays[first] = np.full(arrays["tau0"].shape, arrays[first])
    further = {"rates": (rates, GAINS)} if rates is not None else {}
    added = (pair for each in Model for pair in extra_fields(each).items())
    further |= {n: (getattr(allocation, n), field) for n, field in added if hasattr(allocation, n)}
    for name, (table, field) in further.items():
        arrays[name] = values = np.asarray(table, field.kind)
        if field.axes != GAINS.axes:
            arrays[name] = np.broadcast_to(values, (len(arrays["tau0"]), values.shape[-1]))
        elif values.shape != arrays["tau"].shape:
            raise ValueError(f"{name} has shape {values.shape}. Give {arrays['tau'].shape}.")
    if suffix == ".csv":
        with atomic_write(path) as file:
            _write_csv(file, arrays, names)
    else:
        write_arrays(path, {"format_version": FORMAT_VERSION, **arrays})


def _write_csv(file: BinaryIO, arrays: dict[str, np.ndarray], names: Sequence[str] | None) -> None:
    labels = []
    for name, values in arrays.items():
        if values.ndim == 1:
            labels.append(name)
            continue
        if np.iscomplexobj(values):
            columns = range(1, values.shape[1] + 1)
            labels += [f"{name}_{n}_{part}" for n in columns for part in ("re", "im")]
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


Key = TypeVar("Key")
Found = tuple[str, list[np.ndarray], dict[str, np.ndarray]]
"""Whether it gives "power" or "energy", that with `tau0` and `tau`, and any further array."""

_ALIASES = {"power": "power", "p": "power", "powerw": "power", "tau0": "tau0", "tau": "tau"}
_ALIASES |= {"energy": "energy", "e": "energy", "beam": "beam", "beams": "beam", "spent": "spent"}
_NO_UNIT = re.compile(r"-*|1|s|fraction|lin(ear)?|a\.u\.", re.IGNORECASE)
"""An epoch is one second long, so a share may be in seconds."""
_OF_A_NODE = r"(?:[\W_]*(\d+))?(?:\s*[(\[\uff08](.*)[)\]\uff09]|[\W_]*(.*))"
"""What follows `tau` or `spent` in a header: a node's number, its name, or both."""
_PER_CENT = re.compile(r"%|per ?cent", re.IGNORECASE)


def read_allocation(
    path: PathLike, *, names: Sequence[str] | None = None, **options: Any
) -> Allocation | EnergyAllocation:
    """An allocation as NumPy arrays, in watts. Values are not judged here: `certify` does that.

    Args:
        path: A table in any format, or the arrays `power`, `tau0` and `tau`.
        names: The nodes' names. Columns of shares that bear them are put in this order.
        **options: The `variable`, `columns`, `rows`, `header`, `decimal` and `layout` of
            `read_channel_file`. `variable` is a matrix, or the struct around the arrays.
            `columns` are the power, `tau0` and the shares, in this order.

    Returns:
        An `EnergyAllocation` if the file has the energy `e` and no power, a `BeamAllocation` if it
        has `beam`, a `BatteryAllocation` if it has `spent`, and otherwise an `Allocation`.
    """
    how = Options(prefix="allocation", **options)
    with reading(path) as file:
        variables = variables_in(file) or {}
        notes: list[str] = []
        is_lone = len(variables) < 2 and not _by_role({name: name for name in variables})[1]
        is_table = is_lone or how.variable in variables or how.rows or how.layout
        if is_table and "format_version" not in variables:
            sheet = upright(read_sheet(file, how))
            (first, arrays, further), notes = _from_table(sheet, names), sheet.notes
        else:
            first, arrays, further = _from_variables(variables, how, notes)
        spending, tau0, tau = _shaped(*arrays)
        further = {role: _shaped_further(role, v, arrays[1], tau) for role, v in further.items()}
        if (kind := _kinds().get((first, *further))) is None:
            raise ValueError(
                f"it has {' and '.join((first, *further))}, which do not go together. Save the "
                "power in place of e, with either beams or what the nodes spent."
            )
    notes += [f"it has beams of {further['beam'].shape[1]} antennas"] if "beam" in further else []
    notes += ["it gives what the nodes spent"] * ("spent" in further)
    notes += ["it gives the energy, power * tau0"] * (first == "energy")
    facts = f"an allocation of {len(tau)} epochs x {tau.shape[1]} nodes"
    print(summary(path, facts, notes), file=sys.stderr)
    return kind(spending, tau0, tau, *further.values())


def _kinds() -> dict[tuple[str, ...], Any]:
    """Each class of allocation, by the arrays that tell it apart."""
    by_power = {("power", *extra_fields(each)): each.allocation or Allocation for each in Model}
    return by_power | {("energy",): EnergyAllocation}


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _by_role(names: Mapping[Key, str]) -> tuple[str, dict[str, list[Key]]]:
    """Whether it gives the power or the energy, and the keys of each role, such as "tau0"."""
    bare: dict[str, list[Key]] = {}
    with_unit: dict[str, list[Key]] = {}
    for key, name in names.items():
        for found, spelling in ((bare, name), (with_unit, name_and_unit(name)[0])):
            if role := _ALIASES.get(_plain(spelling)):
                found.setdefault(role, []).append(key)
    roles = with_unit | bare
    return "energy" if "energy" in roles and "power" not in roles else "power", roles


def _in_si(values: np.ndarray, role: str, unit: str, notes: list[str]) -> np.ndarray:
    """A column's values in watts, in joules, or as shares of an epoch."""
    unit = unit.strip("()[] ")
    plain = {"spent": ("J",), "tau0": (), "tau": ()}.get(role, ("W", "J"))
    if _NO_UNIT.fullmatch(unit) or unit.upper() in plain:
        return values
    as_power = re.sub("[Jj]$", "W", unit) if role in ("energy", "spent") else unit
    is_known = _PER_CENT.fullmatch(unit) if "tau" in role else is_power(as_power)
    if not is_known or (role == "spent" and as_power == unit):
        raise ValueError(
            f"its {role} is in {unit!r}. Save powers in W, mW or dBm, energies in J or mJ, and "
            "times as fractions of an epoch or in per cent."
        )
    notes += {f"its {role} is in {unit}"} - {*notes}
    return values / 100 if "tau" in role else watts(values, as_power)


def _from_variables(variables: Variables, options: Options, notes: list[str]) -> Found:
    if "format_version" in variables and variables["format_version"].load().max() > FORMAT_VERSION:
        raise ValueError("a newer wpcn-jax wrote it. Upgrade to read it.")
    struct, given = f"{options.variable}." if options.variable else "", options.column_list
    arrays = {k: v for k, v in variables.items() if k.startswith(struct) and v.shape is not None}
    fields = {name: name.rpartition(".")[2] for name in arrays}
    if given:
        named = [[k for k in arrays if name in (k, fields[k])] for name in given]
        first = _by_role({0: given[0]})[0]
        fourth = "spent" if "spent" in given[-1].lower() else "beam"
        roles = dict(zip((first, "tau0", "tau", fourth), named, strict=False))
    else:
        first, roles = _by_role(fields)
    found, further = [], [role for role in ("beam", "spent") if role in roles]
    for role in (first, "tau0", "tau", *further):
        if len(roles.get(role, ())) != 1:
            raise ValueError(
                f"it must hold exactly one array called {role!r}, and has: {listing(variables)}. "
                "Save power or e, tau0 and tau. Or name yours in that order with "
                f"{options.flag('columns')}, or their struct or matrix with "
                f"{options.flag('variable')}."
            )
        array = arrays[name := roles[role][0]].load()
        if array.dtype.kind in "iuf" and role != "beam":
            array = _in_si(array, role, name_and_unit(fields[name])[1], notes)
        found.append(array)
    return first, found[:3], dict(zip(further, found[3:], strict=True))


def _from_table(sheet: Sheet, nodes: Sequence[str] | None) -> Found:
    if columns := picked(sheet):
        first = _by_role({0: sheet.heading(columns[0])[0]})[0]
    elif sheet.names is None:
        first, columns = "power", data_columns(sheet)
        sheet.notes.append("with no header, the columns are taken as power, tau0 and the shares")
    else:
        names = {j: sheet.names[j] for j in data_columns(sheet)}
        first, roles = _by_role(names)
        columns = roles.get(first, []) + roles.get("tau0", [])
        is_single = len(columns) == 2 and {first, "tau0"} <= roles.keys()
        others = {j: name for j, name in names.items() if j not in columns}
        columns = columns + _node_columns(sheet, "tau", others, nodes) if is_single else []
    if len(columns) < 3:
        raise ValueError(
            f"its columns are {sheet.names or sheet.width}. An allocation needs power or e, tau0, "
            "and tau_1, tau_2 and so on for the nodes. Name them so, or list yours in that order "
            f"with {sheet.options.flag('columns')}."
        )
    table, found = Table.at(sheet, columns), []
    for position, column in enumerate(columns):
        role, (name, unit) = (first, "tau0", "tau")[min(position, 2)], sheet.heading(column)
        suffix = name_and_unit(name)[1]
        if _NO_UNIT.fullmatch(unit.strip("()[] ")):
            # A share's brackets hold its node's name.
            unit = suffix if role != "tau" or _PER_CENT.fullmatch(suffix) else ""
        if own := table.cell_units[position]:
            _in_si(table.values[:, position], role, own, sheet.notes)  # Only to check the unit.
        found.append(_in_si(table.values[:, position], role, "" if own else unit, sheet.notes))
    further = _beam_columns(sheet) | _spent_columns(sheet, columns, nodes)
    return first, [*found[:2], np.column_stack(found[2:])], further


def _node_columns(
    sheet: Sheet, role: str, names: dict[int, str], nodes: Sequence[str] | None
) -> list[int]:
    """A role's columns, in the nodes' order if named as in `tau_1 (near)`, else by number."""
    found = {j: re.fullmatch(role + _OF_A_NODE, name, re.IGNORECASE) for j, name in names.items()}
    numbered = sorted((int(m[1] or 1), j, m[2] or m[3] or "") for j, m in found.items() if m)
    labels = {j: label for _, j, label in numbered}
    if not labels and nodes and role == "tau":  # The nodes' bare names.
        labels = {j: n for j, n in names.items() if n.casefold() in map(str.casefold, nodes)}
    return in_order_of_nodes(sheet, labels, nodes) if len(labels) == len(nodes or ()) else [*labels]


def _spent_columns(
    sheet: Sheet, taken: list[int], nodes: Sequence[str] | None
) -> dict[str, np.ndarray]:
    others = {j: name for j, name in enumerate(sheet.names or []) if j not in taken}
    if not (columns := _node_columns(sheet, "spent", others, nodes)):
        return {}
    table, found = Table.at(sheet, columns), []
    table.refuse(np.array(table.cell_units) != "", "is no energy. Save what was spent in joules")
    for values, (name, unit) in zip(table.values.T, map(sheet.heading, columns), strict=True):
        # Its brackets hold a unit, or else its node's name.
        suffix = name_and_unit(name)[1]
        is_unit = re.fullmatch(r".?(j|wh?|ah)|dbm|\w*joules?", suffix, re.IGNORECASE)
        own = suffix if is_unit and suffix not in (nodes or ()) else ""
        found.append(_in_si(values, "spent", unit or own, sheet.notes))
    return {"spent": np.column_stack(found)}


def _beam_columns(sheet: Sheet) -> dict[str, np.ndarray]:
    found = {
        _plain(name): j
        for j, name in enumerate(sheet.names or [])
        if _plain(name).startswith("beam")
    }
    wanted = [f"beam{n + 1}{part}" for n in range(len(found) // 2) for part in ("re", "im")]
    if set(wanted) != set(found):
        raise ValueError("its beam is incomplete. Give beam_1_re, beam_1_im, beam_2_re and so on.")
    if not found:
        return {}
    parts = Table.at(sheet, [found[name] for name in wanted]).values
    return {"beam": np.ascontiguousarray(parts, float).view(complex)}


def _shaped_further(role: str, table: np.ndarray, tau0: np.ndarray, tau: np.ndarray) -> np.ndarray:
    table, is_beam = _by_epochs(table, tau0), role == "beam"
    fits = table.ndim == 2 and len(table) == len(tau) if is_beam else table.shape == tau.shape
    if not fits or table.dtype.kind not in ("iufc" if is_beam else "iuf"):
        columns = "" if is_beam else f", and a real column for each of {tau.shape[1]} nodes"
        raise ValueError(
            f"its {role} has shape {table.shape}. Give a row for each of {len(tau)} epochs"
            f"{columns}."
        )
    return np.asarray(table, complex if is_beam else float)


def _by_epochs(table: np.ndarray, tau0: np.ndarray) -> np.ndarray:
    """The table with a row for each epoch, if possible. A square one runs as `tau0` does."""
    epochs = tau0.size
    in_rows = tau0.ndim == 2 and len(tau0) == 1 < epochs
    if table.ndim < 2 and epochs and table.size % epochs == 0 and epochs in (1, table.size):
        return table.reshape(epochs, -1)
    if table.ndim == 2 and table.shape[1] == epochs and (in_rows or len(table) != epochs):
        return table.T
    return table


def _shaped(power: np.ndarray, tau0: np.ndarray, tau: np.ndarray) -> list[np.ndarray]:
    """The three arrays in an allocation's shapes.

    MATLAB's vectors are rows or columns, and its shares often have a row for each node.
    """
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
