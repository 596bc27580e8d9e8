"""File formats. Each gives a `Sheet` or named `Variables`, and none knows what the numbers mean."""

import contextlib
import dataclasses
import gzip
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from wpcn_jax.io import files
from wpcn_jax.io.formats.hdf5 import hdf5_variables, is_hdf5
from wpcn_jax.io.formats.matlab import mat_variables
from wpcn_jax.io.formats.options import Options, Unclear
from wpcn_jax.io.formats.sheet import Sheet, sheet_of_array, sheet_of_vectors
from wpcn_jax.io.formats.text import REMEDY, as_plain_table, is_octave_text, read_text
from wpcn_jax.io.formats.variables import (
    Variables,
    candidates,
    chosen,
    is_vector,
    listing,
    npy_variables,
    npz_variables,
)
from wpcn_jax.io.formats.workbook import read_workbook

_RESHAPING = "Pick or reshape it to a table before saving."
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
    """The variables of a binary file, or None for a text table or a workbook."""
    with path.open("rb") as file:
        head, has_hdf5 = file.read(128), is_hdf5(file)
    if head.startswith(b"\x93NUMPY"):
        return npy_variables(path)
    if head.startswith(b"Octave-1-"):
        raise ValueError(f"it is in Octave's own binary format. {REMEDY}")
    if has_hdf5:
        return hdf5_variables(path, from_matlab=head.startswith(b"MATLAB"))
    is_mat = head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")
    if is_mat or (path.suffix.lower() == ".mat" and (0 in head[:4] or head.startswith(b"MATLAB"))):
        return mat_variables(path)
    if head.startswith(b"PK") and head[2:3] < b" ":
        return None if _is_workbook(path) else npz_variables(path)
    if head.startswith(_OLD_EXCEL):
        raise ValueError("it is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(f"its format is unknown: it is not a {path.suffix} file. Save it again.")
    return None


def sheet_in(
    path: Path, options: Options, *, joins_vectors: bool = False, reshaping: str = _RESHAPING
) -> Sheet:
    """The table of a file in any format.

    Args:
        joins_vectors: Whether vectors of one length are its columns, even if none is named.
        reshaping: The remedy for an array with too many axes.
    """
    if (variables := variables_in(path)) is not None:
        if vectors := _vectors(variables, options, joins_vectors):
            return sheet_of_vectors({name: each.load() for name, each in vectors.items()}, options)
        name, variable = chosen(variables, options)
        sheet = sheet_of_array(variable.load(), options, reshaping)
        if others := {key: other for key, other in variables.items() if key != name}:
            sheet.notes.append(f"variable {name!r}, passing over {listing(others)}")
        return sheet
    try:
        return read_workbook(path, options) if _is_workbook(path) else _text_sheet(path, options)
    except Unclear as unclear:
        if (answer := options.if_unclear.get(unclear.option)) is None:
            raise
        return sheet_in(path, dataclasses.replace(options, **{unclear.option: answer}))


def _vectors(variables: Variables, options: Options, unasked: bool) -> Variables:
    """The vectors that are a table's columns, if it is stored so. `variable` is their struct."""
    struct = f"{options.variable}." if options.variable else ""
    inside = {k.removeprefix(struct): v for k, v in variables.items() if k.startswith(struct)}
    fields = {name.rpartition(".")[2]: variable for name, variable in inside.items()}
    wanted = {name.casefold() for name in options.column_list}
    if len(fields) == len(inside) and not any("." in name for name in wanted):
        inside = fields  # No struct's name is needed to tell them apart.
    vectors = {k: v for k, v in inside.items() if v.size > 1 and is_vector(v.shape or ())}
    named = {name: vector for name, vector in vectors.items() if name.casefold() in wanted}
    if len({vector.size for vector in named.values()}) > 1:
        raise ValueError(f"its vectors differ in length: {listing(named)}. Name equal ones.")
    if not named and unasked and len(rivals := candidates(inside)) > 1:
        named = rivals if rivals.keys() <= vectors.keys() else {}
    sizes = {vector.size for vector in named.values()}
    return {k: v for k, v in vectors.items() if {v.size} == sizes}


def _text_sheet(path: Path, options: Options) -> Sheet:
    if options.variable is not None:
        raise ValueError(
            f"a text table has no variables. Pick columns with {options.flag('columns')} instead."
        )
    text = files.decode(_unzipped(path))
    return read_text(as_plain_table(text) if is_octave_text(text) else text, options)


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
