"""The batteries' levels over time."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from wpcn_jax.core.allocation import Allocation, shares_of
from wpcn_jax.core.fields import Names
from wpcn_jax.core.objective import compiled_outcome
from wpcn_jax.core.problem import Problem
from wpcn_jax.models.batteries.problem import BatteryProblem
from wpcn_jax.plot.style import COLOURS, as_text, column_figure, legend_below, styled

_MOST_STEPS, _MOST_NODES = 1000, 6
_TIME_UNITS = {"days": 86_400, "h": 3600}


@styled
def levels(problem: Problem, allocation: Allocation, names: Names = None) -> Figure:
    """Draw the charging share over time, and each battery's level and what its node spends.

    If the station never charges, the nodes' mean arrivals take the share's place. It shows the
    first six nodes. Beyond 1,000 epochs, each step is the mean of several.

    Args:
        problem: The network with its batteries.
        allocation: Any allocation for it.
        names: The nodes' names. None numbers them.

    Returns:
        The figure, for `save`.
    """
    if not isinstance(problem, BatteryProblem):
        raise ValueError("Only a BatteryProblem has levels. Use plot.policy for this one.")
    shares = shares_of(problem, allocation)
    level = np.asarray(compiled_outcome(problem, shares).state)
    spent = level if shares.extra is None else np.asarray(shares.extra)
    stride, shown = -(-problem.epochs // _MOST_STEPS), min(problem.nodes, _MOST_NODES)
    bounds = np.append(np.arange(0, problem.epochs, stride), problem.epochs)
    times = np.append(0, np.cumsum(np.asarray(problem.epoch_weights, float)))[bounds]
    unit = next((unit for unit, size in _TIME_UNITS.items() if times[-1] > 3 * size), "s")
    times = times / _TIME_UNITS.get(unit, 1)

    def means(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, bounds[:-1]) / np.diff(bounds)

    figure = column_figure(1.7 + 0.85 * shown)
    charging, *panels = figure.subplots(shown + 1, sharex=True)
    income, label = np.asarray(shares.tau0), r"Charging $\tau_0$"
    if not income.any():
        income, label = np.broadcast_to(problem.arrivals, problem.gains.shape).mean(1), "Arrivals"
        charging.yaxis.set_major_formatter(EngFormatter("J"))
    charging.stairs(means(income), times, fill=True, color="0.5")
    notes = [f"Means of {stride} epochs"] * (stride > 1)
    notes += [f"{shown} of {problem.nodes} nodes"] * (shown < problem.nodes)
    charging.set(ylabel=label, title=", ".join(notes), xlim=times[[0, -1]])
    capacities, looks = np.broadcast_to(problem.capacity, problem.nodes), {}
    for node, axes in enumerate(panels):
        looks["Level"] = axes.stairs(means(level[node]), times, fill=True, color=(COLOURS[0], 0.4))
        looks["Spent"] = axes.stairs(means(spent[node]), times, fill=True, color=COLOURS[1])
        if capacities[node] <= 2 * level[node].max():  # A far higher one would flatten the rest.
            looks["Capacity"] = axes.axhline(capacities[node], color="black", ls="--", lw=0.7)
        axes.set_ylabel(as_text(names[node]) if names else f"Node {node + 1}")
        axes.yaxis.set_major_formatter(EngFormatter("J"))
    panels[-1].set_xlabel(f"Time ({unit})")
    figure.align_ylabels()
    legend_below(figure, [*looks.values()], [*looks])
    return figure
