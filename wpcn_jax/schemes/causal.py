"""Online operation: a base station that learns its multiplier as the epochs arrive.

It applies `allocate` at its present multiplier, and then steps the multiplier's logarithm by the
energy that it wanted beyond the budget. The steps shrink with the time that has passed, counted
in peak-power epochs that the budget has paid for, so no channel scale needs tuning. With
batteries it also learns what a stored joule is worth, and decides each epoch at both prices.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.core.allocation import Allocation, Shares
from wpcn_jax.core.coefficients import Coefficients, Structure, multiplier_of
from wpcn_jax.core.fields import Numbers, as_real_array, check_fields, declare, sum_nodes
from wpcn_jax.core.models import ModelsWhere, model_of, require
from wpcn_jax.core.problem import (
    Problem,
    epoch_arrays,
    first_field,
    is_valid,
    with_duration,
    with_unit_duration,
)
from wpcn_jax.kkt.entry import optimum_at_price
from wpcn_jax.kkt.response import typical_price
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.models.batteries import BATTERIES
from wpcn_jax.models.batteries.learning import Learnt
from wpcn_jax.models.batteries.problem import BatteryProblem
from wpcn_jax.numerics.arrays import Scalar, is_traced, nan_unless, or_one, rows, select
from wpcn_jax.numerics.compiling import entry_point
from wpcn_jax.numerics.devices import stepping_device
from wpcn_jax.numerics.precision import factor_within, quotient, quotient_or_zero
from wpcn_jax.numerics.pytrees import Pytree, static, with_arrays
from wpcn_jax.numerics.reductions import Tally
from wpcn_jax.schemes.scheme import Key
from wpcn_jax.schemes.stepping import Causal, carried_fields

__all__ = ["OnlineState", "init", "online", "step"]

_OVERDRAFT, _STEP_DECAY = 0.004, 0.7

_MEMORY = "It is the epochs that online remembers."
_LEAST_PRICE = 1e-3
"""Relative to a typical price. Under a slack budget the price would otherwise sink for ever."""


class OnlineState(Pytree):
    """What the base station remembers. Make one with `init`, and read it by its properties."""

    _network: Problem
    _memory: Scalar
    _price: Scalar
    _debt: Scalar
    _elapsed: Scalar
    _longest: Scalar
    _spent: Tally
    _most_spent: Scalar
    _learnt: Learnt | None
    _structure: Structure = static()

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
    """Decide each epoch from that epoch and the earlier ones, while learning the multiplier.

    It keeps the problem's budget: the epoch that reaches it takes what is left. On the way it may
    run ahead, by 0.4% of the budget so far and one epoch at `p_max`. An epoch that would pass that
    limit stays silent, or with batteries charges for less time. Epoch weights count as durations.

    Args:
        problem: The epochs, in the order in which they arrive.
        memory: For a drifting channel, about how many epochs to remember.

    Returns:
        The allocation of all the epochs. To decide one at a time, use `causal.step`.
    """
    return Online(memory).allocate(problem)


@entry_point
def init(problem: Problem, memory: float = math.inf) -> OnlineState:
    """The state of the online scheme before its first epoch.

    Args:
        problem: It gives the network's settings. Its gains are not used.
        memory: For a drifting channel, about how many epochs to remember.

    Returns:
        The state for `step`.
    """
    return Online(memory).init(problem)


def step(
    state: OnlineState,
    gains: Numbers,
    uplink_gains: Numbers | None = None,
    weight: Numbers | None = None,
    arrivals: Numbers | None = None,
) -> tuple[OnlineState, Allocation]:
    """Decide one epoch. The signature suits `lax.scan`.

    It knows no last epoch, so at any time it may be ahead of the budget, as far as `online` may.

    Args:
        state: From `init` or the last step. With batteries, it follows their levels.
        gains: `(nodes,)`. With an array, the complex channels, `(nodes, antennas)`.
        uplink_gains: `(nodes,)`, where they differ from `gains`.
        weight: The epoch's duration. None is 1, or with batteries that of the problem's first
            epoch, in seconds.
        arrivals: With batteries, the joules that come from outside, scalar or `(nodes,)`. None is
            those of the problem's first epoch.

    Returns:
        The next state, and an allocation with no epoch axis. Bad traced values give NaN, and
        leave the state as it was.

    Example:
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> state, decision = wpcn.causal.step(wpcn.causal.init(problem), [2e-6])
        >>> decision.tau.shape
        (1,)
    """
    network = state._network
    links = first_field(network)
    gains, blank = network.FIELDS[links].as_array(links, gains), getattr(network, links)
    if gains.shape != blank.shape[1:]:
        raise ValueError(f"{links} has shape {gains.shape}. Give {blank.shape[1:]}.")
    uplink = None if uplink_gains is None else as_real_array("uplink_gains", uplink_gains)[None]
    if weight is None:
        weight = _duration(network)
    elif not is_traced(weight) and not 0 <= weight < math.inf:  # type: ignore[operator]
        raise ValueError(f"weight is {weight}. Give a finite duration of 0 or more.")
    given = {links: gains[None].astype(blank.dtype), "uplink_gains": uplink}
    if arrivals is not None:
        require("arrivals", model_of(network), {BATTERIES})
        given["arrivals"] = arrivals
    with jax.default_device(stepping_device((state, given, weight))):
        return _step(state, network.replace(**given), jnp.asarray(weight, network.dtype))


class Online(Causal):
    """The scheme of `wpcn_jax.online`.

    Attributes:
        memory: For a drifting channel, about how many epochs to remember.
    """

    memory: Any = declare("Memory", unit="epochs", range="[1, inf]", default=math.inf, hint=_MEMORY)

    label = "Online"
    models = ModelsWhere(lambda model: model.responds_to_price or model is BATTERIES)
    traits = Causal.traits._replace(name="online", learns_multiplier=True)

    def __post_init__(self) -> None:
        check_fields(self)

    def init(self, problem: Problem) -> OnlineState:
        self._require(problem)
        links = first_field(problem)
        blank: dict[str, Any] = {links: jnp.zeros_like(getattr(problem, links)[:1])}
        blank |= {"uplink_gains": None, "epoch_weights": None}
        first = rows(epoch_arrays(problem), slice(1)) | carried_fields(problem)
        zero = jnp.zeros_like(problem.gains[0, 0])
        learnt = Learnt.at_first(problem) if isinstance(problem, BatteryProblem) else None
        counts = zero + self.memory, zero, zero, zero, zero, Tally(zero, zero), zero + math.inf
        network = with_arrays(problem, first | blank)
        return OnlineState(network, *counts, learnt, Structure.of(problem))

    def step(self, state: OnlineState, epoch: Problem, key: Key) -> tuple[OnlineState, Allocation]:
        return _step(state, epoch, _duration(epoch))

    def _first_state(self, problem: Problem) -> OnlineState:
        state, weights = super()._first_state(problem), problem.epoch_weights
        duration = problem.epochs if weights is None else weights.sum()
        whole = jnp.zeros_like(state._debt) + quotient(problem.p_avg, problem.p_max) * duration
        return dataclasses.replace(state, _most_spent=whole)


def _duration(epoch: Problem) -> Any:
    return np.ones((), epoch.dtype) if epoch.epoch_weights is None else epoch.epoch_weights[0]


@jax.jit
def _step(state: OnlineState, epoch: Any, weight: Scalar) -> tuple[OnlineState, Allocation]:
    epoch = with_unit_duration(epoch)
    valid = is_valid(epoch) & (weight >= 0) & jnp.isfinite(weight)
    model = Coefficients.of(epoch, state._structure)
    epochs, budget = Epochs.of(model), model.budget
    typical = typical_price(epochs)
    price = jnp.where(state._price > 0, state._price, typical)

    elapsed, longest = state._elapsed + weight, jnp.maximum(state._longest, weight)
    unit = or_one(longest)
    horizon = jnp.clip(elapsed / unit, 1, state._memory)
    limit = longest + _OVERDRAFT * budget * elapsed
    allowance = jnp.where(budget > 0, limit - state._debt + weight * budget, 0)
    epoch, left = with_duration(epoch, weight), state._spent.short_of(state._most_spent)
    if state._learnt is None:
        wanted, shares, learnt = *_at_price(epochs, price, weight, allowance, left), None
    else:
        most = jnp.clip(quotient_or_zero(jnp.minimum(allowance, left), weight), 0, 1)
        wanted, shares, learnt = state._learnt.step(epoch, price, most, unit, horizon)
    debt = state._debt + weight * (shares.energy[0] - budget)

    # The debt is paid back over a time like the one remembered. Savings from long ago would
    # swamp the step, so at most half of the budget's worth of them counts.
    repayment = jnp.maximum(2 * debt / (unit * horizon), -budget / 2)
    rate = (weight / unit) * (1 + horizon * budget) ** -_STEP_DECAY
    moved = price * jnp.exp(rate * (wanted - budget + repayment))
    price = jnp.maximum(moved, jnp.minimum(price, _LEAST_PRICE * typical))
    after: dict = {"_price": price, "_debt": debt, "_elapsed": elapsed, "_longest": longest}
    after |= {"_spent": state._spent.plus(weight * shares.energy[0]), "_learnt": learnt}
    # Only what changes is selected, or `vmap` would batch the network's constants too.
    after = select(valid, after, {name: getattr(state, name) for name in after})
    carried = select(valid, carried_fields(epoch, shares), carried_fields(state._network))
    state = dataclasses.replace(state, _network=with_arrays(state._network, carried), **after)
    return state, nan_unless(valid, rows(shares.in_watts(epoch), 0))


def _at_price(
    epochs: Epochs, price: Scalar, weight: Scalar, allowance: Scalar, left: Scalar
) -> tuple[Scalar, Shares]:
    """The energy wanted without batteries, and the shares.

    They are silent if that is past the allowance, and take no more than is left of the budget.
    """
    model, shares = epochs.model, optimum_at_price(epochs.model, price).shares
    wanted = shares.energy[0]
    is_allowed = (weight * wanted <= allowance) & (model.budget > 0)
    used = jnp.where(is_allowed, factor_within(jnp.minimum(left, weight), weight * wanted), 0)
    return wanted, jax.lax.cond(used < 1, lambda: _cut_back(epochs, shares, used), lambda: shares)


def _cut_back(epochs: Epochs, shares: Shares, used: Scalar) -> Shares:
    """This part of the charging. The nodes take the time it frees, while that earns them more."""
    model, tau0 = epochs.model, used * shares.tau0
    filling = shares.tau * quotient_or_zero(1 - tau0, sum_nodes(shares.tau))[None]
    harvest = model.linear_for(shares.power_fraction, shares.extra).gain * used * shares.energy[0]
    longest = quotient(harvest, epochs.consumption(epochs.threshold_point))
    tau = jnp.where(used > 0, jnp.minimum(filling, longest), model.split(jnp.ones_like(tau0)))
    return Shares(jnp.where(used > 0, shares.power_fraction, 0), tau0, tau, shares.extra)
