"""The problem, in the user's units."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wpcn_jax.model import doubts, validation
from wpcn_jax.model.shapes import PerEpoch, PerNode, Table
from wpcn_jax.numerics.arrays import Flag, Scalar, is_traced

Numbers = ArrayLike | Sequence[Any]

_OPTIONAL = ("uplink_gains", "node_weights", "epoch_weights")


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """A base station that charges its nodes by radio, over a set of fading epochs.

    Args:
        gains: Linear downlink power gains, `(epochs, nodes)`. They set the precision.
        p_avg: The limit on the base station's average power, in watts.
        p_max: The limit on its peak power, in watts.
        noise: The noise power at the base station, in watts.
        circuit_power: What a node draws while it transmits, in watts. Scalar or `(nodes,)`.
        efficiency: The share of received energy that a node stores. Scalar or `(nodes,)`.
        uplink_gains: Linear uplink power gains, where they differ from `gains`.
        node_weights: The worth of each node's rate in the objective, `(nodes,)`.
        epoch_weights: Each epoch's probability up to scale, `(epochs,)`.

    Raises:
        ValueError: For a wrong shape or a bad concrete value. A bad traced value makes `solve`
            report `Status.INVALID_INPUT` instead.

    Warns:
        InputWarning: If the gains look transposed, or like path losses.
    """

    gains: Table
    p_avg: Scalar
    p_max: Scalar
    noise: Scalar
    circuit_power: Float[Array, "*nodes"]
    efficiency: Float[Array, "*nodes"]
    uplink_gains: Table | None
    node_weights: PerNode | None
    epoch_weights: PerEpoch | None

    def __init__(
        self,
        gains: Numbers,
        *,
        p_avg: Numbers,
        p_max: Numbers,
        noise: Numbers,
        circuit_power: Numbers = 0,
        efficiency: Numbers = 1,
        uplink_gains: Numbers | None = None,
        node_weights: Numbers | None = None,
        epoch_weights: Numbers | None = None,
    ) -> None:
        given = (gains, p_avg, p_max, noise, circuit_power, efficiency)
        optional = (uplink_gains, node_weights, epoch_weights)
        fields = self._set(dict(zip(validation.RULES, given + optional, strict=True)))
        doubts.doubt_shape(fields)
        _doubt_values(fields)

    @property
    def epochs(self) -> int:
        return self.gains.shape[-2]

    @property
    def nodes(self) -> int:
        return self.gains.shape[-1]

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, validated like any new problem."""
        if unknown := set(changes) - set(validation.RULES):
            raise TypeError(f"Problem has no field {min(unknown)!r}.")
        problem = object.__new__(type(self))
        fields = problem._set(_present_fields(self) | changes)
        # Only what is new is doubted again.
        if problem.nodes != self.nodes:
            doubts.doubt_shape(fields)
        if {"gains", "uplink_gains", "noise"} & set(changes):
            _doubt_values(fields)
        return problem

    def __repr__(self) -> str:
        shown = (f"{name}={_brief(value)}" for name, value in _present_fields(self).items())
        return f"Problem({', '.join(shown)})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        key = jax.tree_util.GetAttrKey
        return [(key(name), getattr(self, name)) for name in validation.RULES], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[Any]) -> Self:
        # No validation: a gradient, a batch or a set of `in_axes` is a Problem too.
        problem = object.__new__(cls)
        problem._fill(leaves)
        return problem

    def _set(self, given: dict[str, Any]) -> dict[str, Any]:
        """Validate and store the fields, and return them as they were given, as arrays."""
        fields = {
            name: validation.as_real_array(name, value)
            for name, value in given.items()
            if value is not None or name not in _OPTIONAL
        }
        validation.check_shapes(fields)
        dtype = _precision_of(fields["gains"])
        self._fill(
            _checked(name, fields[name], dtype) if name in fields else None
            for name in validation.RULES
        )
        return fields

    def _fill(self, values: Iterable[Any]) -> None:
        vars(self).update(zip(validation.RULES, values, strict=True))


def is_valid(problem: Problem) -> Flag:
    return validation.holds_valid_values(_present_fields(problem))


def require_single(problem: Problem) -> None:
    """Refuse what the pytree machinery lets through: another type, or a stacked batch."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected a Problem, not {type(problem).__name__}. "
            "Build one with Problem(gains, p_avg=..., p_max=..., noise=...)."
        )
    validation.check_shapes(_present_fields(problem))


def _present_fields(problem: Problem) -> dict[str, Any]:
    return {name: value for name, value in vars(problem).items() if value is not None}


def _doubt_values(fields: dict[str, Any]) -> None:
    for name in ("gains", "uplink_gains"):
        gains, noise = fields.get(name), fields["noise"]
        known = gains is not None and not is_traced(gains) and not is_traced(noise)
        if known and getattr(gains, "is_fully_addressable", True):
            with jax.ensure_compile_time_eval():
                doubts.doubt_gains(name, validation.on_host_if_free(gains), float(noise))


def _precision_of(gains: Any) -> np.dtype:
    narrow = jnp.issubdtype(gains.dtype, jnp.floating) and gains.dtype.itemsize <= 4
    return jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)


def _checked(name: str, value: Any, dtype: np.dtype) -> Array:
    if is_traced(value):
        return value.astype(dtype)
    # Constants stay concrete inside `jit`, so that `solve` can choose its path from them.
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        if value.dtype != dtype or getattr(value, "weak_type", True):
            value = value.astype(dtype)
        validation.check_values(name, value)
        return value if isinstance(value, jax.Array) else jax.device_put(value)


def _brief(value: Any) -> str:
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if is_traced(value) or value.ndim > 1 or value.size > 8:
        return f"{value.dtype}{list(value.shape)}"
    return np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:g}".format})
