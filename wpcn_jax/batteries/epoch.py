"""One epoch with batteries, in joules and seconds, for whatever meets the epochs one by one."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from wpcn_jax.batteries.levels import nats
from wpcn_jax.batteries.problem import BatteryProblem
from wpcn_jax.model.allocation import AnyShares, Shares
from wpcn_jax.model.coefficients import node_weights
from wpcn_jax.model.shapes import PerNode
from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.arrays import Scalar, Values
from wpcn_jax.numerics.precision import quotient, quotient_or_zero


class Decision(NamedTuple):
    """One epoch's allocation. The base station charges at `p_max`, and `spent` is in joules."""

    tau0: Scalar
    tau: PerNode
    spent: PerNode

    def as_shares(self) -> Shares:
        tau0 = self.tau0[None]
        is_on = (tau0 > 0).astype(tau0.dtype)
        return Shares(is_on, tau0, self.tau[:, None], spent=self.spent[:, None])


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


def carried_over(problem: BatteryProblem, shares: AnyShares) -> PerNode:
    """The `initial` charge of the epoch that follows this one-epoch problem."""
    epoch = Epoch.of(problem)
    if shares.spent is None:
        return jnp.zeros_like(epoch.held)
    return epoch.kept(shares.energy[0], shares.spent[:, 0])
