"""The commands' cache of compiled code. JAX neither mends it nor, without locks, limits it."""

import contextlib
import glob
import os
import re
import stat
from pathlib import Path

import jax

from wpcn_jax.cli.output import note
from wpcn_jax.numerics.threads import usable_cores

MOST_BYTES = 2**29
PROGRAM_SUFFIX = ".program"
_OWNER_ALONE = 0o700
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)'")


def use() -> None:
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    key_by_cores()
    # A folder of the user's choice may be shared, so it is theirs to limit.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _own_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        _shrink(folder)


def key_by_cores() -> None:
    """Add the number of cores to JAX's keys. On one core, XLA compiles no parallel kernel."""
    with contextlib.suppress(ImportError):  # JAX offers this hook, but in a private module.
        from jax._src import cache_key

        cache_key.custom_hook = lambda: f"{usable_cores()} cores"


def folder() -> Path | None:
    """Where compiled code is kept, unless that is nowhere, or is a cloud's bucket."""
    name = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    enabled = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    return Path(name) if enabled and name and "://" not in name else None


def drop_damaged_entry(warning: str) -> bool:
    """If this is JAX's warning of an unreadable entry, make way for the one that it now compiles.

    The warning names only the function, so its other entries go too.
    """
    if not (match := _UNREADABLE.match(warning)) or not (where := folder()):
        return False
    entries = list(where.glob(f"{glob.escape(match[1])}-*-cache"))
    try:
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


def _shrink(folder: Path) -> None:
    """Keep the entries that were used last."""
    with contextlib.suppress(OSError):  # Another command may be doing the same.
        names = (*folder.glob("*-cache"), *folder.glob(f"*{PROGRAM_SUFFIX}"))
        entries = [(entry.stat(), entry) for entry in names]
        size = 0
        for facts, entry in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            size += facts.st_size
            if size > MOST_BYTES:
                entry.unlink()


def _own_folder() -> Path | None:
    """The default folder, if it is safe: loading an entry runs its code."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "wpcn-jax"
        for each in (folder.parent, folder):
            each.mkdir(_OWNER_ALONE, parents=True, exist_ok=True)
        if hasattr(os, "geteuid") and (exposed := _exposed(folder)):
            note(
                f"Warning: others own or can write {exposed}, so no compiled code is kept. "
                f"Delete {folder}, or set XDG_CACHE_HOME to a folder of your own."
            )
            return None
        if os.access(folder, os.W_OK):
            folder.chmod(_OWNER_ALONE)
            return folder
    except (OSError, RuntimeError):
        pass
    return None


def _exposed(folder: Path) -> Path | None:
    """The folder or one of its entries, if another user could have changed it."""
    can_enter = folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    for path in (folder, *(folder.iterdir() if can_enter else ())):
        facts = path.stat()
        if facts.st_uid != os.geteuid() or facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return path
    return None
