"""The result of one point, and results.csv."""

import csv
import dataclasses
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from wpcn_jax.core import audit, measures
from wpcn_jax.core.fields import Numbers
from wpcn_jax.core.solution import CAUSAL, FEASIBLE, INFEASIBLE, Status, status_name
from wpcn_jax.io.files import printable, write_bytes
from wpcn_jax.schemes.scheme import objective_of, verdict
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.replicates import Estimate, Replicates

if TYPE_CHECKING:
    from wpcn_jax.plot import CurvePoint

_FIRST_SETTINGS = ("scheme", "nodes", "circuit_power", "p_avg", "p_max", "epochs")
_FEWEST_PLACEMENTS = 32
_NOT_MEASURED = ("point", "device", "further_columns")
_ERRORS_APART = ("throughput", "node_throughput", "outage")
_OTHER_MEASURES = [name for name in measures.MEASURES if name not in _ERRORS_APART]


@dataclasses.dataclass(frozen=True)
class Result:
    """What a sweep measured at one point of its grid.

    With topologies or runs, each figure is their mean, and `gap` and `status` are the worst.

    Attributes:
        point: The settings, with the study's keys as attributes, in SI units. Under `accuracy`,
            its `epochs` and `runs` are those that were used.
        throughput: The weighted sum of the nodes' mean rates, in bit/symbol.
        std_error: Its Monte-Carlo standard error, or None where there is no estimate.
        average_power: The mean radiated power, in watts.
        multiplier: In nats per watt, or None for a scheme that puts no price on energy.
        gap: The relative distance below the scheme's own optimum. For a user's scheme or a causal
            one, it is that below the joint optimum.
        status: The name of a `Status` in lower case, or "feasible" or "causal".
        node_throughput: Each node's mean rate, in bit/symbol.
        jain_index: The fairness of those rates.
        objective: What the scheme optimises: bit/symbol, or bit/symbol/W for `energy-efficient`,
            or watts for `least-power`.
        min_node_throughput: The lowest of the nodes' mean rates, in bit/symbol.
        outage: How often a node's rate in an epoch is below `outage_rate`, if that is set.
        outage_std_error: Its standard error.
        broken_constraint: For an infeasible point, what fails and by how much.
        user_measures: The mean of each of the user's measures, and its `NAME_std_error`.
        std_errors: The standard errors of the other measures, by the measures' columns.
        replicates: How many independent replicates all the errors rest on.
        device: The kind of device that decided its epochs. None if 0.3 or older stored it.
        further_columns: The parameters of all the study's own code, also those of other points.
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
    broken_constraint: str | None = None
    user_measures: Mapping[str, float | None] = dataclasses.field(default_factory=dict, hash=False)
    std_errors: Mapping[str, float] = dataclasses.field(default_factory=dict, hash=False)
    replicates: int | None = None
    device: str | None = dataclasses.field(default=None, compare=False)
    further_columns: tuple[str, ...] = dataclasses.field(default=(), compare=False, repr=False)

    @classmethod
    def of(cls, point: Point, estimate: Estimate) -> Self:
        """The result of one set of epochs or several, with errors if there are replicates."""
        scheme, (summary, replicates, device) = point.chosen_scheme, estimate
        status, broken = verdict(scheme, point.network_model, summary)
        has_multiplier = scheme.traits.has_multiplier and not broken
        errors = _errors(point, replicates, has_multiplier) if replicates else {}
        outage = summary.means.get("outage")
        own: dict[str, float | None] = {}
        for name in point.epoch_measures.functions:
            own |= {name: _mean(summary.means[name]), f"{name}_std_error": errors.pop(name, None)}
        found: dict[str, Any] = node_measures(point, summary.node_throughput, summary.average_power)
        found |= {name: _mean(getattr(summary, name)) for name in ("throughput", "average_power")}
        found["multiplier"] = _mean(summary.multiplier) if has_multiplier else None
        found["outage"] = None if outage is None else min(_mean(outage), 1.0)
        # An outage that never happened, or always did, says nothing of its own spread.
        found["outage_std_error"] = errors.pop("outage", None) or None
        found |= {"std_error": errors.pop("throughput", None), "std_errors": errors}
        found |= {"gap": float(np.max(summary.gap)), "status": status, "broken_constraint": broken}
        found |= {"user_measures": own, "replicates": replicates and replicates.number}
        return cls(point, device=(device or jax.devices()[0]).device_kind, **found)

    @property
    def succeeded(self) -> bool:
        return self.status in (status_name(Status.OPTIMAL), CAUSAL, FEASIBLE)

    @property
    def bit_rate(self) -> float | None:
        """The nodes' unweighted sum rate in bit/s, or None without a `bandwidth`."""
        return self._in_bits()["bit_rate"]

    @property
    def bits_per_joule(self) -> float | None:
        """The bits for each joule that the base station draws, or None without a `bandwidth`."""
        return self._in_bits()["bits_per_joule"]

    def interval(self, measure: str = "throughput") -> tuple[float, float] | None:
        """The 95% confidence interval of a measure, by Student's t.

        Args:
            measure: A measured column of results.csv.

        Returns:
            Its two ends, or None where no interval can be trusted.
        """
        row = self.row()
        if _error_column(measure) not in row:
            raise ValueError(f"{measure!r} has no interval. Give a measure, such as 'objective'.")
        if (error := self._error_for_interval(measure)) is None:
            return None
        half = measures.half_interval(error, self.replicates)
        return row[measure] - half, row[measure] + half

    def measurements(self) -> dict[str, Any]:
        """What a point's file stores."""
        return {name: value for name, value in vars(self).items() if name not in _NOT_MEASURED}

    def beside(self, optimum: float, optimums_gap: float) -> Self:
        """The result of a scheme with no proof, judged by the optimum on the same gains."""
        gap, excess = audit.beside_optimum(self.throughput, optimum, optimums_gap)
        fault: dict = {"status": INFEASIBLE, "broken_constraint": excess, "multiplier": None}
        is_new = excess and not self.broken_constraint
        return dataclasses.replace(self, gap=gap, **fault if is_new else {})

    def settings(self) -> dict[str, Any]:
        return self.point.brief_settings()

    def curve_point(self, measure: str = "throughput") -> "CurvePoint":
        """This result as a point of a figure.

        Args:
            measure: A measured column of results.csv.

        Returns:
            The point, for `plot.curves`.
        """
        from wpcn_jax.plot.curve_sets import CurvePoint, InfeasiblePoint  # Slow to load.

        row = self.row()
        # Our own schemes are infeasible only where no allocation exists, which leaves a hole.
        is_hole = self.broken_constraint and self.point.is_proved
        value = math.nan if row[measure] is None or is_hole else row[measure]
        kind = InfeasiblePoint if self.broken_constraint else CurvePoint
        return kind(self.settings(), value, self._error_for_interval(measure), self.replicates)

    def row(self) -> dict[str, Any]:
        """This result as a row of results.csv.

        Returns:
            The value of each column, by its name.
        """
        settings, measured = self.point.used_settings(), self.measurements() | self._in_bits()
        first = {name: settings[name] for name in _FIRST_SETTINGS}
        del measured["user_measures"], measured["std_errors"]
        own = {**self.user_measures, **dict.fromkeys(self.further_columns), **self.point.parameters}
        by_node = _by_node(self.node_throughput)
        errors = {_error_column(n): self.std_errors.get(n) for n in (*_OTHER_MEASURES, *by_node)}
        row = first | measured | settings
        own = {name: row.get(name) if value is None else value for name, value in own.items()}
        return row | own | by_node | errors

    def _error_for_interval(self, measure: str) -> float | None:
        # A node is rarely near the station, and then earns so much that Student's t would mislead.
        is_skewed = self.point.is_in_disc and (self.replicates or 0) < _FEWEST_PLACEMENTS
        is_withheld = is_skewed and "node_throughput" in measure
        return None if is_withheld else self.row().get(_error_column(measure))

    def _in_bits(self) -> dict[str, float | None]:
        found = _of_bandwidth(self.point, self.node_throughput, self.average_power)
        return {n: float(found[n]) if n in found else None for n in ("bit_rate", "bits_per_joule")}


def node_measures(point: Point, throughputs: Numbers, powers: Numbers) -> dict[str, Any]:
    """The fields that follow from the nodes' throughputs, which have a row for each topology."""
    table = np.atleast_2d(np.asarray(throughputs, float))
    means = {name: _mean(values) for name, values in _of_nodes(point, table, powers).items()}
    return means | {"node_throughput": tuple(table.mean(axis=0).tolist())}


def _of_nodes(point: Point, table: measures.Throughputs, powers: Numbers) -> dict[str, Any]:
    objective = objective_of(point.chosen_scheme, table, point.node_weights, powers)
    return measures.of_nodes(table) | {"objective": objective}


def _of_bandwidth(point: Point, throughputs: Numbers, powers: Numbers) -> dict[str, Any]:
    return measures.of_bandwidth(point.bandwidth, throughputs, measures.drawn_power(point, powers))


def _errors(point: Point, replicates: Replicates, has_multiplier: bool) -> dict[str, float]:
    """Each measure's standard error, by the measure's column."""
    sets = replicates.sets
    values = {"throughput": sets.throughput, "average_power": sets.average_power, **sets.means}
    values |= {"multiplier": sets.multiplier} if has_multiplier else {}
    means = np.asarray(sets.node_throughput, float), sets.average_power
    values |= _of_nodes(point, *means) | _by_node(means[0].T) | _of_bandwidth(point, *means)
    return dict(zip(values, replicates.errors(*values.values()), strict=True))


def _by_node(values: Iterable[Any]) -> dict[str, Any]:
    return {f"node_throughput_{j}": value for j, value in enumerate(values, 1)}


def _error_column(measure: str) -> str:
    return "std_error" if measure == "throughput" else f"{measure}_std_error"


def _mean(values: Any) -> float:
    return float(np.mean(values, dtype=float))


def write_table(path: Path, results: Sequence[Result]) -> None:
    """Write results.csv, with one row for each point."""
    rows, text = [result.row() for result in results], io.StringIO()
    writer = csv.DictWriter(text, [*(widest := max(rows, key=len))], lineterminator="\n")
    for row in ({name: name for name in widest}, *rows):
        writer.writerow({name: _cell(value) for name, value in row.items()})
    write_bytes(path, text.getvalue().encode())


def _cell(value: Any) -> Any:
    """A CSV cell: the nodes' values between spaces, and no text that passes for a formula."""
    if isinstance(value, tuple):
        return " ".join(str(_cell(item)) for item in value)
    if isinstance(value, str):
        return "'" * value.lstrip().startswith(tuple("=+-@")) + printable(value)
    return value
