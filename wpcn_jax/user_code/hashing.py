"""The hash of code that is given as an object, and so may differ from its file, or have none."""

import contextlib
import functools
import hashlib
import inspect
import numbers
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any

import jax
import numpy as np

_LAST_SEEN: dict[Any, str] = {}


def sha256_of(target: Any) -> str:
    """Of the target's file, its compiled code, and the numbers, text and arrays that it reads."""
    while isinstance(function := getattr(target, "__wrapped__", None), type(sha256_of)):
        target = function
    definition = _definition_of(target)
    module = getattr(definition, "__module__", None)
    # JAX would go on using what it compiled before a notebook changed a global value.
    alone = hashlib.sha256(b"".join(_parts(definition, module, set()))).hexdigest()
    if _LAST_SEEN.setdefault(definition, alone) != alone:
        _LAST_SEEN[definition] = alone
        jax.clear_caches()
    source = b""
    with contextlib.suppress(TypeError, OSError):  # Code that was typed in has no file.
        source = Path(inspect.getfile(definition)).read_bytes()
    return hashlib.sha256(source + b"".join(_parts(target, module, set()))).hexdigest()


def _definition_of(target: Any) -> Any:
    """The function or the class that holds a target's code."""
    if isinstance(target, functools.partial):
        return _definition_of(target.func)
    if inspect.ismethod(target):
        return target.__func__
    return target if inspect.isfunction(target) or isinstance(target, type) else type(target)


def _parts(value: Any, module: str | None, seen: set[int]) -> Iterator[bytes]:
    """What identifies a value. Only the functions and classes of `module` are looked into."""
    if isinstance(value, numbers.Number | str | bytes | None):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray | jax.Array) or hasattr(type(value), "detach"):
        yield _bytes_of(value)
    elif id(value) not in seen and not inspect.ismodule(value):
        seen.add(id(value))
        for part in _contents_of(value, module):
            yield from _parts(part, module, seen)


def _contents_of(value: Any, module: str | None) -> list[Any]:
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, list | dict):
        # Arrays only: a list of anything else is as likely a log that grows with each call.
        items = value.values() if isinstance(value, dict) else value
        return [item for item in items if not isinstance(item, numbers.Number | str)]
    if isinstance(value, CodeType):
        return [value.co_code, *value.co_names, *value.co_consts]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords, *value.keywords.values()]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if hasattr(type(value), "state_dict") and not isinstance(value, type):  # A PyTorch network.
        return [type(value), *value.state_dict().values()]
    if inspect.isfunction(wrapped := getattr(value, "__wrapped__", None)):
        return [wrapped]
    if _definition_of(value).__module__ != module:
        return []
    if inspect.isfunction(value):
        read = (value.__globals__.get(name) for name in _names_in(value.__code__))
        defaults = *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
        return [value.__code__, *defaults, *inspect.getclosurevars(value).nonlocals.values(), *read]
    own = [held for name, held in getattr(value, "__dict__", {}).items() if name[:2] != "__"]
    if isinstance(value, type):
        return [*own, *map(vars(value).get, ("__init__", "__call__")), *value.__bases__]
    return [*own, type(value)]


def _names_in(code: CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]


def _bytes_of(array: Any) -> bytes:
    if hasattr(array, "detach"):
        array = array.detach().cpu().double().numpy()
    elif jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.sha256(np.asarray(array).tobytes()).digest()
