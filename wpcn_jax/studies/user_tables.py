"""A study's tables of the user's own code: [schemes.NAME], [fadings.NAME] and so on."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from wpcn_jax.core.measures import MEASURES, STATION
from wpcn_jax.io import files
from wpcn_jax.io.units import (
    PARSERS,
    as_word,
    parse_frequency,
    parse_number,
    parse_power,
    parser_of,
)
from wpcn_jax.keys import CHOICES, USER_TABLES, all_settings, field_of
from wpcn_jax.studies import ranges
from wpcn_jax.user_code import Code, defaults_of, function_of

_COLUMNS = {*MEASURES, "gap", "status", "broken_constraint"}
_GIVING_WAY = {"accuracy", "sampling", "runs", "rate_model", "noise_density", "snr_gap", *STATION}
_GIVING_WAY |= {"offloading", "power", "overhead", "cycles_per_bit", "capacitance"}
"""Stored studies may use these names. Like `replicates`, the column is then the user's."""
_DERIVED_COLUMN = re.compile(r"(.*_)?std_error|node_throughput_\d+")

Find = Callable[[str, str, Any], Code]
"""The code for a table's kind, its name and its `code`. Its target is None if it is not loaded."""


@dataclasses.dataclass(frozen=True)
class UserValue:
    """A user's scheme, fading, measure or part of a problem, at one combination of its parameters.

    Attributes:
        table: Its kind, as a key of `USER_TABLES`.
        entry, sha256: As in `Code`.
        target: The user's object. It is None in a stored study, whose code is never run.
        columns: Its parameters in results.csv, with the defaults that it used.
    """

    table: str
    name: str
    entry: str
    sha256: str
    parameters: tuple[tuple[str, Any], ...]
    target: Any = dataclasses.field(default=None, compare=False, repr=False)
    columns: Mapping[str, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)

    @functools.cached_property
    def value(self) -> Any:
        """What a point uses: the target with its parameters."""
        what = f"The {self.table.removesuffix('s').replace('_', ' ')} {self.name}"
        if key := USER_TABLES[self.table]:
            return CHOICES[key].of_user(what, self.target, dict(self.parameters))
        return function_of(what, self.target, dict(self.parameters), ["problem", "allocation"])

    def renew(self) -> None:
        """Have `value` built again, since that too runs the user's code."""
        vars(self).pop("value", None)

    @property
    def heading(self) -> str:
        return f"[{self.table}.{self.name}]"

    def record(self) -> dict[str, str]:
        """Its code, as the manifest lists it."""
        return {name: getattr(self, name) for name in ("table", "name", "entry", "sha256")}

    def identity(self) -> dict[str, Any]:
        """What it adds to a point's name. 1 and 1.0 are the same value."""
        return self.record() | {"parameters": {k: _as_floats(v) for k, v in self.parameters}}


def user_values(source: Mapping[str, Any], find: Find) -> list[UserValue]:
    """Every table at every combination of its parameters."""
    tables = [(kind, n, t) for kind in USER_TABLES for n, t in source.get(kind, {}).items()]
    codes = {}
    for kind, name, table in tables:
        with files.naming(f"[{kind}.{name}]"):
            _check_name(kind, name, source[kind])
            codes[kind, name] = find(kind, name, table["code"])
    defaults = {place: _simple_defaults(code.target) for place, code in codes.items()}
    # A column must mean one thing in each row, and a point has one scheme but all the measures.
    owners = collections.defaultdict(set, {n: {"measure"} for n in source.get("measures", {})})
    for kind, name, table in tables:
        for parameter in {*table, *defaults[kind, name]} - {"code"}:
            owners[parameter].add(USER_TABLES[kind] or f"[{kind}.{name}]")

    values: list[UserValue] = []
    for kind, name, table in tables:
        free = {p for p in owners if len(owners[p]) == 1 and not _is_reserved(p, USER_TABLES[kind])}
        target, entry, sha256 = codes[kind, name]
        with files.naming(f"[{kind}.{name}]"):
            combinations = _combinations(table, free if target is not None else set(table))
        shown = {key: value for key, value in defaults[kind, name].items() if key in free}
        made = partial(UserValue, kind, name, entry, sha256, target=target)
        values += (made(tuple(sorted(each.items())), columns=shown | each) for each in combinations)
    return values


def _check_name(kind: str, name: str, siblings: Iterable[str]) -> None:
    if not name.strip() or not name.isprintable():
        raise ValueError("its name is blank, or holds a control character. Give it another.")
    key = USER_TABLES[kind]
    ours = [*CHOICES[key].kinds][: CHOICES[key].reserved] if key else ()
    is_taken = as_word(name) in ours if key else _is_reserved(name.lower(), None)
    if is_taken or [*map(as_word, siblings)].count(as_word(name)) > 1:
        raise ValueError(f"the name {name} is taken. Give it another.")


def _is_reserved(column: str, key: str | None) -> bool:
    """Whether a column's name is taken. A scheme may share a parameter's with our schemes, etc."""
    if column in all_settings().keys() - _GIVING_WAY:
        return key is None or all_settings()[column].chooser != key
    return column in _COLUMNS or bool(_DERIVED_COLUMN.fullmatch(column))


def _combinations(table: Mapping[str, Any], free: set[str]) -> list[dict[str, Any]]:
    lists = {}
    for name in (name for name in table if name != "code"):
        if name not in free:
            raise ValueError(f"{name} is already a column of results.csv. Rename that parameter.")
        lists[name] = [parse_parameter(name, v) for v in ranges.values_of(name, table[name])]
        if not lists[name]:
            raise ValueError(f"{name} is an empty list. Give it a value.")
    ranges.check_size(math.prod(map(len, lists.values())))
    return [dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values())]


def _simple_defaults(target: Any) -> dict[str, Any]:
    defaults = {} if target is None else defaults_of(target)
    return {name: v for name, v in defaults.items() if isinstance(v, numbers.Real | str)}


def _as_floats(value: Any) -> Any:
    if isinstance(value, tuple):
        return [*map(_as_floats, value)]
    return value if isinstance(value, str) else repr(float(value))


def parse_parameter(name: str, value: Any) -> Any:
    """A parameter of a user's code. A list becomes a tuple, and a quantity a number in SI units."""
    if isinstance(value, list):
        return tuple(parse_parameter(name, item) for item in value)
    if not isinstance(value, numbers.Real | str) or value != value:
        fault = f"{name} is {value!r}. Give a number, text, true or false, or a list of them"
        remedy = "From Python, bind any other value with functools.partial, or give an instance."
        raise ValueError(f"{fault}. {remedy}")
    if not isinstance(value, str):
        return value
    if value.strip().lower() in ("inf", "-inf"):
        return float(value)
    if field_of(name).unit in PARSERS and name not in _GIVING_WAY:
        return parser_of(field_of(name))(value)
    for parse in (parse_number, parse_power, parse_frequency):
        with contextlib.suppress(ValueError):
            return parse(value)
    return value
