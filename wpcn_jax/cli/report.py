"""What `wpcn solve` reports, as JSON and as a table."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from wpcn_jax import measures
from wpcn_jax.cli import output
from wpcn_jax.io.files import naming
from wpcn_jax.io.units import format_bits, format_power, parse_frequency
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.solution import CAUSAL, FEASIBLE, INFEASIBLE, Solution
from wpcn_jax.schemes import Scheme, audit
from wpcn_jax.schemes.catalogue import OPTIMUM

_MOST_NODES_SHOWN = 12
_GAP_IS = {CAUSAL: " below the offline optimum"} | dict.fromkeys(
    (FEASIBLE, INFEASIBLE), " below the optimum"
)


class Extras(NamedTuple):
    """The settings of the measures that are given only on request."""

    bandwidth: float | None
    outage_rate: float | None

    @classmethod
    def of(cls, bandwidth: str | None, outage_rate: float | None) -> Self:
        with naming("--bandwidth"):
            extras = cls(None if bandwidth is None else parse_frequency(bandwidth), outage_rate)
        for flag, value in zip(("--bandwidth", "--outage-rate"), extras, strict=True):
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{flag} is {value:g}. Give a finite number above 0.")
        return extras


def report_of(
    problem: Problem,
    scheme: Scheme,
    solution: Solution,
    baselines: Mapping[str, Solution],
    extras: Extras,
) -> dict[str, Any]:
    found, dtype = scheme._audit(problem, solution), problem.dtype
    problem, solution = measures.on_host((problem, solution))
    by_epoch = measures.EpochMeasures(extras.outage_rate)
    summary = measures.Summary.of(problem, solution, by_epoch, found)
    weights = 1 if problem.node_weights is None else problem.node_weights
    by_node = measures.of_nodes(summary.node_throughput, weights, scheme._objective)
    status, broken = scheme._verdict(summary)
    gap = float(summary.gap)
    if scheme._is_audited:
        best = float(baselines[OPTIMUM].throughput), float(baselines[OPTIMUM].gap)
        gap, excess = audit.beside_optimum(float(summary.throughput), *best, dtype)
        if excess and not broken:
            status, broken = INFEASIBLE, excess
    report = {
        "epochs": problem.epochs,
        "nodes": problem.nodes,
        "throughput": float(summary.throughput),
        **by_node,
        "average_power": float(summary.average_power),
        "active_epochs": int(np.count_nonzero(solution.power)),
        "baselines": {name: float(found.throughput) for name, found in baselines.items()},
        "multiplier": float(summary.multiplier) if scheme._has_multiplier and not broken else None,
        "gap": gap,
        "status": status,
    }
    if scheme._is_audited or broken:
        report["broken_constraint"] = broken
    if extras.bandwidth:
        spent = float(summary.average_power)
        report |= measures.of_bandwidth(extras.bandwidth, by_node["node_throughput"], spent)
    return report | {name: float(mean) for name, mean in summary.means.items()}


def print_summary(report: dict[str, Any], scheme: Scheme, p_avg: float) -> None:
    against = _GAP_IS.get(report["status"], "")
    detail = f"gap {report['gap']:.1e}{against}"
    if not scheme._is_audited:
        detail = report.get("broken_constraint", detail)
    rows = [("Status", f"{report['status']}, {detail}")]
    if label := scheme._objective_label:
        rows.append((label, f"{report['objective']:.6g} bit/symbol, of the nodes' mean rates"))
    rows.append(("Throughput", f"{report['throughput']:.6g} bit/symbol"))
    for name, value in report["baselines"].items():
        gain = f"{report['throughput'] / value - 1:+.1%}" if value > 0 else "n/a"
        rows.append((f"  over {name}", f"{gain} (from {value:.6g})"))
    if "bit_rate" in report:
        rows.append(("Bit rate", format_bits(report["bit_rate"], "s")))
    if report.get("bits_per_joule"):
        rows.append(("Energy efficiency", format_bits(report["bits_per_joule"], "J")))
    if "outage" in report:
        rows.append(("Outage probability", f"{report['outage']:.4g}"))
    rows.append(
        ("Average power", f"{format_power(report['average_power'])} of {format_power(p_avg)}")
    )
    rows.append(("Active epochs", f"{report['active_epochs']} of {report['epochs']}"))
    if report["multiplier"] is not None:
        rows.append(("Multiplier", f"{report['multiplier']:.6g} nats/W"))
    rows.append(("Jain's index", f"{report['jain_index']:.4f}"))
    rows.append(("Lowest node", f"{report['min_node_throughput']:.6g} bit/symbol"))
    names = report["node_names"] or map(str, range(1, report["nodes"] + 1))
    for name, value in list(zip(names, report["node_throughput"], strict=True))[:_MOST_NODES_SHOWN]:
        rows.append((f"  node {name}", f"{value:.6g} bit/symbol"))
    if report["nodes"] > _MOST_NODES_SHOWN:
        rows.append(("  ...", "--json lists every node"))
    output.print_table(rows)
