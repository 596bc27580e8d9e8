"""From a study's tables, or a command's flags, to points whose settings go together."""

import collections
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from wpcn_jax.channels.fadings import FADINGS, Fading
from wpcn_jax.channels.sobol import DIGITS, REPLICATES
from wpcn_jax.channels.variates import RANDOM
from wpcn_jax.core.fields import FieldError
from wpcn_jax.core.measures import STATION
from wpcn_jax.core.models import Model, model_with, needs, require
from wpcn_jax.core.problem import Problem
from wpcn_jax.io.units import as_word
from wpcn_jax.keys import (
    CHOICES,
    FILES,
    MOST_ARRAY_LINKS,
    MOST_NODES,
    USER_TABLES,
    all_settings,
    drawing_keys,
    field_of,
    keys_where,
    noise_from_density,
    typed_value,
)
from wpcn_jax.schemes.scheme import check_network
from wpcn_jax.studies import ranges
from wpcn_jax.studies.data_files import DataFiles
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.user_tables import UserValue

_OFF = "off"
"""In place of the value that chooses a model, it drops all of that model's settings."""
DEFAULT_FIGURE = "results"

Table = Mapping[str, Any]
Points = tuple[Point, ...]
_ALTERNATIVES = [{"path_loss_db", "distance", "placement", "file"}]
_ALTERNATIVES += [{"p_max", "peak_ratio"}, {"noise", "noise_density"}]
"""One of these in a figure's own grid takes the place of the others."""
_FIELD_BEHIND = {"peak_ratio": "p_max", "reciprocal": "uplink_gains"}


def figures_of(source: Table) -> dict[str, Mapping[str, Any]]:
    """The tables of a study's figures, by the names of their files."""
    named = source.get("plots", {})
    return named if named and not source["plot"] else {DEFAULT_FIGURE: source["plot"]} | named


def fixed_and_grid(source: Table, figure: Table) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """The settings that all of a figure's points share, and the values of the others."""
    fixed = {key: source[key] for key in keys_where(table="top") if key in source}
    fixed |= source["channel"] | source["network"]
    for key in fixed.keys() & source["grid"].keys():
        raise ValueError(f"{key} stands both in [grid] and outside it. Keep one.")
    own = figure.get("grid", {})
    replaced = {key for keys in _ALTERNATIVES if own.keys() & keys for key in keys} | own.keys()
    listed = {key: given for key, given in source["grid"].items() if key not in replaced} | own
    grid = {key: ranges.values_of(key, given) for key, given in listed.items()}
    for key in (key for key in grid if not grid[key]):
        raise ValueError(f"{key} in [grid] is an empty list. Give it a value.")
    return {key: value for key, value in fixed.items() if key not in replaced}, grid


def expand(source: Table, users: Sequence[UserValue], data_files: DataFiles) -> dict[str, Points]:
    """Each figure's points: every combination, in the grid's order and without repeats."""
    axes: dict[str, list[list[dict[str, Any]]]] = {}
    given = collections.defaultdict[str, list[Any]](list)
    for name, figure in figures_of(source).items():
        fixed, grid = fixed_and_grid(source, figure)
        listed = grid | {key: [value] for key, value in fixed.items()}
        ranges.check_size(math.prod(map(len, listed.values())))
        axes[name] = [[each for v in listed[k] for each in _typed(k, v, users)] for k in listed]
        for key, values in listed.items():
            given[key] += values
    for heading in dict.fromkeys(value.heading for value in users):
        values = [value for value in users if value.heading == heading]
        if (chooser := USER_TABLES[values[0].table]) is None:  # Every point takes every measure.
            for own in axes.values():
                own.append([{heading: value} for value in values])
        elif as_word(values[0].name) not in map(as_word, given.get(chooser, ())):
            home = all_settings()[chooser].home
            raise ValueError(f'{heading} is not used. Give {chooser} = "{values[0].name}" {home}.')
    ranges.check_size(sum(math.prod(map(len, own)) for own in axes.values()))
    points = {}
    for name, own in axes.items():
        combinations = (dict(collections.ChainMap(*each)) for each in itertools.product(*own))
        points[name] = tuple(dict.fromkeys(point_of(each, data_files) for each in combinations))
    for key in given:
        if not any((setting := all_settings()[key]).applies(vars(p)) for p in joined(points)):
            needed = " or ".join(f'"{choice}"' for choice in setting.choices)
            fault = f"{key} has an effect only with {setting.chooser} = {needed}"
            raise ValueError(f"{fault}. Add or drop one.")
    return points


def joined(points: Mapping[str, Sequence[Point]]) -> Iterator[Point]:
    return itertools.chain(*points.values())


def _typed(key: str, given: Any, users: Sequence[UserValue]) -> list[dict[str, Any]]:
    """The settings that one value stands for. A user's code has those of each combination."""
    own, word = [value for value in users if USER_TABLES[value.table] == key], as_word(given)
    if given is None:
        return [{}]
    if key in CHOICES and isinstance(given, str):
        if values := [value for value in own if as_word(value.name) == word]:
            return [{key: value} for value in values]
        if word in CHOICES[key].kinds:
            return [{key: word}]
        names = dict.fromkeys([*CHOICES[key].kinds, *(value.name for value in own)])
        fault = f"{key} = {given!r} is refused: it should be one of {', '.join(map(repr, names))}"
        remedy = f"Your own needs a table [{CHOICES[key].table}.NAME] with its code."
        raise ValueError(f"{fault}. {remedy}")
    if word == _OFF and any(model.key == key for model in Model):
        return [{key: _OFF}]
    try:
        is_text = key in FILES and isinstance(given, str)
        meaning = FILES[key].meaning_of(given, in_study=True) if is_text else None
        return [meaning or {key: typed_value(field_of(key), given)}]
    except ValueError as error:
        raise ValueError(f"{key} = {given!r} is refused: {str(error).rstrip('.')}.") from None


def point_of(combination: Table, data_files: DataFiles) -> Point:
    """The point with these values, without those that do not apply, and with what they imply."""
    users = {key: value for key, value in combination.items() if isinstance(value, UserValue)}
    known = all_settings()
    settings = {k: users[k].name if k in users else v for k, v in combination.items() if k in known}
    for key, choices in CHOICES.items():
        if choices.of_file and f"{key}_file" in settings:
            settings.setdefault(key, choices.of_file)
    idle = [key for key in settings if not known[key].applies(settings)]
    for model in Model:
        if model.key and str(settings.get(model.key)) in (_OFF, "False"):
            idle += model.key, *keys_where(model=model)
    settings = {key: value for key, value in settings.items() if key not in idle}
    model = model_with([key for key, value in settings.items() if value != known[key].default])
    _check_keys(settings, model)
    if "file" not in settings:
        lists = [value for key, value in settings.items() if "nodes" in known[key].field.axes]
        settings.setdefault("nodes", max(map(len, lists), default=1))
    implied = model.implied(settings)
    settings = implied | settings | noise_from_density(settings, implied.get("bandwidth"))
    _check_given(settings, ["p_avg", "noise"])
    for kind in FILES.values():
        if kind.prefix + "file" in settings:
            settings = data_files.settled(kind, settings)
    settings = model.implied(settings) | settings  # A file has now set the nodes.
    if not FADINGS.get(settings.get("model", ""), Fading).is_random:
        settings.setdefault("epochs", 1)
    if not settings.keys() & {"accuracy", "epochs"}:
        raise ValueError("epochs is missing. Add it, or accuracy = 1e-3, at the top of the study.")
    if "accuracy" not in settings and settings.get("sampling") == RANDOM:
        del settings["sampling"]  # The default, which renames no point.
    _check_given(settings, [key for key in keys_where(is_needed=True) if key != "epochs"])
    return Point(()).but(sorted(users.values(), key=lambda value: value.heading), **settings)


def _check_given(settings: Table, keys: Iterable[str]) -> None:
    """Refuse settings that lack one of these keys where it applies."""
    for key in keys:
        setting = all_settings()[key]
        if key in settings or not setting.applies(settings):
            continue
        if chooser := setting.chooser:
            has_file = chooser in CHOICES and CHOICES[chooser].of_file == settings[chooser]
            instead = f", or a {chooser}_file" * has_file
            raise ValueError(f'{chooser} = "{settings[chooser]}" needs a value for {key}{instead}.')
        if setting.model is None or setting.model.key in settings:
            raise ValueError(f"{key} is missing. Add it {setting.home}.")


def _check_keys(settings: Table, chosen: Model) -> None:
    """Refuse a key that is given where it cannot apply, even at its default."""
    lacking = Problem.FIELDS.keys() - chosen.problem.FIELDS.keys() - CHOICES.keys()
    for key in settings:
        if _FIELD_BEHIND.get(key, key) in lacking:
            own = ", ".join(keys_where(model=chosen))
            raise ValueError(f"{key} does not work with {chosen.noun}, which has {own}. Drop it.")
        if (model := all_settings()[key].model) and model.key not in settings:
            raise FieldError(f"{key} {needs(model)}", key)
    for kind in FILES.values():
        options = kind.keys.keys() & settings if kind.is_hashed else set()
        if options and kind.prefix + "file" not in settings:
            fault = f"{min(options)} says how to read a file"
            raise ValueError(f"{fault}. Add {kind.prefix}file, or drop it.")
    drawn = {*drawing_keys()} & settings.keys() - ({"antennas"} if "axes" in settings else set())
    if "file" in settings and drawn:
        raise ValueError(f"file gives the gains whole, so {min(drawn)} cannot apply. Drop one.")


MOST_UNSTREAMED_GAINS = 2 * 10**7
"""Epochs times links, where all epochs are held at once. Also topologies times nodes."""


def refuse_conflicts(point: Point) -> None:
    """Refuse settings that are each valid, but not together."""
    for key, value in point.changed:
        if "nodes" in field_of(key).axes and len(value) not in (1, point.nodes):
            fault = f"{key} has {len(value)} values, but nodes is {point.nodes}. Give one value"
            remedy = "or one for each node. To sweep over values, a study lists them in [grid]."
            raise FieldError(f"{fault}, {remedy}", key)
    if point.p_max is not None and point.peak_ratio is not None:
        raise ValueError("give either p_max or peak_ratio, not both.")
    if not 0 < (peak := point.peak_power) < math.inf:
        raise ValueError(f"p_avg = {point.p_avg:g} makes the peak {peak:g}. Give p_max.")
    if point.file is None:
        _check_channel(point)
    elif point.accuracy:
        raise ValueError("a file has only its own epochs, so accuracy cannot add any. Drop it.")
    model = point.network_model
    model.problem.check_together(dict(point.changed))
    require(f'model = "{point.model}"', model, point.fading.models)
    scheme = point.chosen_scheme
    require(f"The {point.scheme} scheme", model, scheme.models)
    check_network(scheme, point.nodes, point.circuit_power, point.parts.get("harvester"))
    for each in point.user_values:
        _ = each.value  # Code that does not fit its table is refused now, before any work.
    if point.is_sobol and point.independent_because:
        fault = f'sampling = "sobol" does not work with {point.independent_because}'
        raise ValueError(f"{fault}, since Sobol points are no channel in time. Drop sampling.")


def refuse_idle_station(points: Sequence[Point]) -> None:
    """Refuse the settings of what the station draws, if no point counts that."""
    for key in STATION:
        counted = (p.bandwidth or key in vars(p.chosen_scheme) for p in points)
        if any(key in dict(point.changed) for point in points) and not any(counted):
            fault = f"{key} has an effect only with the energy-efficient scheme"
            raise ValueError(f"{fault}, or with a bandwidth for bits_per_joule. Add or drop one.")


def _check_channel(point: Point) -> None:
    if point.angle_deg and not point.antennas:
        raise ValueError("angle_deg needs antennas. Add them to [channel].")
    if point.is_in_disc and point.radius < point.min_distance:
        fault = f"radius = {point.radius:g} is below min_distance = {point.min_distance:g}"
        raise ValueError(f"{fault}. Give both in metres, with the radius the larger.")
    if [point.path_loss_db, point.distance, point.placement].count(None) != 2:
        raise ValueError("give either path_loss_db or distance in [channel], or placement or file.")
    if point.path_loss_db and (point.path_loss_exponent, point.reference_loss_db) != (None, None):
        raise ValueError("path_loss_exponent and reference_loss_db need a distance or a placement.")
    if not point.fading.is_random and any(point.shadowing_db):
        fault = f'model = "{point.model}" has no shadowing'
        raise ValueError(f'{fault}. For that alone, use model = "lognormal".')


def refuse_size(point: Point) -> None:
    """Refuse a point of a sweep that is too large. A model's own limit waits until it is solved."""
    if point.nodes > MOST_NODES or point.links > MOST_ARRAY_LINKS:
        links = f"nodes x antennas may be at most {MOST_ARRAY_LINKS:,}"
        raise ValueError(f"nodes may be at most {MOST_NODES}, and {links}. Use fewer.")
    if point.topologies * point.nodes > (most := MOST_UNSTREAMED_GAINS):
        raise ValueError(f"topologies x nodes may be at most {most:,}. Use fewer topologies.")
    if point.is_sobol and (point.epochs or 0) > REPLICATES << DIGITS:
        raise ValueError(f"There are {REPLICATES << DIGITS:,} Sobol points. Use fewer epochs.")
    because = point.in_memory_because or (point.accuracy and "accuracy beside epochs")
    if because and (point.distinct_epochs or 0) * point.links > most:
        limit = f"epochs x nodes x antennas may be at most {most:,}"
        raise ValueError(f"{because} holds all epochs in memory, so {limit}. Use fewer epochs.")
