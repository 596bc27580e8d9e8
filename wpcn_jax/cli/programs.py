"""`solve` for the commands. Its compiled program is stored, so that the next run traces nothing."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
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
from wpcn_jax.model.problem import Problem, with_empty_epochs
from wpcn_jax.model.solution import Solution
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.allocator import let_malloc_keep_buffers
from wpcn_jax.numerics.padding import bucket_length

_LOADED: dict[str, Callable[[Problem], Solution]] = {}


def solve(problem: Problem) -> Solution:
    """In NumPy arrays. Problems of about the same length share one program."""
    let_malloc_keep_buffers()
    # A single epoch has a search of its own for the best level.
    length = 1 if problem.epochs == 1 and problem.harvester else bucket_length(problem.epochs)
    padded = with_empty_epochs(problem, length - problem.epochs)
    solution = jax.device_get(_program(padded)(padded))
    return jax.tree.map(lambda leaf: leaf[: problem.epochs] if leaf.ndim else leaf, solution)


def _program(problem: Problem) -> Callable[[Problem], Solution]:
    structure = Structure.of(problem)
    leaves, fields = jax.tree.flatten(problem)
    shapes = fields, [(leaf.shape, leaf.dtype) for leaf in leaves]
    key = hashlib.sha256(repr((shapes, structure, _surroundings())).encode()).hexdigest()
    if key not in _LOADED:
        path = (folder := cache.folder()) and folder / f"solve-{key}{cache.PROGRAM_SUFFIX}"
        _LOADED[key] = _load(path, key) or _compile(problem, structure, path, key)
    return _LOADED[key]


def _load(path: Path | None, key: str) -> Callable[[Problem], Solution] | None:
    """None unless the file is whole, and is the one that was stored under this key."""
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


def _compile(problem: Problem, structure: Structure, path: Path | None, key: str) -> Any:
    from wpcn_jax.solvers import solve_as  # A stored program needs none of its imports.

    def solve_once(given: Problem) -> Solution:
        return solve_as(given, structure)

    # A new name misses JAX's own cache. What a CPU loads from there cannot be stored again.
    solve_once.__name__ = f"solve_{uuid.uuid4().hex}"
    program = jax.jit(solve_once).lower(problem).compile()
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
    )


@functools.cache
def _source() -> str:
    files = sorted(Path(wpcn_jax.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@functools.cache
def _processor() -> str:
    """A cluster's hosts may share a cache, and not their instruction sets."""
    with contextlib.suppress(OSError):
        if features := re.search(r"^(flags|Features).*", Path("/proc/cpuinfo").read_text(), re.M):
            return features[0]
    return platform.node()
