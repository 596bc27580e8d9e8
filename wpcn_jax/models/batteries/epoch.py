"""One epoch with batteries, in joules and seconds, and its best decision at given prices.

At a price of time, each node has an SNR, and so an energy price above which it would rather keep
a joule. Charging goes on while it earns its own price and that of time. The time that all this
takes falls as the price of time rises, and a bisection finds where it fills the epoch.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.core.allocation import AnyShares, Shares
from wpcn_jax.core.coefficients import node_weights, weight_unit
from wpcn_jax.core.fields import PerNode
from wpcn_jax.core.problem import Arrays
from wpcn_jax.models.batteries.optimum import sending_at
from wpcn_jax.models.batteries.problem import BatteryProblem
from wpcn_jax.models.batteries.scaled import nats
from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.arrays import Count, Scalar, Values, select
from wpcn_jax.numerics.precision import quotient, quotient_or_zero, tiniest
from wpcn_jax.numerics.widening import with_float64_derivatives


class Decision(NamedTuple):
    """One epoch's allocation. The base station charges at `p_max`, and `spent` is in joules."""

    tau0: Scalar
    tau: PerNode
    spent: PerNode

    def as_shares(self) -> Shares:
        is_on = (self.tau0[None] > 0).astype(self.tau0.dtype)
        return Shares(is_on, self.tau0[None], self.tau[:, None], self.spent[:, None])


class Epoch(NamedTuple):
    """What each node meets in one epoch.

    Attributes:
        held: Its battery's energy before charging: what it kept, and the arrivals that fit.
        harvest: What it would take in if the base station charged for the whole epoch.
        snr_gain: The SNR that a watt of its transmit power gives.
        circuit: Its circuit power.
    """

    held: PerNode
    harvest: PerNode
    capacity: PerNode
    retention: PerNode
    snr_gain: PerNode
    circuit: PerNode
    weights: PerNode
    duration: Scalar

    @classmethod
    def of(cls, problem: BatteryProblem) -> Self:
        """The values of a problem of one epoch."""

        def by_node(values: Values) -> PerNode:
            return jnp.broadcast_to(values, (1, problem.nodes))[0]

        uplink = problem.gains if problem.uplink_gains is None else problem.uplink_gains
        duration, capacity = problem.epoch_weights[0], by_node(problem.capacity)
        offered = by_node(problem.initial) + by_node(problem.arrivals)
        return cls(
            held=jnp.where(offered > capacity, capacity, offered),
            harvest=problem.gains[0] * (problem.efficiency * problem.p_max * duration),
            capacity=capacity,
            retention=by_node(problem.retention),
            snr_gain=quotient(uplink[0], problem.noise),
            circuit=by_node(problem.circuit_power),
            weights=node_weights(problem),
            duration=duration,
        )

    def level(self, charging: Scalar) -> PerNode:
        """Each battery's energy after this share of the epoch at `p_max`."""
        zero = jnp.zeros_like(self.held)
        return pieces.Clipped(self.harvest, self.held, zero, self.capacity).at(charging)

    def rates(self, decision: Decision) -> PerNode:
        """Each node's rate in nats per symbol."""
        return nats(self, decision.tau, quotient_or_zero(decision.spent, self.duration))

    def kept(self, charging: Scalar, spent: PerNode) -> PerNode:
        """What reaches the next epoch. A node that spends more than it has keeps nothing."""
        left = self.level(charging) - spent
        return self.retention * jnp.where(left < 0, 0, left)


def carried_over(problem: BatteryProblem, shares: AnyShares | None) -> Arrays:
    """The `initial` charge after a problem of one epoch, or without shares that of the first."""
    # On a mesh, a loop's state must start from something that lies on it, as the gains do.
    empty = jnp.zeros_like(problem.gains[0])
    if shares is None or shares.extra is None:
        return {"initial": empty + problem.initial if shares is None else empty}
    return {"initial": Epoch.of(problem).kept(shares.energy[0], shares.extra[:, 0])}


_TIME_PRICES = (1e-30, 80.0)
"""In nats for the largest weight. They span SNRs from 1e-15 to 1e35."""
_BISECTIONS, _SLICES = 24, 16
_MOST_NATS = 80.0
"""Beyond this, the SNR would overflow float32."""
_MOST_RISE = 20.0
"""Far below its middle, a worth would overflow too."""


class Worth(NamedTuple):
    """The nats that one more joule left is worth: height * exp((middle - left) / scale)."""

    height: PerNode
    middle: PerNode
    scale: PerNode

    def price(self, left: PerNode) -> PerNode:
        return self.height * jnp.exp(jnp.minimum((self.middle - left) / self.scale, _MOST_RISE))

    def left_at(self, price: PerNode) -> PerNode:
        """How much a node would leave if a joule that it spends earned this price."""
        logs = [jnp.log(jnp.maximum(each, tiniest(each))) for each in (self.height, price)]
        left = self.middle + self.scale * (logs[0] - logs[1])
        return jnp.where((left > 0) & (self.height > 0), left, 0)


class Best(NamedTuple):
    """A decision, and what one more joule held at the epoch's start would have earned."""

    decision: Decision
    held_price: PerNode


def scaled_epoch(problem: BatteryProblem) -> Epoch:
    """A one-epoch problem as `best_decision` takes it: its largest weight is 1."""
    epoch = Epoch.of(problem)
    return epoch._replace(weights=epoch.weights / weight_unit(problem))


def best_decision(
    epoch: Epoch, most_charging: Scalar, price: Scalar | float = 0, worth: Worth | None = None
) -> Best:
    """The decision that maximises the weighted nats and the worth of what is left, less the cost.

    Args:
        epoch: From `scaled_epoch`.
        most_charging: The limit on `tau0`, from 0 to 1.
        price: The cost of charging for the whole epoch, in nats per symbol.
        worth: None makes every node spend all that it can.
    """
    worth = worth or Worth(*(jnp.full_like(epoch.held, each) for each in (0, 0, 1)))
    # The time price's derivative is a difference across its last bracket, too fine for float32.
    price = jnp.asarray(price, epoch.held.dtype)
    return with_float64_derivatives(_best_decision, epoch, most_charging, price, worth)


def _best_decision(epoch: Epoch, most_charging: Scalar, price: Scalar, worth: Worth) -> Best:
    widths, income, kept_price = _slices(epoch, most_charging, worth)

    def at(log_time_price: Scalar) -> Best:
        time_price = jnp.exp(log_time_price)
        energy_price, full_epoch = _sending(epoch, time_price)
        earned = (income * jnp.maximum(kept_price, energy_price[None])).sum(axis=1)
        tau0 = jnp.where(earned > (price + time_price) * epoch.duration, widths, 0).sum()
        level = epoch.level(tau0)
        offered = jnp.maximum(level - worth.left_at(energy_price), 0)
        spent = jnp.where(energy_price > 0, offered, 0)
        # The sum of slices that end where a battery is full may fall short by a rounding.
        has_room = level < epoch.capacity * (1 - 1e-5)
        held_price = jnp.where(has_room, jnp.maximum(energy_price, worth.price(level)), 0)
        return Best(Decision(tau0, quotient_or_zero(spent, full_epoch), spent), held_price)

    (tau0, tau, spent), held_price = _filling_the_epoch(at, epoch.harvest[0])
    tau0 = jnp.minimum(tau0, most_charging)
    return Best(Decision(tau0, tau, jnp.minimum(spent, epoch.level(tau0))), held_price)


def _sending(epoch: Epoch, time_price: Scalar) -> tuple[PerNode, PerNode]:
    """What each node's last joule earns, and the joules that it would take for the whole epoch."""
    per_weight = jnp.minimum(quotient_or_zero(time_price, epoch.weights), _MOST_NATS)
    point, _, discount = sending_at(per_weight, epoch.snr_gain * epoch.circuit)
    snr = jnp.expm1(jnp.minimum(point.log_snr + per_weight, _MOST_NATS))
    power = quotient_or_zero(snr, epoch.snr_gain) + epoch.circuit
    energy_price = epoch.weights * epoch.snr_gain * point.energy_value * discount
    return jnp.where(epoch.duration > 0, energy_price, 0), power * epoch.duration


def _slices(epoch: Epoch, most_charging: Scalar, worth: Worth) -> tuple[Values, Values, Values]:
    """The charging time in slices: their widths, and each node's harvest and worth within them.

    A slice ends wherever a battery is full. So without a worth, nothing changes within one.
    """
    room = jnp.minimum(epoch.capacity - epoch.held, epoch.harvest * most_charging)
    until_full = quotient_or_zero(room, epoch.harvest)
    grid = jnp.linspace(0, 1, _SLICES + 1, dtype=room.dtype) ** 3  # Finest for a small budget.
    edges = jnp.sort(jnp.concatenate([until_full, until_full.max() * grid]))
    middles = (edges[1:] + edges[:-1]) / 2
    income = jnp.where(middles[:, None] < until_full[None], epoch.harvest[None], 0)
    return jnp.diff(edges), income, jax.vmap(lambda at: worth.price(epoch.level(at)))(middles)


def _filling_the_epoch(at: Callable[[Scalar], Best], like: Scalar) -> Best:
    """The mix of two neighbouring prices of time whose shares sum to 1, or less if time is free."""

    def used(best: Best) -> Scalar:
        return best.decision.tau0 + best.decision.tau.sum()

    def halved(_: Count, ends: Float[Array, "2"]) -> Float[Array, "2"]:
        middle = ends.mean()
        return select(used(at(middle)) > 1, ends.at[0].set(middle), ends.at[1].set(middle))

    # `full_like` puts the loop's state on the mesh that the epoch lies on.
    ends = jnp.stack([jnp.full_like(like, math.log(price)) for price in _TIME_PRICES])
    both = jax.vmap(at)(jax.lax.fori_loop(0, _BISECTIONS, halved, ends))
    more, less = jax.vmap(used)(both)
    share = jnp.clip(quotient_or_zero(1 - less, more - less), 0, 1)
    return jax.tree.map(lambda pair: share * pair[0] + (1 - share) * pair[1], both)
