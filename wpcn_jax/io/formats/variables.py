"""The named variables of a binary file, and the choice of one."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn, Self

import numpy as np

from wpcn_jax.io.files import check_size

_MOST_LISTED = 30
_CELL, _UNEVEN_CELL = "cell", "cell of unequal arrays"


class Variable(NamedTuple):
    """It loads on demand. One that holds no table of numbers has no shape, and refuses to load."""

    shape: tuple[int, ...] | None
    load: Callable[[], np.ndarray]
    kind: str = ""

    @classmethod
    def other(cls, kind: str, remedy: str = "Save a plain matrix") -> Self:
        def refuse() -> NoReturn:
            raise ValueError(f"a variable of class {kind} is not read. {remedy}.")

        return cls(None, refuse, kind)

    @classmethod
    def of_cell(cls, shape: tuple[int, ...], parts: Sequence["Variable"]) -> Self:
        """Equal vectors are a table. A column of rows stays so, and otherwise each is a column."""
        shapes = {part.shape for part in parts}
        if None in shapes or not shapes:
            return cls.other(_CELL)
        first = parts[0].shape or ()
        if len(shapes) > 1 or not (_is_vector(first) and _is_vector(shape)):
            return cls.other(_UNEVEN_CELL)
        axis = 0 if shape[0] == len(parts) and first[:1] == (1,) else 1
        table = (len(parts), math.prod(first))[:: 1 - 2 * axis]

        def load() -> np.ndarray:
            check_shape(table, np.dtype(float))
            return np.stack([part.load().ravel() for part in parts], axis)

        return cls(table, load, _CELL)

    def __str__(self) -> str:
        return f"({self.kind})" if self.shape is None else f"{self.shape} {self.kind}".strip()


Variables = dict[str, Variable]


def check_shape(shape: tuple[int, ...], dtype: np.dtype) -> None:
    check_size(math.prod(shape) * max(dtype.itemsize, 8), f"an array of shape {shape}")


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "iufc" or (dtype.names is not None and not dtype.hasobject)


def listing(variables: Variables) -> str:
    shown = [f"{name} {variable}" for name, variable in variables.items()]
    return ", ".join(shown[:_MOST_LISTED]) + ", ..." * (len(shown) > _MOST_LISTED)


def chosen(variables: Variables, name: str | None) -> str:
    """The variable of this name, or else the only one that could be the table."""
    if name is not None:
        dotted = name.strip().strip("/").replace("/", ".")
        # An HDF5 viewer shows Octave's G as G/value.
        for spelling in (dotted, dotted.replace(".value", "")):
            if spelling in variables:
                return spelling
        raise ValueError(f"it has no array {name!r}. Give --variable one of: {listing(variables)}.")
    numeric = {k: v for k, v in variables.items() if v.shape is not None}
    if not numeric and len(variables) != 1:
        found = f", only {listing(variables)}" if variables else ""
        raise ValueError(f"it holds no numeric array{found}. Save a plain matrix.")
    rivals = {k: v for k, v in numeric.items() if math.prod(v.shape or ()) > 1} or numeric
    plain = {k: v for k, v in rivals.items() if v.kind != _CELL}
    if any(not _is_vector(v.shape or ()) for v in plain.values()):
        rivals = plain
    else:  # A vector beside a cell of numbers is more likely the distances than the gains.
        rivals |= {k: v for k, v in variables.items() if v.kind == _UNEVEN_CELL}
    if len(rivals) > 1:
        raise ValueError(f"it holds several arrays. Pick one with --variable: {listing(rivals)}.")
    return next(iter(rivals or variables))


def _is_vector(shape: tuple[int, ...]) -> bool:
    return sum(size != 1 for size in shape) <= 1
