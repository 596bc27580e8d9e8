"""Errors in a user's code, reported with the user's own line."""

import contextlib
import functools
import inspect
import linecache
import traceback
from collections.abc import Iterator
from types import CodeType
from typing import Any

import jax

_TRACED = (
    " JAX traces this code, so write it with jax.numpy, and with jnp.where in place of `if`. "
    "A scheme that is a plain function may use NumPy."
)


class UserCodeError(ValueError):
    """A failure of a user's code. The original exception is its cause."""


@contextlib.contextmanager
def blaming(what: str, function: Any) -> Iterator[None]:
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
    if isinstance(function, functools.partial):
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
    return (
        f"{what} raised {type(error).__name__} at {place}"
        + f": {reason}" * bool(reason)
        + f".{remedy}"
    )
