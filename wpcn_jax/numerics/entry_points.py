"""What every public function does before it compiles."""

import functools
from typing import Any, cast

import jax

from wpcn_jax.numerics.arrays import is_traced
from wpcn_jax.numerics.batching import Function
from wpcn_jax.numerics.mappings import make_room_for_programs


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
