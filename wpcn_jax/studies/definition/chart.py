"""A study's [plot] table: which figure its results make."""

import dataclasses
import difflib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

from wpcn_jax import plot
from wpcn_jax.io.units import is_decibels
from wpcn_jax.plot.labels import MEASURES
from wpcn_jax.plot.sweeps import default_x, is_number
from wpcn_jax.studies.definition.point import FAIR_SCHEMES, Point
from wpcn_jax.studies.results.result import Result
from wpcn_jax.studies.running.sums import PRICED_SCHEMES

_NEEDS = {"outage": "outage_rate", "bit_rate": "bandwidth", "bits_per_joule": "bandwidth"}


@dataclasses.dataclass(frozen=True)
class Chart:
    """The arguments of `plot.curves`, and the settings that tell its curves apart."""

    KEYS: ClassVar = ("x", "y", "log_x", "log_y")

    x: str | None = None
    y: str = "throughput"
    log_x: bool | None = None
    log_y: bool = False
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    grid: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        table: Mapping[str, Any],
        points: Sequence[Point],
        grid: Collection[str],
        units: Mapping[str, str],
    ) -> Self:
        given = dict(table)
        if all(point.scheme in FAIR_SCHEMES for point in points):
            given.setdefault("y", "objective")
        for axis, choices in (("x", [*grid] or ["scheme"]), ("y", [*MEASURES])):
            if axis in given:
                given[axis] = _choice(axis, given[axis], choices)
        for name in ("log_x", "log_y"):
            if not isinstance(given.get(name, False), bool):
                raise ValueError(f"{name} in [plot] is {given[name]!r}. Give true or false.")
        chart = cls(**given, units=units, grid=tuple(grid))
        if (needed := _NEEDS.get(chart.y)) and getattr(points[0], needed) is None:
            raise ValueError(f'y = "{chart.y}" in [plot] needs {needed}. Add it to [network].')
        if chart.y == "multiplier" and not {p.scheme for p in points} & {*PRICED_SCHEMES, "fair"}:
            raise ValueError('y = "multiplier" in [plot] needs the joint or the fair scheme.')
        if chart.log_x:
            chart._check_logarithmic(points)
        return chart

    def save(self, results: Sequence[Result], *paths: Path) -> None:
        points = [point for result in results for point in self._curve_points(result)]
        options = {name: getattr(self, name) for name in (*self.KEYS, "units")}
        figure = plot.curves(points, **options)
        for path in paths:
            plot.save(figure, path)

    def _curve_points(self, result: Result) -> list[plot.CurvePoint]:
        settings = self._shown(result.point)
        if self.y == "node_throughput":
            by_node = enumerate(result.node_throughput, 1)
            return [plot.CurvePoint(settings | {"node": j}, value, None) for j, value in by_node]
        return [result.curve_point(self.y)._replace(settings=settings)]

    def _shown(self, point: Point) -> dict[str, Any]:
        settings = point.brief_settings()
        return {key: settings[key] for key in ("scheme", "alpha", *self.grid)}

    def _check_logarithmic(self, points: Sequence[Point]) -> None:
        settings = [self._shown(point) for point in points]
        x = self.x or default_x(settings)
        if is_decibels(self.units.get(x, "")) or x.endswith("_db"):
            raise ValueError(f"{x} is in decibels, which are logarithmic already. Drop log_x.")
        if not all(is_number(each[x]) and each[x] > 0 for each in settings):
            raise ValueError(f"log_x in [plot] needs every {x} to be a number above 0. Drop it.")


def _choice(axis: str, given: Any, choices: Sequence[str]) -> str:
    name = "_".join(str(given).lower().replace("-", " ").split())
    if name not in choices:
        close = difflib.get_close_matches(name, choices, n=1)
        kind = "a key of [grid]" if axis == "x" else "a measure"
        remedy = f"Did you mean {close[0]!r}?" if close else f"Give one of {', '.join(choices)}."
        raise ValueError(f"{axis} = {given!r} in [plot] is not {kind}. {remedy}")
    return name
