"""The problem of a base station with an array."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex

from wpcn_jax.model import validation
from wpcn_jax.model.compatibility import model_with
from wpcn_jax.model.fields import Numbers
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.shapes import Table
from wpcn_jax.numerics.precision import quotient_or_zero

_CHANNELS = validation.Rule(
    ("epochs", "nodes", "antennas"),
    "Channels are finite complex coefficients. Drop epochs with missing values.",
    is_complex=True,
)


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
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

    channels: Complex[Array, "epochs nodes antennas"]

    RULES: ClassVar = {"channels": _CHANNELS} | {n: Problem.RULES[n] for n in Problem.FIELDS[1:-1]}
    FIELDS: ClassVar = (*RULES, "harvester")

    def __init__(
        self,
        channels: Numbers,
        *,
        p_avg: Numbers,
        p_max: Numbers,
        noise: Numbers,
        circuit_power: Numbers = 0,
        efficiency: Numbers = 1,
        uplink_gains: Numbers | None = None,
        node_weights: Numbers | None = None,
        epoch_weights: Numbers | None = None,
        harvester: None = None,
    ) -> None:
        given = (channels, p_avg, p_max, noise, circuit_power, efficiency)
        self._build(*given, uplink_gains, node_weights, epoch_weights, harvester)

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
        fields = {name: getattr(self, name) for name in Problem.FIELDS[1:]}
        fields["uplink_gains"] = self.gains if self.uplink_gains is None else self.uplink_gains
        return Problem(quotient_or_zero(amplitudes.real**2 + amplitudes.imag**2, norm), **fields)

    def _set(self, given: dict[str, Any]) -> dict[str, Any]:
        model_with(harvester=given["harvester"] is not None, antennas=True)
        return super()._set(given)


def beams_for(problem: MultiAntennaProblem, beam: ArrayLike) -> Complex[Array, "epochs antennas"]:
    shape, beam = (problem.epochs, problem.antennas), validation.as_array("beam", beam)
    if jnp.shape(beam) not in (shape, shape[1:]):
        raise ValueError(
            f"beam has shape {jnp.shape(beam)}. Give (epochs, antennas) = {shape}, or one beam."
        )
    return jnp.broadcast_to(jnp.asarray(beam, problem.channels.dtype), shape)
