"""The problem, in the user's units."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.model import doubts, user_curves, validation
from wpcn_jax.model.curves import Harvester
from wpcn_jax.model.fields import Fields, Numbers, arrays_of, check_unbatched, holds_valid_arrays
from wpcn_jax.model.shapes import PerEpoch, PerNode, Table
from wpcn_jax.numerics.arrays import Flag, Scalar, is_traced
from wpcn_jax.user_code.errors import blaming


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem(Fields):
    """A harvest-then-transmit network, with its channel gains over some fading blocks (epochs).

    It is an immutable pytree, and each argument is also an attribute.

    Args:
        gains: Linear downlink power gains, `(epochs, nodes)`. They set the precision.
        p_avg: The limit on the base station's average power, in watts.
        p_max: The limit on its peak power, in watts.
        noise: The noise power at the base station, in watts.
        circuit_power: What a node draws while it transmits, in watts. Scalar or `(nodes,)`.
        efficiency: The share of received energy that a node stores. Scalar or `(nodes,)`.
        uplink_gains: Linear uplink power gains, `(epochs, nodes)`. None takes `gains`.
        node_weights: The weight of each node's rate in the objective, `(nodes,)`. None is 1.
        epoch_weights: Each epoch's probability up to scale, `(epochs,)`. None makes them equal.
        harvester: The nodes' rectifier, from `wpcn_jax.harvesters`. `efficiency` multiplies what
            it gives. None is the paper's, which is linear.

    Raises:
        ValueError: For a wrong shape or a bad concrete value. A bad traced value makes `solve`
            report `Status.INVALID_INPUT` instead.

    Warns:
        InputWarning: If the gains look transposed, or like path losses, or if most received
            powers lie outside the harvester's range.

    Example:
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> problem.epochs, problem.nodes
        (2, 1)
        >>> float(problem.replace(p_avg=2.0).p_avg)
        2.0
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
    harvester: Harvester | None

    RULES: ClassVar = validation.RULES
    FIELDS: ClassVar = (*RULES, "harvester")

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
        harvester: Harvester | None = None,
    ) -> None:
        given = (gains, p_avg, p_max, noise, circuit_power, efficiency)
        self._build(*given, uplink_gains, node_weights, epoch_weights, harvester)

    def _set(self, given: dict[str, Any]) -> dict[str, Any]:
        fields, harvester = super()._set(given), given["harvester"]
        if harvester is not None and not isinstance(harvester, Harvester):
            raise ValueError(
                f"harvester is {harvester!r}. Give one from wpcn_jax.harvesters, such as "
                "Logistic(0.02, 6400, 0.003), or Measured(received, harvested) for your own curve."
            )
        with jax.ensure_compile_time_eval():
            vars(self)["harvester"] = jax.tree.map(lambda v: jnp.asarray(v, self.dtype), harvester)
        if harvester is not None and harvester._is_user_code:
            self._check_user_curve(harvester)
        return fields

    def _check_user_curve(self, curve: Harvester) -> None:
        with blaming(f"The harvester {type(curve).__name__}", curve.harvest):
            user_curves.notice_edits(curve)
            if not any(map(is_traced, jax.tree.leaves((curve, self.gains, self.p_max)))):
                with jax.ensure_compile_time_eval():
                    user_curves.check_concave(curve, float(self.gains.max() * self.p_max))

    def _warn_if_unlikely(self, fields: dict[str, Any], new: set[str]) -> None:
        if "nodes" in new:
            doubts.warn_of_shape(fields)
        doubts.warn_of_values(fields, new)
        if self.harvester is not None and "harvester" in new:
            doubts.warn_of_range(self.harvester, self.gains, self.p_avg, self.p_max)

    def _is_consistent(self) -> Flag | bool:
        """Whether all holds that the rules of the single arrays do not cover."""
        return self.harvester is None or self.harvester.prepared(self.dtype).is_valid()


AnyProblem = TypeVar("AnyProblem", bound=Problem)


def is_valid(problem: Problem) -> Flag:
    return holds_valid_arrays(problem) & problem._is_consistent()


def has_antennas(problem: Problem) -> bool:
    return "channels" in problem.FIELDS


def has_batteries(problem: Problem) -> bool:
    return "capacity" in problem.FIELDS


def require_single(problem: Problem) -> None:
    """Refuse what the pytree machinery lets through: another type, or a stacked batch."""
    if isinstance(problem, Fields) and not isinstance(problem, Problem):
        raise TypeError("This does not work with offloading. Use offloading.solve or .allocate.")
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected a Problem, not {type(problem).__name__}. "
            "Build one with Problem(gains, p_avg=..., p_max=..., noise=...)."
        )
    check_unbatched(problem)


def epoch_arrays(problem: Problem) -> dict[str, Array]:
    """The fields that have the epochs on their first axis."""
    shape, rules = (problem.epochs, problem.nodes), problem.RULES
    arrays = {name: v for name, v in arrays_of(problem).items() if "epochs" in rules[name].axes}
    return {
        name: jnp.broadcast_to(v, shape[: len(rules[name].axes)]) if rules[name].broadcasts else v
        for name, v in arrays.items()
    }


def varying_arrays(problem: Problem) -> dict[str, Array]:
    """Those of `epoch_arrays` that are not just one value, or one row, for all epochs."""
    return {
        name: values
        for name, values in epoch_arrays(problem).items()
        if (given := getattr(problem, name)).ndim == values.ndim and len(given) == len(values)
    }


def with_arrays(problem: AnyProblem, arrays: Mapping[str, Any]) -> AnyProblem:
    """`replace` without its checks, for arrays that were made from the problem's own."""
    return problem.tree_unflatten(
        None, [arrays.get(n, getattr(problem, n)) for n in problem.FIELDS]
    )
