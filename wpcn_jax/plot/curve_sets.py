"""Which points form a curve, and what each curve is called."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from wpcn_jax.core.measures import half_interval
from wpcn_jax.core.models import Model
from wpcn_jax.keys import field_of, keys_where
from wpcn_jax.plot.labels import Axis, Wording, is_number

Settings = Mapping[str, Any]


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


class Layout(NamedTuple):
    """What a figure shows.

    Attributes:
        along: Where `x` is a measure, the setting that traces out each curve. A point then has
            the `CurvePoint` of that measure as its setting `MEASURED_X`.
        panels: The setting that has a panel for each value.
        label: Names a combination of the settings that are no part of a scheme.
    """

    x: Axis
    y: Axis
    wording: Wording
    along: str | None = None
    panels: str | None = None
    title: str | None = None
    label: Callable[[dict], str] | None = None


MEASURED_X = "measured x"


class Curve(NamedTuple):
    """A curve in the units shown. Each error is half of a 95% interval, or 0."""

    panel: Any
    scheme: tuple
    family: tuple
    x: np.ndarray
    x_error: np.ndarray
    y: np.ndarray
    y_error: np.ndarray
    is_infeasible: np.ndarray


class CurveSet(NamedTuple):
    """A figure's curves.

    Attributes:
        layout: With its axes settled.
        schemes, families: The names of what colours tell apart, and of what dashes do.
        places: The names along `x`, if its values are no numbers.
    """

    layout: Layout
    curves: list[Curve]
    schemes: dict[tuple, str]
    families: dict[tuple, str]
    panels: dict[Any, str]
    places: list[str]

    @property
    def names_schemes(self) -> bool:
        """Whether the curves' names give the scheme. Families that all share one do not."""
        return len(self.schemes) > 1 or len(self.families) == 1

    @classmethod
    def of(cls, points: Sequence[CurvePoint], layout: Layout) -> Self:
        x, y, wording, along, by_panel, _, label = layout
        blank = dict.fromkeys(key for point in points for key in point.settings)
        settings: list[dict] = [blank | dict(point.settings) for point in points]
        measured: list[Any] = [each.pop(MEASURED_X, None) for each in settings]
        key = along or x.key or default_x(settings)
        if key not in blank:
            fault = f"Cannot draw {y.key!r} against {key!r}"
            raise ValueError(f"{fault}. x is one of {', '.join(blank)}.")
        settings = _with_references(settings, key, wording)
        primary, secondary = _telling_keys(settings, (key, by_panel))
        steps, panels = _values(settings, key), _values(settings, by_panel)
        places = {} if along or all(map(is_number, steps)) else {v: i for i, v in enumerate(steps)}
        if along:
            x = x.settled([each.throughput for each in measured])
        else:
            x = x._replace(key=key, unit=wording.units.get(key, "")).settled(steps)
        y = y.settled([point.throughput for point in points])

        groups: dict[tuple, list[tuple]] = {}
        for point, across, each in zip(points, measured, settings, strict=True):
            looks = [tuple(each[k] for k in keys) for keys in (primary, secondary)]
            outcome = *_interval(y, point), isinstance(point, InfeasiblePoint)
            # A point without such a setting is drawn at every value of it.
            own_panels = panels if each.get(by_panel) is None else [each[by_panel]]
            own_steps = steps if each[key] is None else [each[key]]
            for panel, step in itertools.product(own_panels, own_steps):
                place = places[step] if places else step if along else x.shown(step)
                at = _interval(x, across) if along else (place, 0)
                # Lists, such as the weights of a region, have no order of their own.
                rank = step if along and is_number(step) else at[0]
                groups.setdefault((panel, *looks), []).append((rank, *at, *outcome))
        columns = {group: [*zip(*sorted(marks), strict=True)] for group, marks in groups.items()}
        curves = [Curve(*group, *map(np.array, each[1:])) for group, each in columns.items()]

        def named(keys: list[Any], values: tuple) -> str:
            own = label if keys is secondary and keys else None
            return (own or wording.legend)(dict(zip(keys, values, strict=True)))

        schemes = {curve.scheme: named(primary, curve.scheme) for curve in curves}
        families = {curve.family: named(secondary, curve.family) for curve in curves}
        titles = {panel: named([str(by_panel)], (panel,)) for panel in panels}
        ticks = [wording.value(key, step) for step in places]
        return cls(layout._replace(x=x, y=y), curves, schemes, families, titles, ticks)


def references(key: str) -> dict[Any, str]:
    """The values of a setting that have no place on its axis, and are drawn as level lines."""
    noun = field_of(key).kind is float and {model.key: model.noun for model in Model}.get(key)
    return {math.inf: f"endless {noun}", None: Model.LINEAR.noun} if noun else {}


def default_x(settings: Sequence[Settings], panels: str | None = None) -> str:
    varying = [key for key in _varying(settings) if key not in ("scheme", panels)]
    placed = {k: {each[k] for each in settings} - {*references(k)} for k in varying}
    numeric = [key for key in varying if all(map(is_number, placed[key]))]
    candidates = numeric or varying or ["scheme"]
    return max(candidates, key=lambda key: (key == "p_avg", len(_values(settings, key))))


def _interval(axis: Axis, point: CurvePoint) -> tuple[float, float]:
    """A point's value and half its interval, in the unit shown."""
    value = axis.shown(point.throughput)
    half = half_interval(point.std_error or 0, point.replicates)
    return value, axis.shown(point.throughput + half) - value if half and is_number(value) else 0.0


def _with_references(settings: list[dict], x: str, wording: Wording) -> list[dict]:
    """The settings, with each reference as a scheme of its own that has no value of `x`."""
    levels, schemes = references(x), {each.get("scheme") for each in settings}
    if not any(is_number(each[x]) for each in settings):
        return settings

    def as_reference(each: dict[str, Any]) -> dict[str, Any]:
        name, scheme = levels[each[x]], wording.value("scheme", each.get("scheme"))
        name = f"{scheme}, {name}" if len(schemes) > 1 else name.capitalize()
        return each | {x: None, "scheme": name}

    return [as_reference(each) if each[x] in levels else each for each in settings]


def _telling_keys(settings: Sequence[Settings], placed: tuple) -> tuple[list[str], list[str]]:
    """The settings that make up a scheme, and the others that vary."""
    varying = [key for key in _varying(settings) if key not in placed]
    own = ("scheme", *keys_where(chooser="scheme"))
    primary = [key for key in own if key not in placed and key in settings[0]]
    primary += [key for key in varying if key not in primary and _is_for_some(settings, key)]
    return primary, [key for key in varying if key not in primary]


def _values(settings: Iterable[Settings], key: Any) -> list[Any]:
    return [v for v in dict.fromkeys(each.get(key) for each in settings) if v is not None] or [None]


def _varying(settings: Sequence[Settings]) -> list[str]:
    return [key for key in settings[0] if len(_values(settings, key)) > 1]


def _is_for_some(settings: Sequence[Settings], key: str) -> bool:
    """Whether only some of the schemes have this setting, as they do a parameter of their own."""
    having = {each.get("scheme") for each in settings if each[key] is not None}
    return having != {each.get("scheme") for each in settings}
