"""The result of one point, and the table of them."""

import csv
import dataclasses
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wpcn_jax.io.files import atomic_write
from wpcn_jax.model.objective import jain_index
from wpcn_jax.model.solution import is_success
from wpcn_jax.plot import CurvePoint
from wpcn_jax.studies.point import Point

_FIRST_SETTINGS = ("scheme", "nodes", "circuit_power", "p_avg", "p_max", "epochs")


@dataclasses.dataclass(frozen=True)
class Result:
    """What was measured at a point. Throughputs are in bit/symbol, and the power in watts.

    `gap` and `status` judge the scheme against its own optimum. An online point's gap is its
    distance from the joint optimum. Only joint and fair points have a `multiplier`.
    """

    point: Point
    throughput: float
    std_error: float | None
    average_power: float
    multiplier: float | None
    gap: float
    status: str
    node_throughput: tuple[float, ...]

    @property
    def succeeded(self) -> bool:
        return is_success(self.status)

    @property
    def jain_index(self) -> float:
        return float(jain_index(np.array(self.node_throughput)))

    def measurements(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "point"}

    def settings(self) -> dict[str, Any]:
        """The point's settings, with one value where all nodes share it."""
        values = dict(self.point).items()
        return {k: v[0] if isinstance(v, tuple) and len(v) == 1 else v for k, v in values}

    def curve_point(self) -> CurvePoint:
        """For `plot.curves`."""
        return CurvePoint(self.settings(), self.throughput, self.std_error)

    def row(self) -> dict[str, Any]:
        settings = self.settings() | {"p_max": self.point.peak_power}
        first = {name: settings.pop(name) for name in _FIRST_SETTINGS}
        return first | self.measurements() | {"jain_index": self.jain_index} | settings


def standard_error(variance: float, epochs: int) -> float | None:
    """From the variance of what each epoch adds to the result, once the search has adapted."""
    return math.sqrt(max(variance, 0) / (epochs - 1)) if epochs > 1 else None


def write_table(path: Path, results: Sequence[Result]) -> None:
    """One row for each point. A cell with a value for each node separates them with spaces."""
    rows = [result.row() for result in results]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(
            {k: " ".join(map(repr, v)) if isinstance(v, tuple) else v for k, v in row.items()}
        )
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())
