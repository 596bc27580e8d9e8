"""A base station that learns its multiplier as the epochs arrive.

It applies `allocate` at its present multiplier, and then steps the multiplier's logarithm by the
energy that it wanted beyond the budget. The steps shrink with the time that has passed, counted
in peak-power epochs that the budget has paid for, so no channel scale needs tuning.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.epochs import Epochs, typical_price
from wpcn_jax.measures import Summary, optimum_error
from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.coefficients import Coefficients, multiplier_of
from wpcn_jax.model.compatibility import WITHOUT_BATTERIES, model_of
from wpcn_jax.model.duality import relative_gap
from wpcn_jax.model.fields import Numbers
from wpcn_jax.model.objective import epoch_rates, throughput
from wpcn_jax.model.problem import Problem, is_valid, with_arrays
from wpcn_jax.model.solution import CAUSAL, Solution, Status, status_name
from wpcn_jax.model.structure import Structure
from wpcn_jax.model.validation import as_real_array
from wpcn_jax.numerics.arrays import Scalar, is_traced, nan_unless, select
from wpcn_jax.numerics.entry_points import entry_point
from wpcn_jax.schemes.causal import Causal
from wpcn_jax.schemes.scheme import Key
from wpcn_jax.solvers import optimum_at_price, solve

__all__ = ["OnlineState", "init", "online", "step"]

_OVERDRAFT = 0.004
_STEP_DECAY = 0.7
_LEAST_PRICE = 1e-3
"""Relative to a typical price. Under a slack budget the price would otherwise sink for ever."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class OnlineState:
    """What the base station remembers. Make one with `init`, and read it by its properties."""

    _network: Problem
    _memory: Scalar
    _price: Scalar
    _debt: Scalar
    _elapsed: Scalar
    _longest: Scalar
    _structure: Structure = dataclasses.field(metadata={"static": True})

    @property
    def multiplier(self) -> Scalar:
        """The multiplier for the next epoch, in nats per watt. 0 until a node has been heard."""
        return multiplier_of(self._network, self._price)

    @property
    def overspent(self) -> Scalar:
        """The energy spent beyond the budget so far, in watts times epochs. Below 0 if saved."""
        return self._debt * self._network.p_max


@entry_point
def online(problem: Problem, memory: float = math.inf) -> Allocation:
    """A causal allocation: epoch i uses only the epochs up to i.

    At every moment it has spent at most 0.4% more than the budget so far, plus one epoch at
    `p_max`. An epoch that would pass that limit stays silent. Epoch weights count as durations.

    Args:
        problem: The epochs, in the order in which they arrive.
        memory: For a drifting channel, about how many epochs to remember.
    """
    return Online(memory).allocate(problem)


@entry_point
def init(problem: Problem, memory: float = math.inf) -> OnlineState:
    """The state before the first epoch. It takes the settings of `problem`, and no gains."""
    return Online(memory).init(problem)


def step(
    state: OnlineState, gains: Numbers, uplink_gains: Numbers | None = None, weight: Numbers = 1.0
) -> tuple[OnlineState, Allocation]:
    """Decide one epoch from its gains, `(nodes,)`. The signature suits `lax.scan`.

    With an array, give the complex channels, `(nodes, antennas)`. The allocation has no epoch axis.
    Bad traced values give NaN, and leave the state as it was.
    """
    network = state._network
    links = network.FIELDS[0]
    gains, blank = network.RULES[links].as_array(links, gains), getattr(network, links)
    if gains.shape != blank.shape[1:]:
        raise ValueError(f"{links} has shape {gains.shape}. Give {blank.shape[1:]}.")
    uplink = None if uplink_gains is None else as_real_array("uplink_gains", uplink_gains)[None]
    if not is_traced(weight) and not 0 <= weight < math.inf:  # type: ignore[operator]
        raise ValueError(f"weight is {weight}. Give a finite duration of 0 or more.")
    epoch = network.replace(**{links: gains[None].astype(blank.dtype)}, uplink_gains=uplink)
    return _step(state, epoch, jnp.asarray(weight, network.dtype))


@dataclasses.dataclass(frozen=True, eq=False)
class Online(Causal):
    """The scheme of `online`. It may overspend a little, as that says, so it is not audited."""

    memory: Any = math.inf

    label = "Online"
    models = WITHOUT_BATTERIES
    _name = "online"
    _is_audited = False

    def __post_init__(self) -> None:
        if not is_traced(self.memory) and not self.memory >= 1:
            raise ValueError(f"memory is {self.memory}. Give a number of epochs, 1 or more.")

    def init(self, problem: Problem) -> OnlineState:
        self._require(model_of(problem))
        links = problem.FIELDS[0]
        blank = {links: jnp.zeros_like(getattr(problem, links)[:1])}
        network = with_arrays(problem, blank | {"uplink_gains": None, "epoch_weights": None})
        zero = jnp.zeros_like(problem.gains[0, 0])
        structure = Structure.of(problem)
        return OnlineState(network, zero + self.memory, zero, zero, zero, zero, structure)

    def step(self, state: OnlineState, epoch: Problem, key: Key) -> tuple[OnlineState, Allocation]:
        weights = epoch.epoch_weights
        weight = jnp.ones_like(state._price) if weights is None else weights[0]
        return _step(state, with_arrays(epoch, {"epoch_weights": None}), weight)

    def _solution(self, problem: Problem, key: Key = None) -> Solution:
        """With its gap to the offline optimum, and that optimum's multiplier and status."""
        allocation, offline = self.allocate(problem), solve(problem)
        value = throughput(problem, allocation)
        return dataclasses.replace(
            offline,
            allocation=allocation,
            rates=epoch_rates(problem, allocation),
            throughput=value,
            gap=relative_gap(offline.throughput, value),
        )

    def _verdict(self, summary: Summary) -> tuple[str, None]:
        return CAUSAL if np.isfinite(summary.gap).all() else status_name(Status.INACCURATE), None

    def _std_error(self, problem: Problem) -> float | None:
        """It settles on the offline multiplier, and so it shares the offline optimum's error."""
        return optimum_error(problem, solve(problem))


@jax.jit
def _step(state: OnlineState, epoch: Problem, weight: Scalar) -> tuple[OnlineState, Allocation]:
    model = Coefficients.of(epoch, state._structure)
    typical = typical_price(Epochs.of(model))
    price = jnp.where(state._price > 0, state._price, typical)
    shares = optimum_at_price(model, price).shares
    wanted, budget = shares.energy[0], model.budget

    elapsed, longest = state._elapsed + weight, jnp.maximum(state._longest, weight)
    limit = longest + _OVERDRAFT * budget * elapsed
    allowed = (state._debt + weight * (wanted - budget) <= limit) & (budget > 0)
    silent = shares._replace(
        power_fraction=0 * shares.power_fraction,
        tau0=0 * shares.tau0,
        tau=model.split(jnp.ones_like(shares.tau0)),
    )
    shares = select(allowed, shares, silent)
    debt = state._debt + weight * (shares.energy[0] - budget)

    # The debt is paid back over a time like the one remembered. Savings from long ago would
    # swamp the step, so at most half of the budget's worth of them counts.
    unit = jnp.where(longest > 0, longest, 1)
    horizon = jnp.clip(elapsed / unit, 1, state._memory)
    repayment = jnp.maximum(2 * debt / (unit * horizon), -budget / 2)
    rate = (weight / unit) * (1 + horizon * budget) ** -_STEP_DECAY
    moved = price * jnp.exp(rate * (wanted - budget + repayment))
    price = jnp.maximum(moved, jnp.minimum(price, _LEAST_PRICE * typical))

    after: dict[str, Any] = {
        "_price": price,
        "_debt": debt,
        "_elapsed": elapsed,
        "_longest": longest,
    }
    valid = is_valid(epoch) & (weight >= 0) & jnp.isfinite(weight)
    decision = jax.tree.map(lambda values: values[0], shares.in_watts(epoch))
    after = select(valid, after, {name: getattr(state, name) for name in after})
    return dataclasses.replace(state, **after), nan_unless(valid, decision)
