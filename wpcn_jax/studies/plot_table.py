"""From a study's [plot] or [plots.NAME] table to its figure, or to a refusal before any work."""

import collections
import difflib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from wpcn_jax.core.fields import Field
from wpcn_jax.core.measures import MEASURES, NEEDED_SETTINGS
from wpcn_jax.io import units
from wpcn_jax.io.files import naming
from wpcn_jax.keys import CHOICES, all_settings, as_key, field_of, key_for, keys_where, typed_value
from wpcn_jax.plot.curve_sets import Layout, default_x, references
from wpcn_jax.plot.labels import Axis, Wording, is_number, node_of
from wpcn_jax.plot.style import LONGEST_LABEL
from wpcn_jax.schemes.scheme import aim_of
from wpcn_jax.studies.chart import Chart, Selection, field_at, shown
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.user_tables import UserValue, parse_parameter

Table = Mapping[str, Any]

_AXIS_KEYS = {"{}": str, "log_{}": bool, "{}_label": str, "{}_unit": str, "{}_limits": list}
KEYS: dict[str, Any] = {key.format(axis): kind for key, kind in _AXIS_KEYS.items() for axis in "xy"}
KEYS |= {"y": str | list, "along": str, "panels": str, "title": str, "names": dict, "curves": list}
"""Those of a figure's table, with what each holds."""

_IN_WORDS = {str: "text in quotes", bool: "true or false", list: "a list", dict: "a table"}
_IN_WORDS[KEYS["y"]] = "a measure, or a list of them"
_OVER_A_BAND = {"bit/symbol": "bit/s", "bit/symbol/W": "bit/J"}
_MOST_PANELS = 12


def chart_of(
    name: str, table: Table, points: Sequence[Point], grid: Collection[str], typed: dict[str, str]
) -> Chart:
    """A table's figure, for points from this grid. `typed` has the settings' units as typed."""
    _check_kinds(table)
    users = dict.fromkeys(each for point in points for each in point.user_values)
    parameters = collections.defaultdict(set)
    for key, value in (pair for each in users for pair in each.parameters):
        parameters[key].add(value)
    swept, measures = [*grid, *parameters] or ["scheme"], _measures(points)
    choices = {"x": swept + measures, "along": swept, "panels": swept}
    placed = [_named(k, table[k], choices[k]) if k in table else None for k in choices]
    x, along, panels = placed
    given = {key for point in points for key, _ in point.changed}
    listed = [key for key in keys_where(chooser="scheme") if key in given] + [*grid]
    listed += [key for key, values in parameters.items() if len(values) > 1 or key in placed]
    keys = tuple(dict.fromkeys(["scheme", *listed]))

    is_measured = x is not None and x not in swept
    if along and not is_measured:
        raise ValueError("along traces a curve whose x is a measure. Give such an x, or drop it.")
    points = [point for point in points if node_of(x or "") <= point.nodes]
    selections = [_selection(entry, table, points, keys) for entry in table.get("curves") or [{}]]
    points = [point for selection in selections for point in selection.points]
    settings = [shown(point, keys) for point in points]
    step = (along if is_measured else x) or default_x(settings, panels)
    if panels and (panels == step or len({each[panels] for each in settings}) > _MOST_PANELS):
        raise ValueError(f"panels needs a key other than x, with at most {_MOST_PANELS} values.")
    if is_measured:
        across = _measure_axis("x", table, [Selection(points, [str(x)])])
    else:
        across = _axis("x", table, step, field_of(step), typed.get(step, ""))
        values = {each[step] for each in settings} - {None, *references(step)}
        if across.log and not all(is_number(value) and value > 0 for value in values):
            raise ValueError(f"log_x needs every {step} to be a number above 0. Drop it.")
        typed = typed | {step: across.unit}

    words = [value for each in settings for value in each.values() if isinstance(value, str)]
    wording = Wording(typed, _labels(users) | _names(table, [*keys, *measures, *words]))
    up, along = _measure_axis("y", table, selections), step if is_measured else None
    layout = Layout(across, up, wording, along, panels, table.get("title"))
    return Chart(name, keys, layout, selections)


def _measures(points: Sequence[Point]) -> list[str]:
    nodes = range(1, max(point.nodes for point in points) + 1)
    return [*MEASURES, *points[0].own_measures, *(f"node_throughput_{node}" for node in nodes)]


def _selection(entry: Any, table: Table, points: Sequence[Point], keys: Sequence[str]) -> Selection:
    if not isinstance(entry, Mapping):
        raise ValueError('each of curves is a table, as in { scheme = "joint", name = "Ours" }.')
    given = {_named("curves", key, [*keys, "y", "name"]): value for key, value in entry.items()}
    _check_kinds({key: given[key] for key in given.keys() & {"y", "name"}})
    name, y = given.pop("name", None), given.pop("y", table.get("y"))
    for key, values in given.items():
        with naming(f"{key} in curves"):
            wanted = [_as_shown(key, value) for value in _as_list(key, values)]
        points = [point for point in points if units.as_word(shown(point, [key])[key]) in wanted]
        if not points:
            raise ValueError(f"curves has {key} = {values!r}, and no point has that. See the grid.")
    if y is None:
        aims = {aim and aim.unit for aim in (aim_of(point.chosen_scheme) for point in points)}
        y = "throughput" if None in aims or len(aims) > 1 else "objective"
    measures, known = list[str](), _measures(points)
    for measure in (_named("y", each, known) for each in _as_list("y", y) or [y]):
        measures += filter(node_of, known) if measure == "node_throughput" else [measure]
    return Selection([*points], [*dict.fromkeys(measures)], name)


def _as_list(key: str, given: Any) -> list[Any]:
    """One value or several. For a key of each node, a plain list is one value."""
    if not isinstance(given, list):
        return [given]
    is_by_node = field_of(key).axes and not any(isinstance(item, list) for item in given)
    return [given] if is_by_node else given


def _as_shown(key: str, given: Any) -> Any:
    """A value as people type it, in the form that `shown` gives it."""
    if (word := units.as_word(given)) == "off" and field_of(key).kind is not bool:
        return None
    if key in CHOICES:
        return word
    is_ours = key in all_settings()
    value = typed_value(field_of(key), given) if is_ours else parse_parameter(key, given)
    return units.as_word(value[0] if isinstance(value, tuple) and len(value) == 1 else value)


def _measure_axis(side: str, table: Table, selections: Sequence[Selection]) -> Axis:
    """The axis that these measures share. Over a band, it counts seconds in place of symbols."""
    points = [point for selection in selections for point in selection.points]
    fields: dict[str, Field] = {}
    found, has_band = set(), "symbol" not in table.get(f"{side}_unit", "").lower()
    for selection in selections:
        for measure in selection.measures:
            _check_measure(side, measure, selection.points)
            own = {field_at(point, measure) for point in selection.points}
            found |= {field.unit for field in own} - {""}
            fields[measure] = max(own, key=lambda field: field.label)  # A weighted sum says so.
    if has_band and all(point.bandwidth for point in points):
        found = {_OVER_A_BAND.get(unit, unit) for unit in found}
    unit, *others = sorted(found) or [""]
    for other in others:
        raise ValueError(f"{side} has measures in {unit} and in {other}. Give each its own figure.")
    label = " and ".join(field.label for field in fields.values())
    if len(fields) > 1 and unit in ("bit/symbol", "bit/s"):
        label = MEASURES["node_throughput"].label if all(map(node_of, fields)) else "Throughput"
    axis = _axis(side, table, next(iter(fields)), Field(label, unit=unit), "")
    return axis._replace(log=bool(axis.log))


def _check_measure(side: str, measure: str, points: Sequence[Point]) -> None:
    needed = NEEDED_SETTINGS.get(measure)
    if needed and any(getattr(point, needed) is None for point in points):
        raise ValueError(f'{side} = "{measure}" needs {needed}. Add it to [network].')
    if measure == "multiplier" and not any(p.chosen_scheme.traits.has_multiplier for p in points):
        raise ValueError(f'{side} = "multiplier" needs a scheme that prices energy.')
    if measure == "node_throughput":
        raise ValueError('x takes the throughput of one node, such as "node_throughput_1".')


def _axis(side: str, table: Table, key: str, field: Field, typed_unit: str) -> Axis:
    _, log, label, unit, limits = (table.get(each.format(side)) for each in _AXIS_KEYS)
    with naming(f"{side}_unit"):
        unit = typed_unit if unit is None else units.unit_of(f"1 {unit}") or unit
        has_others = field.unit in units.PARSERS
        if not has_others and unit.lower() not in ("", field.unit.lower()):
            raise ValueError(f"{key} has no unit but {field.unit or 'a plain number'}. Drop it.")
        axis = Axis(key, log, unit * has_others, field, label, limits)
        axis.shown(1.0)  # This refuses a unit of another kind.
    if log and axis.is_in_decibels:
        raise ValueError(f"{key} is in decibels, which are logarithmic already. Drop log_{side}.")
    with naming(f"{side}_limits"):
        ends = axis.shown_limits
        is_range = len(ends) == 2 and all(map(is_number, ends)) and ends[0] != ends[1]
        if limits is not None and not (is_range and (min(ends) > 0 or not log)):
            raise ValueError("give two different numbers, and on a logarithmic axis both above 0.")
    return axis


def _check_kinds(table: Table) -> None:
    for key, value in table.items():
        if not isinstance(value, kind := KEYS.get(key, str)):
            raise ValueError(f"{key} is {value!r}. Give {_IN_WORDS[kind]}.")
        if isinstance(value, str) and len(value) > LONGEST_LABEL:
            raise ValueError(f"{key} is past the limit of {LONGEST_LABEL} characters. Shorten it.")


def _names(table: Table, known: Sequence[str]) -> dict[str, str]:
    names = {_named("names", key, known): name for key, name in table.get("names", {}).items()}
    _check_kinds({f"{key} in names": name for key, name in names.items()})
    return names


def _labels(users: Iterable[UserValue]) -> dict[str, str]:
    """The users' schemes' labels. Those that share one keep their names, to be told apart."""
    labels = {each.name: each.value.label for each in users if each.table == "schemes"}
    counts = collections.Counter(labels.values())
    return {name: label for name, label in labels.items() if label and counts[label] == 1}


def _named(where: str, given: Any, choices: Sequence[str]) -> str:
    """The choice that was typed, in any case and spelling. A noise may be its density."""
    name, spellings = as_key(given), {as_key(choice): choice for choice in choices}
    if found := spellings.get(name) or spellings.get(key_for(name, "/Hz")):
        return found
    close = difflib.get_close_matches(name, spellings, n=1)
    listed = ", ".join(choice for choice in spellings.values() if node_of(choice) < 3)
    remedy = f"Did you mean {spellings[close[0]]!r}?" if close else f"Give one of {listed}."
    kind = "a measure" if where == "y" else "a key of [grid], or another that applies"
    raise ValueError(f"{given!r} in {where} is not {kind}. {remedy}")
