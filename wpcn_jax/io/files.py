"""Bytes in and out: size limits, text encodings, and writes that are whole or absent."""

import codecs
import contextlib
import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

PathLike = str | os.PathLike[str]

MOST_BYTES = 2**31
"""For a file, and again for its contents once decompressed."""

UNFINISHED_SUFFIX = ".unfinished"

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def existing_file(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if not path.is_file():
        what = (
            "is a folder" if path.is_dir() else "is no file" if path.exists() else "does not exist"
        )
        raise ValueError(f"{path} {what}. Give the path of a file.")
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty. Save or copy it again.")
    return path


def known_suffix(path: PathLike, suffixes: Collection[str]) -> str:
    """A path's suffix in lower case, if it is one of these."""
    if (suffix := Path(path).suffix.lower()) not in suffixes:
        raise ValueError(f"{path} has no known suffix. End it in one of {', '.join(suffixes)}.")
    return suffix


def is_same_file(one: PathLike, other: PathLike) -> bool:
    """Whether two paths lead to one file, or will once it is written."""
    first, second = (Path(path).expanduser().resolve() for path in (one, other))
    return first == second or (first.exists() and second.exists() and first.samefile(second))


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def check_size(size: int, what: str, limit: int | None = None) -> None:
    limit = limit or MOST_BYTES
    if size > limit:
        raise ValueError(
            f"{what} takes {size / 2**20:,.0f} MiB, past the limit of {limit / 2**20:,.0f} MiB. "
            "Save fewer epochs, or load the array yourself and pass it to wpcn_jax.Problem."
        )


def decode(data: bytes) -> str:
    """Text in any usual encoding, with every line ending as a line feed."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None and data.startswith(tuple(mark for mark, _ in _MARKS)):
            raise ValueError(
                f"it is truncated or damaged {encoding} text. Save it again."
            ) from None
        # Windows code pages agree on digits and separators, so only names can come out wrong.
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if re.search("[\x00-\x08\x0e-\x1a]", text[:65536]):
        raise ValueError("its format is unknown. Use text, .mat, .npy, .npz, HDF5 or .xlsx.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def printable(text: str) -> str:
    """A user's text with its control characters spelt out, so that a terminal cannot obey them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Say which file a refusal is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Replace `path` only once all of it is on disk."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}{UNFINISHED_SUFFIX}")
    try:
        with draft.open("xb") as file:
            _inherit_permissions(draft, target)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _inherit_permissions(draft: Path, target: Path) -> None:
    # There may be no target yet, or a file system or a group that does not allow this.
    with contextlib.suppress(OSError, AttributeError):
        os.chown(draft, -1, target.stat().st_gid)
    with contextlib.suppress(OSError):
        shutil.copymode(target, draft)


def write_arrays(path: PathLike, arrays: dict[str, Any]) -> None:
    """As .npz, or else as MATLAB's .mat, where a vector is a column."""
    with atomic_write(path) as file:
        if Path(path).suffix.lower() == ".npz":
            np.savez(file, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(file, arrays, oned_as="column")
