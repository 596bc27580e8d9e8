"""Bytes in and out: size limits, hashes, and writes that are whole or absent."""

import contextlib
import hashlib
import os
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

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def existing_file(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if not path.is_file():
        what = "is a folder" if path.is_dir() else "does not exist as a file"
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
        fault = f"{what} takes {size / 2**20:,.0f} MiB, past the limit of {limit >> 20:,} MiB"
        raise ValueError(f"{fault}. Save fewer epochs, or pass the array to wpcn_jax.Problem.")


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
            # There may be no target yet, or a file system or a group that does not allow this.
            with contextlib.suppress(OSError, AttributeError):
                os.chown(draft, -1, target.stat().st_gid)
            with contextlib.suppress(OSError):
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)


def write_arrays(path: PathLike, arrays: dict[str, Any]) -> None:
    """As .npz, or else as MATLAB's .mat, where a vector is a column."""
    with atomic_write(path) as file:
        if Path(path).suffix.lower() == ".npz":
            return np.savez(file, **arrays)
        import scipy.io

        return scipy.io.savemat(file, arrays, oned_as="column")
