"""File formats. Each gives a `Sheet` or named `Variables`, and none knows what the numbers mean."""

import contextlib
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from wpcn_jax.io import files
from wpcn_jax.io.formats.hdf5 import hdf5_variables
from wpcn_jax.io.formats.lines import text_of
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.formats.sheet import Sheet, sheet_of_array
from wpcn_jax.io.formats.text import read_text
from wpcn_jax.io.formats.variables import (
    Variables,
    candidates,
    chosen,
    is_vector,
    listing,
    npy_variable,
    npz_variables,
)
from wpcn_jax.io.formats.workbook import read_workbook

_RESHAPING = "Pick or reshape it to a table before saving."
_HDF5 = b"\x89HDF\r\n\x1a\n"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".xlsx")
# SyntaxError covers the XML parsers' errors.
_DAMAGE = (EOFError, OSError, KeyError, SyntaxError, struct.error, zipfile.BadZipFile, zlib.error)


class File(NamedTuple):
    """A file that is being read. A text table and a workbook have no `variables`."""

    path: Path
    options: Options
    variables: Variables | None

    def sheet(self, joins_vectors: bool = False, reshaping: str = _RESHAPING) -> Sheet:
        """Its table.

        Args:
            joins_vectors: Whether vectors of one length are its columns, even if none is named.
            reshaping: The remedy for an array with too many axes.
        """
        path, options, variables = self
        if variables is None and zipfile.is_zipfile(path):
            return read_workbook(path, options)
        if variables is None:
            options.refuse(["variable"], "does not apply to a text table. Pick `columns` instead")
            return read_text(text_of(path), options)
        if vectors := _vectors(variables, options, joins_vectors):
            names, columns = [*vectors], {k: v.load().ravel() for k, v in vectors.items()}
            notes = [f"its columns are the vectors {', '.join(names)}"]
            return Sheet.of(columns, options, notes=notes, where=lambda i, j: f"{names[j]}({i})")
        name, variable = chosen(variables, options.variable)
        sheet = sheet_of_array(variable.load(), options, reshaping)
        sheet.remarks.append(name)
        if others := {key: other for key, other in variables.items() if key != name}:
            sheet.notes.append(f"variable {name!r}, passing over {listing(others)}")
        return sheet


@contextlib.contextmanager
def reading(path: files.PathLike, options: Options) -> Iterator[File]:
    """A block that reads a file. A refusal in it gains the file's name, and its options' flags."""
    file = files.existing_file(path)
    with files.naming(path), contextlib.ExitStack() as stack:
        try:
            files.check_size(file.stat().st_size, "it")
            yield File(file, options, _variables(file, stack))
        except PermissionError:
            raise ValueError("permission to read it is denied. Change its permissions.") from None
        except _DAMAGE as error:
            raise ValueError(f"it is truncated or damaged ({error}). Copy it again.") from None
        except ValueError as error:
            raise ValueError(options.spelt(str(error))) from None


def _variables(path: Path, stack: contextlib.ExitStack) -> Variables | None:
    file, suffix = stack.enter_context(path.open("rb")), path.suffix.lower()
    head = file.read(2**20)
    # HDF5's signature follows a user block of 0, 512, 1024... bytes.
    if any(head.startswith(_HDF5, offset) for offset in (0, *(512 << n for n in range(11)))):
        return stack.enter_context(hdf5_variables(path, head.startswith(b"MATLAB")))
    if head.startswith(b"\x93NUMPY"):
        return {"": npy_variable(stack.enter_context(path.open("rb")))}
    is_mat = head.startswith(b"MATLAB") and (head[126:128] in (b"IM", b"MI") or suffix == ".mat")
    if is_mat or (suffix == ".mat" and 0 in head[:4]):
        from wpcn_jax.io.formats.matlab import mat_variables

        return mat_variables(path)
    if head.startswith(b"PK") and head[2:3] < b" ":
        archive = stack.enter_context(zipfile.ZipFile(file))
        return None if "xl/workbook.xml" in archive.namelist() else npz_variables(archive)
    if head.startswith(b"Octave-1-"):
        raise ValueError("it is in Octave's own binary format. Save it with `save -v7`.")
    if head.startswith(_OLD_EXCEL):
        raise ValueError("it is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if suffix in _BINARY_SUFFIXES:
        raise ValueError(f"its format is unknown: it is not a {suffix} file. Save it again.")
    return None


def _vectors(variables: Variables, options: Options, unasked: bool) -> Variables:
    """The vectors that are a table's columns, if it is stored so. `variable` is their struct."""
    struct = f"{options.variable}." if options.variable else ""
    inside = {k.removeprefix(struct): v for k, v in variables.items() if k.startswith(struct)}
    fields = {name.rpartition(".")[2]: variable for name, variable in inside.items()}
    wanted = {name.casefold() for name in options.column_list}
    if len(fields) == len(inside) and not any("." in name for name in wanted):
        inside = fields  # No struct's name is needed to tell them apart.
    vectors = {k: v for k, v in inside.items() if v.size > 1 and is_vector(v.shape)}
    named = {name: vector for name, vector in vectors.items() if name.casefold() in wanted}
    if len({vector.size for vector in named.values()}) > 1:
        raise ValueError(f"its vectors differ in length: {listing(named)}. Name equal ones.")
    if not named and unasked and len(rivals := candidates(inside)) > 1:
        named = rivals if rivals.keys() <= vectors.keys() else {}
    sizes = {vector.size for vector in named.values()}
    return {k: v for k, v in vectors.items() if {v.size} == sizes}
