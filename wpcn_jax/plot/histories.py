"""How an iterative solver converged."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from wpcn_jax.plot.style import COLOURS, DASHES, as_text, column_figure, legend_below, styled
from wpcn_jax.solvers import History


@styled
def convergence(histories: Mapping[str, History]) -> Figure:
    """Draw the measured gap at each step of some gradient ascents.

    Args:
        histories: Results of `GradientAscent.history`, by their names in the legend.

    Returns:
        The figure, for `save`.
    """
    figure = column_figure(2.5)
    axes = figure.add_subplot(xlabel="Step", ylabel="Measured gap")
    looks = zip(histories.values(), itertools.cycle(COLOURS), itertools.cycle(DASHES), strict=False)
    lines = [
        axes.loglog(np.arange(1, len(history.gap) + 1), history.gap, color=colour, ls=dash)[0]
        for history, colour, dash in looks
    ]
    if lines:
        legend_below(figure, lines, list(map(as_text, histories)))
    return figure
