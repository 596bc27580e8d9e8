"""How a node's harvest departs from its gain times the radiated power, in units of SNR."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from wpcn_jax.model.curves import Harvester
from wpcn_jax.model.shapes import Beams, PerEpoch, PerLink
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.planar import Planar, contract
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.reductions import max_rows, sum_rows


class Rectifiers(NamedTuple):
    """The nodes' harvester, with what reaches it in each epoch.

    `received` is in watts at `p_max`, and `per_watt` is the SNR that a harvested watt gives.
    """

    curve: Harvester
    received: PerLink
    per_watt: PerLink

    def gain(self, power_fraction: PerEpoch | Scalar, beam: Beams | None = None) -> PerLink:
        """Each node's SNR if it transmits for as long as it was charged."""
        return self.per_watt * self.curve.harvest(self.received * power_fraction.reshape(1, -1))

    def most_gain(self) -> PerLink:
        return self.per_watt * self.curve.most_up_to(self.received)

    def faded(self, downlink: PerLink, uplink: PerLink) -> Self:
        return self._replace(received=self.received * downlink, per_watt=self.per_watt * uplink)


class Antennas(NamedTuple):
    """An array's channels in each epoch.

    `channels` are `(nodes, antennas, epochs)`, and `per_watt` turns their gain into an SNR.
    """

    channels: Planar
    per_watt: PerLink

    def gain(self, power_fraction: PerEpoch | Scalar, beam: Beams | None = None) -> PerLink:
        """Each node's gain under a beam. Without one, all directions get the same power."""
        if beam is None:
            full = self.per_watt * self.channels.power().mean(axis=1)
        else:
            full = self.gain_along(Planar.of(beam))
        return full * power_fraction.reshape(1, -1)

    def gain_along(self, beam: Planar) -> PerLink:
        return self.per_watt * contract(self.channels.swapped(), beam[:, None]).power()

    def sum_of_own_beams(self, factors: Planar) -> Planar:
        """Each node's best unit beam, times its factor in each epoch, summed over the nodes."""
        power = sum_rows(self.channels.swapped().power())
        sizes = jnp.sqrt(jnp.where(power > 0, power, 1))
        return contract(self.channels.conj(), (factors * (1 / sizes))[:, None])

    def unlike_phases(self) -> Planar:
        """Factors of size 1, at which no two nodes' own beams cancel."""
        angles = jnp.arange(len(self.per_watt), dtype=self.per_watt.dtype)[:, None] ** 2
        return Planar(jnp.cos(angles), jnp.sin(angles)) * jnp.ones_like(self.per_watt)

    def faded(self, downlink: Array, uplink: PerLink) -> Self:
        return type(self)(self.channels * Planar.of(downlink), self.per_watt * uplink)


def unit_beams(vectors: Planar) -> Planar:
    """The vectors scaled to a norm of 1. In place of zeros, the first antenna sends alone."""
    largest = stored(max_rows(jnp.maximum(jnp.abs(vectors.real), jnp.abs(vectors.imag))))[None]
    vectors = vectors.map(lambda part: quotient_or_zero(part, largest))
    vectors = Planar(vectors.real.at[0].add((largest[0] == 0).astype(largest.dtype)), vectors.imag)
    return vectors * (1 / jnp.sqrt(sum_rows(vectors.power())))[None]


def in_phase(beams: Beams) -> Beams:
    """The beams, rotated so that the first antenna in use has a real, positive weight."""
    weights = Planar.of(beams)
    first = (weights.power() > 1e-10).argmax(axis=0)[None]
    reference = weights.map(lambda part: jnp.take_along_axis(part, first, axis=0))
    return (weights * unit_beams(reference).conj()).joined()
