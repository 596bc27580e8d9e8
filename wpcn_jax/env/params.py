"""What stays fixed in an environment: its network, its channel, and the observation's units."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from wpcn_jax.batteries import BatteryProblem
from wpcn_jax.env.channel import Channel, Links
from wpcn_jax.model.compatibility import Model, model_of, require
from wpcn_jax.model.doubts import Doubt, ignoring
from wpcn_jax.model.problem import Problem, is_valid
from wpcn_jax.model.shapes import PerNode, Table
from wpcn_jax.numerics.arrays import Scalar, nan_unless
from wpcn_jax.numerics.precision import quotient

MODELS = frozenset({Model.LINEAR, Model.BATTERIES})


class Units(NamedTuple):
    """The mean gains, and the joules that the observation shows as a level of 1."""

    gains: Links
    energy: PerNode


class Totals(NamedTuple):
    """An episode's duration and its budget of charging at `p_max`, both in seconds.

    The budget is NaN if the problem holds a bad traced value.
    """

    duration: Scalar
    budget: Scalar


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Params:
    """The fixed settings of an environment. It is a pytree, so `vmap` can run over several.

    For gains that each episode draws afresh, make it with `wpcn.environment`.

    Args:
        problem: A `BatteryProblem`, whose gains every episode replays. A plain `Problem` becomes
            one whose batteries keep nothing. It is also an attribute, which holds the mean gains
            if they are drawn.
    """

    problem: BatteryProblem
    _channel: Channel | None
    _units: Units
    _totals: Totals

    def __init__(self, problem: Problem, _channel: Channel | None = None) -> None:
        problem = with_batteries(problem)
        vars(self).update(zip(_FIELDS, (problem, _channel, *_derived(problem)), strict=True))

    @property
    def epochs(self) -> int:
        """The number of steps in an episode."""
        return self.problem.epochs

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return self.problem.nodes

    @property
    def observation_size(self) -> int:
        """The length of an observation, 3 nodes + 2."""
        return 3 * self.nodes + 2

    @property
    def action_size(self) -> int:
        """The length of an action, 2 nodes + 1."""
        return 2 * self.nodes + 1

    def replace(self, **changes: Any) -> "Params":
        """A copy with some of the problem's fields changed.

        Args:
            **changes: Fields of `BatteryProblem` in SI units, such as `capacity`.

        Returns:
            The new environment.
        """
        return Params(self.problem.replace(**changes), self._channel)

    def __repr__(self) -> str:
        return f"Params({self.problem!r}, {'replayed' if self._channel is None else 'drawn'})"

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [getattr(self, name) for name in _FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        params = object.__new__(cls)
        vars(params).update(zip(_FIELDS, children, strict=True))
        return params


_FIELDS = tuple(field.name for field in dataclasses.fields(Params))


def required(params: Any) -> Params:
    if not isinstance(params, Params):
        raise TypeError(
            f"Expected Params, not {type(params).__name__}. Make them with wpcn.environment(...) "
            "or wpcn.env.Params(problem), or take a Gymnasium environment's unwrapped.params."
        )
    return params


def in_units_of(params: Params, trained: Params) -> Params:
    """The same environment, observed as a policy saw the one that it was trained in."""
    if params.nodes != trained.nodes:
        raise ValueError(
            f"The problem has {params.nodes} nodes, but the policy's environment has "
            f"{trained.nodes}. A policy works for one number of nodes: train another."
        )
    units = jax.tree.map(lambda unit: unit.astype(params.problem.dtype), trained._units)
    return Params.tree_unflatten(None, [(vars(params) | {"_units": units})[n] for n in _FIELDS])


def with_batteries(problem: Problem) -> BatteryProblem:
    """The same problem with batteries. The paper's are endless ones that keep nothing."""
    require("The environment", model_of(problem), MODELS)
    if isinstance(problem, BatteryProblem):
        return problem
    fields = {name: getattr(problem, name) for name in Problem.FIELDS[:-2]}
    duration = 1 if problem.epoch_weights is None else problem.epoch_weights
    with ignoring(*Doubt):  # The problem was judged when it was made.
        return BatteryProblem(**fields, capacity=math.inf, retention=0, epoch_duration=duration)


@jax.jit
def _derived(problem: BatteryProblem) -> tuple[Units, Totals]:
    def mean(table: Table) -> PerNode:
        return jnp.broadcast_to(table, problem.gains.shape).mean(axis=0)

    duration = problem.epoch_weights.sum()
    share = jnp.minimum(quotient(problem.p_avg, problem.p_max), 1)
    gains = jnp.stack([mean(t) for t in (problem.gains, problem.uplink_gains) if t is not None])
    radiated = share * problem.p_max * duration / problem.epochs
    income = gains[0] * problem.efficiency * radiated + mean(problem.arrivals)
    # A large battery is never full. Its level wanders over about this many incomes.
    reach = problem.initial + math.sqrt(problem.epochs) * income
    units = Units(gains, jnp.minimum(problem.capacity, reach))
    units = jax.tree.map(lambda unit: jnp.where(unit > 0, unit, 1), units)
    return units, Totals(duration, nan_unless(is_valid(problem), share * duration))
