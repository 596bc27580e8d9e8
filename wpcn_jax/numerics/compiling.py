"""Compiling a whole program: the options that we give XLA, and the care that a user's code needs.

JAX traces a function once, but Python code may read anything that has changed since. So a program
that holds a user's code is traced anew, and compiled again if it then comes out differently.
"""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from wpcn_jax.numerics.arrays import Tree
from wpcn_jax.numerics.memory import check_memory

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
    part, ours, users = (
        jax.jit(function, static_argnums=static_argnums, compiler_options=options)
        for options in (None, WIDEST_VECTORS, _FOR_USER_CODE)
    )

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        is_whole = get_opaque_trace_state() == _OUTERMOST.get()
        is_whole &= not jax.config.jax_disable_jit  # type: ignore[attr-defined]
        is_users = any(map(_is_user_code, jax.tree.leaves(arguments, is_leaf=_is_user_code)))
        if is_users and anew and not is_whole:
            return function(*arguments)
        with _VERSION(version_of(part, *arguments) if is_users and anew else None):
            if not is_whole:
                return part(*arguments)
            check_memory(whole := users if is_users else ours, *arguments)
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


@contextlib.contextmanager
def one_run() -> Iterator[Run]:
    """A block that is a new `Run`."""
    before = _RUN.set(run := Run())
    try:
        yield run
    finally:
        _RUN.reset(before)


@contextlib.contextmanager
def tracing_anew() -> Iterator[Run]:
    """A block in which JAX reuses nothing from before the present `Run`, or from before now."""
    run = _RUN.get() or Run()
    with _VERSION(run):
        yield run


@contextlib.contextmanager
def only_batching() -> Iterator[None]:
    """A block under `vmap` alone, where a program is still compiled as a whole."""
    before = _OUTERMOST.set(get_opaque_trace_state())
    try:
        yield
    finally:
        _OUTERMOST.reset(before)


def is_of_user(value: Any) -> bool:
    """Whether a value's class was written outside this package."""
    return not type(value).__module__.startswith("wpcn_jax.")


def _is_user_code(node: Any) -> bool:
    return getattr(node, "_is_user_code", False)
