"""MATLAB files up to v7. Those of v7.3 are HDF5."""

import functools
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from wpcn_jax.io.files import check_size
from wpcn_jax.io.formats.variables import Variable, Variables, check_shape

_MAT_COMPRESSED = 15


def mat_variables(path: Path) -> Variables:
    """The variables of a MATLAB file before v7.3. The fields of structs have dotted names."""
    import scipy.io

    check_size(_unpacked_mat_size(path), "once decompressed, it")
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            if scipy.io.matlab.matfile_version(file)[0] == 0:
                return dict(_variables_of(file))
            # One at a time, since SciPy can neither list objects nor keep their names apart.
            parts = [part for _, part in scipy.io.matlab.varmats_from_mat(file)]
            return dict(pair for part in parts for pair in _variables_of(part))
    except (ValueError, TypeError, IndexError, scipy.io.matlab.MatReadError) as error:
        raise EOFError(error) from None


def _variables_of(file: BinaryIO) -> Iterator[tuple[str, Variable]]:
    import scipy.io

    for name, value in scipy.io.loadmat(file, struct_as_record=False).items():
        if name.startswith("__"):
            continue
        if isinstance(value, scipy.io.matlab.MatlabOpaque):
            yield _texts_of(value)[0] if name == "None" else name, _variable(value)
        elif (name, "logical") in [(n, kind) for n, _, kind in scipy.io.whosmat(file)]:
            yield name, Variable.of_booleans(value.shape, functools.partial(_dense, value))
        else:
            yield from _leaves(name, value)


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    is_single = isinstance(value, np.ndarray) and value.size == 1
    if is_single and hasattr(record := value.flat[0], "_fieldnames"):
        for field in record._fieldnames:
            yield from _leaves(f"{name}.{field}", getattr(record, field))
    else:
        yield name, _variable(value)


def _variable(value: Any) -> Variable:
    import scipy.io

    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        return Variable.other(_texts_of(value)[-1])
    kind = value.dtype.kind if hasattr(value, "dtype") else ""
    if kind and kind in "biufc":
        return Variable(value.shape, functools.partial(_dense, value))
    if kind != "O":
        return Variable.other("char" if kind == "U" else "object")
    if any(hasattr(part, "_fieldnames") for part in value.flat):
        return Variable.other("struct array")
    return Variable.of_cell(value.shape, [dict(_leaves("", part)) for part in value.ravel("F")])


def _texts_of(opaque: Any) -> list[str]:
    """The texts in a MATLAB object: its name comes first, and its class last."""
    fields = opaque.item(0)
    texts = (f.decode("latin1") if isinstance(f, bytes) else f for f in fields)
    return [text for text in texts if isinstance(text, str)]


def _dense(value: Any) -> np.ndarray:
    check_shape(value.shape, value.dtype)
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
