"""A study's figure: what its [plot] or [plots.NAME] table asks for, and its files."""

import collections
import dataclasses
import difflib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from wpcn_jax import plot
from wpcn_jax.core.fields import Field
from wpcn_jax.core.measures import MEASURES, NEEDED_SETTINGS
from wpcn_jax.io import files, units
from wpcn_jax.keys import CHOICES, all_settings, as_key, field_of, key_for, keys_where, typed_value
from wpcn_jax.plot.curve_sets import MEASURED_X, CurvePoint, CurveSet, Layout, default_x, references
from wpcn_jax.plot.labels import MEASURE, Axis, Wording, is_number, measure_field
from wpcn_jax.plot.style import LONGEST_LABEL
from wpcn_jax.plot.sweeps import MOST_PANELS, drawn
from wpcn_jax.plot.tables import table_of
from wpcn_jax.schemes.scheme import aim_of
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.result import Result
from wpcn_jax.studies.user_tables import parse_parameter

SUFFIXES = (".png", ".pdf", ".dat")
_AXIS_KEYS = {"{}": str, "log_{}": bool, "{}_label": str, "{}_unit": str, "{}_limits": list}
KEYS: dict[str, Any] = {key.format(axis): kind for key, kind in _AXIS_KEYS.items() for axis in "xy"}
KEYS |= {"y": str | list, "along": str, "panels": str, "title": str, "names": dict, "curves": list}
"""Those of a figure's table, with what each holds."""
_IN_WORDS = {str: "text in quotes", bool: "true or false", list: "a list", dict: "a table"}
_OVER_A_BAND = {"bit/symbol": "bit/s", "bit/symbol/W": "bit/J"}


class _Choice(NamedTuple):
    """An entry of `curves`: these measures of these points, under a name if it has one."""

    points: list[Point]
    measures: list[str]
    name: str | None = None


@dataclasses.dataclass(frozen=True)
class Chart:
    """A figure of a study.

    Attributes:
        name: That of its files.
        keys: The settings that may tell its points apart.
    """

    name: str
    keys: tuple[str, ...]
    layout: Layout
    choices: list[_Choice]

    @classmethod
    def of(
        cls,
        name: str,
        table: Mapping[str, Any],
        points: Sequence[Point],
        grid: Collection[str],
        typed_units: Mapping[str, str],
    ) -> Self:
        """The figure of a table, over points that come from this grid."""
        _check_kinds(table)
        users = dict.fromkeys(each for point in points for each in point.user_values)
        parameters = collections.defaultdict(set)
        for key, value in (pair for each in users for pair in each.parameters):
            parameters[key].add(value)
        settings = [*grid, *parameters] or ["scheme"]
        placed = {
            key: _named(key, table[key], [*settings, *_measures(points) * (key == "x")])
            for key in ("x", "along", "panels")
            if key in table
        }
        own = {key for point in points for key, _ in point.changed} & {
            *keys_where(chooser="scheme")
        }
        swept = [
            key for key, values in parameters.items() if len(values) > 1 or key in placed.values()
        ]
        keys = tuple(dict.fromkeys(["scheme", *sorted(own), *grid, *swept]))
        choices = [_choice(entry, table, points, keys) for entry in table.get("curves") or [{}]]
        points = [point for choice in choices for point in choice.points]
        shown = [_shown(point, keys) for point in points]

        x, along, panels = (placed.get(key) for key in ("x", "along", "panels"))
        is_measured = x is not None and x not in settings
        if along and not is_measured:
            raise ValueError(
                "along traces a curve whose x is a measure. Give such an x, or drop it."
            )
        step = along or (default_x(shown, panels) if is_measured or x is None else x)
        if panels and (panels == step or len({each[panels] for each in shown}) > MOST_PANELS):
            raise ValueError(f"panels needs a key other than x, with at most {MOST_PANELS} values.")
        if is_measured:
            across = _measure_axis("x", table, [_Choice(points, [str(x)])])
        else:
            across = _axis("x", table, step, field_of(step), typed_units.get(step, ""))
            _check_steps(across, [each[step] for each in shown])
        names = _labels(users) | _names(table, [*keys, *_measures(points), *_words(shown)])
        wording = Wording(
            {**typed_units, step: across.unit or typed_units.get(step, "")}
            if not is_measured
            else typed_units,
            names,
        )
        up = _measure_axis("y", table, choices)
        layout = Layout(
            across, up, wording, step if is_measured else None, panels, table.get("title")
        )
        return cls(name, keys, layout, choices)

    def curve_set(self, results: Mapping[Point, Result]) -> CurveSet:
        points: list[CurvePoint] = []
        for choice in self.choices:
            shown = [_shown(point, self.keys) for point in choice.points]
            for point, settings in zip(choice.points, self._renamed(choice, shown), strict=True):
                result, layout = results[point], self.layout
                if layout.along:
                    settings[MEASURED_X] = _measured(result, str(layout.x.key), layout.x)
                for measure in choice.measures:
                    told = None if choice.name and len(choice.measures) == 1 else measure
                    found = _measured(result, measure, layout.y)
                    points += [found._replace(settings=settings | {MEASURE: told})] if found else []
        return CurveSet.of(points, self.layout)

    def write(self, results: Mapping[Point, Result], folder: Path) -> None:
        *images, table = (folder / f"{self.name}{suffix}" for suffix in SUFFIXES)
        curves = self.curve_set(results)
        with files.atomic_write(table) as file:
            file.write(table_of(curves).encode())
        figure = drawn(curves)
        for path in images:
            plot.save(figure, path)
            figure.set_layout_engine(None)  # The next format can use the same layout.

    def _renamed(self, choice: _Choice, shown: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """The settings of a choice's points. Its name stands for all that they share."""
        if not choice.name:
            return shown
        layout = self.layout
        placed = layout.along or layout.x.key, layout.panels
        shared = [k for k in self.keys if k not in placed and len({each[k] for each in shown}) == 1]

        def name(scheme: str) -> str:
            own = "" if "scheme" in shared else layout.wording.value("scheme", scheme)
            return ", ".join(filter(None, [choice.name, own]))

        if "scheme" in placed:
            return [each | dict.fromkeys(shared) | {"curve name": choice.name} for each in shown]
        return [each | dict.fromkeys(shared) | {"scheme": name(each["scheme"])} for each in shown]


def _shown(point: Point, keys: Iterable[str]) -> dict[str, Any]:
    settings = point.brief_settings() | point.traces
    return {key: settings.get(key) for key in keys}


def _measured(result: Result, measure: str, axis: Axis) -> CurvePoint | None:
    """A measure in the unit of its axis's field. None for a node that the point lacks."""
    if measure not in result.row():
        return None
    point = result.curve_point(measure)
    factor = 1 if axis.field.unit == _field(measure, result.point).unit else result.point.bandwidth
    error = point.std_error and point.std_error * factor
    return point._replace(throughput=point.throughput * factor, std_error=error)


def _measures(points: Sequence[Point]) -> list[str]:
    nodes = range(1, max(point.nodes for point in points) + 1)
    own = [each.name for each in points[0].user_values if each.table == "measures"]
    return [*MEASURES, *own, *(f"node_throughput_{node}" for node in nodes)]


def _choice(
    entry: Any, table: Mapping[str, Any], points: Sequence[Point], keys: Sequence[str]
) -> _Choice:
    if not isinstance(entry, Mapping):
        raise ValueError('each of curves is a table, as in { scheme = "joint", name = "Ours" }.')
    given = {_named("curves", key, [*keys, "y", "name"]): value for key, value in entry.items()}
    _check_kinds({key: given[key] for key in given.keys() & {"y", "name"}})
    name, y = given.pop("name", None), given.pop("y", table.get("y"))
    for key, values in given.items():
        is_one = not isinstance(values, list) or (
            field_of(key).axes and not isinstance(values[:1] and values[0], list)
        )
        wanted = [_as_shown(key, value) for value in ([values] if is_one else values)]
        points = [p for p in points if units.as_word(_shown(p, [key])[key]) in wanted]
        if not points:
            raise ValueError(
                f"curves has {key} = {values!r}, and no point has that. Use the grid's."
            )
    if y is None:
        aims = {(aim := aim_of(point.chosen_scheme)) and aim.unit for point in points}
        y = "throughput" if None in aims or len(aims) > 1 else "objective"
    measures, known = [], _measures(points)
    for each in (_named("y", one, known) for one in (y if isinstance(y, list) and y else [y])):
        by_node = [name for name in known if name.startswith("node_throughput_")]
        measures += by_node if each == "node_throughput" else [each]
    return _Choice([*points], [*dict.fromkeys(measures)], name)


def _as_shown(key: str, given: Any) -> Any:
    """A value as people type it, in the form that `_shown` gives it."""
    if key in CHOICES or units.as_word(given) == "off":
        return None if units.as_word(given) == "off" else units.as_word(given)
    with files.naming(f"{key} in curves"):
        value = (
            typed_value(field_of(key), given)
            if key in all_settings()
            else parse_parameter(key, given)
        )
    return units.as_word(value[0] if isinstance(value, tuple) and len(value) == 1 else value)


def _field(measure: str, point: Point) -> Field:
    field, aim = measure_field(measure), aim_of(point.chosen_scheme)
    if measure == "objective" and aim and aim.unit != field.unit:
        return field.but(label=aim.name, unit=aim.unit)
    is_weighted = measure == "throughput" and any(weight != 1 for weight in point.node_weights)
    return field.but(label=f"Weighted {field.label.lower()}") if is_weighted else field


def _measure_axis(name: str, table: Mapping[str, Any], choices: Sequence[_Choice]) -> Axis:
    """The axis that these measures share. Over a band, it counts seconds in place of symbols."""
    pairs = [
        (measure, p) for choice in choices for measure in choice.measures for p in choice.points
    ]
    for measure, point in pairs:
        if (needed := NEEDED_SETTINGS.get(measure)) and getattr(point, needed) is None:
            raise ValueError(f'{name} = "{measure}" needs {needed}. Add it to [network].')
    measures = [*dict.fromkeys(measure for measure, _ in pairs)]
    if "multiplier" in measures and not any(
        p.chosen_scheme.traits.has_multiplier for _, p in pairs
    ):
        raise ValueError(f'{name} = "multiplier" needs a scheme that prices energy.')
    if measures == ["node_throughput"]:
        raise ValueError('x takes the throughput of one node, such as "node_throughput_1".')
    fields = {measure: _field(measure, point) for measure, point in pairs}
    fields |= {m: f for m, p in pairs if (f := _field(m, p)) != measure_field(m)}
    has_band = all(point.bandwidth for _, point in pairs)
    has_band &= "symbol" not in table.get(f"{name}_unit", "").lower()
    found = {_field(measure, point).unit for measure, point in pairs}
    unit, *others = sorted({_OVER_A_BAND.get(each, each) if has_band else each for each in found})
    if any(others) and unit:
        raise ValueError(
            f"{name} has measures in {unit} and in {others[0]}. Give each its own figure."
        )
    unit, label = max([unit, *others]), " and ".join(field.label for field in fields.values())
    if len(fields) > 1 and unit in ("bit/symbol", "bit/s"):
        is_by_node = all(measure.startswith("node_throughput") for measure in measures)
        label = MEASURES["node_throughput"].label if is_by_node else "Throughput"
    axis = _axis(name, table, measures[0], Field(label, unit=unit), "")
    return axis._replace(log=bool(axis.log))


def _axis(name: str, table: Mapping[str, Any], key: str, field: Field, typed_unit: str) -> Axis:
    _, log, label, unit, limits = (table.get(each.format(name)) for each in _AXIS_KEYS)
    unit = typed_unit if unit is None else units.unit_of(f"1 {unit}") or unit
    axis = Axis(key, log, "" if unit == field.unit else unit, field, label, limits)
    with files.naming(f"{name}_unit"):
        if axis.unit and field.unit not in units.PARSERS:
            raise ValueError(f"{key} has no unit but {field.unit or 'a plain number'}. Drop it.")
        axis.shown(1.0)
    if log and axis.is_in_decibels:
        raise ValueError(f"{key} is in decibels, which are logarithmic already. Drop log_{name}.")
    with files.naming(f"{name}_limits"):
        ends = axis.shown_limits
        is_range = len(ends) == 2 and all(map(is_number, ends)) and ends[0] != ends[1]
        if limits is not None and not (is_range and (min(ends) > 0 or not log)):
            raise ValueError("give two different numbers, and on a logarithmic axis both above 0.")
    return axis


def _check_steps(axis: Axis, values: Iterable[Any]) -> None:
    placed = [value for value in values if value not in (None, *references(str(axis.key)))]
    if axis.log and not all(is_number(value) and value > 0 for value in placed):
        raise ValueError(f"log_x needs every {axis.key} to be a number above 0. Drop it.")


def _check_kinds(table: Mapping[str, Any]) -> None:
    for key, value in table.items():
        if not isinstance(value, kind := KEYS.get(key, str)):
            raise ValueError(
                f"{key} is {value!r}. Give {_IN_WORDS.get(kind, 'a measure, or a list')}."
            )
        if isinstance(value, str) and len(value) > LONGEST_LABEL:
            raise ValueError(f"{key} is past the limit of {LONGEST_LABEL} characters. Shorten it.")


def _words(shown: Iterable[Mapping[str, Any]]) -> list[str]:
    return [value for each in shown for value in each.values() if isinstance(value, str)]


def _names(table: Mapping[str, Any], known: Sequence[str]) -> dict[str, str]:
    names = {_named("names", key, known): name for key, name in table.get("names", {}).items()}
    _check_kinds({f"{key} in names": name for key, name in names.items()})
    return names


def _labels(users: Iterable[Any]) -> dict[str, str]:
    """The users' schemes' labels. Those that share one keep their names, to be told apart."""
    labels = {each.name: each.value.label for each in users if each.table == "schemes"}
    counts = collections.Counter(labels.values())
    return {name: label for name, label in labels.items() if label and counts[label] == 1}


def _named(where: str, given: Any, choices: Sequence[str]) -> str:
    """The choice that was typed, in any case and spelling."""
    name, spellings = as_key(given), {as_key(choice): choice for choice in choices}
    if found := spellings.get(name) or spellings.get(key_for(name, "/")):
        return found
    close = difflib.get_close_matches(name, spellings, n=1)
    listed = ", ".join(c for c in spellings.values() if not re.fullmatch(r".*put_([2-9]|\d\d+)", c))
    remedy = f"Did you mean {spellings[close[0]]!r}?" if close else f"Give one of {listed}."
    kind = "a measure" if where == "y" else "a key of [grid], a parameter or the like"
    raise ValueError(f"{given!r} in {where} is not {kind}. {remedy}")
