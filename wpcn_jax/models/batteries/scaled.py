"""The battery problem in units near 1, with interleaved epochs, and its levels under a plan."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from wpcn_jax.core.coefficients import node_weights, weight_unit
from wpcn_jax.core.fields import PerEpoch, PerLink
from wpcn_jax.core.objective import carries
from wpcn_jax.models.batteries.problem import BatteryProblem
from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.arrays import Scalar, Values
from wpcn_jax.numerics.elementary import log1p
from wpcn_jax.numerics.precision import quotient, tiniest

Column = Float[Array, "nodes 1"]


class Scaled(NamedTuple):
    """The coefficients of the formulas in docs/batteries.md.

    Attributes:
        harvest: What a node takes in during a unit of charging at `p_max`.
        arrivals: What it takes in from outside, with the initial charge.
        snr_gain: The SNR that a unit of its transmit power gives.
        capacity: An endless one is replaced by a size that is never reached.
        retention: The share of what an epoch leaves that reaches the next.
        budget: For how long the base station may charge, over all epochs.
        airtime: The unit of each node's sending time, in those of `duration`.
    """

    harvest: PerLink
    arrivals: PerLink
    snr_gain: PerLink
    circuit: Column
    capacity: Column
    retention: Float[Array, "nodes #epochs"]
    weights: Column
    duration: PerEpoch
    budget: Scalar
    airtime: Column

    @property
    def most_income(self) -> Column:
        """What could ever arrive at each node."""
        always = (self.harvest * self.duration[None]).sum(axis=1, keepdims=True)
        at_best = self.harvest.max(axis=1, keepdims=True) * self.budget
        return self.arrivals.sum(axis=1, keepdims=True) + jnp.minimum(always, at_best)


class Units(NamedTuple):
    """The units of `Scaled`. Any would give the same answer, so they have no derivative.

    Attributes:
        energy: In joules: a node's mean income in an epoch or its capacity, whichever is less.
        time: In seconds: the mean duration of an epoch.
    """

    energy: Column
    time: Scalar


def scale(problem: BatteryProblem) -> tuple[Scaled, Units]:
    """The problem in the solver's units, and those units.

    Nothing here depends on an allocation, so the same units serve to judge anyone's.
    """

    def column(values: Values) -> Column:
        return jnp.broadcast_to(values, (problem.nodes,))[:, None]

    def links(values: Values) -> PerLink:
        return pieces.interleaved(jnp.broadcast_to(values, problem.gains.shape).T)

    fixed = stop_gradient
    seconds = pieces.interleaved(problem.epoch_weights)
    epochs = (seconds > 0).sum(dtype=seconds.dtype)
    time = fixed(seconds.sum() / epochs)
    duration, budget = quotient(seconds, time), quotient(problem.p_avg, problem.p_max)
    harvest = links(problem.gains) * column(problem.efficiency * problem.p_max * time)
    arrivals = links(problem.arrivals).at[:, :1].add(column(problem.initial))
    income = harvest * duration[None] * jnp.minimum(budget, 1) + arrivals
    uplink = links(problem.gains if problem.uplink_gains is None else problem.uplink_gains)
    for_unit_snr = problem.noise * time / uplink.max(axis=1, keepdims=True)
    sizes = income.sum(axis=1, keepdims=True) / epochs, column(problem.capacity), for_unit_snr
    energy = _energy_unit(*fixed(sizes))
    scaled = Scaled(
        harvest=quotient(harvest, energy),
        arrivals=quotient(arrivals, energy),
        snr_gain=uplink * quotient(energy / time, problem.noise),
        circuit=quotient(column(problem.circuit_power) * time, energy),
        capacity=quotient(column(problem.capacity), energy),
        retention=column(problem.retention),
        weights=column(node_weights(problem) / weight_unit(problem)),
        duration=duration,
        budget=jnp.minimum(budget, 2) * duration.sum(),  # Above 1 it never binds.
        airtime=jnp.ones_like(energy),
    )
    # Anyone's allocation may overspend, so the stand-in is far above what a feasible one needs.
    endless = 1e12 * jnp.maximum(fixed(scaled.most_income), 1)
    capacity = jnp.where(scaled.capacity < endless, scaled.capacity, endless)
    return scaled._replace(capacity=capacity), Units(energy, time)


def _energy_unit(income: Column, capacity: Column, for_unit_snr: Column) -> Column:
    """Each node's unit of energy: the lesser of its mean income and its capacity.

    A capacity of 0 is passed over. A node with no income takes the energy for an SNR of 1.
    """
    unit = jnp.where((capacity > tiniest(income)) & (capacity < income), capacity, income)
    return jnp.where(unit > tiniest(unit), unit, jnp.where(for_unit_snr < jnp.inf, for_unit_snr, 1))


class Plan(NamedTuple):
    """An allocation in the units of `Scaled`."""

    charging: PerEpoch
    sending: PerLink
    spent: PerLink


def levels(scaled: Scaled, charging: PerEpoch, spent: PerLink) -> PerLink:
    """Each battery's level after charging. A node that spends more than that is left with 0."""
    filling = _filling(scaled, charging)
    most_left = jnp.where(spent < scaled.capacity, scaled.capacity - spent, 0)
    left = pieces.run_clipped(filling._replace(offset=filling.offset - spent, most=most_left))
    return filling.at(pieces.preceding(left))


def levels_from_empty(scaled: Scaled, charging: PerEpoch) -> PerLink:
    """`levels`, if the nodes leave nothing."""
    return _filling(scaled, charging).at(jnp.zeros_like(scaled.harvest))


def nats(senders: Any, sending: Values, spent: Values) -> Values:
    """What each node sends in each epoch: its time, times log(1 + SNR). Any one unit will do."""
    counts = carries(sending)
    power = quotient(jnp.where(counts, spent, 0), jnp.where(counts, sending, 1))
    snr = senders.snr_gain * (power - senders.circuit)
    return sending * log1p(jnp.where(snr < 0, 0, snr))


def _filling(scaled: Scaled, charging: PerEpoch) -> pieces.Clipped:
    """The map from what the last epoch left to the level."""
    inflow = scaled.harvest * charging[None] + scaled.arrivals
    return pieces.Clipped(scaled.retention, inflow, jnp.zeros_like(inflow), scaled.capacity)
