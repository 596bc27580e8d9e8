"""Users' own functions and classes: loading them, calling them, and reporting their errors."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import importlib.util
import inspect
import linecache
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import jax

_TRACED = " JAX traces this code, so write it with jax.numpy, and with jnp.where in place of `if`."
_TRACED += " A scheme that is a plain function may use NumPy."


class UserCodeError(ValueError):
    """A failure of a user's code. The original exception is its cause."""


@contextlib.contextmanager
def reporting_user_errors(what: str, function: Any) -> Iterator[None]:
    """A block that calls a user's `function`. Any exception becomes a `UserCodeError`.

    Args:
        what: The subject of the message, such as "The scheme my_scheme".
        function: The deepest line of its file that the exception passed is named.
    """
    try:
        yield
    except UserCodeError:
        raise
    except (Exception, SystemExit) as error:
        raise UserCodeError(_explained(what, function, error)) from error


def located(what: str, function: Any) -> str:
    """`what`, with the file and the line at which the function is defined."""
    code = code_of(function)
    return what if code is None else f"{what} ({code.co_filename}, line {code.co_firstlineno})"


def code_of(function: Any) -> CodeType | None:
    """The code that a call runs, behind any `jit`, `partial` or callable object."""
    function = inspect.unwrap(function)
    if isinstance(function, partial):
        return code_of(function.func)
    methods = (getattr(function, name, None) for name in ("forward", "__call__"))
    codes = (getattr(each, "__code__", each) for each in (function, *methods))
    return next((code for code in codes if isinstance(code, CodeType)), None)


def _explained(what: str, function: Any, error: BaseException) -> str:
    file = getattr(code_of(function), "co_filename", None)
    steps = traceback.walk_tb(error.__traceback__)
    lines = [line for frame, line in steps if frame.f_code.co_filename == file]
    reason = str(error).strip().partition("\n")[0].rstrip(".")
    remedy = _TRACED if isinstance(error, jax.errors.JAXTypeError) else ""
    if file is None or not lines:
        return f"{located(what, function)} is refused. {reason}.{remedy}"
    linecache.checkcache(file)
    source = linecache.getline(file, lines[-1]).strip()
    place = f"{file}, line {lines[-1]}" + f", in `{source}`" * bool(source)
    ending = f": {reason}" * bool(reason)
    return f"{what} raised {type(error).__name__} at {place}{ending}.{remedy}"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class UserFunction:
    """A callable with its parameters. Equal ones share their compiled code.

    Attributes:
        what: Its name in messages, such as "The measure airtime".
    """

    what: str
    target: Callable[..., Any] = dataclasses.field(compare=False)  # It need not be hashable.
    parameters: tuple[tuple[str, Any], ...] = ()

    _identity: int = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        vars(self)["_identity"] = id(self.target)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.target(*arguments, **dict(self.parameters), **keywords)

    def reporting_errors(self) -> contextlib.AbstractContextManager[None]:
        return reporting_user_errors(self.what, self.target)


def instance_of(what: str, target: Any, parameters: Mapping[str, Any]) -> Any:
    """An instance of a class, or a copy of a dataclass, with these parameters."""
    with reporting_user_errors(what, getattr(target, "__post_init__", None) or target.__init__):
        if not isinstance(target, type):
            _check_names(type(target), parameters)
            changes = _typed(type(target), parameters)
            return dataclasses.replace(target, **changes) if changes else target
        if missing := sorted(getattr(target, "__abstractmethods__", ())):
            raise ValueError(f"Give {target.__name__} the method {' and '.join(missing)}.")
        _check_decorated(target)
        _check_names(target, parameters)
        return target(**_typed(target, parameters))


def function_of(
    what: str, target: Any, parameters: Mapping[str, Any], arguments: Sequence[str]
) -> UserFunction:
    """The function, or an instance of the class, if it can be called with these arguments."""
    if isinstance(target, type) or dataclasses.is_dataclass(target):
        target, parameters = instance_of(what, target, parameters), {}
    with reporting_user_errors(what, target):
        if not callable(target):
            raise ValueError(f"It is {type(target).__name__}. Give a function or a class.")
        _check_names(target, parameters, len(arguments))
        key = {"key": None} if takes_key(target) and "key" not in arguments else {}
        try:
            inspect.signature(target).bind(*arguments, **parameters, **key)
        except TypeError as error:
            called = ", ".join([*arguments, *key, *parameters])
            raise ValueError(f"It is called with ({called}), but: {error}.") from None
    return UserFunction(what, target, tuple(_typed(target, parameters).items()))


def takes_key(target: Callable[..., Any]) -> bool:
    return "key" in inspect.signature(target).parameters


def defaults_of(target: Any) -> dict[str, Any]:
    """The values that a function, a class or a dataclass has for its parameters by itself."""
    if dataclasses.is_dataclass(target) and not isinstance(target, type):
        return vars(target)
    parameters = inspect.signature(target).parameters.values() if callable(target) else ()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def _check_decorated(kind: type) -> None:
    """Refuse a dataclass's subclass without the decorator, which silently has no new fields."""
    if dataclasses.is_dataclass(kind) and "__dataclass_fields__" not in vars(kind):
        annotations = inspect.get_annotations(kind).values()
        if any("ClassVar" not in str(each) for each in annotations) or "__init__" in vars(kind):
            remedy = f"Put @dataclasses.dataclass(frozen=True) above {kind.__name__}"
            raise ValueError(f"{remedy}, and make its parameters annotated fields.")


def _check_names(target: Any, parameters: Mapping[str, Any], arguments: int = 0) -> None:
    known = list(inspect.signature(target).parameters.values())[arguments:]
    if any(each.kind is each.VAR_KEYWORD for each in known):
        return
    names = [each.name for each in known if each.name != "key"]
    for name in parameters.keys() - names:
        remedy = f"Its parameters are {', '.join(names)}." if names else "Drop it."
        raise ValueError(f"It has no parameter {name!r}. {remedy}")


def _typed(target: Any, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters, with an `int` where the target asks for one, since a range holds floats."""
    known = inspect.signature(target).parameters.values()
    counts = {p.name for p in known if p.annotation in (int, "int") or type(p.default) is int}
    whole = {n for n in counts if isinstance(v := parameters.get(n), float) and v % 1 == 0}
    return {name: int(value) if name in whole else value for name, value in parameters.items()}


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
    if isinstance(reference, partial):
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
    with _importing_from(path.parent), reporting_user_errors(f"Loading {path.name}", code):
        exec(code, vars(module))
    return module, hashlib.sha256(source).hexdigest()


def _sha256_of(target: Any) -> str:
    """The hash of the file that defines an object. Code that was typed in may have none."""
    try:
        kind, code = (target, None) if isinstance(target, type) else (type(target), code_of(target))
        file = code.co_filename if code else inspect.getfile(kind)
    except (TypeError, OSError):
        file = ""
    return _sha256_of_source(file)


def _sha256_of_source(file: str) -> str:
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
        with reporting_user_errors(f"Importing {name}", compile("", str(spec.origin), "exec")):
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
    return (file, _sha256_of_source(str(file))) if is_inside and file.suffix == ".py" else None


def _attribute(module: ModuleType, place: str, entry: str) -> Any:
    try:
        return functools.reduce(getattr, entry.split("."), module)
    except AttributeError:
        own = [name for name, v in vars(module).items() if inspect.getmodule(v) is module]
        remedy = f"It defines {', '.join(own)}." if own else "Define it there."
        raise ValueError(f"{place} has no {entry!r}. {remedy}") from None
