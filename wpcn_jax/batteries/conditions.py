"""The KKT conditions of the battery problem, which the interior-point method follows.

Each amount is 0 or more, and so is its slack: by how much its price exceeds what it earns. At the
optimum one of the two is 0. Four limits tie the amounts together, and each has a price.
"""

from typing import NamedTuple

import jax.numpy as jnp

from wpcn_jax.batteries.scaled import Scaled
from wpcn_jax.model.operating_point import OperatingPoint
from wpcn_jax.model.shapes import PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.arrays import Scalar


class Limits(NamedTuple):
    """One value for each limit: its price, or how much of it remains.

    Attributes:
        income: All that a battery kept or took in is spent, left or lost. Its price is pi.
        storage: What is spent or left fits into the battery. Its price is nu - pi.
        time: The times of an epoch add up to its duration. Its price is mu.
        budget: The charging times add up to the budget. Its price is lambda.
    """

    income: PerLink
    storage: PerLink
    time: PerEpoch
    budget: Scalar


class Amounts(NamedTuple):
    """The unknowns, or their slacks. The first four are what the limits leave unused.

    Attributes:
        overflow: The energy that a node loses because it does not fit.
        room: The empty part of its battery after charging.
        idle: The time in which nobody transmits.
        unused: The part of the budget that is not spent.
        charging: The base station's time, at `p_max`.
        left: The energy that a node keeps.
        radiated: The energy that it spends beyond its circuit's.
        sending: Its time.
    """

    overflow: PerLink
    room: PerLink
    idle: PerEpoch
    unused: Scalar
    charging: PerEpoch
    left: PerLink
    radiated: PerLink
    sending: PerLink

    def spent(self, scaled: Scaled) -> PerLink:
        return self.radiated + scaled.circuit * self.sending


class Point(NamedTuple):
    """An iterate, or a step. With the SNR as an unknown of its own, the conditions are smooth."""

    amounts: Amounts
    slacks: Amounts
    snr: PerLink

    @property
    def prices(self) -> Limits:
        """The slack of what a limit leaves unused is that limit's price."""
        return Limits(*self.slacks[:4])


class Residuals(NamedTuple):
    """All conditions but complementarity. Each is 0 at the optimum.

    Attributes:
        remaining: How much of each limit the amounts do not account for.
        slacks: The slacks that the prices imply, less the point's own.
        snr: The worth of the radiated energy beyond what the SNR needs in the sending time.
    """

    remaining: Limits
    slacks: Amounts
    snr: PerLink


def supply(scaled: Scaled) -> Limits:
    return Limits(scaled.arrivals, scaled.capacity, scaled.duration, scaled.budget)


def remaining(scaled: Scaled, given: Limits, amounts: Amounts) -> Limits:
    """What is given of each limit, less what the amounts use."""
    level = amounts.left + amounts.spent(scaled)
    kept = pieces.preceding(scaled.retention * amounts.left)
    inflow = given.income + scaled.harvest * amounts.charging[None] + kept
    return Limits(
        inflow - level - amounts.overflow,
        given.storage - level - amounts.room,
        given.time - amounts.charging - sum_nodes(scaled.airtime * amounts.sending) - amounts.idle,
        given.budget - amounts.charging.sum() - amounts.unused,
    )


def costs(scaled: Scaled, prices: Limits) -> Amounts:
    """What one unit of each amount costs at these prices. It is the transpose of `remaining`."""
    spending = prices.income + prices.storage
    lost_by_keeping = prices.income - scaled.retention * pieces.following(prices.income)
    return Amounts(
        *prices,
        charging=prices.time + prices.budget - sum_nodes(scaled.harvest * prices.income),
        left=lost_by_keeping + prices.storage,
        radiated=spending,
        sending=scaled.airtime * prices.time[None] + scaled.circuit * spending,
    )


def energy_value(scaled: Scaled, snr: PerLink) -> PerLink:
    """What one more unit of radiated energy earns."""
    return scaled.weights * scaled.snr_gain / (1 + snr)


def radiating_value(scaled: Scaled, snr: PerLink) -> PerLink:
    """`energy_value` times the power that this SNR needs."""
    return scaled.weights * snr / (1 + snr)


def residuals(scaled: Scaled, point: Point) -> Residuals:
    amounts, slacks, snr = point
    by_energy = energy_value(scaled, snr)
    by_time = scaled.weights * OperatingPoint.of_snr(snr).time_value_without_circuit
    cost = costs(scaled, point.prices)
    implied = cost._replace(radiated=cost.radiated - by_energy, sending=cost.sending - by_time)
    return Residuals(
        remaining(scaled, supply(scaled), amounts),
        Amounts(*map(jnp.subtract, implied, slacks)),
        by_energy * amounts.radiated - radiating_value(scaled, snr) * amounts.sending,
    )
