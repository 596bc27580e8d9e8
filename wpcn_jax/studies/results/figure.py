"""A study's figure."""

from collections.abc import Sequence
from pathlib import Path

from wpcn_jax import plot
from wpcn_jax.studies.definition.chart import Chart
from wpcn_jax.studies.results.result import Result


def write_figure(chart: Chart, results: Sequence[Result], *paths: Path) -> None:
    points = [point for result in results for point in _curve_points(chart, result)]
    options = {name: getattr(chart, name) for name in (*chart.KEYS, "units")}
    figure = plot.curves(points, **options)
    for path in paths:
        plot.save(figure, path)


def _curve_points(chart: Chart, result: Result) -> list[plot.CurvePoint]:
    settings = chart.shown(result.point)
    settings["scheme"] = chart.labels.get(settings["scheme"], settings["scheme"])
    settings["node_weights"] = result.settings()["node_weights"]  # The axis says if they count.
    if chart.y != "node_throughput":
        return [result.curve_point(chart.y)._replace(settings=settings)]
    return [
        result.curve_point()._replace(
            settings=settings | {"node": j}, throughput=value, std_error=None
        )
        for j, value in enumerate(result.node_throughput, 1)
    ]
