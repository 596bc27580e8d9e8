"""Figures. Each function returns a matplotlib `Figure`, and none needs a screen."""

import itertools
import numbers
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from wpcn_jax.epochs import Epochs
from wpcn_jax.io.files import PathLike, atomic_write
from wpcn_jax.io.units import format_setting
from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.coefficients import Coefficients, multiplier_of
from wpcn_jax.model.objective import node_throughput
from wpcn_jax.model.problem import Problem
from wpcn_jax.solvers import History

__all__ = ["CurvePoint", "convergence", "curves", "policy", "save"]

SUFFIXES = (".png", ".pdf", ".svg")

# Colours that colour-blind readers can tell apart. Markers and dashes do that in greyscale.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "osD^vP*Xh<>p"
_DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_AXIS_LABELS = {
    "p_avg": "Average power limit $P_{avg}$ (W)",
    "p_max": "Peak power limit $P_{max}$ (W)",
    "noise": "Noise power (W)",
    "circuit_power": "Circuit power (W)",
    "path_loss_db": "Path loss (dB)",
    "shadowing_db": "Shadowing (dB)",
    "distance": "Distance (m)",
}
_THROUGHPUT = "Throughput (bit/symbol)"
_MOST_DOTS = 4000


class CurvePoint(NamedTuple):
    """A throughput, with the settings that it was measured at. One of them is `scheme`."""

    settings: Mapping[str, Any]
    throughput: float
    std_error: float | None


def save(figure: Figure, path: PathLike) -> None:
    """Write a PNG, PDF or SVG file, whole or not at all."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{path} has no known suffix. End it in one of {', '.join(SUFFIXES)}.")
    import matplotlib

    # Journals reject Type 3 fonts.
    with atomic_write(path) as file, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(file, format=suffix[1:], dpi=200)


def curves(points: Sequence[CurvePoint], label: Callable[[dict], str] | None = None) -> Figure:
    """Throughput against a setting that varies, with 95% intervals.

    Dashes tell the schemes apart, and markers the other settings, which `label` can name.
    """
    values = {k: dict.fromkeys(p.settings[k] for p in points) for k in points[0].settings}
    varying = [key for key in values if len(values[key].keys() - {None}) > 1 and key != "scheme"]
    numeric = [key for key in varying if all(map(_is_finite_number, values[key]))]
    across = max(numeric or varying or ["scheme"], key=lambda k: (k == "p_avg", len(values[k])))
    others = [key for key in varying if key != across]
    families: dict[tuple, dict[str, list[CurvePoint]]] = {}
    for point in points:
        family = families.setdefault(tuple(point.settings[key] for key in others), {})
        family.setdefault(point.settings["scheme"], []).append(point)

    figure = Figure(figsize=(7.2, 4.4), layout="constrained")
    axes = figure.add_subplot()
    dashes = dict(zip(values["scheme"], itertools.cycle(_DASHES), strict=False))
    legend = [Line2D([], [], color="0.25", linestyle=d, label=name) for name, d in dashes.items()]
    looks = zip(families.items(), _MARKERS, itertools.cycle(_COLOURS), strict=False)
    for (key, family), marker, colour in looks:
        for scheme, curve in family.items():
            face = colour if dashes[scheme] == "-" else "white"
            look = {"color": colour, "marker": marker, "linestyle": dashes[scheme], "mfc": face}
            _draw_curve(axes, curve, across, across in numeric, look)
        if name := (label or _label)(dict(zip(others, key, strict=True))):
            legend.append(Line2D([], [], color=colour, marker=marker, linestyle="", label=name))
    if len(families) > len(_MARKERS):
        axes.set_title(f"The first {len(_MARKERS)} of {len(families)} combinations")
    if across in numeric and 0 < 100 * min(values[across]) <= max(values[across]):
        axes.set_xscale("log")
    axes.set(xlabel=_AXIS_LABELS.get(across, across), ylabel=_THROUGHPUT, ylim=(0, None))
    axes.grid(color="0.9")
    axes.legend(handles=legend, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    return figure


def policy(problem: Problem, allocation: Allocation, names: Sequence[str] | None = None) -> Figure:
    """Each epoch's power and charging time against its channel strength, and each node's share.

    The strength is the epoch's threshold: the multiplier at which it falls silent.
    """
    stride = -(-problem.epochs // _MOST_DOTS)
    threshold = Epochs.of(Coefficients.of(problem)).threshold
    strength = np.asarray(multiplier_of(problem, threshold))[::stride]
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    axes = figure.subplot_mosaic("PN;TN", width_ratios=(2, 1))
    axes["P"].sharex(axes["T"])
    for name, values in (("P", allocation.power), ("T", allocation.tau0)):
        dots = np.asarray(values)[::stride]
        axes[name].plot(strength, dots, ".", color=_COLOURS[0], ms=3 if len(dots) > 200 else 8)
        axes[name].grid(color="0.9")
    if strength.any():
        axes["T"].set_xscale("log", nonpositive="mask")
    axes["P"].set(ylabel="Power (W)", title=f"One epoch in {stride}" if stride > 1 else "")
    axes["P"].tick_params(labelbottom=False)
    axes["T"].set(xlabel="Channel strength (nats/W)", ylabel=r"Charging share $\tau_0$")

    nodes = np.arange(1, problem.nodes + 1)
    axes["N"].barh(nodes, np.asarray(node_throughput(problem, allocation)), color=_COLOURS[0])
    if problem.nodes <= 20:
        # A name such as $x^$ is text, not mathematics.
        labels = [str(name)[:24] for name in names or nodes]
        axes["N"].set_yticks(nodes, labels, parse_math=False)
    axes["N"].set(xlabel=_THROUGHPUT, ylabel="Node")
    axes["N"].invert_yaxis()
    return figure


def convergence(histories: Mapping[str, History]) -> Figure:
    """The measured gap at each step of some runs of `GradientAscent.history`."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot()
    looks = zip(
        histories.values(), itertools.cycle(_COLOURS), itertools.cycle(_DASHES), strict=False
    )
    lines = [
        axes.loglog(np.arange(1, len(history.gap) + 1), history.gap, color=colour, ls=dash)[0]
        for history, colour, dash in looks
    ]
    axes.set(xlabel="Step", ylabel="Measured gap")
    axes.grid(color="0.9")
    for text in axes.legend(lines, list(histories), frameon=False).get_texts():
        text.set_parse_math(False)
    return figure


def _draw_curve(
    axes: Axes, curve: list[CurvePoint], across: str, numeric: bool, look: dict
) -> None:
    if numeric:
        curve = sorted(curve, key=lambda point: point.settings[across])
    x = [
        p.settings[across] if numeric else format_setting(across, p.settings[across]) for p in curve
    ]
    errors = [1.96 * (point.std_error or 0) for point in curve]
    axes.errorbar(x, [p.throughput for p in curve], errors, ms=5, lw=1.3, capsize=2, **look)


def _is_finite_number(value: Any) -> bool:
    return (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and np.isfinite(float(value))
    )


def _label(settings: dict) -> str:
    return "\n".join(f"{k} = {format_setting(k, v)}" for k, v in settings.items() if v is not None)
