"""Each model's harvest as cones, in NumPy and CVXPY. The energy counts in units of `p_max`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.curves import StraightLines
from wpcn_jax.model.harvest import Antennas, Rectifiers
from wpcn_jax.model.harvesters import Rational

Links = Float[np.ndarray, "nodes epochs"]
Beams = Complex[np.ndarray, "antennas epochs"]


class Form(NamedTuple):
    """What the nodes harvest.

    Attributes:
        share: A CVXPY expression for each link: its harvest over `scale`.
        scale: About the most that each link can harvest, as an SNR.
        steered: From the nodes' solved shares, those for one beam in each epoch, and the beams.
    """

    share: Any
    scale: Links
    limits: list[Any]
    steered: Callable[[Links], tuple[Links, Beams | None]] = lambda tau: (tau, None)


def form_of(cvxpy: Any, model: Coefficients, energy: Any, tau0: Any) -> Form:
    """The conic form of the harvest. `energy` and `tau0` are expressions for each epoch."""
    if isinstance(model.harvest, Antennas):
        return _covariances(cvxpy, model.harvest, energy)
    energy, tau0 = (cvxpy.vstack([values] * len(model.gain)) for values in (energy, tau0))
    if model.harvest is None:
        return Form(energy, np.asarray(model.gain, float), [])
    curve = model.harvest.curve
    if isinstance(curve, Rational):
        return _rational(cvxpy, model.harvest, curve, energy, tau0)
    if isinstance(curve, StraightLines) and curve.is_concave():
        return _lines(cvxpy, model.harvest, curve, energy, tau0)
    fault = "has no conic form" if curve.is_concave() else "is not concave"
    raise ValueError(
        f"solve_conic does not work with this {type(curve).__name__} curve, which {fault}. "
        "It takes Rational, and straight lines whose slope only falls. Use solve for others."
    )


def _rational(cvxpy: Any, rectifiers: Rectifiers, curve: Rational, energy: Any, tau0: Any) -> Form:
    """A rational curve as second-order cones.

    With x = received energy / half_input, the harvest s obeys s^2 <= (x - s) (tau0 - s).
    """
    drive = np.asarray(rectifiers.received, float) / float(curve.half_input)
    unit, share = np.minimum(drive, 1), cvxpy.Variable(drive.shape)
    first = cvxpy.multiply(np.maximum(drive, 1), energy) - share
    second = tau0 - cvxpy.multiply(unit, share)
    sides = first + second, cvxpy.multiply(2 * np.sqrt(unit), share), first - second
    radius, *legs = (cvxpy.vec(side, order="C") for side in sides)
    scale = np.asarray(rectifiers.per_watt, float) * float(curve.saturation) * unit
    return Form(share, scale, [cvxpy.SOC(radius, cvxpy.vstack(legs))])


def _lines(
    cvxpy: Any, rectifiers: Rectifiers, curve: StraightLines, energy: Any, tau0: Any
) -> Form:
    """Concave straight lines as inequalities: the harvest lies below each line."""
    received = np.asarray(rectifiers.received, float)
    most = np.asarray(curve.harvest(rectifiers.received), float)
    unit, share, limits = np.where(most > 0, most, 1), cvxpy.Variable(received.shape), []
    for start, end, output, slope in np.asarray(curve.lines(), float).T:
        if start < end and (reaches := received >= start).any():
            by_time = np.where(reaches, (output - slope * start) / unit, 1)
            by_energy = np.where(reaches, slope * received / unit, 0)
            limits.append(
                share <= cvxpy.multiply(by_time, tau0) + cvxpy.multiply(by_energy, energy)
            )
    return Form(share, np.asarray(rectifiers.per_watt, float) * most, limits)


def _covariances(cvxpy: Any, antennas: Antennas, energy: Any) -> Form:
    """A covariance of any rank for each epoch, in the span of its channels.

    It is packed as its real part plus its imaginary part, of which one is symmetric and one skew.
    """
    channels = np.moveaxis(np.asarray(antennas.channels.joined(), complex), -1, 0)
    basis = np.linalg.qr(channels.conj().swapaxes(1, 2))[0]
    sizes = np.linalg.norm(channels, axis=-1, keepdims=True)
    rows = channels @ basis / np.where(sizes > 0, sizes, 1)
    epochs, nodes, size = rows.shape

    def unpacked(packed: np.ndarray) -> np.ndarray:
        packed = packed.reshape(-1, size, size)
        return ((1 + 1j) * packed + (1 - 1j) * packed.swapaxes(1, 2)) / 2

    units = unpacked(np.eye(size * size))
    as_real = np.block([[units.real, -units.imag], [units.imag, units.real]]).reshape(size**2, -1).T
    variables = [cvxpy.Variable(size * size) for _ in range(epochs)]
    limits = [cvxpy.reshape(as_real @ each, (2 * size,) * 2, order="C") >> 0 for each in variables]
    packed = cvxpy.vstack(variables)
    factors = np.einsum("ijm,kmn,ijn->jik", rows, units, rows.conj()).real
    share = cvxpy.vstack(
        [cvxpy.sum(cvxpy.multiply(factors[j], packed), axis=1) for j in range(nodes)]
    )

    def steered(tau: Links) -> tuple[Links, Beams]:
        tau, beams = _one_beam(rows, unpacked(packed.value), tau)
        return tau, (basis @ beams[..., None])[..., 0].T

    scale = np.asarray(antennas.per_watt, float) * sizes[..., 0].T ** 2
    return Form(share, scale, [*limits, packed @ np.eye(size).ravel() == energy], steered)


def _one_beam(
    rows: Complex[np.ndarray, "epochs nodes size"],
    covariances: Complex[np.ndarray, "epochs size size"],
    tau: Links,
) -> tuple[Links, Complex[np.ndarray, "epochs size"]]:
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
    beams = (factor @ (turns * np.exp(-1j * np.angle(turns[:, -1:]))).sum(-1, keepdims=True))[
        ..., 0
    ]
    beams /= np.linalg.norm(beams, axis=1, keepdims=True)
    tau = np.where(gains > 0, time_per_gain * np.abs(rows @ beams[..., None])[..., 0] ** 2, tau.T)
    return tau.T, beams
