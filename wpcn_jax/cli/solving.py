"""`wpcn solve`."""

import functools
import math
from pathlib import Path
from typing import Any

import jax

import wpcn_jax as wpcn
from wpcn_jax.channels.seeds import fixed_draws, scheme_key
from wpcn_jax.cli import arguments, inputs, output, programs, runtime
from wpcn_jax.cli.choosing import Choice
from wpcn_jax.cli.flags import ProblemFlags
from wpcn_jax.cli.report import Extras, print_summary, report_of
from wpcn_jax.io import allocations
from wpcn_jax.io.files import is_same_file
from wpcn_jax.model.compatibility import model_of
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.solution import Solution, Status, is_success
from wpcn_jax.numerics.threads import in_threads, within_memory
from wpcn_jax.schemes import Scheme
from wpcn_jax.schemes.catalogue import BASELINES, OPTIMUM, SCHEMES


def run(
    file: Path,
    flags: ProblemFlags,
    choice: Choice,
    seed: int,
    extras: Extras,
    out: Path | None,
    plot: Path | None,
    beam_plot: Path | None,
    as_json: bool,
) -> int:
    sources = [file, flags.uplink_gains, flags.epoch_weights]
    sources += [Path(name) for name in (flags.harvester, flags.arrivals) if name]
    arguments.check_output(out, allocations.SUFFIXES, sources)
    for path in filter(None, (plot, beam_plot)):
        arguments.check_output(path, wpcn.plot.SUFFIXES, sources)
    if plot and beam_plot and is_same_file(plot, beam_plot):
        raise ValueError(f"--plot and --beam-plot are both {plot}. Give each its own file.")
    if beam_plot is not None and not flags.file_options.axes:
        raise ValueError("--beam-plot needs an array's channels. Give --axes, or drop it.")
    if not 0 <= seed < 2**32:
        raise ValueError(f"--seed is {seed}. Give a whole number from 0 to 2^32 - 1.")
    problem, names = inputs.read_problem(file, flags)
    runtime.announce_device()
    scheme = choice.scheme._under(model_of(problem))
    solution, baselines = _solved(problem, scheme, seed, choice.name)
    allocation = solution.allocation
    if beam_plot is not None and not isinstance(allocation, wpcn.BeamAllocation):
        raise ValueError(f"{scheme._title} has no beam. Drop --beam-plot.")
    report: dict[str, Any] = {"scheme": choice.name}
    if (alpha := choice.parameters.get("alpha")) is not None:
        report["alpha"] = "inf" if alpha == math.inf else alpha
    if (min_rates := choice.parameters.get("min_rates")) is not None:
        report["min_rates"] = min_rates
    report |= report_of(problem, scheme, solution, baselines, extras) | {"node_names": names}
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
        print_summary(report, scheme, float(problem.p_avg))
    if is_success(report["status"]):
        return 0
    if broken := report.get("broken_constraint"):
        output.note(f"{scheme._located()} is infeasible: {broken}.")
    else:
        output.note(Status[report["status"].upper()].message)
    return 1


def _solved(
    problem: Problem, scheme: Scheme, seed: int, name: str
) -> tuple[Solution, dict[str, Solution]]:
    """The scheme's solution, and those that it is compared with."""
    model = model_of(problem)
    scheme._require(model)
    names = [*[OPTIMUM] * scheme._is_audited, *(each for each in BASELINES[model] if each != name)]
    others = [SCHEMES[each]()._under(model) for each in names]
    if not scheme._is_audited:
        solution, *found = _side_by_side(problem, [scheme, *others])
        return solution, dict(zip(names, found, strict=True))
    with fixed_draws():
        key = scheme_key(seed, 0)
        if scheme._is_user_code:
            scheme._check(problem, key)
        solution = scheme._solution(problem, key)
    return solution, dict(zip(names, _side_by_side(problem, others), strict=True))


def _side_by_side(problem: Problem, schemes: list[Scheme]) -> list[Solution]:
    """The schemes' solutions, each from a thread of its own, so that they compile at once."""
    threads = within_memory(len(schemes), jax.tree.leaves(problem)[0].size)
    return list(in_threads(functools.partial(programs.solve, problem), schemes, threads))
