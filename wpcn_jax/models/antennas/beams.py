"""A base station with an array. Its best beam is the top eigenvector of sum(values h* h^T)."""

from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from wpcn_jax.core.coefficients import Settings
from wpcn_jax.core.fields import Extra, PerEpoch, PerLink, sum_nodes
from wpcn_jax.kkt.charging import Choice
from wpcn_jax.numerics.arrays import Scalar, or_one
from wpcn_jax.numerics.batching import group_width, until_finished
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.matrices import (
    Hermitian,
    Planar,
    contract,
    eliminate,
    gram,
    top_eigenvalue_bound,
    top_eigenvector,
    unit_columns,
    unpacked,
)
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero
from wpcn_jax.numerics.pytrees import Pytree
from wpcn_jax.numerics.reductions import max_rows, sum_rows

Beams = Complex[Array, "antennas epochs"]


class Antennas(Pytree):
    """An array's channels in each epoch.

    `channels` are `(nodes, antennas, epochs)`, and `per_watt` turns their gain into an SNR.
    """

    channels: Planar
    per_watt: PerLink

    is_linear_in_power: ClassVar = True
    is_convex: ClassVar = True
    shortest_step: ClassVar = 0.9
    """A beam leaves an unused node a tiny weight, whose jitter would shake its SNR and the gap."""

    def gain(self, power_fraction: PerEpoch | Scalar, extra: Extra = None) -> PerLink:
        """Each node's gain under a beam. Without one, all directions get the same power."""
        if extra is None:
            mean_gain = self.per_watt * self.channels.power().mean(axis=1)
            return mean_gain * power_fraction.reshape(1, -1)
        return self.gain_along(Planar.of(extra)) * power_fraction.reshape(1, -1)

    def gain_along(self, beam: Planar) -> PerLink:
        return self.per_watt * contract(self.channels.swapped(), beam[:, None]).power()

    def sum_of_own_beams(self, factors: Planar) -> Planar:
        """Each node's best unit beam, times its factor in each epoch, summed over the nodes."""
        sizes = jnp.sqrt(or_one(sum_rows(self.channels.swapped().power())))
        return contract(self.channels.conj(), (factors * (1 / sizes))[:, None])

    def unlike_phases(self) -> Planar:
        """Factors of size 1, at which no two nodes' own beams cancel."""
        angles = jnp.arange(len(self.per_watt), dtype=self.per_watt.dtype)[:, None] ** 2
        return Planar(jnp.cos(angles), jnp.sin(angles)) * jnp.ones_like(self.per_watt)

    def faded(self, downlink: Array, uplink: PerLink) -> Self:
        return type(self)(self.channels * Planar.of(downlink), self.per_watt * uplink)

    def most_gain(self, linear_gain: PerLink) -> PerLink:
        return linear_gain

    def at_power(self, power_fraction: Scalar) -> Self:
        return type(self)(self.channels, self.per_watt * power_fraction)

    def charging(self) -> "Beamforming":
        nodes, count, _ = self.channels.real.shape
        return Beamforming(self, _overlaps(self.channels) if nodes < count else None)

    def first_settings(self) -> Settings:
        """The real and then the imaginary weights of a beam that reaches every node."""
        beam = self.charging().broad_action().weights
        return jnp.concatenate([beam.real, beam.imag])

    def decision(self, settings: Settings, reach: PerEpoch | None = None) -> tuple[PerEpoch, Beams]:
        return jnp.ones_like(settings[0]), jax.lax.complex(*jnp.split(unit_columns(settings), 2))

    def bounded(self, settings: Settings, budget: Scalar) -> Settings:
        return unit_columns(settings)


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


_MOST_FITTING_STEPS = 2000


class Beam(NamedTuple):
    weights: Planar
    gain: PerLink


class _Fit(NamedTuple):
    weights: Planar
    steps_left: PerEpoch


class Beamforming(Choice):
    """Charging by an array, whose action is a beam.

    `overlaps` is the nodes' Gram matrix, where that is the smaller one to work on.
    """

    antennas: Antennas
    overlaps: Hermitian | None

    def extra(self, action: Beam) -> Beams:
        return action.weights.joined()

    def action_of(self, power_fraction: PerEpoch, extra: Beams) -> Beam:
        return self._along(Planar.of(extra))

    def broad_action(self) -> Beam:
        beams = self.antennas.sum_of_own_beams(self.antennas.unlike_phases())
        return self._along(unit_beams(beams))

    def action_at_threshold(self, values: PerLink) -> Beam:
        scales, matrix = self._matrix(values)
        vector = top_eigenvector(matrix)
        if self.overlaps is not None:
            vector = contract(self.antennas.channels.conj(), (vector * scales)[:, None])
        return self._along(unit_beams(vector.map(stored)))

    def most_profit(self, values: PerLink, price: Scalar, start: Beam | None = None) -> PerEpoch:
        return top_eigenvalue_bound(self._matrix(values)[1]) - price

    def following(self, action: Beam, values: PerLink, price: Scalar) -> Beam:
        """The same best beam, with the derivative that keeps it the top eigenvector.

        It moves by (eigenvalue - matrix)^-1 times the residual's change, across itself.
        """
        channels, beam = self.antennas.channels, action.weights
        top = stored(sum_nodes(values * action.gain))  # Or each node's row would add it up again.
        worth = quotient_or_zero(values * self.antennas.per_watt, top[None])
        # With the beam as a first row, the top eigenvalue is 0, and no pivot below vanishes.
        rows = jax.tree.map(lambda a, b: jnp.concatenate([b[None], a]), channels, beam.conj())
        worth = jnp.concatenate([-jnp.ones_like(top)[None], worth])
        residual = contract(rows.conj(), (_times(rows, beam) * worth)[:, None])
        return self._along(beam + _move(self.overlaps is None, rows, worth, residual))

    def between(self, first: Beam, second: Beam, share: PerEpoch) -> Beam:
        """One beam in place of two. A quarter turn apart in phase, their powers add."""
        overlap = contract(second.weights.conj(), first.weights)
        aligned = unit_beams(overlap[None])
        rotated = second.weights * Planar(-aligned.imag, aligned.real)
        both = first.weights * jnp.sqrt(share)[None] + rotated * jnp.sqrt(1 - share)[None]
        return self._along(unit_beams(both))

    def joined(self, first: Beam, second: Beam, share: PerEpoch, *_: Any) -> Beam:
        """A beam with the gains of both in turn, which its own weights may not give."""
        gain = second.gain + share[None] * (first.gain - second.gain)
        return self.between(first, second, share)._replace(gain=gain)

    def nearest(self, joined: Beam, values: PerLink) -> Beam:
        """The beam with the most sum(values joined.gain log(gain)).

        If any beam has the joined gains, that peaks there. For orthogonal channels, the step is
        Heron's for a square root.
        """

        def advance(data: tuple[Planar, PerLink], fit: _Fit) -> _Fit:
            channels, worth = data
            amplitudes = _times(channels, fit.weights)
            pulls = amplitudes * quotient_or_zero(worth, amplitudes.power())
            moved = unit_beams(fit.weights + contract(channels.conj(), pulls[:, None]))
            change = sum_nodes((moved + fit.weights * -1.0).power())
            return _Fit(moved, jnp.where(change > epsilon(change) ** 1.2, fit.steps_left - 1, 0))

        worth = values * joined.gain
        worth = quotient_or_zero(worth, sum_nodes(worth)[None])
        start = _Fit(joined.weights, jnp.full_like(worth[0], _MOST_FITTING_STEPS))
        data, width = (self.antennas.channels, worth), group_width(256)
        end = until_finished(advance, lambda fit: fit.steps_left > 0, data, start, width)
        return self._along(end.weights)

    def canonical(self, extra: Beams) -> Beams:
        return in_phase(extra)

    def _along(self, weights: Planar) -> Beam:
        weights = weights.map(stored)
        return Beam(weights, stored(self.antennas.gain_along(weights)))

    def _matrix(self, values: PerLink) -> tuple[PerLink, Hermitian]:
        """Each node's scale, and a matrix with the same eigenvalues as that of the profit."""
        scales = stored(jnp.sqrt(values * self.antennas.per_watt))
        if self.overlaps is None:
            return scales, gram(self.antennas.channels * scales[:, None])
        return scales, self.overlaps * (scales[:, None] * scales[None])


@partial(jax.custom_jvp, nondiff_argnums=[0])
def _move(by_antennas: bool, rows: Planar, worth: PerLink, residual: Planar) -> Planar:
    """Zero, with the derivative (1 - sum(worth rows* rows^T))^-1 times the residual's."""
    return residual.map(jnp.zeros_like)


@_move.defjvp
def _move_jvp(by_antennas: bool, primals: tuple, tangents: tuple) -> tuple[Planar, Planar]:
    (rows, worth, _), change = primals, tangents[-1]
    if by_antennas:
        move = _solved(contract(rows.conj()[:, :, None], (rows * worth[:, None])[:, None]), change)
    else:  # Woodbury's identity keeps the system as small as the nodes.
        inner = _solved(unpacked(_overlaps(rows)) * worth[:, None], _times(rows, change) * worth)
        move = change + contract(rows.conj(), inner[:, None])
    return _move(by_antennas, *primals), move


def _overlaps(channels: Planar) -> Hermitian:
    return gram(channels.swapped()).swapaxes(0, 1)


def _times(matrix: Planar, vector: Planar) -> Planar:
    return contract(matrix.swapped(), vector[:, None])


def _solved(matrix: Planar, right: Planar) -> Planar:
    """(1 - matrix)^-1 right. The small ridge matters only where the top eigenvalues tie."""
    diagonal = jnp.eye(len(matrix), dtype=matrix.real.dtype)[..., None]
    ridged = diagonal * (1 + epsilon(diagonal) ** 0.6)
    return eliminate(Planar(ridged - matrix.real, -matrix.imag), right)[0]
