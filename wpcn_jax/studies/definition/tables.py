"""The tables of a study file, with their keys checked and spelt one way."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from wpcn_jax.studies.definition import ranges
from wpcn_jax.studies.definition.chart import Chart
from wpcn_jax.studies.definition.keys import CHANNEL_KEYS, HASHES, TOP_KEYS, USER_TABLES, home_of
from wpcn_jax.studies.definition.settings import Settings
from wpcn_jax.studies.definition.values import as_key
from wpcn_jax.user_code.loading import entry_of, is_code_object

_KEYS = tuple(key for key in Settings.model_fields if key not in HASHES)
_NETWORK_KEYS = tuple(key for key in _KEYS if key not in TOP_KEYS + CHANNEL_KEYS)
_TABLES = {
    "channel": CHANNEL_KEYS,
    "network": _NETWORK_KEYS,
    "grid": CHANNEL_KEYS + _NETWORK_KEYS,
    "plot": Chart.KEYS,
}


def known_tables(tables: Mapping[str, Any]) -> dict[str, Any]:
    """The same study with all the usual tables, and each piece of code in a table of its own."""
    source = _known(ranges.plain(tables), (*TOP_KEYS, *_TABLES, *USER_TABLES), "at the top")
    for kind in USER_TABLES.keys() & source.keys():
        if not isinstance(source[kind], Mapping):
            raise ValueError(f"{kind} must hold tables. Start each with a line [{kind}.NAME].")
        source[kind] = {str(n): _user_table(kind, n, table) for n, table in source[kind].items()}
    parameters = {key for kind in USER_TABLES for t in source.get(kind, {}).values() for key in t}
    for name in _TABLES:
        if not isinstance(source.setdefault(name, {}), Mapping):
            raise ValueError(f"{name} must be a table. Start it with the line [{name}].")
        for key in (parameters & source[name].keys()) - {*_TABLES[name]}:
            raise ValueError(f"{key} in [{name}] belongs beside its code. A list there sweeps it.")
        source[name] = _known(source[name], _TABLES[name], f"in [{name}]")
        for kind, key in USER_TABLES.items():
            if key in source[name]:
                source[name][key] = _named(source, kind, source[name][key])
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
        key = as_key(given)
        if key in known:
            raise ValueError(f"{key} stands twice {where}. Keep one.")
        if key not in keys:
            raise ValueError(f"{given!r} is not a key {where}. {_suggestion(key, keys, value)}")
        known[key] = value
    return known


def _suggestion(key: str, keys: Iterable[str], value: Any) -> str:
    if key in _KEYS and not (isinstance(value, Mapping) and f"{key}s" in keys):
        return f"It belongs {home_of(key)}."
    for candidates in (list(keys), list(_KEYS)):
        for close in difflib.get_close_matches(key, candidates, n=1):
            return f"Did you mean {close!r}{'' if close in keys else f', {home_of(close)}'}?"
    return f"The keys there are {', '.join(keys)}."
