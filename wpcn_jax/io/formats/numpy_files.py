"""NumPy's .npy and .npz files."""

import functools
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from wpcn_jax.io.formats.variables import Variable, Variables, check_shape, is_numeric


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
