"""A base station with an array. Its best beam is the top eigenvector of sum(values h* h^T)."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from wpcn_jax.model.harvest import Antennas, unit_beams
from wpcn_jax.model.shapes import Beams, PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.eigen import Hermitian, gram, top_eigenvalue_bound, top_eigenvector, unpacked
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.planar import Planar, contract, eliminate
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero
from wpcn_jax.numerics.regrouping import group_width, until_finished

_MOST_FITTING_STEPS = 2000


class Beam(NamedTuple):
    weights: Planar
    gain: PerLink


class _Fit(NamedTuple):
    weights: Planar
    steps_left: PerEpoch


class Beamforming(NamedTuple):
    """Charging by an array, whose action is a beam.

    `overlaps` is the nodes' Gram matrix, where that is the smaller one to work on.
    """

    antennas: Antennas
    overlaps: Hermitian | None

    @classmethod
    def of(cls, antennas: Antennas) -> Self:
        nodes, count, _ = antennas.channels.real.shape
        return cls(antennas, _overlaps(antennas.channels) if nodes < count else None)

    @property
    def is_smooth(self) -> bool:
        return False

    def gain(self, action: Beam) -> PerLink:
        return action.gain

    def power_fraction(self, action: Beam) -> float:
        return 1.0

    def beam(self, action: Beam) -> Beams:
        return action.weights.joined()

    def action_of(self, power_fraction: PerEpoch, beam: Beams) -> Beam:
        return self._along(Planar.of(beam))

    def broad_action(self) -> Beam:
        return self._along(
            unit_beams(self.antennas.sum_of_own_beams(self.antennas.unlike_phases()))
        )

    def action_at_threshold(self, values: PerLink) -> Beam:
        scales, matrix = self._matrix(values)
        vector = top_eigenvector(matrix)
        if self.overlaps is not None:
            vector = contract(self.antennas.channels.conj(), (vector * scales)[:, None])
        return self._along(unit_beams(vector.map(stored)))

    def best_action(self, values: PerLink, price: Scalar, start: Beam) -> Beam:
        return self.action_at_threshold(values)

    def likely_action(self, values: PerLink, price: Scalar, start: Beam) -> Beam:
        return start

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

    def profit_curvature(self, action: Beam, values: PerLink, rise: PerLink) -> PerEpoch:
        return jnp.zeros_like(values[0])

    def between(self, first: Beam, second: Beam, share: PerEpoch) -> Beam:
        """One beam in place of two. A quarter turn apart in phase, their powers add."""
        overlap = contract(second.weights.conj(), first.weights)
        aligned = unit_beams(overlap[None])
        rotated = second.weights * Planar(-aligned.imag, aligned.real)
        return self._along(
            unit_beams(first.weights * jnp.sqrt(share)[None] + rotated * jnp.sqrt(1 - share)[None])
        )

    def joined(
        self, first: Beam, second: Beam, share: PerEpoch, values: PerLink, price: Scalar
    ) -> Beam:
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
        return self._along(
            until_finished(advance, lambda f: f.steps_left > 0, data, start, width).weights
        )

    def _along(self, weights: Planar) -> Beam:
        weights = weights.map(stored)
        return Beam(weights, stored(self.antennas.gain_along(weights)))

    def _matrix(self, values: PerLink) -> tuple[PerLink, Hermitian]:
        """Each node's scale, and a matrix with the same eigenvalues as that of the profit."""
        scales = stored(jnp.sqrt(values * self.antennas.per_watt))
        if self.overlaps is None:
            return scales, gram(self.antennas.channels * scales[:, None])
        return scales, self.overlaps * (scales[:, None] * scales[None])


@functools.partial(jax.custom_jvp, nondiff_argnums=[0])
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
    return eliminate(
        Planar(diagonal * (1 + epsilon(diagonal) ** 0.6) - matrix.real, -matrix.imag), right
    )[0]
