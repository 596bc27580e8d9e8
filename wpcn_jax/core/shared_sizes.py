"""Problems of nearby sizes share one compiled program: each is padded, solved and cut back.

Padding adds epochs with no weight and nodes with no gain, so it changes no optimum. On a CPU it is
done in NumPy, since JAX compiles even a pad or a slice for each shape. On an accelerator those two
small programs spare every call the copies to the host and back.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.core.allocation import extra_fields
from wpcn_jax.core.models import model_of
from wpcn_jax.core.problem import GAINS, Problem, arrays_of
from wpcn_jax.numerics.arrays import Tree, bucket_length, bucket_width, is_traced
from wpcn_jax.numerics.devices import is_on_cpu
from wpcn_jax.numerics.pytrees import with_arrays

MOST_PADDED_GAINS = 2**18
"""A larger problem has a program of its own: copying it would slow every solve."""

Compiled = Callable[[Problem, Any], Tree]
"""It takes a problem, and how many of its nodes are no padding. None is all."""


def at_shared_size(compiled: Compiled[Tree], problem: Problem) -> Tree:
    """The solution or the allocation that `compiled` gives. A traced problem keeps its size."""
    leaves = jax.tree.leaves(problem)
    takes_padding = model_of(problem).takes_padding and leaves[0].size <= MOST_PADDED_GAINS
    if not (takes_padding and all(map(_is_on_one_device, leaves))):
        return compiled(problem, None)
    if not is_on_cpu(leaves[0]):
        return _cut_on_device(compiled(*_padded_on_device(problem, jnp)), problem)
    longer, nodes = padded(problem)
    if chosen := [leaf.sharding for leaf in leaves if getattr(leaf, "committed", False)]:
        longer = jax.device_put(longer, chosen[0])
    found = compiled(longer, nodes)
    if is_traced(found):  # A constant problem inside `jit`.
        return cut(found, problem)
    place = jax.tree.leaves(found)[0].sharding if chosen else None
    return jax.device_put(cut(jax.tree.map(np.asarray, found), problem), place)


def padded(problem: Problem, numpy: ModuleType = np) -> tuple[Problem, Any]:
    """The problem at its shared size, and its own count of nodes.

    Weights are always given, so that problems with and without them share a program too.
    """
    problem = jax.tree.map(numpy.asarray, problem)
    own, model = {"epochs": problem.epochs, "nodes": problem.nodes}, model_of(problem)
    # A single epoch has a search of its own for the best power level.
    is_single = problem.epochs == 1 and not model.is_linear_in_power
    epochs = 1 if is_single else bucket_length(problem.epochs)
    # Where epochs depend on each other, the work grows with the cube of the nodes.
    keeps_nodes = not model.has_independent_epochs and epochs > bucket_length(1)
    nodes = problem.nodes if keeps_nodes else bucket_width(problem.nodes, epochs)
    shared, one = {"epochs": epochs, "nodes": nodes}, np.ones((), problem.dtype)
    arrays = arrays_of(problem)
    weights = {name: one for name in ("node_weights", "epoch_weights") if name in problem.FIELDS}
    for name, value in (weights | arrays).items():
        if (field := problem.FIELDS[name]).axes:
            shape = [shared.get(axis) or value.shape[-1] for axis in field.axes]
            # The new nodes are like the first but for their gain, which keeps the `Structure`.
            fill = 0 if "epochs" in field.axes else value.ravel()[0]
            arrays[name] = numpy.full(shape, fill, value.dtype)
            own_part = tuple(slice(own.get(axis)) for axis in field.axes)
            if numpy is np:
                arrays[name][own_part] = value
            else:
                arrays[name] = arrays[name].at[own_part].set(value)
    return with_arrays(problem, arrays), one * problem.nodes


def cut(found: Tree, problem: Problem) -> Tree:
    """A padded problem's solution or allocation, at the problem's own size."""

    declared = extra_fields(model_of(problem))

    def own_part(path: Any, leaf: Any) -> Any:
        axes = declared.get(path[-1].name, GAINS).axes
        return leaf[tuple(slice(getattr(problem, axis)) for axis in axes[: leaf.ndim])]

    return jax.tree.map_with_path(own_part, found)


_padded_on_device, _cut_on_device = jax.jit(padded, static_argnums=1), jax.jit(cut)


def _is_on_one_device(leaf: Any) -> bool:
    return not is_traced(leaf) and (not isinstance(leaf, jax.Array) or len(leaf.devices()) == 1)
