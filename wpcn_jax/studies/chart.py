"""A study's figure: from its results to its curves and its files."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from wpcn_jax import plot
from wpcn_jax.core.fields import Field
from wpcn_jax.io.files import write_bytes
from wpcn_jax.plot.curve_sets import MEASURED_X, CurvePoint, CurveSet, Layout
from wpcn_jax.plot.labels import MEASURE, Axis, measure_field, node_of
from wpcn_jax.plot.sweeps import drawn
from wpcn_jax.plot.tables import table_of
from wpcn_jax.schemes.scheme import aim_of
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.result import Result

SUFFIXES = (".png", ".pdf", ".dat")


class Selection(NamedTuple):
    """An entry of `curves`: these measures of these points, under a name if it has one."""

    points: list[Point]
    measures: list[str]
    name: str | None = None


class Chart(NamedTuple):
    """A figure of a study.

    Attributes:
        name: That of its files.
        keys: The settings that may tell its points apart.
    """

    name: str
    keys: tuple[str, ...]
    layout: Layout
    selections: list[Selection]

    def write(self, results: Mapping[Point, Result], folder: Path) -> None:
        *images, table = (folder / f"{self.name}{suffix}" for suffix in SUFFIXES)
        write_bytes(table, table_of(curves := self.curve_set(results)).encode())
        figure = drawn(curves)
        for path in images:
            plot.save(figure, path)
            figure.set_layout_engine(None)  # The next format can use the same layout.

    def curve_set(self, results: Mapping[Point, Result]) -> CurveSet:
        found, (x, y, _, along, *_) = [], self.layout
        for selection in self.selections:
            is_named = selection.name and len(selection.measures) == 1
            for point, settings in zip(selection.points, self._settings(selection), strict=True):
                if along:
                    settings[MEASURED_X] = _measured(results[point], str(x.key), x)
                for measure in selection.measures:
                    if node_of(measure) <= point.nodes:
                        told = settings | {MEASURE: None if is_named else measure}
                        found.append(_measured(results[point], measure, y)._replace(settings=told))
        return CurveSet.of(found, self.layout)

    def _settings(self, selection: Selection) -> list[dict[str, Any]]:
        """Those of a selection's points. Its name stands for all that they share."""
        settings, name = [shown(point, self.keys) for point in selection.points], selection.name
        if not name:
            return settings
        x, _, wording, along, panels, *_ = self.layout
        free = [key for key in self.keys if key not in (along or x.key, panels)]
        shared = dict.fromkeys(key for key in free if len({each[key] for each in settings}) == 1)

        def named(each: dict[str, Any]) -> dict[str, str]:
            if "scheme" not in free:
                return {"curve name": name}
            own = [] if "scheme" in shared else [wording.value("scheme", each["scheme"])]
            return {"scheme": ", ".join([name, *own])}

        return [each | shared | named(each) for each in settings]


def shown(point: Point, keys: Iterable[str]) -> dict[str, Any]:
    """These settings of a point, as a figure names them."""
    settings = point.brief_settings() | point.traces
    return {key: settings.get(key) for key in keys}


def field_at(point: Point, measure: str) -> Field:
    """What a measure is at this point."""
    field = measure_field(measure, point.node_weights)
    aim = aim_of(point.chosen_scheme) if measure == "objective" else None
    return field.but(label=aim.name, unit=aim.unit) if aim and aim.unit != field.unit else field


def _measured(result: Result, measure: str, axis: Axis) -> CurvePoint:
    """A measure in the SI unit of its axis, which may count seconds where it counts symbols."""
    found, own_unit = result.curve_point(measure), field_at(result.point, measure).unit
    factor = result.point.bandwidth if own_unit not in ("", axis.field.unit) else 1
    error = found.std_error and found.std_error * factor
    return found._replace(throughput=found.throughput * factor, std_error=error)
