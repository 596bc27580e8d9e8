"""What an allocation does: its power, its time shares, its rates and its beams."""

import itertools
from collections.abc import Mapping

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from wpcn_jax.core.allocation import Allocation
from wpcn_jax.core.coefficients import Coefficients, multiplier_of
from wpcn_jax.core.fields import Names, PerEpoch
from wpcn_jax.core.objective import epoch_rates, node_throughput
from wpcn_jax.core.problem import Problem, require_single
from wpcn_jax.io.units import format_power
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.models.antennas.problem import BeamAllocation, MultiAntennaProblem, beams_for
from wpcn_jax.plot.batteries import levels
from wpcn_jax.plot.labels import Axis, measure_field
from wpcn_jax.plot.style import COLOURS, DASHES, as_text, column_figure, legend_below, styled

_MOST_DOTS, _MOST_NAMED_NODES = 4000, 12
_HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx", "----")


@styled
def policy(problem: Problem, allocation: Allocation, names: Names = None) -> Figure:
    """Draw the power and the charging time against the channel's strength, and the nodes' rates.

    The strength is the epoch's threshold: the multiplier at which it falls silent. For a single
    epoch, this is `time_shares`, and with batteries it is `levels`.

    Args:
        problem: The network and its gains.
        allocation: Any allocation for it.
        names: The nodes' names. None numbers them.

    Returns:
        The figure, for `save`.
    """
    if not require_single(problem).has_independent_epochs:
        return levels(problem, allocation, names)
    if problem.epochs == 1:
        return time_shares(problem, allocation, names)
    stride = -(-problem.epochs // _MOST_DOTS)
    strength, figure = np.asarray(_strength(problem))[::stride], column_figure(6)
    power, charging, by_node, rates = figure.subplots(4, height_ratios=(3, 3, 3, 4))
    power.sharex(charging)
    for axes, values in ((power, allocation.power), (charging, allocation.tau0)):
        dots = np.broadcast_to(values, problem.epochs)[::stride]
        axes.plot(strength, dots, ".", color=COLOURS[0], ms=1.5 if len(dots) > 200 else 5)
    if strength.any():
        charging.set_xscale("log", nonpositive="mask")
    power.set(ylabel="Power (W)", title=f"One epoch in {stride}" if stride > 1 else "")
    power.set_ylim(-0.08 * float(problem.p_max), 1.08 * float(problem.p_max))
    power.tick_params(labelbottom=False, which="both")
    charging.set(xlabel="Channel strength (nats/W)", ylabel=r"Charging share $\tau_0$")
    _draw_nodes(by_node, np.asarray(node_throughput(problem, allocation)), names)
    _draw_cdf(rates, problem, allocation, color=COLOURS[0])
    return figure


@styled
def rate_cdf(problem: Problem, allocations: Allocation | Mapping[str, Allocation]) -> Figure:
    """Draw the distribution of a node's rate, over all epochs and nodes.

    This is the outage probability at every rate.

    Args:
        problem: The network and its gains.
        allocations: One allocation, or several by their names in the legend.

    Returns:
        The figure, for `save`.
    """
    named = allocations if isinstance(allocations, Mapping) else {"": allocations}
    figure = column_figure(2.5)
    axes = figure.add_subplot()
    looks = zip(named.values(), itertools.cycle(COLOURS), itertools.cycle(DASHES), strict=False)
    lines = [_draw_cdf(axes, problem, each, color=colour, ls=dash) for each, colour, dash in looks]
    if any(named):
        legend_below(figure, lines, list(map(as_text, named)))
    return figure


@styled
def time_shares(
    problem: Problem, allocation: Allocation, names: Names = None, epoch: int = 0
) -> Figure:
    """Draw one epoch as a bar: the charging, and then each node in turn. Below are their rates.

    Args:
        problem: The network and its gains.
        allocation: Any allocation for it.
        names: The nodes' names. None numbers them.
        epoch: Its index, from 0.

    Returns:
        The figure, for `save`.
    """
    _check_epoch(problem, epoch)
    rates = np.asarray(epoch_rates(problem, allocation))[epoch]
    shares = np.append(np.asarray(allocation.tau0)[epoch], np.asarray(allocation.tau)[epoch])
    figure = column_figure(2.6)
    axes, by_node = figure.subplots(2, height_ratios=(1, 2))
    colours = list(itertools.islice(itertools.cycle(COLOURS[:3] + COLOURS[4:]), problem.nodes))
    hatches = list(itertools.islice(itertools.cycle(_HATCHES), problem.nodes))
    look, starts = {"edgecolor": "white", "linewidth": 0.5}, np.cumsum(shares) - shares
    bars = axes.barh(0, shares, left=starts, color=["0.8", *colours], hatch=["", *hatches], **look)
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    texts = [f"{share:.2f}" if share > 0.08 else "" for share in shares]
    for text in axes.bar_label(bars, texts, label_type="center", fontsize=7):
        text.set_bbox(backing if text.get_text() else None)
    watts = format_power(float(np.broadcast_to(allocation.power, problem.epochs)[epoch]))
    axes.set(xlim=(0, 1), yticks=[], xlabel="Share of the epoch")
    axes.set_title(f"Charging at {watts} (grey), then each node")
    _draw_nodes(by_node, rates, names, color=colours, hatch=hatches, **look)
    return figure


@jax.jit
def _strength(problem: Problem) -> PerEpoch:
    return multiplier_of(problem, Epochs.of(Coefficients.of(problem)).threshold)


def _draw_nodes(axes: Axes, throughputs: np.ndarray, names: Names, **look: object) -> None:
    nodes = np.arange(1, len(throughputs) + 1)
    axes.barh(nodes, throughputs, **{"color": COLOURS[0]} | look)  # type: ignore[arg-type]
    if len(nodes) <= _MOST_NAMED_NODES:
        # A name such as $x^$ is text, not mathematics.
        axes.set_yticks(nodes, [str(name)[:16] for name in names or nodes], parse_math=False)
    else:
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    label = Axis(None, field=measure_field("node_throughput")).text
    axes.set(xlabel=label, ylabel="Node", ylim=(len(nodes) + 0.6, 0.4))
    axes.grid(False, axis="y")


def _draw_cdf(axes: Axes, problem: Problem, allocation: Allocation, **look: object) -> Line2D:
    rates = np.asarray(epoch_rates(problem, allocation)).ravel()
    weights = np.ones(problem.epochs) if problem.epoch_weights is None else problem.epoch_weights
    order = np.argsort(rates)
    below = np.cumsum(np.repeat(np.asarray(weights, float), problem.nodes)[order])
    shown = np.unique(np.linspace(0, len(rates) - 1, _MOST_DOTS).round().astype(int))
    axes.set(xlabel="A node's rate in an epoch (bit/symbol)", ylabel="CDF", ylim=(0, 1.02))
    points = np.append(0, rates[order][shown]), np.append(0, below[shown] / below[-1])
    return axes.step(*points, where="post", **look)[0]  # type: ignore[arg-type]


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
        raise ValueError("A beam pattern needs a MultiAntennaProblem, and a BeamAllocation.")
    epoch = int(np.argmax(np.asarray(allocation.tau0) > 0)) if epoch is None else epoch
    _check_epoch(problem, epoch)
    beam = np.asarray(beams_for(problem, allocation.beam))[epoch]
    channels, angles = np.asarray(problem.channels)[epoch], np.linspace(-90, 90, 1441)
    steering = np.exp(1j * np.pi * np.outer(np.sin(np.radians(angles)), range(problem.antennas)))
    top = 10 * np.log10(problem.antennas)

    def decibels(rows: np.ndarray) -> np.ndarray:
        isotropic = np.maximum(np.mean(np.abs(rows) ** 2, axis=1), np.finfo(float).tiny)
        floor = 10 ** ((top - _DEPTH_DB) / 10)
        return 10 * np.log10(np.maximum(np.abs(rows @ beam) ** 2 / isotropic, floor))

    figure = column_figure(2.5)
    axes = figure.add_subplot(xlim=(-90, 90), ylim=(top - _DEPTH_DB, top + 4))
    axes.set_xticks(range(-90, 91, 30))
    nodes = angles[np.abs(channels @ steering.conj().T).argmax(axis=1)], decibels(channels)
    lines = axes.plot(angles, decibels(steering), color=COLOURS[0])
    lines += axes.plot(*nodes, "s", color=COLOURS[1], clip_on=False)
    for number, place in enumerate(zip(*nodes, strict=True), 1):
        axes.annotate(str(number), place, (0, 4), textcoords="offset points", ha="center")
    axes.set(xlabel="Angle from broadside (degrees)", ylabel="Gain over equal power (dB)")
    legend_below(figure, lines, [f"Beam of epoch {epoch + 1}", "Nodes"])
    return figure


def _check_epoch(problem: Problem, epoch: int) -> None:
    if not 0 <= epoch < problem.epochs:
        raise ValueError(f"epoch is {epoch}. Give an index from 0 to {problem.epochs - 1}.")
