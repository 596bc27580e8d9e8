"""The result of one point."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from wpcn_jax import measures
from wpcn_jax.model.fields import Numbers
from wpcn_jax.model.solution import is_success
from wpcn_jax.plot import CurvePoint
from wpcn_jax.plot.sweeps import InfeasiblePoint
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.definition.settings import LATER_SETTINGS
from wpcn_jax.studies.definition.user_tables import UserValue

_FIRST_SETTINGS = ("scheme", "nodes", "circuit_power", "p_avg", "p_max", "epochs")
_LAST_MEASURES = ("objective", "min_node_throughput", "outage", "outage_std_error")
_NOT_MEASURED = ("point", "device", "further_columns")
_OF_USER_CODE = ("broken_constraint", "user_measures")


@dataclasses.dataclass(frozen=True)
class Result:
    """What a sweep measured at one point of its grid.

    With topologies, each figure is the mean of theirs, and `gap` and `status` are the worst.

    Attributes:
        point: The settings, with the study's keys as attributes, in SI units.
        throughput: The weighted sum of the nodes' mean rates, in bit/symbol.
        std_error: Its Monte-Carlo standard error, or None where there is no estimate.
        average_power: The mean radiated power, in watts.
        multiplier: In nats per watt, or None for a scheme that puts no price on energy.
        gap: The relative distance below the scheme's own optimum. For a user's scheme or a causal
            one, it is that below the joint optimum.
        status: The name of a `Status` in lower case, or "feasible" or "causal".
        node_throughput: Each node's mean rate, in bit/symbol.
        jain_index: The fairness of those rates.
        objective: What the scheme maximises.
        min_node_throughput: The lowest of the nodes' mean rates, in bit/symbol.
        outage: How often a node's rate in an epoch is below `outage_rate`, if that is set.
        outage_std_error: Its standard error.
        broken_constraint: For an infeasible point, what fails and by how much.
        user_measures: The mean of each of the user's measures, and its `NAME_std_error`.
        device: The kind of device that decided its epochs. None if 0.3 or older stored it.
        further_columns: Those that only some studies have, also where this point leaves one empty.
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
    device: str | None = dataclasses.field(default=None, compare=False)
    further_columns: tuple[str, ...] = dataclasses.field(default=(), compare=False, repr=False)

    @classmethod
    def of(
        cls,
        point: Point,
        summary: measures.Summary,
        std_error: float | None,
        errors: Mapping[str, float | None],
        device: Any = None,
    ) -> Self:
        """The result of one set of epochs or several. `errors` are those of `summary.means`."""
        scheme = point.chosen_scheme
        status, broken = scheme._verdict(summary)
        outage = summary.means.get("outage")
        own: dict[str, float | None] = {}
        for name, _ in point.epoch_measures.functions:
            own |= {name: _mean(summary.means[name]), f"{name}_std_error": errors.get(name)}
        return cls(
            point=point,
            throughput=_mean(summary.throughput),
            std_error=std_error,
            average_power=_mean(summary.average_power),
            multiplier=_mean(summary.multiplier) if scheme._has_multiplier and not broken else None,
            gap=float(np.max(summary.gap)),
            status=status,
            outage=None if outage is None else min(_mean(outage), 1.0),
            outage_std_error=errors.get("outage"),
            broken_constraint=broken,
            user_measures=own,
            device=(device or jax.devices()[0]).device_kind,
            **node_measures(point, summary.node_throughput),
        )

    @property
    def succeeded(self) -> bool:
        return is_success(self.status)

    @property
    def bit_rate(self) -> float | None:
        """The nodes' unweighted sum rate in bit/s, or None without a `bandwidth`."""
        return self._in_bits()["bit_rate"]

    @property
    def bits_per_joule(self) -> float | None:
        """The bits for each joule that the base station radiates, or None without a `bandwidth`."""
        return self._in_bits()["bits_per_joule"]

    def measurements(self) -> dict[str, Any]:
        """What a point's file stores. It holds the fields of user code only where they are set."""
        stored = {name: value for name, value in vars(self).items() if name not in _NOT_MEASURED}
        return {name: value for name, value in stored.items() if value or name not in _OF_USER_CODE}

    def settings(self) -> dict[str, Any]:
        return self.point.brief_settings()

    def curve_point(self, measure: str = "throughput") -> CurvePoint:
        """This result as a point of a figure.

        Args:
            measure: A measured column of results.csv.

        Returns:
            The point, for `plot.curves`.
        """
        row = self.row()
        error = self.std_error if measure == "throughput" else row.get(f"{measure}_std_error")
        if measure == "bit_rate" and set(self.point.node_weights) == {1} and self.std_error:
            error = self.std_error * row["bandwidth"]
        # Our own schemes are infeasible only where no allocation exists, which leaves a hole.
        is_hole = self.broken_constraint and not self.point.chosen_scheme._is_audited
        value = math.nan if row[measure] is None or is_hole else row[measure]
        kind = InfeasiblePoint if self.broken_constraint else CurvePoint
        return kind(self.settings(), value, error)

    def row(self) -> dict[str, Any]:
        """This result as a row of results.csv.

        Returns:
            The value of each column, by its name.
        """
        settings, measured = self.point.used_settings(), self.measurements()
        first = {name: settings.pop(name) for name in _FIRST_SETTINGS}
        last = {name: measured.pop(name) for name in _LAST_MEASURES} | self._in_bits()
        by_node = {f"node_throughput_{j}": v for j, v in enumerate(self.node_throughput, 1)}
        own = {name: v for name in LATER_SETTINGS if (v := settings.pop(name)) is not None}
        own |= self.point.parameters | measured.pop("user_measures", {})
        if broken := measured.pop("broken_constraint", None):
            own["broken_constraint"] = broken
        row = first | measured | settings | last
        return row | {name: row.get(name) for name in self.further_columns} | own | by_node

    def _in_bits(self) -> dict[str, float | None]:
        return measures.of_bandwidth(self.point.bandwidth, self.node_throughput, self.average_power)


def further_columns(points: Sequence[Point], values: Sequence[UserValue]) -> tuple[str, ...]:
    """The columns that these points' settings and these values of the user's add to results.csv."""
    columns = [name for name in LATER_SETTINGS if any(getattr(p, name) is not None for p in points)]
    columns += [name for each in values for name in each.columns]
    columns += [
        f"{v.name}{end}" for v in values if v.table == "measures" for end in ("", "_std_error")
    ]
    columns += ["broken_constraint" for each in values if each.table == "schemes"]
    columns += ["broken_constraint" for point in points if point.min_rates]
    return tuple(dict.fromkeys(columns))


def node_measures(point: Point, throughputs: Numbers) -> dict[str, Any]:
    """The fields that follow from the nodes' throughputs, which have a row for each topology."""
    return measures.of_nodes(throughputs, point.node_weights, point.chosen_scheme._objective)


def _mean(values: Any) -> float:
    return float(np.mean(values, dtype=float))
