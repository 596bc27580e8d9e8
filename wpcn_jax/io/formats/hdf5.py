"""HDF5 files: plain ones, and those of MATLAB v7.3, Octave and pandas."""

import contextlib
import errno
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from wpcn_jax.io.formats.variables import Variable, Variables, check_shape, is_numeric

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DEEPEST = 32
"""Groups and cells can contain themselves."""
_NOT_NUMBERS = ("char", "string", "sq_string")
_BOOLEANS = ("logical", "bool", "bool matrix")

Found = Iterator[tuple[str, Variable]]


def is_hdf5(file: BinaryIO) -> bool:
    """Whether the file has HDF5's signature, after a user block of 0, 512, 1024... bytes."""
    offset = 0
    while file.seek(offset) == offset and (head := file.read(len(_SIGNATURE))):
        if head == _SIGNATURE:
            return True
        offset = max(2 * offset, 512)
    return False


def hdf5_variables(path: Path, from_matlab: bool) -> Variables:
    with _opened(path) as file:
        return dict(_members(path, file, "", from_matlab, ()))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise ValueError(
            "it is an HDF5 file, as MATLAB's v7.3 is too, and reading it needs h5py. Run `pip "
            "install h5py`, which needs the HDF5 library where it has no wheel. Or save it as "
            ".npz, or with `save -v7`."
        ) from None
    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401  It registers more compression filters.
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        if error.errno == errno.EAGAIN or "already open" in str(error):
            raise ValueError("another program has it open. Close it there first.") from None
        raise
    with file:
        yield file


def _members(path: Path, group: Any, prefix: str, transposed: bool, above: tuple) -> Found:
    for name in group:
        item = group.get(name)  # None for a link that leads nowhere.
        if item is not None and item not in above and not name.startswith("#"):
            yield from _found(path, item, prefix + name, transposed, (*above, group))


def _found(path: Path, item: Any, name: str, transposed: bool, above: tuple) -> Found:
    """The variables under an item. MATLAB and Octave store their arrays `transposed`."""
    import h5py

    def entry(part: Any) -> Variables:
        return dict(_found(path, part, "", transposed, (*above, item)))

    kind = _text(item.attrs.get("MATLAB_class", ""))
    if "OCTAVE_NEW_FORMAT" in item.attrs:
        kind, item, transposed = _text(item["type"][()]), item["value"], True
    is_group = isinstance(item, h5py.Group)
    is_stub = {"MATLAB_empty", "MATLAB_object_decode", "OCTAVE_EMPTY_MATRIX"} & set(item.attrs)
    if kind in _NOT_NUMBERS or kind.endswith("range") or is_stub or len(above) > _DEEPEST:
        yield name, Variable.other(kind or "empty")
    elif "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1
        yield name, _sparse(path, item.name, shape, ("data", "ir", "jc"))
    elif kind.startswith("sparse"):
        shape = int(item["nr"][()]), int(item["nc"][()])
        yield name, _sparse(path, item.name, shape, ("data", "ridx", "cidx"))
    elif kind == "cell" and is_group:
        parts = [entry(item[key]) for key in sorted(item) if key != "dims"]  # Zero-padded.
        yield name, Variable.of_cell(tuple(item["dims"][()][::-1].tolist()), parts)
    elif kind == "cell":
        parts = [entry(item.file[reference]) for reference in item[()].flat]
        yield name, Variable.of_cell(item.shape[::-1], parts)
    elif _is_pandas_table(item):
        remedy = "Write it as text, with pandas.read_hdf(...).to_csv(...)"
        yield name, Variable.other('pandas format="table"', remedy)
    elif is_group:
        yield from _members(path, item, f"{name}.", transposed, above)
    elif isinstance(item, h5py.Dataset) and item.shape is not None and is_numeric(item.dtype):
        shape = item.shape[::-1] if transposed else item.shape
        load = functools.partial(_load, path, item.name, transposed)
        is_boolean = kind in _BOOLEANS or item.dtype.kind == "b"
        yield name, Variable.of_booleans(shape, load) if is_boolean else Variable(shape, load)
    else:
        yield name, Variable.other(kind or "text or object")


def _is_pandas_table(item: Any) -> bool:
    """Whether it is a pandas table whose blocks hide its names, as without `data_columns`."""
    is_table = _text(item.attrs.get("pandas_type", "")) == "frame_table" and "table" in item
    return is_table and any(name.startswith("values_block") for name in item["table"].dtype.names)


def _sparse(path: Path, group: str, shape: tuple[int, int], names: tuple[str, ...]) -> Variable:
    def load() -> np.ndarray:
        import scipy.sparse

        check_shape(shape, np.dtype(float))
        with _opened(path) as file:
            if names[0] not in file[group]:
                return np.zeros(shape)
        parts = tuple(_load(path, f"{group}/{name}", False).ravel() for name in names)
        matrix = scipy.sparse.csc_array(parts, shape)
        matrix.check_format()
        return matrix.toarray()

    return Variable(shape, load)


def _load(path: Path, name: str, transposed: bool) -> np.ndarray:
    with _opened(path) as file:
        dataset = file[name]
        check_shape(dataset.shape, dataset.dtype)
        try:
            array = np.asarray(dataset[()])
        except OSError:
            _refuse_missing_filter(dataset)
            raise
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"].astype(float)
    return array.T if transposed else array


def _refuse_missing_filter(dataset: Any) -> None:
    import h5py

    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ValueError(
                f"it needs the compression filter {_text(name) or code}, which is not installed. "
                "Run `pip install hdf5plugin`, or save it with gzip or no compression."
            ) from None


def _text(value: Any) -> str:
    return value.decode("latin1") if isinstance(value, bytes) else str(value)
