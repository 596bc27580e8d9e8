"""From `mine.py:my_scheme`, `package.module:Name` or an object, to that object and its hash."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from wpcn_jax.user_code.errors import blaming
from wpcn_jax.user_code.hashing import sha256_of

_MOST_BYTES = 2**24
_EXAMPLES = 'Give "mine.py:my_scheme" or "package.module:Name".'


class Code(NamedTuple):
    """A user's function, class or instance.

    Attributes:
        entry: Its name in its file.
        sha256: Of that file. For an imported object, also of the values that it holds.
    """

    target: Any
    entry: str
    sha256: str


def load(reference: Any, folder: Path) -> Code:
    """Run or import what a text names, with a relative path starting at `folder`."""
    if not isinstance(reference, str):
        if not is_code_object(reference):
            raise ValueError(f"code is {reference!r}. {_EXAMPLES}")
        return Code(reference, entry_of(reference), sha256_of(reference))
    place, _, entry = (part.strip() for part in reference.rpartition(":"))
    if not place or not all(map(str.isidentifier, entry.split("."))):
        raise ValueError(f"{reference!r} names no function or class. {_EXAMPLES}")
    if place.lower().endswith(".py"):
        module, sha256 = _run(folder / Path(place).expanduser())
        return Code(_attribute(module, place, entry), entry, sha256)
    target = _attribute(_imported(place, folder), place, entry)
    return Code(target, entry, sha256_of(target))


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
    """A file as a module, and its hash. The very bytes that are hashed run, once in a process."""
    if not path.is_file():
        raise ValueError(f"{path} does not exist. Give the path of a Python file.")
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is past the limit of {_MOST_BYTES >> 20} MiB. Is it code?")
    source = path.read_bytes()
    name = f"_wpcn_{hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        try:
            code = compile(source, str(path), "exec", dont_inherit=True)
        except (SyntaxError, ValueError) as error:
            line = f", line {error.lineno}" if getattr(error, "lineno", None) else ""  # type: ignore[union-attr]
            reason = getattr(error, "msg", error)
            raise ValueError(f"{path}{line} is not valid Python in UTF-8: {reason}.") from None
        # A dataclass looks its module up while it is being defined.
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        with contextlib.ExitStack() as undo, _importing_from(path.parent):
            undo.callback(sys.modules.pop, name)
            with blaming(f"Loading {path.name}", code):
                exec(code, vars(module))
            undo.pop_all()
    return sys.modules[name], hashlib.sha256(source).hexdigest()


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
    """A block in which the files of a folder can be imported, as they can by a script there."""
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _attribute(module: ModuleType, place: str, entry: str) -> Any:
    try:
        return functools.reduce(getattr, entry.split("."), module)
    except AttributeError:
        own = [name for name, v in vars(module).items() if inspect.getmodule(v) is module]
        remedy = f"It defines {', '.join(own)}." if own else "Define it there."
        raise ValueError(f"{place} has no {entry!r}. {remedy}") from None
