"""From `mine.py:my_scheme`, `package.module:Name` or an object, to that object and its hash."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import importlib.util
import inspect
import linecache
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from wpcn_jax.user_code.errors import blaming, code_of

_MOST_BYTES = 2**24
_NEIGHBOURS: dict[str, tuple[Path, str]] = {}
"""The modules that a user's code imported from its own folder, with their files and hashes."""
_EXAMPLES = 'Give "mine.py:my_scheme" or "package.module:Name".'


class Code(NamedTuple):
    """A user's function, class or instance.

    Attributes:
        entry: Its name in its file.
        sha256: Of that file, or of the notebook's cell.
    """

    target: Any
    entry: str
    sha256: str


def load(reference: Any, folder: Path, loaded: dict[Path, tuple[ModuleType, str]]) -> Code:
    """Run or import what a text names, with a relative path starting at `folder`.

    A file is run again, unless it is among those that are `loaded`, which it then joins.
    """
    if not isinstance(reference, str):
        if not is_code_object(reference):
            raise ValueError(f"code is {reference!r}. {_EXAMPLES}")
        return Code(reference, entry_of(reference), _sha256_of(reference))
    place, _, entry = (part.strip() for part in reference.rpartition(":"))
    if not place or not all(map(str.isidentifier, entry.split("."))):
        raise ValueError(f"{reference!r} names no function or class. {_EXAMPLES}")
    if place.lower().endswith(".py"):
        path = folder / Path(place).expanduser()
        module, sha256 = loaded[path] = loaded.get(path) or _run(path)
        return Code(_attribute(module, place, entry), entry, sha256)
    target = _attribute(_imported(place, folder), place, entry)
    return Code(target, entry, _sha256_of(target))


def is_code_object(value: Any) -> bool:
    """Whether a value is itself code: a function, a class, or an instance such as a scheme."""
    return callable(value) or dataclasses.is_dataclass(value)


def entry_of(reference: Any) -> str:
    """The name of the object that a reference stands for."""
    if isinstance(reference, str):
        return reference.rpartition(":")[2].strip()
    if isinstance(reference, functools.partial):
        return entry_of(reference.func)
    return getattr(reference, "__name__", type(reference).__name__)


def _run(path: Path) -> tuple[ModuleType, str]:
    """A file as a module, and its hash. The very bytes that are hashed run."""
    if not path.is_file():
        raise ValueError(f"{path} does not exist. Give the path of a Python file.")
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is past the limit of {_MOST_BYTES >> 20} MiB. Is it code?")
    source = path.read_bytes()
    try:
        code = compile(source, str(path), "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        line = f", line {error.lineno}" if getattr(error, "lineno", None) else ""  # type: ignore[union-attr]
        reason = getattr(error, "msg", error)
        raise ValueError(f"{path}{line} is not valid Python in UTF-8: {reason}.") from None
    # A dataclass looks its module up while it is being defined.
    name = f"_wpcn_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:16]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    with _importing_from(path.parent), blaming(f"Loading {path.name}", code):
        exec(code, vars(module))
    return module, hashlib.sha256(source).hexdigest()


def _sha256_of(target: Any) -> str:
    """The hash of the file that defines an object. Code that was typed in may have none."""
    try:
        code = None if isinstance(target, type) else code_of(target)
        file = code.co_filename if code else inspect.getfile(_class_of(target))
    except (TypeError, OSError):
        file = ""
    return _sha256_of_file(file)


def _class_of(target: Any) -> type:
    return target if isinstance(target, type) else type(target)


def _sha256_of_file(file: str) -> str:
    linecache.checkcache(file)
    return hashlib.sha256("".join(linecache.getlines(file)).encode()).hexdigest()


def _imported(name: str, folder: Path) -> ModuleType:
    with _importing_from(folder):
        try:
            spec = importlib.util.find_spec(name)
        except (ImportError, ValueError):
            spec = None
        if spec is None:
            raise ValueError(f"There is no module {name!r}. Install it, or give a .py file's path.")
        with blaming(f"Importing {name}", compile("", str(spec.origin), "exec")):
            return importlib.import_module(name)


@contextlib.contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """A block in which the files of a folder can be imported, as they can by a script there.

    Python would keep those of an earlier block, though they were edited or lie in another folder.
    """
    if any(_neighbour(name, folder) != known for name, known in _NEIGHBOURS.items()):
        while _NEIGHBOURS:
            sys.modules.pop(_NEIGHBOURS.popitem()[0], None)
    # Python's cache of bytecode misses an edit of the same length within one second.
    setting, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    before = set(sys.modules)
    sys.path.insert(0, str(folder.absolute()))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.dont_write_bytecode = setting
        sys.path.remove(str(folder.absolute()))
        new = [name for name in sys.modules.keys() - before if name.partition(".")[0] not in before]
        _NEIGHBOURS.update({name: found for name in new if (found := _neighbour(name, folder))})


def _neighbour(name: str, folder: Path) -> tuple[Path, str] | None:
    """The file of a module that lies in this folder or in a package there, and its hash."""
    file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    top = folder.absolute() / name.partition(".")[0]
    is_inside = file == top.with_suffix(".py") or file.is_relative_to(top)
    return (file, _sha256_of_file(str(file))) if is_inside and file.suffix == ".py" else None


def _attribute(module: ModuleType, place: str, entry: str) -> Any:
    try:
        return functools.reduce(getattr, entry.split("."), module)
    except AttributeError:
        own = [name for name, v in vars(module).items() if inspect.getmodule(v) is module]
        remedy = f"It defines {', '.join(own)}." if own else "Define it there."
        raise ValueError(f"{place} has no {entry!r}. {remedy}") from None
