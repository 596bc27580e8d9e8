"""Curves: a measure against a setting, and a gap against the steps."""

import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter

from wpcn_jax.checks.ascent import History
from wpcn_jax.core.measures import MEASURES, half_interval
from wpcn_jax.core.models import Model
from wpcn_jax.io.units import PARSERS, format_setting, in_unit, is_decibels
from wpcn_jax.keys import CHOICES, field_of, keys_where
from wpcn_jax.plot.style import (
    COLOURS,
    DASHES,
    MARKERS,
    as_text,
    column_figure,
    legend_below,
    styled,
)
from wpcn_jax.schemes.catalogue import SCHEMES


def references(key: str) -> dict[Any, str]:
    """The values of a setting that have no place on its axis, and are drawn as level lines."""
    noun = field_of(key).kind is float and {model.key: model.noun for model in Model}.get(key)
    return {math.inf: f"endless {noun}", None: Model.LINEAR.noun} if noun else {}


def axis_label(key: str, unit: str = "") -> str:
    field = field_of(key)
    has_symbol = field.short.startswith("$") and field.short not in field.label
    unit = unit or field.unit
    return field.label + f" {field.short}" * has_symbol + f" ({unit})" * bool(unit)


def measure_label(key: str) -> str:
    return MEASURES.get(key) or axis_label(key)


def value_label(key: str, value: Any, unit: str = "") -> str:
    if key == "scheme":
        return as_text(getattr(SCHEMES.get(value), "label", None) or value)
    text = as_text(format_setting(field_of(key), value, unit))
    if key in CHOICES:
        return CHOICES[key].labels.get(value, text.capitalize())
    return text if isinstance(value, str) else text.replace("inf", "\N{INFINITY}")


def legend_label(settings: Mapping[str, Any], units: Mapping[str, str]) -> str:
    parts = []
    for key, value in settings.items():
        field, text = field_of(key), value_label(key, value, units.get(key, ""))
        if key == "node":
            parts.append(f"Node {value}")
        elif isinstance(value, str):
            parts.append(text)
        elif value is not None:
            unit = "" if field.unit in PARSERS else field.unit
            parts.append(f"{field.short or field.label} = {text} {unit}".strip())
    return ", ".join(parts)


Settings = Mapping[str, Any]

_MOST_MARKERS = 30
_MOST_NAMES = 25
_UNNAMED: dict[str, Any] = {"color": "0.75", "marker": ".", "ms": 2, "lw": 0.5, "zorder": 1}
"""The curves beyond those that a legend can tell apart."""
_OFF_SCALE: dict[str, Any] = {"marker": "v", "color": "0.35", "mfc": "white", "linestyle": ""}
_CROSS: dict[str, Any] = {
    "marker": "x",
    "color": "red",
    "markersize": 8,
    "linestyle": "",
    "zorder": 5,
}


class CurvePoint(NamedTuple):
    """One point of a figure by `curves`. A sweep's results give theirs by `curve_point()`.

    Attributes:
        settings: The values that it was measured at, by their keys in a study. One is `scheme`.
        throughput: The throughput in bit/symbol, or another measure.
        std_error: Its standard error, or None for no error bar.
        replicates: How many that error rests on, for Student's t. None stands for very many.
    """

    settings: Settings
    throughput: float
    std_error: float | None
    replicates: int | None = None


class InfeasiblePoint(CurvePoint):
    """A point whose scheme breaks a constraint. It is crossed out."""


Placed = list[tuple[float, CurvePoint]]


@styled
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
    blank = dict.fromkeys(key for point in points for key in point.settings)
    settings, units = [blank | dict(point.settings) for point in points], units or {}
    x = x or default_x(settings)
    if x not in settings[0]:
        raise ValueError(f"Cannot draw {y!r} against {x!r}. x is one of {', '.join(settings[0])}.")
    settings = _with_references(settings, x)
    varying = [key for key in _varying(settings) if key != x]
    primary = [
        key for key in ("scheme", *keys_where(chooser="scheme")) if key != x and key in blank
    ]
    primary += [key for key in varying if key not in primary and _is_for_some(settings, key)]
    secondary = [key for key in varying if key not in primary]
    groups: dict[tuple, list[CurvePoint]] = {}
    xs = [value for value in _distinct(settings, x) if value is not None] or [None]
    for point, each in zip(points, settings, strict=True):
        key = tuple(tuple(each[k] for k in keys) for keys in (primary, secondary))
        for value in xs if each[x] is None else [each[x]]:
            groups.setdefault(key, []).append(point._replace(settings=each | {x: value}))
    schemes, families = (list(dict.fromkeys(key[i] for key in groups)) for i in (0, 1))

    figure = column_figure(2.6)
    axes = figure.add_subplot()
    positions = _horizontal_axis(figure, x, xs, units.get(x, ""), log_x)
    by_scheme, by_family = _looks(schemes, families)
    values, unnamed = [point.throughput for point in points], []
    log_y = log_y and any(value > 0 for value in values)
    # Names have nothing between them.
    joined: dict[str, Any] = {} if all(map(is_number, xs)) else {"linestyle": ""}
    for (scheme, family), curve in groups.items():
        placed = sorted(((positions[p.settings[x]], p) for p in curve), key=lambda item: item[0])
        if scheme in by_scheme and family in by_family:
            _draw_curve(axes, placed, by_scheme[scheme] | by_family[family] | joined, log_y)
        else:
            unnamed += [*((at, point.throughput) for at, point in placed), (math.nan, math.nan)]
        _mark(axes, placed, log_y)
    if unnamed:
        axes.plot(*zip(*unnamed, strict=True), **_UNNAMED | joined)
    is_weighted = any(np.any(np.not_equal(each.get("node_weights", 1), 1)) for each in settings)
    _vertical_axis(axes, y, values, log_y, is_weighted)

    def named(keys: list[str], values: tuple) -> str:
        chosen = dict(zip(keys, values, strict=True))
        return label(chosen) if label and keys is secondary else legend_label(chosen, units)

    entries = {}
    if len(schemes) > 1 or len(families) == 1:
        entries = {named(primary, key): look for key, look in by_scheme.items()}
    elif primary:
        axes.set_title(named(primary, schemes[0]))
    if len(families) > 1:
        # Blank entries keep the schemes and the settings in separate columns.
        blanks = len(by_family) - len(entries) if entries else 0
        entries |= {" " * (n + 1): {"linestyle": ""} for n in range(blanks)}
        grey = {"color": "0.35", "marker": "o" if len(families) > len(DASHES) else ""}
        entries |= {named(secondary, key): grey | look for key, look in by_family.items()}
    if unnamed:
        entries[f"{len(groups) - len(axes.containers)} more curves"] = _UNNAMED
    if log_y and any(value <= 0 for value in values):
        entries["0 or less"] = _OFF_SCALE
    if any(isinstance(point, InfeasiblePoint) for point in points):
        entries["Infeasible"] = _CROSS
    if any(entries):
        legend_below(figure, [Line2D([], [], **look) for look in entries.values()], [*entries])
    return figure


def default_x(settings: Sequence[Settings]) -> str:
    varying = [key for key in _varying(settings) if key not in ("scheme", "node")]
    placed = {k: {*_distinct(settings, k)} - {*references(k)} for k in varying}
    numeric = [key for key in varying if all(map(is_number, placed[key]))]
    candidates = numeric or varying or ["scheme"]
    return max(candidates, key=lambda key: (key == "p_avg", len(_distinct(settings, key))))


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _with_references(settings: list[dict[str, Any]], x: str) -> list[dict[str, Any]]:
    """The settings, with each reference as a scheme of its own that has no value of `x`."""
    levels, schemes = references(x), {each.get("scheme") for each in settings}
    if not any(is_number(each[x]) for each in settings):
        return settings

    def as_reference(each: dict[str, Any]) -> dict[str, Any]:
        name, scheme = levels[each[x]], value_label("scheme", each.get("scheme"))
        return each | {
            x: None,
            "scheme": f"{scheme}, {name}" if len(schemes) > 1 else name.capitalize(),
        }

    return [as_reference(each) if each[x] in levels else each for each in settings]


def _distinct(settings: Iterable[Settings], key: str) -> list[Any]:
    return list(dict.fromkeys(each[key] for each in settings))


def _varying(settings: Sequence[Settings]) -> list[str]:
    return [key for key in settings[0] if len(set(_distinct(settings, key)) - {None}) > 1]


def _is_for_some(settings: Sequence[Settings], key: str) -> bool:
    """Whether only some of the schemes have this setting, as they do a parameter of their own."""
    having = {each.get("scheme") for each in settings if each[key] is not None}
    return having != {each.get("scheme") for each in settings}


def _looks(schemes: list[tuple], families: list[tuple]) -> tuple[dict, dict]:
    """The style of each scheme and family, for as many as can be told apart.

    A scheme looks the same in every figure.
    """
    marked = [{"color": c, "marker": m} for m, c in zip(MARKERS, itertools.cycle(COLOURS))]
    free, own = dict(enumerate(marked)), {name: i for i, name in enumerate(SCHEMES)}
    wanted = {key: own.get(key[0], -1) if key else 0 for key in schemes[: len(marked)]}
    by_scheme = {key: free.pop(index, None) for key, index in wanted.items()}
    for key in [key for key, look in by_scheme.items() if look is None]:
        used = {look["color"] for look in by_scheme.values() if look}
        by_scheme[key] = free.pop(max(free, key=lambda i: (free[i]["color"] not in used, i)))
    if len(schemes) == 1 < len(families):
        return by_scheme, dict(zip(families, marked, strict=False))
    dashed = [{"linestyle": dash} | fill for fill in ({}, {"mfc": "white"}) for dash in DASHES]
    return by_scheme, dict(zip(families, dashed, strict=False))


def _horizontal_axis(
    figure: Figure, key: str, values: list[Any], unit: str, logarithmic: bool | None
) -> dict[Any, Any]:
    """Each value's position: a number in its unit, or else the place of its name."""
    (axes,) = figure.axes
    if not all(map(is_number, values)):
        axes.set_xlabel(axis_label(key) if key != "scheme" else "")
        axes.set_xlim(-0.5, len(values) - 0.5)
        names = [value_label(key, v, unit) for v in values]
        every = -(-len(values) // _MOST_NAMES)
        if len(names) > 7:
            axes.set_xticks(range(0, len(names), every), names[::every], rotation=90)
            figure.set_figheight(figure.get_figheight() + 0.06 * max(map(len, names)))
        else:
            axes.set_xticks(range(len(names)), [name.replace(" ", "\n") for name in names])
        return {value: place for place, value in enumerate(values)}
    unit = "" if is_decibels(unit) and min(values) <= 0 else unit
    positions = {value: in_unit(field_of(key), value, unit) if unit else value for value in values}
    if logarithmic is None:
        in_decibels = is_decibels(unit) or key.endswith("_db")
        logarithmic = not in_decibels and 0 < 100 * min(values) <= max(values)
    axes.set(xlabel=axis_label(key, unit), xscale="log" if logarithmic else "linear")
    if all(isinstance(value, int) for value in values):
        if logarithmic:
            axes.set_xticks(sorted(values)[:: -(-len(values) // 8)])
            axes.xaxis.set_minor_formatter(NullFormatter())
        else:
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        axes.xaxis.set_major_formatter("{x:.0f}")
    return positions


def _vertical_axis(
    axes: Axes, measure: str, values: list[float], logarithmic: bool, is_weighted: bool
) -> None:
    label = measure_label(measure)
    axes.set_ylabel(
        f"Weighted {label.lower()}" if is_weighted and measure == "throughput" else label
    )
    if logarithmic:
        axes.set_yscale("log")
    elif not any(value < 0 for value in values):
        axes.set_ylim(bottom=0)
    if measure in ("bit_rate", "bits_per_joule"):
        axes.yaxis.set_major_formatter(EngFormatter())


def _draw_curve(axes: Axes, curve: Placed, look: dict, log_y: bool) -> None:
    values = np.array([point.throughput for _, point in curve], float)
    values = np.where(values > 0, values, np.nan) if log_y else values
    errors = [half_interval(point.std_error or 0, point.replicates) for _, point in curve]
    # A long curve's markers are thinned, but only where a line passes through the point.
    known = np.pad(np.isfinite(values), 1)
    is_on_line = (known[:-2] | known[2:]) & (look.get("linestyle") != "")
    marked = ~is_on_line | (np.arange(len(curve)) % -(-len(curve) // _MOST_MARKERS) == 0)
    axes.errorbar(
        [position for position, _ in curve],
        values,
        errors if any(errors) else None,
        capsize=1.5,
        elinewidth=0.7,
        markevery=None if marked.all() else marked,
        errorevery=marked,
        **look,
    )


def _mark(axes: Axes, curve: Placed, log_y: bool) -> None:
    """Cross out the infeasible points, and put those that have no height on the axis."""
    on_axis: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
    for position, point in curve:
        is_off_scale = log_y and point.throughput <= 0
        if isinstance(point, InfeasiblePoint):
            has_height = math.isfinite(point.throughput) and not is_off_scale
            where = {} if has_height else on_axis
            axes.plot([position], [point.throughput if has_height else 0], **where, **_CROSS)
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
    lines = [
        axes.loglog(np.arange(1, len(history.gap) + 1), history.gap, color=colour, ls=dash)[0]
        for history, colour, dash in looks
    ]
    if lines:
        legend_below(figure, lines, list(map(as_text, histories)))
    return figure
