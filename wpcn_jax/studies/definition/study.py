"""A study file, checked and expanded into its points."""

import dataclasses
import difflib
import itertools
import math
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import pydantic

from wpcn_jax.io import files, units
from wpcn_jax.studies.definition import ranges
from wpcn_jax.studies.definition.chart import Chart
from wpcn_jax.studies.definition.data_files import DataFiles
from wpcn_jax.studies.definition.keys import BY_NODE_KEYS, CHANNEL_KEYS, ONLY_FOR, TOP_KEYS
from wpcn_jax.studies.definition.point import Point

MOST_POINTS = ranges.MOST_VALUES
_MOST_BYTES = 2**24

_KEYS = tuple(key for key in Point.model_fields if key != "file_sha256")
_NETWORK_KEYS = tuple(key for key in _KEYS if key not in TOP_KEYS + CHANNEL_KEYS)
_TABLES = {
    "channel": CHANNEL_KEYS,
    "network": _NETWORK_KEYS,
    "grid": CHANNEL_KEYS + _NETWORK_KEYS,
    "plot": Chart.KEYS,
}


@dataclasses.dataclass(frozen=True)
class Study:
    """Every combination of a grid of settings. docs/sweeps.md lists the keys.

    Attributes:
        source: The tables that it was made from.
        points: The combinations, in the grid's order and without repeats.
    """

    source: Mapping[str, Any]
    points: tuple[Point, ...] = dataclasses.field(repr=False)
    chart: Chart = dataclasses.field(default_factory=Chart, repr=False)
    data_files: DataFiles = dataclasses.field(
        default_factory=lambda: DataFiles(Path()), repr=False, compare=False
    )

    @classmethod
    def read(cls, path: files.PathLike) -> Self:
        """From a TOML file."""
        file = files.existing_file(path)
        with files.naming(path):
            if file.stat().st_size > _MOST_BYTES:
                raise ValueError(f"it is past the limit of {_MOST_BYTES >> 20} MiB. Is it a study?")
            try:
                tables = tomllib.loads(files.decode(file.read_bytes()).replace("\xa0", " "))
            except tomllib.TOMLDecodeError as error:
                raise ValueError(
                    f"it is not valid TOML: {error}. Numbers take a decimal point, and a value "
                    'with a unit takes straight quotes, as in "10 uW". Paths take forward slashes.'
                ) from None
            return cls.with_files(tables, DataFiles(file.absolute().parent))

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any]) -> Self:
        """From a dictionary with the layout of a study file. Arrays and ranges count as lists."""
        return cls.with_files(tables, DataFiles(Path.cwd()))

    @classmethod
    def with_files(cls, tables: Mapping[str, Any], data_files: DataFiles) -> Self:
        source = _known(ranges.plain(tables), (*TOP_KEYS, *_TABLES), "at the top")
        for name in _TABLES:
            if not isinstance(source.setdefault(name, {}), Mapping):
                raise ValueError(f"{name} must be a table. Start it with the line [{name}].")
            source[name] = _known(source[name], _TABLES[name], f"in [{name}]")
        fixed = (
            {k: source[k] for k in TOP_KEYS if k in source} | source["channel"] | source["network"]
        )
        grid = {key: ranges.values_of(key, given) for key, given in source["grid"].items()}
        points = _expand(fixed, grid, data_files)
        given = {key: [value] for key, value in fixed.items() if value is not None} | grid
        typed = {key: ranges.typed_unit(given[key]) for key in units.PARSERS if key in given}
        return cls(source, points, Chart.of(source["plot"], points, grid, typed), data_files)


def _known(table: Mapping[str, Any], keys: Iterable[str], where: str) -> dict[str, Any]:
    known: dict[str, Any] = {}
    for given, value in table.items():
        key = "_".join(str(given).lower().replace("-", " ").split())
        if key in known:
            raise ValueError(f"{key} stands twice {where}. Keep one.")
        if key not in keys:
            raise ValueError(f"{given!r} is not a key {where}. {_suggestion(key, keys)}")
        known[key] = value
    return known


def _suggestion(key: str, keys: Iterable[str]) -> str:
    if key in _KEYS:
        return f"It belongs {_home(key)}."
    for candidates in (list(keys), list(_KEYS)):
        for close in difflib.get_close_matches(key, candidates, n=1):
            return f"Did you mean {close!r}{'' if close in keys else f', {_home(close)}'}?"
    return f"The keys there are {', '.join(keys)}."


def _home(key: str) -> str:
    if key in TOP_KEYS:
        return "at the top, above the first table"
    return f"in [{'channel' if key in CHANNEL_KEYS else 'network'}] or [grid]"


def _expand(
    fixed: dict[str, Any], grid: dict[str, Any], data_files: DataFiles
) -> tuple[Point, ...]:
    for key, values in grid.items():
        if key in fixed:
            raise ValueError(f"{key} stands both in [grid] and outside it. Keep one.")
        if not values:
            raise ValueError(f"{key} in [grid] is an empty list. Give it a value.")
    if (size := math.prod(map(len, grid.values()))) > MOST_POINTS:
        raise ValueError(
            f"the grid has {size:,} points, past the limit of {MOST_POINTS:,}. "
            "Split it into several studies."
        )
    combinations = (dict(zip(grid, v, strict=True)) for v in itertools.product(*grid.values()))
    points = tuple(dict.fromkeys(_point(fixed | each, data_files) for each in combinations))
    for name, (key, choices) in ONLY_FOR.items():
        if name in fixed | grid and all(getattr(point, key) not in choices for point in points):
            needed = " or ".join(f'"{choice}"' for choice in choices)
            raise ValueError(f"{name} has an effect only with {key} = {needed}. Add or drop one.")
    return points


def _point(settings: dict[str, Any], data_files: DataFiles) -> Point:
    lists = [settings[key] for key in BY_NODE_KEYS if isinstance(settings.get(key), list)]
    implied: dict[str, Any] = {"nodes": max([1, *map(len, lists)])}
    if "harvester_file" in settings:
        settings.setdefault("harvester", "measured")
    for name, (key, choices) in ONLY_FOR.items():
        if str(settings.get(key)).strip().lower() not in choices:
            settings.pop(name, None)
    if "harvester_file" in settings:
        if {"received", "harvested"} & set(settings):
            raise ValueError("harvester_file gives the points, so drop received and harvested.")
        # Checked first with a stand-in for the points.
        asked = _validated(implied | {"epochs": 1, "received": 1, "harvested": 0} | settings)
        settings |= data_files.curve_points(asked)
    if str(settings.get("model")).strip().lower() == "static":
        implied["epochs"] = 1
    if settings.get("file") is None:
        return _validated(implied | settings)

    asked = _validated(implied | {"epochs": 1} | settings)
    record = data_files.record(asked)
    size = {key: record[key] for key in ("epochs", "nodes", "antennas") if key in record}
    differs = any(key in settings and getattr(asked, key) != size[key] for key in [*size][1:])
    if asked.epochs > size["epochs"] or differs:
        raise ValueError(
            f"{asked.file} has {size['epochs']:,} epochs of {size['nodes']} nodes. Leave out "
            "its sizes. A smaller epochs takes the first rows, and columns picks nodes."
        )
    return _validated(size | settings | {"file_sha256": record["sha256"]})


def _validated(settings: dict[str, Any]) -> Point:
    try:
        return Point(**settings)
    except pydantic.ValidationError as error:
        raise ValueError(_explained(error.errors()[0])) from None


def _explained(error: Mapping[str, Any]) -> str:
    reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not error["loc"]:
        return f"{reason.rstrip('.')}."
    key, value = error["loc"][0], error["input"]
    if error["type"] == "missing":
        return f"{key} is missing. Add it {_home(key)}."
    if isinstance(value, dict) and key not in TOP_KEYS:
        reason = "a range belongs in [grid], and not inside a list"
    elif isinstance(value, list) and key not in TOP_KEYS:
        reason = "it takes one value here. To sweep over several, list them in [grid]"
    return f"{key} = {value!r} is refused: {reason.rstrip('.')}."
