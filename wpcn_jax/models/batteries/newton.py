"""The KKT conditions with batteries, and their Newton system as a block tridiagonal one.

Each amount is 0 or more, and so is its slack: by how much its price exceeds what it earns. At the
optimum one of the two is 0. Four limits tie the amounts together, and each has a price.

With each amount's step written in the steps of the prices, the system minimises a sum of squares:
for each amount, its `flexibility` (amount / slack) times the square of the step in its cost. The
steps of the SNR, the storage price and the time price are eliminated in turn, within each epoch.
That leaves the income prices, which couple an epoch to the next, and the price of the budget.
Flexibilities span tens of decades, so the formulas avoid differences of large terms.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from wpcn_jax.core.duality import OperatingPoint
from wpcn_jax.core.fields import PerEpoch, PerLink, sum_nodes
from wpcn_jax.models.batteries.scaled import Scaled
from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.arrays import Scalar, Values
from wpcn_jax.numerics.precision import epsilon
from wpcn_jax.numerics.tridiagonal import Blocks, Factors, Halfway, Link, Vectors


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
    income, storage = inflow - level - amounts.overflow, given.storage - level - amounts.room
    time = given.time - amounts.charging - sum_nodes(scaled.airtime * amounts.sending)
    budget = given.budget - amounts.charging.sum() - amounts.unused
    return Limits(income, storage, time - amounts.idle, budget)


def costs(scaled: Scaled, prices: Limits) -> Amounts:
    """What one unit of each amount costs at these prices. It is the transpose of `remaining`."""
    spending = prices.income + prices.storage
    lost_by_keeping = prices.income - scaled.retention * pieces.following(prices.income)
    charging = prices.time + prices.budget - sum_nodes(scaled.harvest * prices.income)
    sending = scaled.airtime * prices.time[None] + scaled.circuit * spending
    left = lost_by_keeping + prices.storage
    return Amounts(*prices, charging=charging, left=left, radiated=spending, sending=sending)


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
    missed = by_energy * amounts.radiated - radiating_value(scaled, snr) * amounts.sending
    unaccounted = remaining(scaled, supply(scaled), amounts)
    return Residuals(unaccounted, Amounts(*map(jnp.subtract, implied, slacks)), missed)


class _Sending(NamedTuple):
    """A node's radiated energy and time, once the step of its SNR is eliminated.

    In the prices' steps, their squares become by_time (airtime mu + power nu)^2 + by_energy nu^2.

    Attributes:
        pivot: The weight of the SNR's own square.
        response: The relative step of the energy value for a step of nu.
        lever: `radiating_value` over the pivot.
    """

    pivot: PerLink
    response: PerLink
    lever: PerLink
    power: PerLink
    by_time: PerLink
    by_energy: PerLink

    @classmethod
    def of(cls, scaled: Scaled, point: Point, flexibility: Amounts) -> Self:
        value, radiating = energy_value(scaled, point.snr), radiating_value(scaled, point.snr)
        curvature = scaled.weights * point.amounts.sending
        pivot = curvature + flexibility.radiated * value * value
        response, lever = flexibility.radiated * value / pivot, radiating / pivot
        power = scaled.circuit + radiating * response
        by_time = 1 / (1 / flexibility.sending + radiating * lever)
        by_energy = flexibility.radiated * (curvature / pivot)
        return cls(pivot, response, lever, power, by_time, by_energy)


class _Storage(NamedTuple):
    """The storage price's pivot, and the shares of it that come from each square.

    Attributes:
        to_time: Its coupling to the time price, over the pivot.
    """

    pivot: PerLink
    room: PerLink
    left: PerLink
    time: PerLink
    energy: PerLink
    to_time: PerLink

    @classmethod
    def of(cls, scaled: Scaled, flexibility: Amounts, sending: _Sending) -> Self:
        to_time = sending.by_time * sending.power
        parts = flexibility.room, flexibility.left, to_time * sending.power, sending.by_energy
        pivot = parts[0] + parts[1] + parts[2] + parts[3]
        return cls(pivot, *(part / pivot for part in (*parts, to_time * scaled.airtime)))


class _Time(NamedTuple):
    """The time price's pivot, and its couplings to this epoch's income prices and the next's.

    Attributes:
        charging: The part of the pivot that comes from charging.
        others: The rest of it.
        to_now: The coupling through sending. Charging adds -`charging` `harvest`.
    """

    charging: PerEpoch
    others: PerEpoch
    to_now: PerLink
    to_next: PerLink

    @property
    def pivot(self) -> PerEpoch:
        return self.charging + self.others


class NewtonSystem(NamedTuple):
    """The factored system at one point.

    Attributes:
        damping: What is added to some slacks, by name.
        border: The budget price's couplings to the income prices, halfway solved.
        budget_pivot: Its own weight, once all else is eliminated.
    """

    scaled: Scaled
    point: Point
    damping: dict[str, Values]
    flexibility: Amounts
    sending: _Sending
    storage: _Storage
    time: _Time
    factors: Factors
    border: Halfway
    budget_pivot: Scalar

    @classmethod
    def at(cls, scaled: Scaled, point: Point, shares: Mapping[str, float]) -> Self:
        """Factor the system at a point.

        `shares` names the amounts to damp: that share of its cost is added to each one's slack.

        An amount in use has almost no slack, and its flexibility would magnify every rounding.
        """
        amounts, slacks, prices = *point[:2], point.prices
        cost = costs(scaled, prices)
        cost = cost._replace(charging=prices.time + prices.budget, left=cost.radiated)
        damping = {name: share * getattr(cost, name) for name, share in shares.items()}
        flexibility = Amounts(*map(jnp.divide, amounts, _added(slacks, damping)))
        sending = _Sending.of(scaled, point, flexibility)
        storage = _Storage.of(scaled, flexibility, sending)
        retention = scaled.retention * pieces.following(jnp.ones_like(scaled.duration))[None]
        by_time = sending.by_time * (storage.room + storage.left + storage.energy)
        others = flexibility.idle + sum_nodes(by_time * scaled.airtime * scaled.airtime)
        to_now, to_next = flexibility.room * storage.to_time, flexibility.left * storage.to_time
        time = _Time(flexibility.charging, others, to_now, to_next * retention)
        carried, spending = flexibility.room * storage.left, storage.time + storage.energy
        first = carried * (1 - retention) + flexibility.room * spending + flexibility.overflow
        second = (flexibility.left * spending * retention - carried * (1 - retention)) * retention
        diagonals = Link(first, second, -carried * retention)
        factors = Factors.of(_link, (diagonals, time, scaled.harvest))

        share = time.charging / time.pivot
        border = -(scaled.harvest * time.others[None] + time.to_now) * share[None]
        border -= pieces.preceding(time.to_next * share[None])
        halfway, own = factors.halfway(border), flexibility.unused + (share * time.others).sum()
        pivot = jnp.maximum(own - halfway.dot(halfway), epsilon(own) * own)
        parts = flexibility, sending, storage, time, factors
        return cls(scaled, point, damping, *parts, halfway, pivot)

    def step(self, residuals: Residuals, products: Amounts) -> Point:
        """The step that removes the residuals, and changes each amount x slack by `products`."""
        scaled, flexibility, sending = self.scaled, self.flexibility, self.sending
        amounts, _, snr = self.point
        value, radiating = energy_value(scaled, snr), radiating_value(scaled, snr)
        parts = flexibility, products, amounts, residuals.slacks
        moved = Amounts(*map(lambda f, product, a, residual: f * (product / a - residual), *parts))
        excess = residuals.snr + value * moved.radiated - radiating * moved.sending
        # Eliminating the SNR acts as a further step of the two amounts that it concerns.
        extra_time = sending.by_time * sending.lever * excess
        extra_energy = sending.response * (radiating * extra_time - excess)
        reduced = _added(moved, {"sending": extra_time, "radiated": extra_energy})
        cost = self._cost_steps(remaining(scaled, residuals.remaining, reduced))

        per_time = scaled.airtime * cost.idle[None] + sending.power * cost.radiated
        longer = extra_time - sending.by_time * per_time
        unexplained = (radiating * longer - excess) / sending.pivot
        relative = sending.response * cost.radiated + unexplained
        radiated = cost.radiated * sending.by_energy / flexibility.radiated - value * unexplained
        cost = cost._replace(radiated=radiated, sending=-longer / flexibility.sending)
        change = Amounts(*map(lambda moved, f, cost: moved - f * cost, moved, flexibility, cost))
        damped = {n: d * getattr(change, n) / getattr(amounts, n) for n, d in self.damping.items()}
        slacks = _added(Amounts(*map(jnp.add, residuals.slacks, cost)), damped)
        return Point(change, slacks, -relative * (1 + snr))

    def _cost_steps(self, short: Limits) -> Amounts:
        """The steps of the costs at which the amounts take up what remains of each limit."""
        storage, time, retention = self.storage, self.time, self.scaled.retention
        to_now = time.to_now - time.charging[None] * self.scaled.harvest
        spending = storage.time + storage.energy

        of_time = (short.time - sum_nodes(short.storage * storage.to_time)) / time.pivot
        of_income = short.income - short.storage * (storage.left + spending)
        of_next = short.storage * storage.left * retention - time.to_next * of_time[None]
        of_income += pieces.preceding(of_next) - to_now * of_time[None]
        of_budget = short.budget - (time.charging * of_time).sum()

        alone = self.factors.halfway(-of_income)
        budget = -(of_budget + self.border.dot(alone)) / self.budget_pivot
        halfway = jax.tree.map(lambda a, b: a - b * budget, alone, self.border)
        income = self.factors.solution(halfway)
        after = pieces.following(income)
        coupled = sum_nodes(to_now * income + time.to_next * after) + time.charging * budget
        time_step = -of_time - coupled / time.pivot
        shift = -short.storage / storage.pivot - storage.to_time * time_step[None]
        kept, drop = retention * after, income - retention * after
        storage_step = shift - storage.left * drop - spending * income
        # Where a battery just fills, pi and nu - pi may trade far more than their sum moves.
        steps = costs(self.scaled, Limits(income, storage_step, time_step, budget))
        left = shift + storage.room * drop - spending * kept
        radiated = shift + storage.room * income + storage.left * kept
        return steps._replace(left=left, radiated=radiated)


def _added(values: Amounts, some: Mapping[str, Values]) -> Amounts:
    return values._replace(**{name: getattr(values, name) + more for name, more in some.items()})


def _link(parts: tuple[Link, _Time, Vectors]) -> Link:
    """An epoch's terms in its own income prices and the next: diagonals, and a rank of two."""
    diagonals, time, harvest = parts
    identity = jnp.eye(len(harvest), dtype=harvest.dtype)[:, :, None]

    def outer(column: Vectors, row: Vectors) -> Blocks:
        return column[:, None] * row[None]

    share, pivot = (time.charging / time.pivot)[None], time.pivot[None]
    to_now, to_next = time.to_now - harvest * time.charging[None], time.to_next / pivot
    charged = outer(harvest * share, harvest * time.others[None] + time.to_now)
    first, second, coupling = (identity * diagonal[None] for diagonal in diagonals)
    own = identity * (to_now * to_next)[None]
    first = first - own + charged - outer(time.to_now, to_now / pivot)
    second = second - own - outer(time.to_next, to_next)
    return Link(first, second, coupling - outer(to_now, to_next))
