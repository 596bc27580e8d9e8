"""The result of one point, and the table of them."""

import csv
import dataclasses
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wpcn_jax.io.files import atomic_write, printable
from wpcn_jax.model.objective import jain_index_on_host
from wpcn_jax.model.solution import is_success
from wpcn_jax.plot import CurvePoint
from wpcn_jax.schemes.fair import fair_mean
from wpcn_jax.studies.definition.point import FAIR_SCHEMES, Point

_FIRST_SETTINGS = ("scheme", "nodes", "circuit_power", "p_avg", "p_max", "epochs")
_LAST_MEASURES = ("objective", "min_node_throughput", "outage", "outage_std_error")


@dataclasses.dataclass(frozen=True)
class Result:
    """What was measured at a point. docs/sweeps.md explains each column.

    Throughputs are in bit/symbol, and the power in watts. With topologies, each figure is the
    mean of theirs, and `gap` and `status` are the worst.
    """

    point: Point
    throughput: float
    std_error: float | None
    average_power: float
    multiplier: float | None
    gap: float
    status: str
    node_throughput: tuple[float, ...]
    jain_index: float
    objective: float
    min_node_throughput: float
    outage: float | None = None
    outage_std_error: float | None = None

    @property
    def succeeded(self) -> bool:
        return is_success(self.status)

    @property
    def bit_rate(self) -> float | None:
        """Of all nodes together and without their weights, in bit/s."""
        return self.point.bandwidth and self.point.bandwidth * sum(self.node_throughput)

    @property
    def bits_per_joule(self) -> float | None:
        """For each joule that the base station radiates."""
        if self.bit_rate is None or not self.average_power:
            return None
        return self.bit_rate / self.average_power

    def measurements(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "point"}

    def settings(self) -> dict[str, Any]:
        return self.point.brief_settings()

    def curve_point(self, measure: str = "throughput") -> CurvePoint:
        """For `plot.curves`. `measure` is a measured column of results.csv."""
        row = self.row()
        errors = {"throughput": self.std_error, "outage": self.outage_std_error}
        if measure == "bit_rate" and set(self.point.node_weights) == {1} and self.std_error:
            errors["bit_rate"] = self.std_error * row["bandwidth"]
        value = math.nan if row[measure] is None else row[measure]
        return CurvePoint(self.settings(), value, errors.get(measure))

    def row(self) -> dict[str, Any]:
        """Its row of results.csv."""
        settings, measured = self.point.used_settings(), self.measurements()
        first = {name: settings.pop(name) for name in _FIRST_SETTINGS}
        last = {name: measured.pop(name) for name in _LAST_MEASURES}
        last |= {"bit_rate": self.bit_rate, "bits_per_joule": self.bits_per_joule}
        by_node = {f"node_throughput_{j}": v for j, v in enumerate(self.node_throughput, 1)}
        return first | measured | settings | last | by_node


def node_measures(point: Point, throughputs: ArrayLike) -> dict[str, Any]:
    """The fields that follow from the nodes' throughputs, which have a row for each topology."""
    table = np.atleast_2d(np.asarray(throughputs, float))
    weights = np.full(point.nodes, point.node_weights)
    objective = table @ weights
    if point.scheme in FAIR_SCHEMES:
        say = weights if point.scheme == "fair" else np.ones_like(weights)
        alpha = np.float64(math.inf if point.alpha is None else point.alpha)
        objective = np.asarray(fair_mean(table, say, alpha), float)
    return {
        "node_throughput": tuple(table.mean(axis=0).tolist()),
        "jain_index": float(jain_index_on_host(table).mean()),
        "objective": float(objective.mean()),
        "min_node_throughput": float(table.min(axis=1).mean()),
    }


def standard_error(variance: float, samples: int) -> float | None:
    """From the variance of what each sample adds to the result, once the search has adapted."""
    return math.sqrt(max(variance, 0) / (samples - 1)) if samples > 1 else None


def write_table(path: Path, results: Sequence[Result]) -> None:
    """One row for each point."""
    rows = [result.row() for result in results]
    text = io.StringIO()
    widest = max(rows, key=len)
    writer = csv.DictWriter(text, list(widest), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def _cell(value: Any) -> Any:
    """Spaces separate the values of the nodes. No spreadsheet may take text for a formula."""
    if isinstance(value, tuple):
        return " ".join(str(_cell(item)) for item in value)
    if isinstance(value, str):
        return "'" * value.lstrip().startswith(tuple("=+-@")) + printable(value)
    return value
