"""Compiling a whole program with the options that we give XLA."""

import functools
from collections.abc import Sequence
from typing import Any, cast

import jax
from jax.extend.core import get_opaque_trace_state

from wpcn_jax.numerics.batching import Function

WIDEST_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
"""XLA would use half of AVX-512's width. Other processors keep their own."""

KERNELS_IN_TURN: dict[str, Any] = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
"""Tiny kernels that share buffers mostly stay on one thread. Waking another takes far longer."""

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


def jit_with_widest_vectors(function: Function, static_argnums: Sequence[int] = ()) -> Function:
    """`jax.jit` with `WIDEST_VECTORS`, except in a caller's program, where JAX refuses options."""
    part = jax.jit(function, static_argnums=static_argnums)
    whole = jax.jit(function, static_argnums=static_argnums, compiler_options=WIDEST_VECTORS)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (whole if get_opaque_trace_state() == _NOT_TRACING else part)(*arguments)

    return cast(Function, call)
