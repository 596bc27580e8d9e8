"""From a study's tables to its points."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pydantic

from wpcn_jax.channels.fadings import FADINGS, Fading
from wpcn_jax.io.units import as_word, names_a_file
from wpcn_jax.studies.definition import ranges
from wpcn_jax.studies.definition.data_files import DataFiles
from wpcn_jax.studies.definition.keys import (
    BATTERY_KEYS,
    BY_NODE_KEYS,
    ONLY_FOR,
    TOP_KEYS,
    USER_TABLES,
    built_in_names,
    home_of,
)
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.definition.user_tables import UserValue

_ONE_VALUE = "it takes one value here. To sweep over several, list them in [grid]"

Check = Callable[[Point], None]


def fixed_and_grid(source: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """The settings that all points share, and the values of the others."""
    fixed = {k: source[k] for k in TOP_KEYS if k in source} | source["channel"] | source["network"]
    grid = {key: ranges.values_of(key, given) for key, given in source["grid"].items()}
    for key, values in grid.items():
        if key in fixed:
            raise ValueError(f"{key} stands both in [grid] and outside it. Keep one.")
        if not values:
            raise ValueError(f"{key} in [grid] is an empty list. Give it a value.")
    return fixed, grid


def expand(
    source: Mapping[str, Any], users: Sequence[UserValue], data_files: DataFiles, check: Check
) -> tuple[Point, ...]:
    """Every combination, in the grid's order and without repeats."""
    fixed, grid = fixed_and_grid(source)
    axes = grid | {key: [value] for key, value in fixed.items()}
    for table, key in USER_TABLES.items():
        own = [value for value in users if value.table == table]
        if key is None:  # Every point takes every measure.
            axes |= {value.heading: [v for v in own if v.name == value.name] for value in own}
            continue
        if key in axes:
            axes[key] = [value for name in axes[key] for value in _chosen(table, key, name, own)]
        for name in {value.name for value in own} - {
            getattr(v, "name", "") for v in axes.get(key, ())
        }:
            raise ValueError(f'[{table}.{name}] is not used. Give {key} = "{name}" {home_of(key)}.')
    ranges.check_size(math.prod(map(len, axes.values())))
    combinations = (dict(zip(axes, v, strict=True)) for v in itertools.product(*axes.values()))
    points = tuple(dict.fromkeys(_point(each, data_files, check) for each in combinations))
    for name, (key, choices) in ONLY_FOR.items():
        if name in axes and all(getattr(point, key) not in choices for point in points):
            needed = " or ".join(f'"{choice}"' for choice in choices)
            raise ValueError(f"{name} has an effect only with {key} = {needed}. Add or drop one.")
    return points


def _chosen(table: str, key: str, name: Any, own: Sequence[UserValue]) -> list[Any]:
    """A user's value at each combination of its parameters, or else a built-in value's name."""
    if values := [value for value in own if as_word(value.name) == as_word(name)]:
        return values
    if isinstance(name, str) and as_word(name) in built_in_names(key):
        return [as_word(name)]
    if isinstance(name, list):
        raise ValueError(f"{key} = {name!r} is refused: {_ONE_VALUE}.")
    names = dict.fromkeys([*built_in_names(key), *(value.name for value in own)])
    raise ValueError(
        f"{key} = {name!r} is refused: it should be one of {', '.join(map(repr, names))}. "
        f"Your own needs a table [{table}.NAME] with its code."
    )


def _point(combination: dict[str, Any], data_files: DataFiles, check: Check) -> Point:
    users = [value for value in combination.values() if isinstance(value, UserValue)]
    settings = {
        key: value for key, value in combination.items() if not isinstance(value, UserValue)
    }
    settings |= {key: value.name for value in users if (key := USER_TABLES[value.table])}
    settings["user_values"] = tuple(sorted(users, key=lambda value: value.heading))

    def validated(settings: dict[str, Any]) -> Point:
        try:
            point = Point(**settings)
        except pydantic.ValidationError as error:
            raise ValueError(_explained(error.errors()[0])) from None
        check(point)
        return point

    lists = [settings[key] for key in BY_NODE_KEYS if isinstance(settings.get(key), list)]
    implied: dict[str, Any] = {"nodes": max([1, *map(len, lists)])}
    if as_word(settings.get("capacity")) == "off":
        settings = {key: value for key, value in settings.items() if key not in BATTERY_KEYS}
    if isinstance(settings.get("arrivals"), str) and names_a_file(settings["arrivals"]):
        settings["arrivals_file"] = settings.pop("arrivals")
    if "harvester_file" in settings:
        settings.setdefault("harvester", "measured")
    for name, (key, choices) in ONLY_FOR.items():
        if as_word(settings.get(key, Point.model_fields[key].default)) not in choices:
            settings.pop(name, None)
    if "harvester_file" in settings:
        if {"received", "harvested"} & set(settings):
            raise ValueError("harvester_file gives the points, so drop received and harvested.")
        # Checked first with a stand-in for the points.
        asked = validated(implied | {"epochs": 1, "received": 1, "harvested": 0} | settings)
        settings |= data_files.curve_points(asked)
    if not FADINGS.get(settings.get("model", ""), Fading).is_random:
        implied["epochs"] = 1
    if settings.get("file") is not None:
        asked = validated(implied | {"epochs": 1} | settings)
        record = data_files.record(asked)
        size = {key: record[key] for key in ("epochs", "nodes", "antennas") if key in record}
        differs = any(key in settings and getattr(asked, key) != size[key] for key in [*size][1:])
        if asked.epochs > size["epochs"] or differs:
            raise ValueError(
                f"{asked.file} has {size['epochs']:,} epochs of {size['nodes']} nodes. Leave out "
                "its sizes. A smaller epochs takes the first rows, and columns picks nodes."
            )
        implied, settings = {}, size | settings | {"file_sha256": record["sha256"]}
    if settings.get("arrivals_file") is not None:
        asked = validated(implied | {"epochs": 1} | settings)
        record = data_files.trace_record(asked)
        if asked.epochs > record["epochs"] or record["columns"] not in (1, asked.nodes):
            raise ValueError(
                f"{asked.arrivals_file} has {record['epochs']:,} epochs in {record['columns']} "
                f"columns, but the study has {asked.epochs:,} epochs of {asked.nodes} nodes. Give "
                "at least a row for each epoch, and one column or one for each node."
            )
        implied["epochs"], settings["arrivals_sha256"] = record["epochs"], record["sha256"]
    return validated(implied | settings)


def _explained(error: Mapping[str, Any]) -> str:
    reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    key, value = error["loc"][0], error["input"]
    if error["type"] == "missing":
        return f"{key} is missing. Add it {home_of(key)}."
    if isinstance(value, dict) and key not in TOP_KEYS:
        reason = "a range belongs in [grid], and not inside a list"
    elif isinstance(value, list) and key not in TOP_KEYS:
        reason = _ONE_VALUE
    return f"{key} = {value!r} is refused: {reason.rstrip('.')}."
