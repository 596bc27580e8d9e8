"""Compiling a whole program: XLA's options, the care that a user's code needs, and room for it.

JAX traces a function once, but Python code may read anything that has changed since. So a program
that holds a user's code is traced anew, and compiled again if it then comes out differently."""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import hashlib
import itertools
import math
import os
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from wpcn_jax.numerics.arrays import Tree, is_traced
from wpcn_jax.numerics.batching import Function
from wpcn_jax.numerics.precision import working_precision
from wpcn_jax.numerics.pytrees import is_user_code

WIDEST_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
"""XLA would use half of AVX-512's width. Other processors keep their own."""

KERNELS_IN_TURN: dict[str, Any] = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
"""Tiny kernels that share buffers mostly stay on one thread. Waking another takes far longer."""

_FOR_USER_CODE = WIDEST_VECTORS | {"xla_cpu_experimental_ynn_fusion_type": ""}
"""These fusions can miscompile a matrix product and a sum of squares (JAX's issue 39103)."""


@dataclasses.dataclass(eq=False)
class Run:
    """A stretch of work, such as a sweep, in which a user's code is traced only once.

    Attributes:
        traces: The hash of each program with such code that was called. The caller may clear it.
    """

    traces: set[str] = dataclasses.field(default_factory=set)


_RUN = contextvars.ContextVar[Run | None]("run", default=None)
_VERSION = jax.make_user_context()
"""Part of the key of all JAX's caches, so it also reaches a user's own `jit` inside their code."""
_HASHES = weakref.WeakKeyDictionary[Any, tuple[str, bool]]()

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()
_OUTERMOST = contextvars.ContextVar("outermost", default=_NOT_TRACING)


def jit_whole(
    function: Callable[..., Tree], static_argnums: Sequence[int] = (), anew: bool = True
) -> Callable[..., Tree]:
    """`jax.jit` with our options, except in a caller's program, where JAX refuses any.

    Unless `anew` is False, a user's code among the arguments is traced again in each `Run`.
    """
    jit = partial(jax.jit, function, static_argnums=static_argnums)
    part, ours, users = (jit(compiler_options=o) for o in (None, WIDEST_VECTORS, _FOR_USER_CODE))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        is_whole = get_opaque_trace_state() == _OUTERMOST.get()
        is_whole &= not jax.config.jax_disable_jit  # type: ignore[attr-defined]
        nodes = jax.tree.leaves(arguments, is_leaf=is_user_code)
        ours_alone = [*itertools.filterfalse(is_user_code, nodes)]
        is_users = len(ours_alone) < len(nodes)
        if is_users and anew and not is_whole:
            return function(*arguments)
        with _VERSION(version_of(part, *arguments) if is_users and anew else None):
            if not is_whole:
                return part(*arguments)
            whole = users if is_users else ours
            if any(getattr(leaf, "size", 0) >= _LEAST_CHECKED for leaf in ours_alone):
                check_memory(whole, *arguments)
            return whole(*arguments)

    return call


def version_of(program: Any, *arguments: Any) -> object:
    """A value that changes whenever a jitted function may do something else."""
    digest, calls_python = trace_of(program, *arguments)
    return (_RUN.get() or Run()) if calls_python else digest


def trace_of(program: Any, *arguments: Any) -> tuple[str, bool]:
    """The hash of a jitted function's new trace, and whether that calls back into Python."""
    with tracing_anew() as run:
        traced = program.trace(*arguments)
        if traced.jaxpr not in _HASHES:
            text = traced.lower().as_text()
            _HASHES[traced.jaxpr] = hashlib.sha256(text.encode()).hexdigest(), "callback" in text
    run.traces.add(_HASHES[traced.jaxpr][0])
    return _HASHES[traced.jaxpr]


_VERSIONS: dict[Any, str] = {}


def notice_edits(program: Any, *arguments: Any) -> None:
    """Drop JAX's compiled code if a jitted function of a user's code now traces differently.

    It stands for the programs that take too long to trace for each call, such as a whole solve.
    """
    shape_of = jax.ShapeDtypeStruct
    arguments = jax.tree.map(lambda v: shape_of(jnp.shape(v), jnp.result_type(v)), arguments)
    with jax.core.eval_context(), assigned(_RUN, _RUN.get() or Run()), tracing_anew():
        if is_traced(jax.make_jaxpr(program)(*arguments).consts):
            raise ValueError("It reads a traced value from outside. Make that a parameter.")
        version, _ = trace_of(program, *arguments)
    key = jax.tree.structure(arguments), working_precision(), *jax.tree.leaves(arguments)
    if _VERSIONS.setdefault(key, version) != version:
        _VERSIONS[key] = version
        jax.clear_caches()


@contextlib.contextmanager
def assigned(variable: contextvars.ContextVar[Any], value: Tree) -> Iterator[Tree]:
    """A block in which a context variable has this value."""
    before = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(before)


def one_run() -> contextlib.AbstractContextManager[Run]:
    """A block that is a new `Run`."""
    return assigned(_RUN, Run())


@contextlib.contextmanager
def tracing_anew() -> Iterator[Run]:
    """A block in which JAX reuses nothing from before the present `Run`, or from before now."""
    run = _RUN.get() or Run()
    with _VERSION(run):
        yield run


def only_batching() -> contextlib.AbstractContextManager[Any]:
    """A block under `vmap` alone, where a program is still compiled as a whole."""
    return assigned(_OUTERMOST, get_opaque_trace_state())


_LEAST_CHECKED = 2**21
"""Entries in the largest argument. No program for fewer takes more than a few GB."""
_USABLE_SHARE = 0.7
"""The rest is for the system, and for the copies that a caller keeps."""
_FITTING = weakref.WeakSet[Any]()


def check_memory(program: Any, *arguments: Any) -> None:
    """Refuse a call whose buffers XLA puts above the host's memory. A GPU refuses by itself."""
    traced = program.trace(*arguments)
    if jax.default_backend() != "cpu" or traced.jaxpr in _FITTING:
        return
    sizes = traced.lower().compile().memory_analysis()  # The call then finds it compiled.
    needed = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    if needed > _USABLE_SHARE * (have := _host_memory()):
        need = f"This problem needs {needed / 1e9:.3g} GB, which is too much of this machine's"
        raise ValueError(f"{need} {have / 1e9:.3g} GB. Use fewer epochs or nodes, or float32.")
    _FITTING.add(traced.jaxpr)


def _host_memory() -> float:
    if not hasattr(os, "sysconf"):  # Windows refuses what it cannot back.
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


_LIMIT, _MAPPINGS = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_SECONDS_BETWEEN_COUNTS = 1.0
"""Counting takes milliseconds, and a second of compiling adds only a few hundred mappings."""

_counted_at = -math.inf
_not_ours = 0
"""What the last clearing left. Clearing again would not free them."""


def make_room_for_programs() -> None:
    """Drop JAX's compiled code if it takes half of the memory mappings that Linux allows.

    Each kernel of a CPU program takes a few, and XLA crashes when it gets none. The usual limit is
    reached after about a hundred programs. What is still needed is compiled again.
    """
    global _counted_at, _not_ours
    if time.monotonic() - _counted_at < _SECONDS_BETWEEN_COUNTS:
        return
    _counted_at = time.monotonic()
    try:
        limit, used = int(_LIMIT.read_text()), _count()
    except OSError:  # Other systems have no such limit.
        return
    if 2 * used > limit + _not_ours:
        jax.clear_caches()
        gc.collect()
        _not_ours = _count()


def _count() -> int:
    return _MAPPINGS.read_bytes().count(b"\n")


def entry_point(function: Function) -> Function:
    """Make room for a new program, and trace on the arguments' mesh if the caller has set none.

    Otherwise the function's constants belong to no mesh, and `vmap` cannot spread them over one.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        make_room_for_programs()
        for traced in filter(is_traced, jax.tree.leaves(arguments)):
            mesh = jax.typeof(traced).sharding.mesh
            if mesh.explicit_axes and jax.sharding.get_abstract_mesh().empty:
                with jax.sharding.use_abstract_mesh(mesh):
                    return function(*arguments, **keywords)
        return function(*arguments, **keywords)

    return cast(Function, call)
