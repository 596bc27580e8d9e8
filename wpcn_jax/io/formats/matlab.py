"""MATLAB files up to v7, through SciPy. Those of v7.3 are HDF5."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io import matlab

from wpcn_jax.io.files import check_size
from wpcn_jax.io.formats.sheet import as_text
from wpcn_jax.io.formats.variables import LOGICAL, Variable, Variables, as_damage

_COMPRESSED = 15


def mat_variables(path: Path) -> Variables:
    """The variables of a MATLAB file. The fields of structs have dotted names."""
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        check_size(sum(_unpacked_sizes(file)), "once decompressed, it")
        with as_damage(ValueError, TypeError, IndexError, matlab.MatReadError):
            # One at a time, since SciPy can neither list objects nor keep their names apart.
            is_v4 = matlab.matfile_version(file)[0] == 0
            parts = [file] if is_v4 else [part for _, part in matlab.varmats_from_mat(file)]
            return dict(pair for part in parts for pair in _variables_of(part))


def _variables_of(file: BinaryIO) -> Iterator[tuple[str, Variable]]:
    for name, value in scipy.io.loadmat(file, struct_as_record=False).items():
        if isinstance(value, matlab.MatlabOpaque):
            texts = [as_text(field) for field in value.item(0) if isinstance(field, bytes | str)]
            yield texts[0] if name == "None" else name, Variable(texts[-1] if texts else "object")
        elif not name.startswith("__"):
            is_logical = (name, LOGICAL) in [(n, kind) for n, _, kind in scipy.io.whosmat(file)]
            yield from _leaves(name, value != 0 if is_logical else value)


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if scipy.sparse.issparse(value):
        yield name, Variable.of(value.dtype, value.shape, value.toarray)
    elif (value := np.asarray(value)).dtype != object:
        yield name, Variable.of(value.dtype, value.shape, lambda: value)
    elif not any(hasattr(part, "_fieldnames") for part in value.flat):
        yield name, Variable.of_cell(value.shape, [dict(_leaves("", p)) for p in value.ravel("F")])
    elif value.size > 1:
        yield name, Variable("struct array")
    else:
        for field in value.item()._fieldnames:
            yield from _leaves(f"{name}.{field}", getattr(value.item(), field))


def _unpacked_sizes(file: BinaryIO) -> Iterator[int]:
    """The sizes that the variables declare, read without unpacking more than their tags."""
    header = file.read(128)  # v4 has none, and no compression.
    tag = struct.Struct("<II" if header[126:] == b"IM" else ">II")
    while header.startswith(b"MATLAB") and len(raw := file.read(tag.size)) == tag.size:
        kind, size = tag.unpack(raw)
        end = file.tell() + size
        if kind == _COMPRESSED:
            _, size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))
        yield size
        file.seek(end)
