"""Allocations in files: writing ours, and reading anyone's."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from wpcn_jax import models as models  # So that all are registered.
from wpcn_jax.core.allocation import Allocation, AnyAllocation, EnergyAllocation, extra_fields
from wpcn_jax.core.fields import Field, Names
from wpcn_jax.core.models import Model
from wpcn_jax.core.problem import GAINS
from wpcn_jax.io.columns import data_columns, in_order_of_nodes, picked
from wpcn_jax.io.files import PathLike, atomic_write, known_suffix, printable, write_arrays
from wpcn_jax.io.formats import reading
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.formats.sheet import Sheet
from wpcn_jax.io.formats.variables import Variables, listing
from wpcn_jax.io.headings import name_and_unit
from wpcn_jax.io.table import Table, summary, tell, upright_sheet
from wpcn_jax.io.units import is_power, watts

Key = TypeVar("Key")
Arrays = dict[str, np.ndarray]
"""An allocation's fields by their names: the power or the energy, `tau0`, `tau`, and any more."""

FORMAT_VERSION = 3
SUFFIXES = (".npz", ".mat", ".csv")
_SPELLINGS = {"power": ("power", "p", "powerw"), "energy": ("energy", "e")}
_NO_UNIT = re.compile(r"(?i)-*|1|s|fraction|lin(ear)?|a\.u\.")
"""An epoch is one second long, so a share may be in seconds."""
_OF_A_NODE = r"(?i){}(?:[\W_]*(\d+))?(?:\s*[(\[\uff08](.*)[)\]\uff09]|[\W_]*(.*))"
"""A header such as `tau_1 (near)`, with a node's number, its name, or both."""
_PER_CENT = re.compile(r"(?i)%|per ?cent")
_LIKE_ENERGY = re.compile(r"(?i).?(j|wh?|ah)|dbm|\w*joules?")


def write_allocation(
    path: PathLike, allocation: AnyAllocation, names: Names = None, rates: ArrayLike | None = None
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
    arrays = {name: np.asarray(getattr(allocation, name), float) for name in (first, "tau0", "tau")}
    arrays[first] = np.full(arrays["tau0"].shape, arrays[first])
    further = {name: (getattr(allocation, name, None), field) for name, field in _added().items()}
    for name, (table, field) in ({"rates": (rates, GAINS)} | further).items():
        if table is None:
            continue
        arrays[name] = values = np.asarray(table, field.kind)
        if field.axes != GAINS.axes:
            arrays[name] = np.broadcast_to(values, (len(arrays["tau0"]), values.shape[-1]))
        elif values.shape != arrays["tau"].shape:
            raise ValueError(f"{name} has shape {values.shape}. Give {arrays['tau'].shape}.")
    if suffix == ".csv":
        header = ",".join(label for pair in arrays.items() for label in _labels(*pair, names))
        table = np.column_stack([np.ascontiguousarray(v).view(float) for v in arrays.values()])
        rows = (",".join(map(repr, row.tolist())) for row in table)
        with atomic_write(path) as file:
            file.writelines(f"{line}\n".encode() for line in itertools.chain([header], rows))
    else:
        write_arrays(path, {"format_version": FORMAT_VERSION, **arrays})


def _added() -> dict[str, Field]:
    """The fields that models add to an allocation."""
    return {name: field for model in Model for name, field in extra_fields(model).items()}


def _labels(name: str, values: np.ndarray, nodes: Names = None) -> list[str]:
    """The headings of an array's columns in a CSV."""
    if values.ndim == 1:
        return [name]
    labels = [f"{name.removesuffix('s')}_{column + 1}" for column in range(values.shape[1])]
    if np.iscomplexobj(values):
        return [f"{label}_{part}" for label in labels for part in ("re", "im")]
    # A user's name never starts a cell, so no spreadsheet takes it for a formula.
    texts = [printable(text).replace('"', '""') for text in (() if nodes is None else nodes)]
    return [f'"{n} ({text})"' for n, text in zip(labels, texts, strict=True)] if texts else labels


def read_allocation(path: PathLike, *, names: Names = None, **options: Any) -> AnyAllocation:
    """An allocation as NumPy arrays, in watts. Values are not judged here: `certify` does that.

    Args:
        path: A table in any format, or the arrays `power`, `tau0` and `tau`.
        names: The nodes' names. Columns of shares that bear them are put in this order.
        **options: The `variable`, `columns`, `rows`, `header`, `decimal` and `layout` of
            `read_channel_file`. `variable` is a matrix, or the struct around the arrays.
            `columns` are the power, `tau0` and the shares, in this order.

    Returns:
        An `EnergyAllocation` if the file has the energy `e` and no power, a model's own kind if it
        also has `beam` or `spent`, and otherwise an `Allocation`.
    """
    how = Options(prefix="allocation", **options)
    kinds: dict[tuple[str, ...], Any] = {("energy",): EnergyAllocation}
    kinds |= {("power", *extra_fields(model)): model.allocation or Allocation for model in Model}
    with reading(path, how) as file:
        variables, notes = file.variables or {}, list[str]()
        is_lone = len(variables) < 2 and "format_version" not in variables
        if is_lone or how.variable in variables or how.rows or how.layout:
            arrays = _shaped(_from_table(sheet := upright_sheet(file), names or ()))
            notes = sheet.notes
        else:
            arrays = _shaped(_from_variables(variables, how, notes))
        if (roles := tuple(role for role in arrays if "tau" not in role)) not in kinds:
            fault = f"it has {' and '.join(roles)}, which do not go together"
            raise ValueError(f"{fault}. Save the power in place of e, and at most one more array.")
    facts = "an allocation of {} epochs x {} nodes".format(*arrays["tau"].shape)
    tell(summary(path, facts, notes + [f"it gives the {r}" for r in roles if r != "power"]))
    return kinds[roles](*arrays.values())


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _called(role: str, names: Mapping[Key, str]) -> list[Key]:
    """The keys of the names for a field, in any case. One with a unit gives way to a bare one."""
    spellings = _SPELLINGS.get(role, (role, f"{role}s"))
    bare = [key for key, name in names.items() if _plain(name) in spellings]
    return bare or [key for key, n in names.items() if _plain(name_and_unit(n)[0]) in spellings]


def _first_roles(names: Mapping[Any, str]) -> tuple[str, str, str]:
    is_energy = _called("energy", names) and not _called("power", names)
    return "energy" if is_energy else "power", "tau0", "tau"


def _in_si(values: np.ndarray, role: str, unit: str, notes: list[str]) -> np.ndarray:
    """Values in watts, in joules, or as shares of an epoch."""
    if _NO_UNIT.fullmatch(unit) or values.dtype.kind not in "iuf":
        return values
    as_power = re.sub("[Jj]$", "W", unit)
    is_known = _PER_CENT.fullmatch(unit) if "tau" in role else is_power(as_power)
    if not is_known or (role in _added() and as_power == unit):
        remedy = "Save powers in W or dBm, energies in J, and times as fractions or in per cent."
        raise ValueError(f"its {role} is in {unit!r}. {remedy}")
    notes += {f"its {role} is in {unit}"} - {*notes}
    return values / 100 if "tau" in role else watts(values, as_power)


def _from_variables(variables: Variables, options: Options, notes: list[str]) -> Arrays:
    if "format_version" in variables and variables["format_version"].load().max() > FORMAT_VERSION:
        raise ValueError("a newer wpcn-jax wrote it. Upgrade to read it.")
    struct, given = f"{options.variable}." if options.variable else "", options.column_list
    inside = (key for key, each in variables.items() if key.startswith(struct) and each.read)
    fields = {key: key.rpartition(".")[2] for key in inside}
    roles = _first_roles(dict(enumerate(given[:1])) or fields)
    found = {role: keys for role in (*roles, *_added()) if (keys := _called(role, fields))}
    if given:  # After the first three comes the field that it is called, or else a beam.
        last = next((role for role in _added() if role in given[-1].lower()), "beam")
        pairs = zip((*roles, last), given, strict=False)
        found = {role: [k for k in fields if name in (k, fields[k])] for role, name in pairs}
    if wrong := [role for role in (*roles, *found) if len(found.get(role, ())) != 1]:
        fault = f"it must hold exactly one array called {wrong[0]!r}, and has: {listing(variables)}"
        raise ValueError(f"{fault}. List yours with `columns`, or their struct with `variable`.")
    units = {role: (variables[key].load(), name_and_unit(key)[1]) for role, (key,) in found.items()}
    return {role: _in_si(values, role, unit, notes) for role, (values, unit) in units.items()}


def _from_table(sheet: Sheet, nodes: Sequence[str]) -> Arrays:
    columns, names = picked(sheet), dict(enumerate(sheet.names))
    roles = _first_roles({0: sheet.name(columns[0])} if columns else names)
    if not (columns or names):
        columns = data_columns(sheet)
        sheet.notes.append("with no header, the columns are taken as power, tau0 and the shares")
    elif not columns:
        columns = [found[0] for role in roles[:2] if len(found := _called(role, names)) == 1]
        columns += _by_node(sheet, "tau", columns, nodes) if len(columns) == 2 else []
    if len(columns) < 3:
        fault = f"it needs power or e, tau0, tau_1 and so on, and has {sheet.names or sheet.width}"
        raise ValueError(f"{fault}. Name its columns so, or list them in that order: `columns`.")
    places = dict(zip(roles, (columns[:1], columns[1:2], columns[2:]), strict=True))
    for role, field in _added().items():
        is_complex = field.kind is complex
        places[role] = _parts(sheet, role) if is_complex else _by_node(sheet, role, columns, nodes)
    return {role: _numbers(sheet, role, found, nodes) for role, found in places.items() if found}


def _numbers(sheet: Sheet, role: str, columns: list[int], nodes: Sequence[str]) -> np.ndarray:
    table, found = Table.at(sheet, columns), []
    for values, column, own in zip(table.values.T, columns, table.cell_units, strict=True):
        unit, suffix = sheet.unit(column).strip("()[] "), name_and_unit(sheet.name(column))[1]
        # The brackets of a node's column may hold its name.
        like_unit = _PER_CENT if role == "tau" else _LIKE_ENERGY if role in _added() else None
        is_name = like_unit and (suffix in nodes or not like_unit.fullmatch(suffix))
        unit = suffix if _NO_UNIT.fullmatch(unit) and not is_name else unit
        converted = _in_si(values, role, own or unit, sheet.notes)  # A cell's unit is only checked.
        found.append(values if own else converted)
    return np.column_stack(found).view(_added().get(role, GAINS).kind)


def _by_node(sheet: Sheet, role: str, taken: list[int], nodes: Sequence[str]) -> list[int]:
    """A role's columns, in the nodes' order if named as in `tau_1 (near)`, else by number."""
    names = {j: name for j, name in enumerate(sheet.names) if j not in taken}
    found = {j: re.fullmatch(_OF_A_NODE.format(role), name) for j, name in names.items()}
    numbered = sorted((int(m[1] or 1), j, m[2] or m[3] or "") for j, m in found.items() if m)
    labels = {j: label for _, j, label in numbered}
    if not labels and role == "tau":  # The nodes' bare names.
        labels = {j: n for j, n in names.items() if n.casefold() in map(str.casefold, nodes)}
    return in_order_of_nodes(labels, nodes if len(labels) == len(nodes) else None)


def _parts(sheet: Sheet, role: str) -> list[int]:
    """The columns of a complex array's real and imaginary parts, in turn."""
    found = {_plain(n): j for j, n in enumerate(sheet.names) if _plain(n).startswith(role)}
    wanted = [*map(_plain, _labels(role, np.empty((0, len(found) // 2), complex)))]
    if set(wanted) != set(found):
        raise ValueError(f"its {role} is incomplete. Give {role}_1_re, {role}_1_im and so on.")
    return [found[name] for name in wanted]


def _shaped(arrays: Arrays) -> Arrays:
    """The arrays with a row for each epoch. A square one runs as `tau0` does.

    MATLAB's vectors are rows or columns, and its shares often have a row for each node.
    """
    epochs, shaped = arrays["tau0"].size, Arrays()
    in_rows = arrays["tau0"].shape == (1, epochs)
    for index, (role, values) in enumerate(arrays.items()):
        field = _added().get(role, GAINS)
        if values.dtype.kind not in "iuf" + "c" * (field.kind is complex):
            raise ValueError(f"its {role} holds {values.dtype}. Save real numbers.")
        table = np.full((epochs, 1), values) if values.size == 1 > index else np.atleast_2d(values)
        table = table.T if table.shape[1] == epochs and (in_rows or len(table) != epochs) else table
        nodes = shaped.get("tau", table).shape[-1]
        width = 1 if index < 2 else nodes if field.axes == GAINS.axes else table.shape[-1]
        if table.shape != (epochs, width):
            shapes = ", ".join(f"{name} {each.shape}" for name, each in arrays.items())
            remedy = f"Give a row for each epoch, and a column for each of {nodes} nodes."
            raise ValueError(f"the shapes of {shapes} do not agree. {remedy}")
        shaped[role] = np.asarray(table[:, 0] if index < 2 else table, field.kind)
    return shaped
