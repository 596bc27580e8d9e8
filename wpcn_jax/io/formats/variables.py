"""The named variables of a binary file, the choice of one, and NumPy's own files."""

import contextlib
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import IO, NamedTuple, Self

import numpy as np

from wpcn_jax.io.files import check_size

LOGICAL, _CELL, _UNEVEN_CELL = "logical", "cell", "cell of unequal arrays"
_MOST_LISTED = 30


class Variable(NamedTuple):
    """A named value in a binary file. One that holds no array of numbers has only its `kind`.

    A cell has `entries` in its own shape. Each holds its value under "", or else its fields.
    """

    kind: str
    shape: tuple[int, ...] = (0,)
    read: Callable[[], np.ndarray] | None = None
    entries: np.ndarray | None = None

    @classmethod
    def of(cls, dtype: np.dtype, shape: tuple[int, ...], read: Callable[[], np.ndarray]) -> Self:
        if dtype.kind in "biufc" or (dtype.names and not dtype.hasobject):
            return cls(LOGICAL * (dtype.kind == "b"), shape, read)
        return cls("text or object")

    @classmethod
    def of_cell(cls, shape: tuple[int, ...], contents: Sequence["Variables"]) -> Self:
        """A MATLAB cell of equal arrays as one array, with the cell's axes first.

        `contents` run down its columns. Equal vectors are a table: a column of rows stays so, and
        otherwise each is a column.
        """
        entries = np.array([*contents], object).reshape(shape, order="F")
        parts = [entry.get("", cls("struct")) for entry in entries.flat]
        has_arrays = bool(parts) and all(part.read for part in parts)
        if not has_arrays or len({part.shape for part in parts}) > 1:
            return cls(_UNEVEN_CELL if has_arrays else _CELL, entries=entries)
        inner = parts[0].shape
        axis, stacked = 0, (*_long_axes(shape), *(_long_axes(inner) if is_vector(inner) else inner))
        if is_vector(inner) and is_vector(shape):
            axis = 0 if shape[0] == len(parts) and inner[:1] == (1,) else 1
            stacked = (len(parts), math.prod(inner))[:: 1 - 2 * axis]

        def read() -> np.ndarray:
            return np.stack([part.load().ravel() for part in parts], axis).reshape(stacked)

        return cls(_CELL, stacked, read, entries)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def load(self) -> np.ndarray:
        if self.read is None:
            remedy = "Objects are never unpickled. Save a plain matrix, or use pandas' to_csv."
            raise ValueError(f"a variable of class {self.kind} is not read. {remedy}")
        check_size(8 * self.size, f"an array of shape {self.shape}")
        return self.read() != 0 if self.kind == LOGICAL else self.read()

    def __str__(self) -> str:
        return f"{self.shape} {self.kind}".strip() if self.read else f"({self.kind})"


Variables = dict[str, Variable]


def listing(variables: Variables) -> str:
    shown = [f"{name} {variable}" for name, variable in variables.items()]
    return ", ".join(shown[:_MOST_LISTED]) + ", ..." * (len(shown) > _MOST_LISTED)


def chosen(variables: Variables, name: str | None) -> tuple[str, Variable]:
    """The variable with this name, or else the only one that could be the table."""
    if name is not None:
        name, variable = _named(variables, name)
    elif len(found := candidates(variables)) == 1:
        ((name, variable),) = found.items()
    elif found:
        vectors = [name for name, each in found.items() if each.read and is_vector(each.shape)]
        joining = f" Or take vectors as columns: `columns={','.join(vectors[:2])}`."
        remedy = f"Pick one with `variable`: {listing(found)}.{joining * (len(vectors) > 1)}"
        raise ValueError(f"it holds several arrays. {remedy}")
    else:
        held = f", only {listing(variables)}" * bool(variables)
        raise ValueError(f"it holds no numeric array{held}. Save a plain matrix.")
    if not variable.read and variable.entries is not None and variable.entries.size:
        first = f"{name}{{1}}{next(iter(variable.entries.flat[0]), '')}"
        remedy = f"Pick one of its {variable.entries.size} entries, as in `variable={first}`."
        raise ValueError(f"{name} is a {variable.kind}, which is no table. {remedy}")
    return name, variable


def candidates(variables: Variables) -> Variables:
    """The variables that could be the table. Masks, scalars and cells give way to a matrix."""
    if not (arrays := {k: v for k, v in variables.items() if v.read}):
        return {k: v for k, v in variables.items() if v.entries is not None or len(variables) == 1}
    ranks = {k: (v.size > 1, v.kind != LOGICAL) for k, v in arrays.items()}
    best = max(ranks.values())
    plain = {k: v for k, v in arrays.items() if ranks[k] == best and v.kind != _CELL}
    if not all(is_vector(v.shape) for v in plain.values()):
        return plain
    # A vector beside a cell of numbers is more likely the distances than the gains.
    return {k: v for k, v in variables.items() if ranks.get(k) == best or v.kind == _UNEVEN_CELL}


def is_vector(shape: tuple[int, ...]) -> bool:
    return len(_long_axes(shape)) <= 1


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _named(variables: Variables, given: str) -> tuple[str, Variable]:
    """The variable with a name such as `run.h`, or `H{2}` for an entry of a cell."""
    dotted = given.strip().strip("/").replace("/", ".")
    # An HDF5 viewer shows Octave's G as G/value.
    if (name := dotted if dotted in variables else dotted.replace(".value", "")) in variables:
        return name, variables[name]
    for index in re.finditer(r"\{([\d, ]+)\}", dotted):
        if (cell := variables.get(dotted[: index.start()], Variable("")).entries) is not None:
            place = tuple(int(number) - 1 for number in re.findall(r"\d+", index[1]))
            entries = dict(np.ndenumerate(cell.ravel("F") if len(place) == 1 else cell))
            if place not in entries:
                fault = f"it has no entry {given!r}: that cell has shape {cell.shape}"
                raise ValueError(f"{fault}. Give `variable` an entry counted from 1.")
            return _named({dotted[: index.end()] + k: v for k, v in entries[place].items()}, dotted)
    raise ValueError(f"it has no array {given!r}. Give `variable` one of: {listing(variables)}.")


def npy_variable(file: IO[bytes]) -> Variable:
    """The array in an open file, of which only the header is read until it is loaded."""
    npy = np.lib.format

    def read() -> np.ndarray:
        file.seek(0)
        with as_damage(ValueError):
            return npy.read_array(file, allow_pickle=False)

    with as_damage(ValueError):
        is_old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    return Variable.of(dtype, shape, read)


@contextlib.contextmanager
def as_damage(*kinds: type[Exception]) -> Iterator[None]:
    """A block in which these errors of a library mean that the file is damaged."""
    try:
        yield
    except kinds as error:
        raise EOFError(error) from None


def npz_variables(archive: zipfile.ZipFile) -> Variables:
    members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
    check_size(sum(each.file_size for each in members), "once decompressed, it")
    return {each.filename[:-4]: npy_variable(archive.open(each)) for each in members}
