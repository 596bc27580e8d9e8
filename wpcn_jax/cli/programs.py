"""Schemes for the commands. Their compiled programs are stored, so the next run traces nothing."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

import wpcn_jax
from wpcn_jax.cli import cache
from wpcn_jax.io.files import atomic_write
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.compatibility import model_of
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.shared_sizes import cut, padded
from wpcn_jax.model.solution import Solution
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.compiling import WIDEST_VECTORS
from wpcn_jax.numerics.memory import check_compiled
from wpcn_jax.numerics.threads import usable_cores
from wpcn_jax.schemes.joint import Joint
from wpcn_jax.schemes.proved import Proved
from wpcn_jax.schemes.scheme import Scheme

Program = Callable[..., Any]

_LOADED: dict[str, Program] = {}
_LOCKS: dict[str, threading.Lock] = {}


def solve(problem: Problem, scheme: Scheme) -> Solution:
    """A scheme's solution. Problems of about the same length share a stored program, if any."""
    if not isinstance(scheme, Proved) or scheme._calls_lapack:
        return scheme._solution(problem, None)
    scheme._require(model_of(problem))
    found = scheme._from_optimum(problem, functools.partial(solve, scheme=Joint()), call)
    if found is not None:
        return found
    structure = Structure.of(problem)
    constants = scheme._name, vars(scheme), structure

    def solution(given: Problem, nodes: Any) -> Solution:
        return scheme._solve(given, Coefficients.of(given, structure, nodes))

    return cut(call(solution, *padded(problem), constants=constants), problem)


def call(function: Program, *arguments: Any, constants: Any = None) -> Any:
    """One of our functions, by its stored program. `constants` holds all that it closes over."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return jax.device_get(function(*jax.device_put(arguments)))
    leaves, fields = jax.tree.flatten(arguments)
    shapes = fields, [(leaf.shape, leaf.dtype) for leaf in leaves]
    name = function.__module__, function.__qualname__
    key = hashlib.sha256(repr((name, constants, shapes, _surroundings())).encode()).hexdigest()
    with _LOCKS.setdefault(key, threading.Lock()):  # Two threads may want one program.
        if key not in _LOADED:
            path = (folder := cache.folder()) and folder / f"solve-{key}{cache.PROGRAM_SUFFIX}"
            _LOADED[key] = _load(path, key) or _compile(function, arguments, path, key)
    check_compiled(_LOADED[key])
    return jax.device_get(_LOADED[key](*arguments))


def _load(path: Path | None, key: str) -> Program | None:
    """The stored program, or None unless the file is whole and was stored under this key."""
    if path is None:
        return None
    try:
        content = path.read_bytes()
        checksum, payload = content[:32], content[32:]
        if checksum != _checksum(key, payload):
            return None
        program, inputs, outputs = pickle.loads(payload)
        return serialize_executable.deserialize_and_load(
            program, inputs, outputs, execution_devices=jax.devices()[:1]
        )
    except (OSError, jax.errors.JaxRuntimeError):
        return None


def _compile(function: Program, arguments: tuple[Any, ...], path: Path | None, key: str) -> Program:
    def solve_once(*given: Any) -> Any:
        return function(*given)

    # A new name misses JAX's own cache. What a CPU loads from there cannot be stored again.
    solve_once.__name__ = f"solve_{uuid.uuid4().hex}"
    program = jax.jit(solve_once).lower(*arguments).compile(WIDEST_VECTORS)
    if path is not None:
        payload = pickle.dumps(serialize_executable.serialize(program))
        with contextlib.suppress(OSError):  # A full disk costs time, and no result.
            for unwanted in path.parent.glob(f"jit_{solve_once.__name__}-*"):
                unwanted.unlink()
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as file:
                file.write(_checksum(key, payload) + payload)
    return program


def _checksum(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def _surroundings() -> tuple[Any, ...]:
    """All that a program depends on, besides its arguments."""
    device = jax.devices()[0]
    versions = (jax.__version__, jaxlib.__version__, np.__version__, platform.python_version())
    settings = (
        jax.config.jax_enable_x64,  # type: ignore[attr-defined]
        sorted((name, value) for name, value in os.environ.items() if name[:4] in ("JAX_", "XLA_")),
    )
    return (
        _source(),
        versions,
        settings,
        device.client.platform_version,
        device.device_kind,
        _processor(),
        usable_cores(),
    )


@functools.cache
def _source() -> str:
    files = sorted(Path(wpcn_jax.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@functools.cache
def _processor() -> str:
    """The processor's features. A cluster's hosts may share a cache, and differ in these."""
    with contextlib.suppress(OSError):
        if features := re.search(r"^(flags|Features).*", Path("/proc/cpuinfo").read_text(), re.M):
            return features[0]
    return platform.node()
