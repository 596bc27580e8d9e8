"""`wpcn solve`."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

import wpcn_jax as wpcn
from wpcn_jax.cli import inputs, output, runtime
from wpcn_jax.cli.flags import Precision, ProblemFlags
from wpcn_jax.io import allocations
from wpcn_jax.io.units import format_power
from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.solution import CAUSAL, Status, causal_status, is_success, status_name

_MOST_NODES_SHOWN = 12


@dataclasses.dataclass(frozen=True)
class Scheme:
    alpha: float | None
    online: bool
    memory: float | None

    def __post_init__(self) -> None:
        if self.online and self.alpha is not None:
            raise ValueError("--online and --alpha are different schemes. Give one.")
        if self.memory is not None and not self.online:
            raise ValueError("--memory belongs to --online. Give both, or neither.")

    @property
    def name(self) -> str:
        return "online" if self.online else "joint" if self.alpha is None else "fair"


def run(
    file: Path,
    flags: ProblemFlags,
    scheme: Scheme,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
    precision: Precision,
) -> int:
    sources = [file, flags.uplink_gains, flags.epoch_weights]
    inputs.check_output(out, allocations.SUFFIXES, sources)
    if plot is not None:
        inputs.check_output(plot, wpcn.plot.SUFFIXES, sources)
    runtime.start(precision)
    problem, names = inputs.read_problem(file, flags)
    runtime.announce_device()
    allocation, verdict = _solve(problem, scheme)
    report: dict[str, Any] = _report(problem, allocation, scheme) | verdict | {"node_names": names}
    if out is not None:
        allocations.write_allocation(out, allocation, names)
        output.note(f"Wrote {out}.")
    if plot is not None:
        wpcn.plot.save(wpcn.plot.policy(problem, allocation, names), plot)
        output.note(f"Wrote {plot}.")
    if as_json:
        output.print_json(report)
    else:
        _print_summary(report, float(problem.p_avg))
    if is_success(report["status"]):
        return 0
    output.note(Status[report["status"].upper()].message)
    return 1


def _solve(problem: Problem, scheme: Scheme) -> tuple[Allocation, dict[str, Any]]:
    if scheme.online:
        allocation = wpcn.online(problem, math.inf if scheme.memory is None else scheme.memory)
        gap = float(wpcn.certify(problem, allocation).gap)
        return allocation, {"multiplier": None, "gap": gap, "status": causal_status(gap)}
    solution = wpcn.solve_fair(problem, scheme.alpha or 0)
    return solution.allocation, {
        "multiplier": float(solution.multiplier),
        "gap": float(solution.gap),
        "status": status_name(solution.status),
    }


def _report(problem: Problem, allocation: Allocation, scheme: Scheme) -> dict[str, Any]:
    by_node = wpcn.node_throughput(problem, allocation)
    baselines = {
        "constant-power": wpcn.baselines.constant_power(problem),
        "equal-energy": wpcn.baselines.equal_energy(problem),
    }
    return {
        "scheme": scheme.name,
        "epochs": problem.epochs,
        "nodes": problem.nodes,
        "throughput": float(wpcn.throughput(problem, allocation)),
        "node_throughput": by_node.tolist(),
        "jain_index": float(wpcn.jain_index(by_node)),
        "average_power": float(wpcn.average_power(problem, allocation)),
        "active_epochs": int(np.count_nonzero(allocation.power)),
        "baselines": {k: float(wpcn.throughput(problem, v)) for k, v in baselines.items()},
    }


def _print_summary(report: dict[str, Any], p_avg: float) -> None:
    against = " below the offline optimum" if report["status"] == CAUSAL else ""
    rows = [
        ("Status", f"{report['status']}, gap {report['gap']:.1e}{against}"),
        ("Throughput", f"{report['throughput']:.6g} bit/symbol"),
    ]
    for name, value in report["baselines"].items():
        gain = f"{report['throughput'] / value - 1:+.1%}" if value > 0 else "n/a"
        rows.append((f"  over {name}", f"{gain} (from {value:.6g})"))
    rows.append(
        ("Average power", f"{format_power(report['average_power'])} of {format_power(p_avg)}")
    )
    rows.append(("Active epochs", f"{report['active_epochs']} of {report['epochs']}"))
    if report["multiplier"] is not None:
        rows.append(("Multiplier", f"{report['multiplier']:.6g} nats/W"))
    rows.append(("Jain's index", f"{report['jain_index']:.4f}"))
    names = report["node_names"] or range(1, report["nodes"] + 1)
    for name, value in list(zip(names, report["node_throughput"], strict=True))[:_MOST_NODES_SHOWN]:
        rows.append((f"  node {name}", f"{value:.6g} bit/symbol"))
    if report["nodes"] > _MOST_NODES_SHOWN:
        rows.append(("  ...", "--json lists every node"))
    output.print_table(rows)
