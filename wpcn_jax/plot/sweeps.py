"""Curves: a measure against a setting, and a gap against the steps."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullFormatter

from wpcn_jax.checks.ascent import History
from wpcn_jax.plot.curve_sets import Curve, CurvePoint, CurveSet, Layout
from wpcn_jax.plot.fitting import fit
from wpcn_jax.plot.labels import Axis, Wording, measure_field
from wpcn_jax.plot.style import (
    COLOURS,
    DASHES,
    LONGEST_LABEL,
    MARKERS,
    as_text,
    column_figure,
    legend_below,
    styled,
)
from wpcn_jax.schemes.catalogue import SCHEMES

_MOST_MARKERS = 30
_UNNAMED: dict[str, Any] = {"color": "0.75", "marker": ".", "ms": 2, "lw": 0.5, "zorder": 1}
"""The curves beyond those that a legend can tell apart."""
_OFF_SCALE: dict[str, Any] = {"marker": "v", "color": "0.35", "mfc": "white", "linestyle": ""}
_CROSS: dict[str, Any] = {"marker": "x", "color": "red", "ms": 8, "linestyle": "", "zorder": 5}


def curves(
    points: Sequence[CurvePoint],
    label: Callable[[dict], str] | None = None,
    *,
    x: str | None = None,
    y: str = "throughput",
    log_x: bool | None = None,
    log_y: bool = False,
    units: Mapping[str, str] | None = None,
) -> Figure:
    """A measure against a setting that varies, with 95% intervals.

    Colour and marker tell the schemes apart, and dashes the other settings. A point that has no
    value for `x`, such as the optimum beside a scheme's parameter, is drawn at every value.

    Args:
        points: What to draw.
        label: Names a combination of the other settings in the legend.
        x: The setting. None takes `p_avg`, or else the one with the most values.
        y: The measure that the points hold, for the axis's label.
        log_x: None is logarithmic where the values span two decades.
        log_y: Values of 0 then stand on the axis.
        units: The unit in which to show each setting, such as {"p_avg": "dBm"}.

    Returns:
        The figure, for `save`.
    """
    fields = (measure_field(y, point.settings.get("node_weights", 1)) for point in points)
    field = max(fields, key=lambda each: each.label)  # A weighted sum says so.
    axes = Axis(x, log_x), Axis(y, log_y, field=field)
    return drawn(CurveSet.of(points, Layout(*axes, Wording(units or {}, {}), label=label)))


@styled
def drawn(found: CurveSet) -> Figure:
    """The figure of a set of curves."""
    layout, count = found.layout, len(found.panels)
    columns = 2 if count == 4 else min(count, 3)
    rows, heights = -(-count // columns), np.concatenate([curve.y for curve in found.curves])
    log_y = bool(layout.y.log and (heights > 0).any())
    by_scheme, by_family = _looks([*found.schemes], [*found.families], bool(found.places))
    looks = {(s, f): by_scheme[s] | by_family[f] for s in by_scheme for f in by_family}
    # Names have nothing between them.
    joined: dict[str, Any] = {"linestyle": ""} if found.places else {}

    figure, first = column_figure((2.6 if columns < 3 else 2.2) * rows, columns), None
    for index, (panel, name) in enumerate(found.panels.items()):
        axes = figure.add_subplot(rows, columns, index + 1, sharex=first, sharey=first)
        first, unnamed = first or axes, []
        for curve in (curve for curve in found.curves if curve.panel == panel):
            if look := looks.get((curve.scheme, curve.family)):
                _draw_curve(axes, curve, look | joined, log_y)
            else:
                unnamed.append(np.column_stack([[curve.x, curve.y], [np.nan, np.nan]]))
            _mark(axes, curve, log_y)
        if unnamed:
            axes.plot(*np.hstack(unnamed), **_UNNAMED | joined)
        axes.set(title=name and f"({chr(ord('a') + index)}) {name}")
        axes.set_ylabel("" if index % columns else layout.y.text)
    for axes in figure.axes:
        _horizontal_axis(axes, found)
        _scale(axes.set_yscale, axes.set_ylim, layout.y._replace(log=log_y), heights)

    entries, title = list[tuple[str, dict]](), as_text(layout.title or "", LONGEST_LABEL)
    if found.names_schemes:
        entries = [(found.schemes[key], look | joined) for key, look in by_scheme.items()]
    elif layout.title is None:
        (title,) = found.schemes.values()
    if len(found.families) > 1:
        # Blank entries keep the schemes and the settings in separate columns.
        entries += [("", {"linestyle": ""})] * (len(by_family) - len(entries) if entries else 0)
        grey = {"color": "0.35", "marker": "o" if len(found.families) > len(DASHES) else ""}
        entries += [(found.families[key], grey | look | joined) for key, look in by_family.items()]
    if more := len({(curve.scheme, curve.family) for curve in found.curves} - looks.keys()):
        entries.append((f"{more} more curves", _UNNAMED))
    if log_y and (heights <= 0).any():
        entries.append(("0 or less", _OFF_SCALE))
    if any(curve.is_infeasible.any() for curve in found.curves):
        entries.append(("Infeasible", _CROSS))
    if title:
        (figure.suptitle if layout.panels else figure.axes[0].set_title)(title)
    if any(name for name, _ in entries):
        names, handles = zip(*((n, Line2D([], [], **look)) for n, look in entries), strict=True)
        legend_below(figure, handles, names)
    fit(figure, bool(found.places))
    return figure


def _looks(schemes: list[tuple], families: list[tuple], are_apart: bool) -> tuple[dict, dict]:
    """The style of each scheme and family, for as many as can be told apart.

    A scheme looks the same in every figure.
    """
    marked = [{"color": c, "marker": m} for m, c in zip(MARKERS, itertools.cycle(COLOURS))]
    free, own = dict(enumerate(marked)), {name: i for i, name in enumerate(SCHEMES)}
    wanted = {key: own.get(key[0], -1) if key else 0 for key in schemes[: len(marked)]}
    by_scheme = {key: free.pop(index, None) for key, index in wanted.items()}
    if not any(by_scheme.values()):
        by_scheme = dict(zip(by_scheme, marked, strict=False))
    for key in [key for key, look in by_scheme.items() if look is None]:
        used = {look["color"] for look in by_scheme.values() if look}
        by_scheme[key] = free.pop(max(free, key=lambda i: (free[i]["color"] not in used, i)))
    if len(schemes) == 1 < len(families):
        return by_scheme, dict(zip(families, marked, strict=False))
    if are_apart and len(families) > 1:  # There are no lines to dash.
        by_scheme = {key: look | {"marker": "o"} for key, look in by_scheme.items()}  # type: ignore[operator]
        return by_scheme, {key: {"marker": m} for key, m in zip(families, MARKERS, strict=False)}
    dashed = [{"linestyle": dash} | fill for fill in ({}, {"mfc": "white"}) for dash in DASHES]
    return by_scheme, dict(zip(families, dashed, strict=False))


def _horizontal_axis(axes: Axes, found: CurveSet) -> None:
    axis, values = found.layout.x, np.concatenate([curve.x for curve in found.curves])
    axes.set_xlabel("" if axis.key == "scheme" and axis.label is None else axis.text)
    if found.places:
        axes.set_xlim(-0.5, len(found.places) - 0.5)
        axes.set_xticks(range(len(found.places)), found.places)
        return
    _scale(axes.set_xscale, axes.set_xlim, axis, values if found.layout.along else None)
    if values.dtype.kind == "i":
        if axis.log:
            axes.set_xticks((steps := np.unique(values))[:: -(-len(steps) // 8)])
            axes.xaxis.set_minor_formatter(NullFormatter())
        else:
            whole = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
            axes.xaxis.set_major_locator(whole)
        axes.xaxis.set_major_formatter("{x:.0f}")


def _scale(set_scale: Callable, set_limits: Callable, axis: Axis, measured: Any) -> None:
    """Set an axis's scale and limits. That of a measure starts at 0 where it can."""
    if axis.log:
        set_scale("log")
    if axis.limits and not (axis.log and min(axis.shown_limits) <= 0):
        set_limits(*axis.shown_limits)
    elif measured is not None and not (axis.log or axis.is_in_decibels or (measured < 0).any()):
        set_limits(0, None)


def _draw_curve(axes: Axes, curve: Curve, look: dict, log_y: bool) -> None:
    values = np.where(curve.y > 0, curve.y, np.nan) if log_y else curve.y
    # A long curve's markers are thinned, but only where a line passes through the point.
    known = np.pad(np.isfinite(values), 1)
    is_on_line = (known[:-2] | known[2:]) & (look.get("linestyle") != "")
    marked = ~is_on_line | (np.arange(len(values)) % math.ceil(len(values) / _MOST_MARKERS) == 0)
    up, across = (error if error.any() else None for error in (curve.y_error, curve.x_error))
    look = look | {"markevery": None if marked.all() else marked, "errorevery": marked}
    axes.errorbar(curve.x, values, up, across, capsize=1.5, elinewidth=0.7, **look)


def _mark(axes: Axes, curve: Curve, log_y: bool) -> None:
    """Cross out the infeasible points, and put those that have no height on the axis."""
    on_axis: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
    for position, height, is_infeasible in zip(curve.x, curve.y, curve.is_infeasible, strict=True):
        is_off_scale = log_y and height <= 0
        if is_infeasible:
            has_height = math.isfinite(height) and not is_off_scale
            where = {} if has_height else on_axis
            axes.plot([position], [height if has_height else 0], **where, **_CROSS)
        elif is_off_scale:
            axes.plot([position], [0], **on_axis, **_OFF_SCALE)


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
    lines = [axes.loglog(1 + np.arange(len(h.gap)), h.gap, c=c, ls=d)[0] for h, c, d in looks]
    if lines:
        legend_below(figure, lines, list(map(as_text, histories)))
    return figure
