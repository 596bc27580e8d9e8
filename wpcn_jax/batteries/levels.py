"""Running the batteries forward under an allocation, and the rates that it then earns."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp

from wpcn_jax.batteries.scaled import Scaled
from wpcn_jax.model.objective import carries
from wpcn_jax.model.shapes import PerEpoch, PerLink
from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.arrays import Values
from wpcn_jax.numerics.elementary import log1p
from wpcn_jax.numerics.precision import quotient


class Plan(NamedTuple):
    """An allocation in the units of `Scaled`."""

    charging: PerEpoch
    sending: PerLink
    spent: PerLink


class Senders(Protocol):
    """The SNR for a unit of transmit power, and the circuit power, in any one unit."""

    @property
    def snr_gain(self) -> Values: ...

    @property
    def circuit(self) -> Values: ...


def levels(scaled: Scaled, charging: PerEpoch, spent: PerLink) -> PerLink:
    """Each battery's level after charging. A node that spends more than that is left with 0."""
    filling = _filling(scaled, charging)
    most_left = jnp.where(spent < scaled.capacity, scaled.capacity - spent, 0)
    left = pieces.run_clipped(filling._replace(offset=filling.offset - spent, most=most_left))
    return filling.at(pieces.preceding(left))


def levels_from_empty(scaled: Scaled, charging: PerEpoch) -> PerLink:
    """`levels`, if the nodes leave nothing."""
    return _filling(scaled, charging).at(jnp.zeros_like(scaled.harvest))


def nats(senders: Senders, sending: Values, spent: Values) -> Values:
    """What each node sends in each epoch: its time, times log(1 + SNR)."""
    counts = carries(sending)
    power = quotient(jnp.where(counts, spent, 0), jnp.where(counts, sending, 1))
    snr = senders.snr_gain * (power - senders.circuit)
    return sending * log1p(jnp.where(snr < 0, 0, snr))


def _filling(scaled: Scaled, charging: PerEpoch) -> pieces.Clipped:
    """The map from what the last epoch left to the level."""
    inflow = scaled.harvest * charging[None] + scaled.arrivals
    return pieces.Clipped(scaled.retention, inflow, jnp.zeros_like(inflow), scaled.capacity)
