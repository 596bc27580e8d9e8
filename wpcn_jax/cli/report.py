"""What `wpcn solve` reports, as JSON and as a table."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

import wpcn_jax as wpcn
from wpcn_jax.cli import output, programs
from wpcn_jax.io.files import naming
from wpcn_jax.io.units import format_bits, format_power, parse_frequency
from wpcn_jax.model.objective import jain_index_on_host
from wpcn_jax.model.problem import Problem, has_antennas
from wpcn_jax.model.solution import CAUSAL, Solution, causal_status, status_name
from wpcn_jax.schemes import by_solving

_MOST_NODES_SHOWN = 12
_BEAM_RULES, _POWER_RULES = ("strongest-node", "isotropic"), ("constant-power", "equal-energy")
_OBJECTIVES = {1: "Proportional-fair mean", math.inf: "Max-min throughput"}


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
    problem: Problem, solution: Solution, scheme: str, alpha: float | None, extras: Extras
) -> dict[str, Any]:
    by_node, gap = by_solving.epoch_mean(problem, solution.rates), float(solution.gap)
    spent = by_solving.spent(problem, solution.allocation)
    report: dict[str, Any] = {"scheme": scheme, "epochs": problem.epochs, "nodes": problem.nodes}
    if alpha:
        from wpcn_jax.schemes.fair import fair_mean  # A stored program needs none of its imports.

        weights = np.ones_like(by_node) if problem.node_weights is None else problem.node_weights
        objective = fair_mean(by_node[None], np.asarray(weights, float), np.float64(alpha))[0]
        report |= {"alpha": alpha if alpha < math.inf else "inf", "objective": float(objective)}
    report |= {
        "throughput": float(solution.throughput),
        "node_throughput": by_node.tolist(),
        "min_node_throughput": float(by_node.min()),
        "jain_index": float(jain_index_on_host(by_node)),
        "average_power": spent,
        "active_epochs": int(np.count_nonzero(solution.power)),
        "baselines": {name: float(found.throughput) for name, found in _baselines(problem).items()},
        "multiplier": None if scheme == "online" else float(solution.multiplier),
        "gap": gap,
        "status": causal_status(gap) if scheme == "online" else status_name(solution.status),
    }
    if extras.bandwidth:
        bit_rate = extras.bandwidth * float(by_node.sum())
        report |= {"bit_rate": bit_rate, "bits_per_joule": bit_rate / spent if spent else None}
    if extras.outage_rate:
        below = np.asarray(solution.rates) < extras.outage_rate
        report["outage"] = float(by_solving.epoch_mean(problem, below).mean())
    return report


def _baselines(problem: Problem) -> dict[str, Solution]:
    names = _BEAM_RULES if has_antennas(problem) else _POWER_RULES
    # With a harvester, a lower peak is not a constant power.
    if has_antennas(problem) or problem.harvester is not None:
        return {name: wpcn.baselines.solution(problem, name) for name in names}
    constant = by_solving.at_constant_power(programs.solve, problem, float(problem.p_avg))
    equal_energy = by_solving.at_equal_energy(programs.solve, problem)
    return dict(zip(names, (constant, equal_energy), strict=True))


def print_summary(report: dict[str, Any], p_avg: float) -> None:
    against = " below the offline optimum" if report["status"] == CAUSAL else ""
    rows = [("Status", f"{report['status']}, gap {report['gap']:.1e}{against}")]
    if "objective" in report:
        objective = _OBJECTIVES.get(float(report["alpha"]), "Fair mean")
        rows.append((objective, f"{report['objective']:.6g} bit/symbol, of the nodes' mean rates"))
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
