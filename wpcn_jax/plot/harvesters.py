"""A rectifier's curve, as a data sheet draws it."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from wpcn_jax.core.fields import Names
from wpcn_jax.models.harvesters.built_in import Measured
from wpcn_jax.models.harvesters.curves import Harvester
from wpcn_jax.plot.style import (
    COLOURS,
    DASHES,
    MARKERS,
    as_text,
    column_figure,
    legend_below,
    styled,
)


@styled
def harvester(
    *curves: Harvester, names: Names = None, dbm: tuple[float, float] | None = None
) -> Figure:
    """Draw the harvested power and the efficiency against the received power.

    Args:
        *curves: Harvesters. A `Measured` one shows its points.
        names: Their names in the legend. None takes their classes'.
        dbm: The lowest and the highest received power, in dBm. None spans the points, or else
            -30 to 20 dBm.

    Returns:
        The figure, for `save`.
    """
    points = [np.asarray(curve.received) for curve in curves if isinstance(curve, Measured)]
    if dbm is None and points:
        levels = _dbm(np.concatenate(points))
        dbm = levels[np.isfinite(levels)].min() - 1, levels.max() + 1
    lowest, highest = dbm or (-30, 20)
    grid, figure = 10 ** (np.linspace(lowest, highest, 400) / 10 - 3), column_figure(3.6)
    power, efficiency = figure.subplots(2, sharex=True)
    lines, dashes, markers = [], itertools.cycle(DASHES), itertools.cycle(MARKERS)
    for curve, colour in zip(curves, itertools.cycle(COLOURS)):
        received, look = grid, {"color": colour}
        if isinstance(curve, Measured):
            received = np.asarray(curve.received)[np.asarray(curve.received) > 0]
            look |= {"marker": next(markers), "linestyle": ""}
        else:
            look |= {"linestyle": next(dashes)}
        harvested = np.asarray(curve(received))
        lines += power.plot(_dbm(received), 1e3 * harvested, **look)
        efficiency.plot(_dbm(received), 100 * harvested / received, **look)
    power.set(ylabel="Harvested power (mW)", ylim=(0, None))
    efficiency.set(xlabel="Received power (dBm)", ylabel="Efficiency (%)", ylim=(0, None))
    legend_below(figure, lines, list(map(as_text, names or [type(c).__name__ for c in curves])))
    return figure


def _dbm(watts: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(watts) + 30
