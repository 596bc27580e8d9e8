"""`wpcn solve`: a study of one point, with its allocation and its baselines."""

import math
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np

import wpcn_jax as wpcn
from wpcn_jax.channels.draws import scheme_key
from wpcn_jax.cli import inputs, output, runtime
from wpcn_jax.cli.flags import (
    Flag,
    Flags,
    GainsPath,
    Json,
    Parameters,
    key_flags,
    network_flags,
    option,
)
from wpcn_jax.core.measures import MEASURES, NEEDED_SETTINGS, STATION
from wpcn_jax.core.problem import Problem
from wpcn_jax.core.solution import CAUSAL, FEASIBLE, INFEASIBLE, Solution, Status
from wpcn_jax.io import allocations
from wpcn_jax.io.files import FIGURE_SUFFIXES, is_same_file
from wpcn_jax.io.units import format_bits, format_power
from wpcn_jax.keys import keys_where
from wpcn_jax.numerics.devices import in_threads, within_memory
from wpcn_jax.numerics.pytrees import holds_user_code
from wpcn_jax.schemes.catalogue import OPTIMUM, baselines_for
from wpcn_jax.schemes.scheme import aim_of, named
from wpcn_jax.schemes.streamed import Streamed
from wpcn_jax.studies.in_memory import result_of, solution_at
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.result import Result

_MOST_NODES_SHOWN = 12
_GAP_IS = dict.fromkeys((FEASIBLE, INFEASIBLE), " below the optimum")
_GAP_IS[CAUSAL] = " below the offline optimum"


def declared_flags() -> dict[str, Flag]:
    own = *keys_where(chooser="scheme"), *NEEDED_SETTINGS.values(), *STATION
    return key_flags(own, None) | network_flags()


def command(
    flags: Flags,
    file: GainsPath,
    scheme: Annotated[str | None, option("As equal-time, or mine.py:mine.", "NAME")] = None,
    parameter: Parameters = None,
    seed: Annotated[int, option("For the key of a scheme that draws at random.", "S")] = 0,
    online: Annotated[bool, option("Decide each epoch from the past.", None, "--online")] = False,
    out: Annotated[Path | None, option("Write the allocation: .npz, .mat, .csv.", "FILE")] = None,
    plot: Annotated[Path | None, option("Plot it: .png, .pdf, .svg.", "FILE")] = None,
    beam_plot: Annotated[Path | None, option("Plot the first active epoch's beam.", "FILE")] = None,
    as_json: Json = False,
) -> int:
    flags, parameters = inputs.with_rate_model(flags, parameter)
    chosen = inputs.scheme_settings(flags, scheme, parameters, online, seed)
    paths = inputs.input_paths(file, flags)
    inputs.check_output(out, allocations.SUFFIXES, paths)
    for path in filter(None, (plot, beam_plot)):
        inputs.check_output(path, FIGURE_SUFFIXES, paths)
    if plot and beam_plot and is_same_file(plot, beam_plot):
        raise ValueError(f"--plot and --beam-plot are both {plot}. Give each its own file.")
    if beam_plot is not None and "axes" not in flags:
        raise ValueError("--beam-plot needs an array's channels. Give --axes, or drop it.")
    point, problem, names = inputs.read_inputs(file, flags, **chosen)
    runtime.announce_device()
    with output.progress():
        solution, baselines = _solved(problem, point)
        result, allocation = result_of(point, problem, solution), solution.allocation
    if beam_plot is not None and not hasattr(solution, "beam"):
        raise ValueError(f"{named(point.chosen_scheme)} has no beam. Drop --beam-plot.")
    if not point.is_proved:
        result = result.beside(float(baselines[OPTIMUM].throughput), float(baselines[OPTIMUM].gap))
    if out is not None:
        allocations.write_allocation(out, allocation, names, solution.rates)
    if plot is not None:
        wpcn.plot.save(wpcn.plot.policy(problem, allocation, names), plot)
    if beam_plot is not None:
        wpcn.plot.save(wpcn.plot.beam_pattern(problem, allocation), beam_plot)  # type: ignore[arg-type]
    for path in filter(None, (out, plot, beam_plot)):
        output.note(f"Wrote {path}.")

    report = _report(result) | {"active_epochs": int(np.count_nonzero(np.asarray(solution.power)))}
    report["baselines"] = {name: float(found.throughput) for name, found in baselines.items()}
    show = output.print_json if as_json else partial(_print_summary, point=point)
    show(report | {"node_names": names})
    if result.broken_constraint:
        output.note(f"{named(point.chosen_scheme)} is infeasible: {result.broken_constraint}.")
    elif not result.succeeded:
        output.note(Status[result.status.upper()].message)
    return int(not result.succeeded)


def _solved(problem: Problem, point: Point) -> tuple[Solution, dict[str, Solution]]:
    """The point's solution, and those that it is compared with."""
    names = [*[OPTIMUM] * (not point.is_proved), *baselines_for(point.network_model)]
    others = {name: point.with_scheme(name) for name in names if point.with_scheme(name) != point}
    solve, scheme = partial(solution_at, problem=problem), point.chosen_scheme
    if holds_user_code(scheme) and isinstance(scheme, Streamed):
        scheme.check_blocks(problem, scheme_key(point.seed, 0))
    # A user's code runs alone. Each of ours has a thread, so that they compile at once.
    solutions = [solve(point)] if point.user_values else []
    ours = [point, *others.values()][len(solutions) :]
    solutions += in_threads(solve, ours, within_memory(len(ours), point.epochs * point.links))
    return solutions[0], dict(zip(others, solutions[1:], strict=True))


def _report(result: Result) -> dict[str, Any]:
    """The columns of results.csv that say something about one set of gains."""
    point, row = result.point, result.row()
    given = result.settings() | {k: v for each in point.user_values for k, v in each.parameters}
    own = {key: given[key] for key in keys_where(chooser="scheme") if given[key] is not None}
    own = {key: "inf" if value == math.inf else value for key, value in own.items()}
    taken = [name for name in MEASURES if name not in NEEDED_SETTINGS or row[NEEDED_SETTINGS[name]]]
    names = ["epochs", "nodes", *taken, "gap", "status"]
    names += ["broken_constraint"] if result.broken_constraint or not point.is_proved else []
    return {"scheme": point.scheme, **own, **{name: row[name] for name in names}}


def _print_summary(report: dict[str, Any], point: Point) -> None:
    detail = f"gap {report['gap']:.1e}{_GAP_IS.get(report['status'], '')}"
    if report["gap"] == math.inf:
        detail = "with no bound on the optimum. If the rate is concave, add --concave"
    if point.is_proved:
        detail = report.get("broken_constraint", detail)
    rows = [("Status", f"{report['status']}, {detail}")]
    if aim := aim_of(point.chosen_scheme):
        of_what = ", of the nodes' mean rates" * (aim.unit == "bit/symbol")
        rows.append((aim.name, f"{report['objective']:.6g} {aim.unit}{of_what}"))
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
    used, allowed = map(format_power, (report["average_power"], point.p_avg))
    rows.append(("Average power", f"{used} of {allowed}"))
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
