"""An array's harvest as cones, for the conic reference. Energy counts in `p_max`."""

from typing import Any, cast

import numpy as np
from jaxtyping import Complex

from wpcn_jax.checks.conic import Form, LinkValues
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.models.antennas.beams import Antennas


def conic_form(cvxpy: Any, model: Coefficients, energy: Any, tau0: Any) -> Form:
    """A covariance of any rank for each epoch, in the span of its channels.

    It is packed as its real part plus its imaginary part, of which one is symmetric and one skew.
    """
    antennas = cast(Antennas, model.harvest)
    channels = np.moveaxis(np.asarray(antennas.channels.joined(), complex), -1, 0)
    basis = np.linalg.qr(channels.conj().swapaxes(1, 2))[0]
    sizes = np.linalg.norm(channels, axis=-1, keepdims=True)
    rows = channels @ basis / np.where(sizes > 0, sizes, 1)
    epochs, _, size = rows.shape

    def unpacked(packed: np.ndarray) -> np.ndarray:
        packed = packed.reshape(-1, size, size)
        return ((1 + 1j) * packed + (1 - 1j) * packed.swapaxes(1, 2)) / 2

    units = unpacked(np.eye(size * size))
    as_real = np.block([[units.real, -units.imag], [units.imag, units.real]]).reshape(size**2, -1).T
    variables = [cvxpy.Variable(size * size) for _ in range(epochs)]
    limits = [cvxpy.reshape(as_real @ each, (2 * size,) * 2, order="C") >> 0 for each in variables]
    packed = cvxpy.vstack(variables)
    factors = np.einsum("ijm,kmn,ijn->jik", rows, units, rows.conj()).real
    share = cvxpy.vstack([cvxpy.sum(cvxpy.multiply(each, packed), axis=1) for each in factors])

    def steered(tau: LinkValues) -> tuple[LinkValues, np.ndarray]:
        tau, beams = _one_beam(rows, unpacked(packed.value), tau)
        return tau, (basis @ beams[..., None])[..., 0].T

    scale = np.asarray(antennas.per_watt, float) * sizes[..., 0].T ** 2
    return Form(share, scale, [*limits, packed @ np.eye(size).ravel() == energy], steered)


Matrices = Complex[np.ndarray, "epochs rows size"]


def _one_beam(rows: Matrices, covariances: Matrices, tau: LinkValues) -> tuple[LinkValues, Any]:
    """A unit beam in each covariance's span, with shares that keep the SNRs and their own sum.

    All beams in the span of an optimal covariance earn the same, so nothing is lost.
    """
    powers, vectors = np.linalg.eigh(covariances)
    powers = np.maximum(powers, np.finfo(float).tiny ** 0.5)
    powers /= powers.sum(axis=1, keepdims=True)
    factor = vectors * np.sqrt(powers)[:, None]
    amplitudes = rows @ factor
    gains = (np.abs(amplitudes) ** 2).sum(axis=-1)
    time_per_gain = np.divide(tau.T, gains, out=np.zeros_like(gains), where=gains > 0)
    excess = (amplitudes.conj().swapaxes(1, 2) * time_per_gain[:, None]) @ amplitudes
    excess -= np.einsum("i,im,mn->imn", np.einsum("imm->i", excess), powers, np.eye(len(powers.T)))
    # Its trace is 0, so its eigenvectors add up to a beam with no excess of time, at any phases.
    turns = np.linalg.eigh(excess)[1]
    in_phase = turns * np.exp(-1j * np.angle(turns[:, -1:]))
    beams = (factor @ in_phase.sum(-1, keepdims=True))[..., 0]
    beams /= np.linalg.norm(beams, axis=1, keepdims=True)
    tau = np.where(gains > 0, time_per_gain * np.abs(rows @ beams[..., None])[..., 0] ** 2, tau.T)
    return tau.T, beams
