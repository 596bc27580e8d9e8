"""The problem of a base station with an array, and its allocation."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex

from wpcn_jax.core.allocation import Allocation, Shares
from wpcn_jax.core.fields import Field, Table, as_array
from wpcn_jax.core.problem import GAINS, Problem
from wpcn_jax.models.antennas.beams import Beams, in_phase, unit_beams
from wpcn_jax.numerics.matrices import Planar
from wpcn_jax.numerics.precision import quotient_or_zero

_CHANNELS = GAINS.but(axes=(*GAINS.axes, "antennas"), kind=complex, hint="Drop epochs with gaps.")


class MultiAntennaProblem(Problem):
    """A `Problem` whose base station has an array, and chooses an energy beam in each epoch.

    With a beam `b` of unit norm, a node receives `power * abs(sum(channels * b))**2`. Nothing is
    conjugated: if your model reads h^H b, the optimum is the same, with the conjugate beam.
    The arguments that are not listed here are those of `Problem`.

    Args:
        channels: Complex downlink coefficients, `(epochs, nodes, antennas)`.
        uplink_gains: Linear uplink power gains, `(epochs, nodes)`. None is maximum-ratio
            combining: the sum of `abs(channels)**2` over the antennas.
        harvester: It must be None. For fixed beams, use `along(beam).replace(harvester=...)`.

    Example:
        >>> import wpcn_jax as wpcn
        >>> channels = [[[1e-3, 1e-3j]]]
        >>> problem = wpcn.MultiAntennaProblem(channels, p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> print(f"{problem.along([1, -1j]).gains[0, 0]:.1e}")
        2.0e-06
    """

    channels: Complex[Array, "epochs nodes antennas"] = _CHANNELS.declared(kw_only=False)

    @property  # type: ignore[misc]
    def gains(self) -> Table:
        """Each node's power gain under the beam that is best for it alone, `(epochs, nodes)`."""
        return (self.channels.real**2 + self.channels.imag**2).sum(axis=-1)

    @property
    def antennas(self) -> int:
        """The number of antennas at the base station."""
        return self.channels.shape[-1]

    def along(self, beam: ArrayLike) -> Problem:
        """The problem that is left once the beams are fixed.

        Args:
            beam: Complex weights of any norm, `(epochs, antennas)` or `(antennas,)`.

        Returns:
            A plain `Problem`, whose gains are those under these beams.
        """
        beam = beams_for(self, beam)
        amplitudes = (self.channels * beam[:, None]).sum(axis=-1)
        norm = (beam.real**2 + beam.imag**2).sum(axis=-1, keepdims=True)
        fields = {name: getattr(self, name) for name in Problem.FIELDS if name != "gains"}
        fields["uplink_gains"] = self.gains if self.uplink_gains is None else self.uplink_gains
        return Problem(quotient_or_zero(amplitudes.real**2 + amplitudes.imag**2, norm), **fields)


_ISOTROPIC = "it is judged with equal power in all directions"
_BEAM = Field("beam", axes=("epochs", "antennas"), kind=complex, hint=_ISOTROPIC)


class BeamAllocation(Allocation):
    """An `Allocation` with energy beams, for a `MultiAntennaProblem`.

    There, a plain `Allocation` sends equal power in all directions.

    Attributes:
        beam: Complex, `(epochs, antennas)`. Ours have a norm of 1, and their first weight that is
            not 0 is real and positive. In anyone's, the squared norm multiplies the power.
    """

    beam: Complex[Array, "epochs antennas"] = _BEAM.declared()

    @staticmethod
    def from_extra(extra: Beams) -> Array:
        return in_phase(extra).T

    def completed(self, problem: Problem, shares: Shares) -> Shares:
        if not isinstance(problem, MultiAntennaProblem):
            fault = "The allocation has beams"
            raise ValueError(f"{fault}. Give the problem's channels and their axes.")
        weights = Planar.of(beams_for(problem, self.beam).T)
        power_fraction = shares.power_fraction * weights.power().sum(axis=0)
        return shares._replace(power_fraction=power_fraction, extra=unit_beams(weights).joined())


def beams_for(problem: MultiAntennaProblem, beam: ArrayLike) -> Complex[Array, "epochs antennas"]:
    shape, beam = (problem.epochs, problem.antennas), as_array("beam", beam)
    if jnp.shape(beam) not in (shape, shape[1:]):
        fault = f"beam has shape {jnp.shape(beam)}"
        raise ValueError(f"{fault}. Give (epochs, antennas) = {shape}, or one beam.")
    return jnp.broadcast_to(jnp.asarray(beam, problem.channels.dtype), shape)
