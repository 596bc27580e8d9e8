"""`wpcn solve`."""

import dataclasses
import math
from pathlib import Path

import wpcn_jax as wpcn
from wpcn_jax.cli import arguments, inputs, output, programs, runtime
from wpcn_jax.cli.flags import Precision, ProblemFlags
from wpcn_jax.cli.report import Extras, print_summary, report_of
from wpcn_jax.io import allocations
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.solution import Solution, Status, is_success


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

    def solve(self, problem: Problem) -> Solution:
        if self.online:
            return wpcn.causal.online_solution(
                problem, math.inf if self.memory is None else self.memory
            )
        return wpcn.solve_fair(problem, self.alpha) if self.alpha else programs.solve(problem)


def run(
    file: Path,
    flags: ProblemFlags,
    scheme: Scheme,
    extras: Extras,
    out: Path | None,
    plot: Path | None,
    beam_plot: Path | None,
    as_json: bool,
    precision: Precision,
) -> int:
    sources = [file, flags.uplink_gains, flags.epoch_weights, Path(flags.harvester or file)]
    arguments.check_output(out, allocations.SUFFIXES, sources)
    for path in filter(None, (plot, beam_plot)):
        arguments.check_output(path, wpcn.plot.SUFFIXES, sources)
    if beam_plot is not None and not flags.axes:
        raise ValueError("--beam-plot needs an array's channels. Give --axes, or drop it.")
    runtime.start(precision)
    problem, names = inputs.read_problem(file, flags)
    runtime.announce_device()
    solution = scheme.solve(problem)
    allocation = solution.allocation
    report = report_of(problem, solution, scheme.name, scheme.alpha, extras)
    report["node_names"] = names
    if out is not None:
        allocations.write_allocation(out, allocation, names, solution.rates)
        output.note(f"Wrote {out}.")
    if plot is not None:
        wpcn.plot.save(wpcn.plot.policy(problem, allocation, names), plot)
        output.note(f"Wrote {plot}.")
    if beam_plot is not None:
        wpcn.plot.save(wpcn.plot.beam_pattern(problem, allocation), beam_plot)  # type: ignore[arg-type]
        output.note(f"Wrote {beam_plot}.")
    if as_json:
        output.print_json(report)
    else:
        print_summary(report, float(problem.p_avg))
    if is_success(report["status"]):
        return 0
    output.note(Status[report["status"].upper()].message)
    return 1
