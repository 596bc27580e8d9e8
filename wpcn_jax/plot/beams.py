"""Where a beam sends its energy."""

import numpy as np
from matplotlib.figure import Figure

from wpcn_jax.model.allocation import BeamAllocation
from wpcn_jax.model.multi_antenna import MultiAntennaProblem, beams_for
from wpcn_jax.plot.style import COLOURS, column_figure, legend_below, styled

_DEPTH_DB = 30


@styled
def beam_pattern(
    problem: MultiAntennaProblem, allocation: BeamAllocation, epoch: int | None = None
) -> Figure:
    """Draw one epoch's beam over the angle, for antennas in a line half a wavelength apart.

    Each node stands at the angle that its channel is most like, and at the gain that it really
    gets. Without scattering, that is on the curve.

    Args:
        problem: The array's channels.
        allocation: An allocation with beams.
        epoch: Its index, from 0. None is the first in which the base station radiates.

    Returns:
        The figure, for `save`.
    """
    if not isinstance(problem, MultiAntennaProblem) or not isinstance(allocation, BeamAllocation):
        raise ValueError(
            "A beam pattern needs a MultiAntennaProblem, and an allocation with beams."
        )
    epoch = int(np.argmax(np.asarray(allocation.tau0) > 0)) if epoch is None else epoch
    if not 0 <= epoch < problem.epochs:
        raise ValueError(f"epoch is {epoch}. Give an index from 0 to {problem.epochs - 1}.")
    beam = np.asarray(beams_for(problem, allocation.beam))[epoch]
    channels = np.asarray(problem.channels)[epoch]
    angles = np.linspace(-90, 90, 1441)
    steering = np.exp(
        1j * np.pi * np.outer(np.sin(np.radians(angles)), np.arange(problem.antennas))
    )
    top = 10 * np.log10(problem.antennas)

    def decibels(rows: np.ndarray) -> np.ndarray:
        isotropic = np.maximum(np.mean(np.abs(rows) ** 2, axis=1), np.finfo(float).tiny)
        return 10 * np.log10(
            np.maximum(np.abs(rows @ beam) ** 2 / isotropic, 10 ** ((top - _DEPTH_DB) / 10))
        )

    figure = column_figure(2.5)
    axes = figure.add_subplot(
        xlim=(-90, 90), ylim=(top - _DEPTH_DB, top + 4), xticks=range(-90, 91, 30)
    )
    nodes = angles[np.abs(channels @ steering.conj().T).argmax(axis=1)], decibels(channels)
    lines = axes.plot(angles, decibels(steering), color=COLOURS[0])
    lines += axes.plot(*nodes, "s", color=COLOURS[1], clip_on=False)
    for number, place in enumerate(zip(*nodes, strict=True), 1):
        axes.annotate(str(number), place, (0, 4), textcoords="offset points", ha="center")
    axes.set(xlabel="Angle from broadside (degrees)", ylabel="Gain over equal power (dB)")
    legend_below(figure, lines, [f"Beam of epoch {epoch + 1}", "Nodes"])
    return figure
