"""The named variables of a binary file, the choice of one, and NumPy's own files."""

import functools
import math
import operator
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, NoReturn, Self

import numpy as np

from wpcn_jax.io.files import check_size
from wpcn_jax.io.formats.options import Options

_MOST_LISTED = 30
_CELL, _UNEVEN_CELL, _LOGICAL = "cell", "cell of unequal arrays", "logical"


class Variable(NamedTuple):
    """A named value in a binary file, which loads on demand.

    One that holds no array of numbers has no shape, and refuses to load.

    A cell has `entries` in its own shape. Each holds its value under "", or else its fields.
    """

    shape: tuple[int, ...] | None
    load: Callable[[], np.ndarray]
    kind: str = ""
    entries: np.ndarray | None = None

    @classmethod
    def other(cls, kind: str, remedy: str = "Save a plain matrix") -> Self:
        def refuse() -> NoReturn:
            raise ValueError(f"a variable of class {kind} is not read. {remedy}.")

        return cls(None, refuse, kind)

    @classmethod
    def of_booleans(cls, shape: tuple[int, ...], load: Callable[[], np.ndarray]) -> Self:
        return cls(shape, lambda: load() != 0, _LOGICAL)

    @classmethod
    def of_cell(cls, shape: tuple[int, ...], contents: Sequence["Variables"]) -> Self:
        """A MATLAB cell of equal arrays as one array, with the cell's axes first.

        `contents` run down its columns.

        Equal vectors are a table: a column of rows stays so, and otherwise each is a column.
        """
        entries = np.array([*contents], object).reshape(shape, order="F")
        parts = [entry.get("", cls.other("struct")) for entry in entries.flat]
        shapes = {part.shape for part in parts}
        if len(shapes) != 1 or None in shapes:
            kind = _CELL if None in shapes or not shapes else _UNEVEN_CELL
            return cls.other(kind)._replace(entries=entries)
        inner = parts[0].shape or ()
        axis, stacked = 0, (*_long_axes(shape), *(_long_axes(inner) if is_vector(inner) else inner))
        if is_vector(inner) and is_vector(shape):
            axis = 0 if shape[0] == len(parts) and inner[:1] == (1,) else 1
            stacked = (len(parts), math.prod(inner))[:: 1 - 2 * axis]

        def load() -> np.ndarray:
            check_shape(stacked, np.dtype(float))
            return np.stack([part.load().ravel() for part in parts], axis).reshape(stacked)

        return cls(stacked, load, _CELL, entries)

    @property
    def size(self) -> int:
        return 0 if self.shape is None else math.prod(self.shape)

    def __str__(self) -> str:
        return f"({self.kind})" if self.shape is None else f"{self.shape} {self.kind}".strip()


Variables = dict[str, Variable]


def check_shape(shape: tuple[int, ...], dtype: np.dtype) -> None:
    check_size(math.prod(shape) * max(dtype.itemsize, 8), f"an array of shape {shape}")


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc" or (dtype.names is not None and not dtype.hasobject)


def listing(variables: Variables) -> str:
    shown = [f"{name} {variable}" for name, variable in variables.items()]
    return ", ".join(shown[:_MOST_LISTED]) + ", ..." * (len(shown) > _MOST_LISTED)


def chosen(variables: Variables, options: Options) -> tuple[str, Variable]:
    """The variable that the options name, or else the only one that could be the table."""
    flag = options.flag("variable")
    if options.variable is not None:
        name, variable = _named(variables, options.variable, flag)
    elif len(found := candidates(variables)) == 1:
        ((name, variable),) = found.items()
    elif found:
        vectors = [name for name, each in found.items() if is_vector(each.shape or (2, 2))]
        joining = f" Or take vectors as columns: {options.flag('columns', ','.join(vectors[:2]))}."
        raise ValueError(
            f"it holds several arrays. Pick one with {flag}: {listing(found)}."
            + joining * (len(vectors) > 1)
        )
    else:
        held = f", only {listing(variables)}" if variables else ""
        raise ValueError(f"it holds no numeric array{held}. Save a plain matrix.")
    if variable.shape is None and variable.entries is not None and variable.entries.size:
        first = f"{name}{{1}}{next(iter(variable.entries.flat[0]), '')}"
        raise ValueError(
            f"{name} is a {variable.kind}, which is no table. Pick one of its "
            f"{variable.entries.size} entries, as in {options.flag('variable', first)}."
        )
    return name, variable


def candidates(variables: Variables) -> Variables:
    """The variables that could be the table. Masks, scalars and cells give way to a matrix."""
    arrays = {k: v for k, v in variables.items() if v.shape is not None}
    if not arrays:
        cells = {k: v for k, v in variables.items() if v.entries is not None}
        return variables if len(variables) == 1 else cells
    tables = {k: v for k, v in arrays.items() if v.size > 1}
    numbers = {k: v for k, v in arrays.items() if v.kind != _LOGICAL}
    rivals = {k: v for k, v in tables.items() if k in numbers} or tables or numbers or arrays
    plain = {k: v for k, v in rivals.items() if v.kind != _CELL}
    if any(not is_vector(v.shape or ()) for v in plain.values()):
        return plain
    # A vector beside a cell of numbers is more likely the distances than the gains.
    return rivals | {k: v for k, v in variables.items() if v.kind == _UNEVEN_CELL}


def is_vector(shape: tuple[int, ...]) -> bool:
    return len(_long_axes(shape)) <= 1


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _named(variables: Variables, given: str, flag: str) -> tuple[str, Variable]:
    """The variable with a name such as `run.h`, or `H{2}` for an entry of a cell."""
    dotted = given.strip().strip("/").replace("/", ".")
    # An HDF5 viewer shows Octave's G as G/value.
    for spelling in (dotted, dotted.replace(".value", "")):
        if spelling in variables:
            return spelling, variables[spelling]
    for index in re.finditer(r"\{([\d, ]+)\}", dotted):
        cell = variables.get(dotted[: index.start()])
        if cell is None or cell.entries is None:
            continue
        place = tuple(int(number) - 1 for number in re.findall(r"\d+", index[1]))
        entries = cell.entries.ravel("F") if len(place) == 1 else cell.entries
        if len(place) != entries.ndim or not all(
            map(operator.contains, map(range, entries.shape), place)
        ):
            raise ValueError(
                f"it has no entry {given!r}: that cell has shape {cell.entries.shape}. "
                f"Give {flag} an entry counted from 1."
            )
        inside = {dotted[: index.end()] + field: part for field, part in entries[place].items()}
        return _named(inside, dotted, flag)
    raise ValueError(f"it has no array {given!r}. Give {flag} one of: {listing(variables)}.")


def npy_variables(path: Path) -> Variables:
    variable = _npy_variable(lambda: path.open("rb"))
    if variable.shape is None:
        raise ValueError(
            "it holds text or Python objects, which are never unpickled. "
            "Save a numeric array, such as numpy.asarray(gains, dtype=float)."
        )
    return {"array": variable}


def npz_variables(path: Path) -> Variables:
    def opener(member: str) -> Any:
        # An open member keeps its file until it is closed itself.
        with zipfile.ZipFile(path) as archive:
            return archive.open(member)

    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name[:-4]: _npy_variable(functools.partial(opener, name)) for name in members}


def _npy_variable(opener: Callable[[], BinaryIO]) -> Variable:
    npy = np.lib.format
    with opener() as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)

    def load() -> np.ndarray:
        check_shape(shape, dtype)
        with opener() as file:
            try:
                return npy.read_array(file, allow_pickle=False)
            except ValueError as error:
                raise EOFError(error) from None

    if is_numeric(dtype):
        return Variable.of_booleans(shape, load) if dtype.kind == "b" else Variable(shape, load)
    return Variable.other(dtype.name, "Nothing is unpickled: save a numeric array")
