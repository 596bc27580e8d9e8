"""HDF5 files: plain ones, and those of MATLAB v7.3, Octave and pandas."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from wpcn_jax.io.formats.sheet import as_text
from wpcn_jax.io.formats.variables import LOGICAL, Variable, Variables

_DEEPEST = 32
"""Groups and cells can contain themselves."""
_NOT_NUMBERS = ("char", "string", "sq_string")
_STUBS = {"MATLAB_empty", "MATLAB_object_decode", "OCTAVE_EMPTY_MATRIX"}


@contextlib.contextmanager
def hdf5_variables(path: Path, from_matlab: bool) -> Iterator[Variables]:
    """The variables of a file, which can be loaded while the block runs."""
    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401  It registers more compression filters.
    try:
        import h5py

        with h5py.File(path, "r") as file:
            yield {name[1:]: each for name, each in _found(file, "", from_matlab, ())}
    except ImportError:
        remedy = "Run `pip install h5py`, or save it as .npz, or with `save -v7`."
        raise ValueError(f"it is HDF5, as MATLAB's v7.3 is too. {remedy}") from None
    except OSError as error:
        if error.errno == errno.EAGAIN or "already open" in str(error):
            raise ValueError("another program has it open. Close it there first.") from None
        raise


def _found(item: Any, name: str, transposed: bool, above: tuple) -> Iterator[tuple[str, Variable]]:
    """The variables under an item. MATLAB and Octave store their arrays `transposed`."""
    kind, above = as_text(item.attrs.get("MATLAB_class", "")), (*above, item)
    if "OCTAVE_NEW_FORMAT" in item.attrs:
        kind, item, transposed = as_text(item["type"][()]), item["value"], True
    is_group, is_stub = hasattr(item, "keys"), _STUBS & {*item.attrs} or len(above) > _DEEPEST
    if kind in _NOT_NUMBERS or kind.endswith("range") or is_stub:
        yield name, Variable(kind or "empty")
    elif "MATLAB_sparse" in item.attrs:
        yield name, _sparse(item, item.attrs["MATLAB_sparse"], "ir", "jc")
    elif kind.startswith("sparse"):
        yield name, _sparse(item, item["nr"][()], "ridx", "cidx")
    elif kind == "cell":
        keys = sorted({*item} - {"dims"}) if is_group else item[()].flat  # Zero-padded.
        parts = [dict(_found((item if is_group else item.file)[k], "", True, above)) for k in keys]
        shape = item["dims"][()].tolist() if is_group else item.shape
        yield name, Variable.of_cell(tuple(shape[::-1]), parts)
    elif is_group and "values_block_0" in str(getattr(item.get("table"), "dtype", "")):
        yield name, Variable('pandas format="table"')  # Its blocks hide the columns' names.
    elif is_group:
        for key, member in item.items():  # None for a link that leads nowhere.
            if member is not None and member not in above and not key.startswith("#"):
                yield from _found(member, f"{name}.{key}", transposed, above)
    elif getattr(item, "shape", None) is None:
        yield name, Variable(kind or "text or object")
    else:
        dtype = np.dtype(bool) if kind in (LOGICAL, "bool", "bool matrix") else item.dtype
        shape = item.shape[::-1] if transposed else item.shape
        yield name, Variable.of(dtype, shape, lambda: _array(item, transposed))


def _sparse(group: Any, height: Any, rows: str, starts: str) -> Variable:
    shape = int(height), group[starts].size - 1

    def read() -> np.ndarray:
        import scipy.sparse

        parts = (_array(group[key]).ravel() for key in ("data", rows, starts))
        matrix = scipy.sparse.csc_array(tuple(parts) if "data" in group else shape, shape)
        matrix.check_format()
        return matrix.toarray()

    return Variable("", shape, read)


def _array(dataset: Any, transposed: bool = False) -> np.ndarray:
    import h5py

    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            remedy = "Run `pip install hdf5plugin`, or save it with gzip or no compression."
            raise ValueError(f"it needs the compression filter {as_text(name) or code}. {remedy}")
    array = np.asarray(dataset[()]).T if transposed else np.asarray(dataset[()])
    is_complex = array.dtype.names == ("real", "imag")
    return array["real"] + 1j * array["imag"].astype(float) if is_complex else array
