"""A study's [plot] table: which figure its results make."""

import collections
import dataclasses
import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, Self

from wpcn_jax.io.units import is_decibels
from wpcn_jax.measures import MEASURES
from wpcn_jax.plot.labels import REFERENCES
from wpcn_jax.plot.sweeps import default_x, is_number
from wpcn_jax.studies.definition.keys import ONLY_FOR
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.definition.user_tables import UserValue
from wpcn_jax.studies.definition.values import as_key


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
        if all(point.chosen_scheme._objective_label for point in schemes):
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
        always = [k for k, (owner, _) in ONLY_FOR.items() if owner == "scheme" and k in set_keys]
        keys = tuple(dict.fromkeys([*grid, *swept]))
        chart = cls(**given, units=units, grid=keys, always=tuple(always), labels=_labels(users))
        needed = chart.y in MEASURES and MEASURES[chart.y].needs
        if needed and getattr(points[0], needed) is None:
            raise ValueError(f'y = "{chart.y}" in [plot] needs {needed}. Add it to [network].')
        if chart.y == "multiplier" and not any(p.chosen_scheme._has_multiplier for p in schemes):
            raise ValueError('y = "multiplier" in [plot] needs a scheme that prices energy.')
        if chart.y == "node_throughput" and "node" in swept:
            raise ValueError('y = "node_throughput" draws each node. Rename the parameter node.')
        if chart.log_x:
            chart._check_logarithmic(points)
        return chart

    def shown(self, point: Point) -> dict[str, Any]:
        settings = point.brief_settings()
        settings["arrivals"] = point.arrivals_file or settings["arrivals"]
        return {key: settings.get(key) for key in ("scheme", *self.always, *self.grid)}

    def _check_logarithmic(self, points: Sequence[Point]) -> None:
        settings = [self.shown(point) for point in points]
        x = self.x or default_x(settings)
        if is_decibels(self.units.get(x, "")) or x.endswith("_db"):
            raise ValueError(f"{x} is in decibels, which are logarithmic already. Drop log_x.")
        placed = [each[x] for each in settings if each[x] not in (None, *REFERENCES.get(x, ()))]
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
