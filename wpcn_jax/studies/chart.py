"""A study's figure, and the [plot] table that says what it shows."""

import collections
import dataclasses
import difflib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

from wpcn_jax import plot
from wpcn_jax.core.measures import MEASURES, NEEDED_SETTINGS
from wpcn_jax.io.units import is_decibels
from wpcn_jax.keys import as_key, keys_where
from wpcn_jax.plot.sweeps import default_x, is_number, references
from wpcn_jax.schemes.scheme import aim_of
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.result import Result
from wpcn_jax.studies.user_tables import UserValue


@dataclasses.dataclass(frozen=True)
class Chart:
    """The arguments of `plot.curves`, and the settings that tell its curves apart.

    Attributes:
        grid: The keys of [grid], and the parameters of the user's code that take several values.
        always: The built-in schemes' parameters that are set, which the legend always names.
        labels: Those that users' schemes give themselves, by their names.
    """

    KEYS: ClassVar = ("x", "y", "log_x", "log_y")

    x: str | None = None
    y: str = "throughput"
    log_x: bool | None = None
    log_y: bool = False
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    grid: tuple[str, ...] = ()
    always: tuple[str, ...] = ()
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        table: Mapping[str, Any],
        points: Sequence[Point],
        grid: Collection[str],
        users: Sequence[UserValue],
        units: Mapping[str, str],
    ) -> Self:
        given = dict(table)
        schemes = {point.scheme: point for point in points}.values()
        if all(aim_of(point.chosen_scheme) for point in schemes):
            given.setdefault("y", "objective")
        parameters = collections.defaultdict(set)
        for name, value in (pair for each in users for pair in each.parameters):
            parameters[name].add(value)
        measures = [*MEASURES, *(each.name for each in users if each.table == "measures")]
        for axis, choices in (("x", [*grid, *parameters] or ["scheme"]), ("y", measures)):
            if axis in given:
                given[axis] = _choice(axis, given[axis], choices)
        for name in ("log_x", "log_y"):
            if not isinstance(given.get(name, False), bool):
                raise ValueError(f"{name} in [plot] is {given[name]!r}. Give true or false.")
        swept = [k for k, values in parameters.items() if len(values) > 1 or k == given.get("x")]
        set_keys = {key for point in schemes for key in point.settings()}
        always = [key for key in keys_where(chooser="scheme") if key in set_keys]
        keys = tuple(dict.fromkeys([*grid, *swept]))
        chart = cls(**given, units=units, grid=keys, always=tuple(always), labels=_labels(users))
        needed = NEEDED_SETTINGS.get(chart.y)
        if needed and getattr(points[0], needed) is None:
            raise ValueError(f'y = "{chart.y}" in [plot] needs {needed}. Add it to [network].')
        if chart.y == "multiplier" and not any(
            p.chosen_scheme.traits.has_multiplier for p in schemes
        ):
            raise ValueError('y = "multiplier" in [plot] needs a scheme that prices energy.')
        if chart.y == "node_throughput" and "node" in swept:
            raise ValueError('y = "node_throughput" draws each node. Rename the parameter node.')
        if chart.log_x:
            chart._check_logarithmic(points)
        return chart

    def shown(self, point: Point) -> dict[str, Any]:
        settings = point.brief_settings() | point.traces
        return {key: settings.get(key) for key in ("scheme", *self.always, *self.grid)}

    def _check_logarithmic(self, points: Sequence[Point]) -> None:
        settings = [self.shown(point) for point in points]
        x = self.x or default_x(settings)
        if is_decibels(self.units.get(x, "")) or x.endswith("_db"):
            raise ValueError(f"{x} is in decibels, which are logarithmic already. Drop log_x.")
        placed = [each[x] for each in settings if each[x] not in (None, *references(x))]
        if not all(is_number(value) and value > 0 for value in placed):
            raise ValueError(f"log_x in [plot] needs every {x} to be a number above 0. Drop it.")


def _labels(users: Sequence[UserValue]) -> dict[str, str]:
    """The users' schemes' labels. Those that share one keep their names, or curves would merge."""
    labels = {each.name: each.value.label for each in users if each.table == "schemes"}
    counts = collections.Counter(labels.values())
    return {name: label for name, label in labels.items() if label and counts[label] == 1}


def _choice(axis: str, given: Any, choices: Sequence[str]) -> str:
    name, spellings = as_key(given), {as_key(choice): choice for choice in choices}
    if name not in spellings:
        close = difflib.get_close_matches(name, choices, n=1)
        kind = "a key of [grid], or a parameter" if axis == "x" else "a measure"
        remedy = f"Did you mean {close[0]!r}?" if close else f"Give one of {', '.join(choices)}."
        raise ValueError(f"{axis} = {given!r} in [plot] is not {kind}. {remedy}")
    return spellings[name]


def write_figure(chart: Chart, results: Sequence[Result], *paths: Path) -> None:
    points = [point for result in results for point in _curve_points(chart, result)]
    options = {name: getattr(chart, name) for name in (*chart.KEYS, "units")}
    figure = plot.curves(points, **options)
    for path in paths:
        plot.save(figure, path)
        figure.set_layout_engine(None)  # The next format can use the same layout.


def _curve_points(chart: Chart, result: Result) -> list[plot.CurvePoint]:
    settings = chart.shown(result.point)
    settings["scheme"] = chart.labels.get(settings["scheme"], settings["scheme"])
    settings["node_weights"] = result.settings()["node_weights"]  # The axis says if they count.
    if chart.y != "node_throughput":
        return [result.curve_point(chart.y)._replace(settings=settings)]
    return [
        result.curve_point(f"node_throughput_{j}")._replace(settings=settings | {"node": j})
        for j in range(1, result.point.nodes + 1)
    ]
