"""Telling a file's format from its contents, and picking one table from it."""

import contextlib
import gzip
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from wpcn_jax.io import containers, files
from wpcn_jax.io.containers import Variables
from wpcn_jax.io.sheet import Sheet, sheet_of_array
from wpcn_jax.io.text import Decimal, read_text
from wpcn_jax.io.workbook import read_workbook

_HDF5 = b"\x89HDF\r\n\x1a\n"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".xlsx")
# SyntaxError covers the XML parsers' errors.
_DAMAGE = (EOFError, OSError, KeyError, SyntaxError, struct.error, zipfile.BadZipFile, zlib.error)


@contextlib.contextmanager
def reading(path: files.PathLike) -> Iterator[Path]:
    """Check a file, and turn whatever its reader trips over into one clear refusal."""
    file = files.existing_file(path)
    with files.naming(path):
        files.check_size(file.stat().st_size, "it")
        try:
            yield file
        except PermissionError:
            raise ValueError("permission to read it is denied. Change its permissions.") from None
        except _DAMAGE as error:
            raise ValueError(
                f"it is truncated or damaged ({error}). Save or copy it again."
            ) from None


def variables_in(path: Path) -> Variables | None:
    """The numeric variables of a binary file, or None for a text table or a workbook."""
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        return containers.npy_variables(path)
    if head.startswith(_HDF5) or head[512:] == _HDF5:
        return containers.hdf5_variables(path, from_matlab=head.startswith(b"MATLAB"))
    is_mat = head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")
    if is_mat or (path.suffix.lower() == ".mat" and (0 in head[:4] or head.startswith(b"MATLAB"))):
        return containers.mat_variables(path)
    if head.startswith(b"PK") and head[2:3] < b" ":
        return None if _is_workbook(path) else containers.npz_variables(path)
    if head.startswith(_OLD_EXCEL):
        raise ValueError("it is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(f"its format is unknown: it is not a {path.suffix} file. Save it again.")
    return None


def sheet_in(
    path: Path, variable: str | None, header: bool | None = None, decimal: Decimal | None = None
) -> Sheet:
    variables = variables_in(path)
    if variables is not None:
        name = _chosen(variables, variable)
        sheet = sheet_of_array(variables[name].load())
        if len(variables) > 1:
            sheet.notes.append(f"variable {name!r}, one of {len(variables)}")
        return sheet
    if _is_workbook(path):
        return read_workbook(path, variable, header)
    if variable is not None:
        raise ValueError("a text table has no variables. Pick columns with --columns instead.")
    return read_text(files.decode(_unzipped(path)), header, decimal)


def listing(variables: Variables) -> str:
    shown = [f"{name} {variable.shape}" for name, variable in variables.items()]
    return ", ".join(shown[:30]) + ", ..." * (len(shown) > 30)


def _chosen(variables: Variables, name: str | None) -> str:
    if not variables:
        raise ValueError(
            "it holds no numeric array. Cells, tables and pickled objects are not read: "
            "save a plain matrix."
        )
    if name is not None:
        dotted = name.strip().strip("/").replace("/", ".")
        if dotted not in variables:
            raise ValueError(
                f"it has no array {name!r}. Give --variable one of: {listing(variables)}."
            )
        return dotted
    matrices = {k: v for k, v in variables.items() if max(v.shape, default=1) > 1} or variables
    if len(matrices) > 1:
        raise ValueError(f"it holds several arrays. Pick one with --variable: {listing(matrices)}.")
    return next(iter(matrices))


def _is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _unzipped(path: Path) -> bytes:
    data = path.read_bytes()
    if not data.startswith(b"\x1f\x8b"):
        return data
    with gzip.open(path) as file:
        data = file.read(files.MOST_BYTES + 1)
    files.check_size(len(data), "once decompressed, the start of it")
    return data
