"""A study file, with its keys checked and spelt one way, and expanded into its points."""

import dataclasses
import difflib
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from wpcn_jax.io import files, units
from wpcn_jax.keys import USER_TABLES, all_settings, as_key, field_of, key_for, keys_where
from wpcn_jax.studies import ranges
from wpcn_jax.studies.chart import Chart
from wpcn_jax.studies.data_files import DataFiles
from wpcn_jax.studies.expansion import (
    DEFAULT_FIGURE,
    expand,
    figures_of,
    fixed_and_grid,
    joined,
    refuse_conflicts,
    refuse_idle_station,
    refuse_size,
)
from wpcn_jax.studies.plot_table import KEYS, chart_of
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.user_tables import UserValue, user_values
from wpcn_jax.user_code import Code, entry_of, is_code_object, load


def known_tables(tables: Mapping[str, Any]) -> dict[str, Any]:
    """The same study with all the usual tables, and each piece of code in a table of its own."""
    channel, network = keys_where(table="channel"), keys_where(table="network")
    keys = {"channel": channel, "network": network, "grid": channel + network, "plot": [*KEYS]}
    top = *keys_where(table="top"), *keys, "plots", *USER_TABLES
    source = _known(ranges.plain(tables), top, "at the top")
    for kind in source.keys() & {*USER_TABLES, "plots"}:
        if not isinstance(source[kind], Mapping):
            raise ValueError(f"{kind} must hold tables. Start each with a line [{kind}.NAME].")
    for kind in USER_TABLES.keys() & source.keys():
        source[kind] = {str(n): _user_table(kind, n, table) for n, table in source[kind].items()}
    parameters = {key for kind in USER_TABLES for t in source.get(kind, {}).values() for key in t}

    def table_of(given: Any, name: str, keys: Sequence[str]) -> dict[str, Any]:
        if not isinstance(given, Mapping):
            raise ValueError(f"{name} must be a table. Start it with the line [{name}].")
        for key in (parameters & given.keys()) - {*keys}:
            raise ValueError(f"{key} in [{name}] belongs beside its code. A list there sweeps it.")
        table = _known(given, keys, f"in [{name}]")
        for kind, key in USER_TABLES.items():
            if key in table:
                table[key] = _named(source, kind, table[key])
        return table

    source |= {name: table_of(source.get(name, {}), name, keys[name]) for name in keys}
    taken = [DEFAULT_FIGURE] * bool(source["plot"])
    for name, given in source.get("plots", {}).items():
        table = source["plots"][name] = table_of(given, f"plots.{name}", [*KEYS, "grid"])
        table["grid"] = table_of(table.get("grid", {}), f"plots.{name}.grid", keys["grid"])
        if not re.fullmatch(r"\w[\w-]{0,59}", str(name)) or str(name).casefold() in taken:
            remedy = "up to 60 letters, digits, dashes and underscores that no other figure has"
            raise ValueError(f"[plots.{name}] needs another name for its files: {remedy}.")
        taken.append(str(name).casefold())
    return source


def _user_table(kind: str, name: str, table: Any) -> dict[str, Any]:
    """A checked table of a user's code. The code alone stands for one with no parameters."""
    if not isinstance(table, Mapping):
        if as_key(name) == "code":
            raise ValueError(f"[{kind}] needs a name. Start it with the line [{kind}.NAME].")
        return {"code": table}
    table = {"code" if as_key(key) == "code" else str(key): value for key, value in table.items()}
    if "code" not in table:
        raise ValueError(f'[{kind}.{name}] has no code. Add a line like code = "mine.py:{name}".')
    return table


def _named(source: dict[str, Any], kind: str, given: Any) -> Any:
    """The setting with names in place of code, which gets a table under its own name."""
    if isinstance(given, list):
        return [_named(source, kind, each) for each in given]
    is_reference = isinstance(given, str) and ":" in given and given not in source.get(kind, {})
    if not (is_reference or is_code_object(given)):
        return given
    name = entry_of(given)
    if source.setdefault(kind, {}).setdefault(name, {"code": given}) != {"code": given}:
        raise ValueError(f"two {kind} are called {name}. Give each a table [{kind}.NAME].")
    return name


def _known(table: Mapping[str, Any], keys: Iterable[str], where: str) -> dict[str, Any]:
    known: dict[str, Any] = {}
    for given, value in table.items():
        key = key_for(as_key(given), value)
        if key in known:
            raise ValueError(f"{key} stands twice {where}. Keep one.")
        if key not in keys:
            raise ValueError(f"{given!r} is not a key {where}. {_suggestion(key, keys, value)}")
        known[key] = value
    return known


def _suggestion(key: str, keys: Iterable[str], value: Any) -> str:
    homes = {name: each.home for name, each in all_settings().items() if each.table}
    if key in homes and not (isinstance(value, Mapping) and f"{key}s" in keys):
        return f"It belongs {homes[key]}."
    for candidates in (list(keys), list(homes)):
        for close in difflib.get_close_matches(key, candidates, n=1):
            return f"Did you mean {close!r}{'' if close in keys else f', {homes[close]}'}?"
    return f"The keys there are {', '.join(keys)}."


_MOST_BYTES = 2**24


@dataclasses.dataclass(frozen=True)
class Study:
    """A checked study file: every combination of a grid of settings, ready for `sweep`.

    Make one with `read` or `from_dict`. The manual's page on sweeps lists the keys.

    Attributes:
        source: The tables that it was made from.
        points: The combinations, in the grid's order and without repeats. Each has the study's
            keys as attributes, in SI units.
        charts: What its figures show, from `[plot]` and `[plots.NAME]`.
        data_files: The reader of the files that it names.
        user_values: The user's own code that it names.

    Example:
        >>> import wpcn_jax as wpcn
        >>> tables = {"epochs": 1000, "channel": {"path_loss_db": 60}, "network": {"noise": 1e-12}}
        >>> study = wpcn.Study.from_dict(tables | {"grid": {"p_avg": ["500 mW", "30 dBm"]}})
        >>> [point.p_avg for point in study.points]
        [0.5, 1.0]
    """

    source: Mapping[str, Any]
    points: tuple[Point, ...] = dataclasses.field(repr=False)
    charts: tuple[Chart, ...] = dataclasses.field(default=(), repr=False)
    data_files: DataFiles = dataclasses.field(default_factory=DataFiles, repr=False, compare=False)
    user_values: tuple[UserValue, ...] = dataclasses.field(default=(), repr=False)

    @classmethod
    def read(cls, path: files.PathLike) -> Self:
        """Read a study file. Any `code` that it names is run.

        Args:
            path: A TOML file. The paths in it start at its folder.

        Returns:
            The checked study.
        """
        file = files.existing_file(path)
        with files.naming(path):
            if file.stat().st_size > _MOST_BYTES:
                raise ValueError(f"it is past the limit of {_MOST_BYTES >> 20} MiB. Is it a study?")
            try:
                tables = tomllib.loads(file.read_text("utf-8-sig").replace("\xa0", " "))
            except UnicodeDecodeError:
                raise ValueError("it is not UTF-8, as TOML must be. Save it as UTF-8.") from None
            except tomllib.TOMLDecodeError as error:
                fault = f"it is not valid TOML: {error}. Numbers take a decimal point, and a value"
                remedy = 'with a unit takes straight quotes, as in "10 uW".'
                raise ValueError(f"{fault} {remedy} Paths take forward slashes.") from None
            return cls._of(tables, file.absolute().parent)

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any]) -> Self:
        """Make a study from a dictionary.

        Args:
            tables: The layout of a study file. Arrays and ranges count as lists, and paths start
                at the working directory.

        Returns:
            The checked study.
        """
        return cls._of(tables, Path.cwd())

    @classmethod
    def _of(cls, tables: Mapping[str, Any], folder: Path) -> Self:
        """The study of these tables. Paths of data and of code start at `folder`."""
        source, data_files, loaded = known_tables(tables), DataFiles(folder), dict[Path, Any]()
        users = user_values(source, lambda kind, name, reference: load(reference, folder, loaded))
        by_figure = expand(source, users, data_files)
        points = tuple(dict.fromkeys(joined(by_figure)))
        for point in points:
            refuse_conflicts(point)
        if {"accuracy", "epochs"} <= source.keys() and not any(p.in_memory_because for p in points):
            raise ValueError("accuracy chooses the epochs here. Give either accuracy or epochs.")
        for point in points:
            refuse_size(point)
        refuse_idle_station(points)
        charts = (_chart(source, name, own) for name, own in by_figure.items())
        return cls(source, points, tuple(charts), data_files, tuple(users))


def _chart(source: Mapping[str, Any], name: str, points: Sequence[Point]) -> Chart:
    table = dict(figures_of(source)[name])
    fixed, grid = fixed_and_grid(source, table)
    given = {key: [value] for key, value in fixed.items() if value is not None} | grid
    typed = {k: ranges.typed_unit(given[k]) for k in given if field_of(k).unit in units.PARSERS}
    with files.naming("[plot]" if table.pop("grid", None) is None else f"[plots.{name}]"):
        return chart_of(str(name), table, points, grid, typed)


def stored_points(manifest: Mapping[str, Any]) -> tuple[Point, ...]:
    """The points of a result folder's study. No file is read, and no code is run."""
    records = manifest.get("code", [])
    codes = {(r["table"], r["name"]): Code(None, r["entry"], r["sha256"]) for r in records}
    source = known_tables(manifest["study"])
    users = user_values(source, lambda kind, name, _: codes[kind, name])
    return tuple(joined(expand(source, users, DataFiles.recorded(manifest.get("files", [])))))
