"""A study file, checked and expanded into its points."""

import dataclasses
import difflib
import itertools
import math
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any, Self

import pydantic

from wpcn_jax.io import files
from wpcn_jax.studies.point import CHANNEL_KEYS, ONLY_FOR, Point

MOST_POINTS = 100_000
_MOST_BYTES = 2**24

_TOP_KEYS = ("seed", "epochs")
_NETWORK_KEYS = tuple(key for key in Point.model_fields if key not in _TOP_KEYS + CHANNEL_KEYS)
_TABLES = {"channel": CHANNEL_KEYS, "network": _NETWORK_KEYS, "grid": CHANNEL_KEYS + _NETWORK_KEYS}
_BY_NODE = {"path_loss_db", "distance", "k_factor", "m", "shadowing_db"}
_BY_NODE |= {"circuit_power", "efficiency", "node_weights"}


@dataclasses.dataclass(frozen=True)
class Study:
    """Every combination of a grid of settings. docs/sweeps.md lists the keys.

    Attributes:
        source: The tables that it was made from.
        points: The combinations, in the grid's order and without repeats.
    """

    source: Mapping[str, Any]
    points: tuple[Point, ...] = dataclasses.field(repr=False)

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
                    'with a unit takes straight quotes, as in "10 uW".'
                ) from None
            return cls.from_dict(tables)

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any]) -> Self:
        """From a dictionary with the layout of a study file."""
        source = _known(tables, (*_TOP_KEYS, *_TABLES), "at the top")
        for name in _TABLES:
            if not isinstance(source.setdefault(name, {}), Mapping):
                raise ValueError(f"{name} must be a table. Start it with the line [{name}].")
            source[name] = _known(source[name], _TABLES[name], f"in [{name}]")
        fixed = (
            {k: source[k] for k in _TOP_KEYS if k in source} | source["channel"] | source["network"]
        )
        grid = {k: v if isinstance(v, list | tuple) else [v] for k, v in source["grid"].items()}
        return cls(source, _expand(fixed, grid))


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
    if key in Point.model_fields:
        return f"It belongs {_home(key)}."
    for candidates in (list(keys), list(Point.model_fields)):
        for close in difflib.get_close_matches(key, candidates, n=1):
            return f"Did you mean {close!r}{'' if close in keys else f', {_home(close)}'}?"
    return f"The keys there are {', '.join(keys)}."


def _home(key: str) -> str:
    if key in _TOP_KEYS:
        return "at the top, above the first table"
    return f"in [{'channel' if key in CHANNEL_KEYS else 'network'}] or [grid]"


def _expand(fixed: dict[str, Any], grid: dict[str, Any]) -> tuple[Point, ...]:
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
    points = tuple(dict.fromkeys(_point(fixed | combination) for combination in combinations))
    for name, (key, choice) in ONLY_FOR.items():
        if name in fixed | grid and all(getattr(point, name) is None for point in points):
            raise ValueError(f'{name} has an effect only with {key} = "{choice}". Add or drop one.')
    return points


def _point(settings: dict[str, Any]) -> Point:
    lists = [settings[k] for k in _BY_NODE if isinstance(settings.get(k), list | tuple)]
    settings.setdefault("nodes", max([1, *map(len, lists)]))
    for name, (key, choice) in ONLY_FOR.items():
        if str(settings.get(key)).strip().lower() != choice:
            settings.pop(name, None)
    try:
        return Point(**settings)
    except pydantic.ValidationError as error:
        raise ValueError(_explained(error.errors()[0])) from None


def _explained(error: Mapping[str, Any]) -> str:
    reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not error["loc"]:
        return f"{reason}."
    key, value = error["loc"][0], error["input"]
    if error["type"] == "missing":
        return f"{key} is missing. Add it {_home(key)}."
    if isinstance(value, list) and key not in _TOP_KEYS:
        reason = "it takes one value here. To sweep over several, list them in [grid]"
    return f"{key} = {value!r} is refused: {reason.rstrip('.')}."
