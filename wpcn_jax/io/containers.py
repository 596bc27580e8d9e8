"""Binary files, each as named variables that load on demand."""

import functools
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from wpcn_jax.io.files import check_size

_MAT_COMPRESSED = 15
_NOT_NUMBERS_IN_MATLAB = (b"char", b"logical", b"cell")


class Variable(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


Variables = dict[str, Variable]


def _check_shape(shape: tuple[int, ...], dtype: np.dtype) -> None:
    check_size(math.prod(shape) * max(dtype.itemsize, 8), f"an array of shape {shape}")


def _is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "iufc" or (dtype.names is not None and not dtype.hasobject)


def npy_variables(path: Path) -> Variables:
    variable = _npy_variable(lambda: path.open("rb"))
    if variable is None:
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
    found = {name[:-4]: _npy_variable(functools.partial(opener, name)) for name in members}
    return {name: variable for name, variable in found.items() if variable}


def _npy_variable(opener: Callable[[], BinaryIO]) -> Variable | None:
    npy = np.lib.format
    with opener() as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)

    def load() -> np.ndarray:
        _check_shape(shape, dtype)
        with opener() as file:
            try:
                return npy.read_array(file, allow_pickle=False)
            except ValueError as error:
                raise EOFError(error) from None

    return Variable(shape, load) if _is_numeric(dtype) else None


def hdf5_variables(path: Path, from_matlab: bool) -> Variables:
    import h5py

    def load(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            _check_shape(file[name].shape, file[name].dtype)
            array = np.asarray(file[name][()])
        if array.dtype.names == ("real", "imag"):
            array = array["real"] + 1j * array["imag"].astype(float)
        # MATLAB stores columns first, so HDF5 sees its arrays transposed.
        return array.T if from_matlab else array

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        is_other = item.attrs.get("MATLAB_class") in _NOT_NUMBERS_IN_MATLAB
        is_stub = {"MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs)
        if _is_numeric(item.dtype) and not (
            is_other or is_stub or "MATLAB_sparse" in item.parent.attrs
        ):
            shape = item.shape[::-1] if from_matlab else item.shape
            variables[name.replace("/", ".")] = Variable(shape, functools.partial(load, name))

    variables: Variables = {}
    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return variables


def mat_variables(path: Path) -> Variables:
    """MATLAB up to v7, with the fields of structs under dotted names."""
    import scipy.io

    check_size(_unpacked_mat_size(path), "once decompressed, it")
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            logical = {name for name, _, kind in scipy.io.whosmat(file) if kind == "logical"}
            contents = scipy.io.loadmat(file, struct_as_record=False)
    except (ValueError, TypeError, IndexError, scipy.io.matlab.MatReadError) as error:
        raise EOFError(error) from None
    wanted = {k: v for k, v in contents.items() if not k.startswith("__") and k not in logical}
    return dict(_mat_leaves(wanted, ""))


def _mat_leaves(contents: dict[str, Any], prefix: str) -> Iterator[tuple[str, Variable]]:
    for name, value in contents.items():
        if not hasattr(value, "dtype"):
            continue
        if value.dtype.kind in "iufc":
            yield prefix + name, Variable(value.shape, functools.partial(_dense, value))
        elif value.size == 1 and hasattr(record := value.flat[0], "_fieldnames"):
            fields = {field: getattr(record, field) for field in record._fieldnames}
            yield from _mat_leaves(fields, f"{prefix}{name}.")


def _dense(value: Any) -> np.ndarray:
    _check_shape(value.shape, value.dtype)
    return value if isinstance(value, np.ndarray) else value.toarray()


def _unpacked_mat_size(path: Path) -> int:
    """The sizes that the variables declare, read without unpacking more than their tags."""
    total = 0
    with path.open("rb") as file:
        header = file.read(128)
        if not header.startswith(b"MATLAB"):  # v4 has no header and no compression.
            return total
        tag = struct.Struct("<II" if header[126:] == b"IM" else ">II")
        while len(raw := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(raw)
            end = file.tell() + size
            if kind == _MAT_COMPRESSED:
                _, size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))
            total += size
            file.seek(end)
    return total
