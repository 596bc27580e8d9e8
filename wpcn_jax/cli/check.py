"""`wpcn check`."""

import math
import time
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

import wpcn_jax as wpcn
from wpcn_jax.checks.certificate import worst_violation
from wpcn_jax.cli import output, runtime
from wpcn_jax.cli.flags import (
    GAINS_FILE,
    Flag,
    Flags,
    Json,
    Parameters,
    file_options,
    further_file,
    network_flags,
    option,
)
from wpcn_jax.cli.inputs import read_inputs, with_rate_model
from wpcn_jax.cli.output import Report
from wpcn_jax.core.allocation import (
    AnyAllocation,
    constraints,
    extra_fields,
)
from wpcn_jax.core.coefficients import Coefficients, Structure
from wpcn_jax.core.models import model_of
from wpcn_jax.core.problem import Problem
from wpcn_jax.core.solution import default_tolerance, status_name
from wpcn_jax.kkt.solvers import Solver
from wpcn_jax.studies.data_files import unclear_options

_MOST_CONES = 400_000
"""Clarabel takes about 10 s for 100,000 of them on two cores."""
_ASCENT_WORK = 2 * 10**8
"""Steps times links: about a minute on a CPU."""
_WORST_EPOCHS = 3

_FILE = f"{GAINS_FILE} Without one, the paper's setting."


def declared_flags() -> dict[str, Flag]:
    own = further_file("allocation", "allocation", "Your allocation", "Judge this one instead")
    return network_flags() | own


def command(
    flags: Flags,
    file: Annotated[Path | None, typer.Argument(help=_FILE, metavar="[FILE]")] = None,
    tolerance: Annotated[float, option("The relative gap and violation that pass.", "T")] = 1e-5,
    nodes: Annotated[int | None, option("Nodes, without FILE. 1 if not given.", "K")] = None,
    epochs: Annotated[int | None, option("Epochs, without FILE. 2000 if not given.", "N")] = None,
    parameter: Parameters = None,
    as_json: Json = False,
) -> int:
    flags, others = with_rate_model(flags, parameter)
    for name in others:
        raise ValueError(f"No rate model of yours has the parameter {name}. Drop it.")
    path = flags.get("allocation")
    options = file_options(flags, "allocation_", "--allocation FILE", path)
    if file is not None and (epochs, nodes) != (None, None):
        raise ValueError("FILE sets the epochs and the nodes. Drop --epochs and --nodes.")
    sizes = {"epochs": 2000 if epochs is None else epochs, "nodes": 1 if nodes is None else nodes}
    _, problem, names = read_inputs(file, flags, **{} if file else sizes)
    if file is None:
        output.note(f"The paper's setting, with Rayleigh fading and 60 dB path loss: {problem}")
    if not 0 <= tolerance < math.inf:
        raise ValueError(f"--tolerance is {tolerance}. Give a relative figure, such as 1e-5.")
    tolerance = max(tolerance, (problem.dtype == np.float32) * default_tolerance(problem.p_avg))
    runtime.announce_device()
    report: Report = {"epochs": problem.epochs, "nodes": problem.nodes, "tolerance": tolerance}
    with output.progress():
        if path is None:
            report |= _compare(problem, tolerance)
        else:
            options["if_unclear"] = unclear_options(flags)
            allocation = wpcn.io.read_allocation(path, names=names, **options)
            report |= _judge(problem, allocation, path, tolerance)
    (output.print_json if as_json else _print_verdict if path else _print_comparison)(report)
    return 0 if report["passed"] else 1


def _compare(problem: Problem, tolerance: float) -> Report:
    model = model_of(problem)
    links = problem.epochs * (1 if Structure.of(problem).shared_snr else problem.nodes)
    steps = min(max(_ASCENT_WORK // links, 300), wpcn.GradientAscent.max_steps)
    ascent = wpcn.GradientAscent(max_steps=steps)
    solvers = {"newton": wpcn.Newton(), "bisection": wpcn.Bisection(), "gradient-ascent": ascent}
    rows, skipped = {}, {}
    for name in (*(name for name in solvers if model in solvers[name].models), "conic"):
        try:
            rows[name] = _row(problem, solvers.get(name), model.cones(problem, links))
        except (ImportError, RuntimeError, ValueError) as error:
            if name == "newton":
                raise
            skipped[name] = str(error)
            output.note(f"The {name} solver is left out. {error}")
    best, climbed = rows["newton"], rows.get("gradient-ascent")
    for row in rows.values():
        row["distance"] = abs(row["throughput"] - best["throughput"]) / (best["throughput"] or 1)
    apart = [row for row in rows.values() if not row["distance"] <= tolerance]
    may_differ = climbed in apart and not Coefficients.of(problem).is_convex
    if climbed and may_differ and _bounds_hold(best, climbed, tolerance):
        apart.remove(climbed)
        cause = "The harvest is not concave, and the ascent has stopped at another peak"
        output.note(f"{cause}. Its gap allows for that, so it does not fail the check.")
    agree = not apart and all(row["violation"] <= tolerance for row in rows.values())
    return {"solvers": rows, "skipped": skipped, "passed": agree and best["status"] == "optimal"}


def _bounds_hold(first: Any, second: Any, tolerance: float) -> bool:
    """Whether neither row's throughput is above the other's upper bound."""
    pairs = ((one, other["gap"], other) for one, other in ((first, second), (second, first)))
    slack = 1 + tolerance
    return all(a["throughput"] * (1 - gap) <= b["throughput"] * slack for a, gap, b in pairs)


def _row(problem: Problem, solver: Solver | None, cones: int) -> Report:
    """What a solver finds, and in what time. None is the conic reference."""
    if solver is not None:  # A problem with no budget ends at once, so this only compiles.
        jax.block_until_ready(wpcn.solve(problem.replace(p_avg=0), solver))
    elif cones > _MOST_CONES:
        raise RuntimeError(f"It would take a minute or more, as {cones:,} cones do.")
    began = time.perf_counter()
    found = wpcn.solve(problem, solver) if solver else wpcn.solve_conic(problem)
    jax.block_until_ready(found)
    course = {"seconds": time.perf_counter() - began, "status": status_name(found.status)}
    row = {name: float(getattr(found, name)) for name in ("throughput", "multiplier", "gap")}
    return row | {"violation": float(worst_violation(problem, found.allocation))} | course


def _print_comparison(report: Report) -> None:
    formats = {"throughput": ".10g", "multiplier": ".7g", "gap": ".1e", "violation": ".1e"}
    formats |= {"seconds": ".3g", "status": ""}
    solvers = report["solvers"].items()
    rows = [(n, *map(format, map(row.get, formats), formats.values())) for n, row in solvers]
    output.print_table([("solver", *formats), *rows])
    verdicts = "FAILED: they do not agree on an optimum", "PASSED: the solvers agree"
    if len(rows) == 1:
        verdicts = "FAILED: the one solver proves no optimum", "PASSED: its gap proves the optimum"
    print(f"{verdicts[report['passed']]} within {report['tolerance']:g}.")


def _judge(problem: Problem, allocation: AnyAllocation, path: Path, tolerance: float) -> Report:
    for name, field in extra_fields(model_of(problem)).items():
        if not hasattr(allocation, name):
            output.note(f"Warning: {path} has no {field.label}, so {field.hint}.")
    certificate = wpcn.certify(problem, allocation, tolerance)
    found: dict[str, dict[str, Any]] = {}
    for name in filter(certificate.figures.__contains__, constraints()):
        figures = np.asarray(certificate.figures[name])
        badness = np.nan_to_num(figures.ravel(), nan=np.inf)
        order = np.argsort(-badness, kind="stable")[: _WORST_EPOCHS * (figures.ndim > 0)]
        worst = [np.unravel_index(i, figures.shape) for i in order if badness[i] > tolerance]
        found[name] = {"violation": float(figures.max()), "holds": bool(badness.max() <= tolerance)}
        for axis, key in enumerate(("worst_epochs", "worst_nodes")[: max(figures.ndim, 1)]):
            found[name][key] = [int(place[axis]) + 1 for place in worst]
    scalars = ("throughput", "upper_bound", "gap", "violation")
    report: Report = {name: float(getattr(certificate, name)) for name in scalars}
    report |= {"feasible": bool(certificate.feasible), "constraints": found}
    return report | {"passed": report["feasible"] and report["gap"] <= tolerance}


def _print_verdict(report: Report) -> None:
    rows = [("constraint", "", "violation", "")]
    for name, found in report["constraints"].items():
        nodes = (f" at node {node}" for node in found.get("worst_nodes", ()))
        where = ", ".join(f"{epoch}{next(nodes, '')}" for epoch in found["worst_epochs"])
        verdict = "holds" if found["holds"] else "VIOLATED"
        verdict += f", worst in epochs {where} (counted from 1)" if where else ""
        violation = f"{found['violation']:.1e}"
        rows.append((name.replace("_", " "), constraints()[name], violation, verdict))
    output.print_table(rows)
    text = "Throughput {throughput:.8g} of at most {upper_bound:.8g} bit/symbol: gap {gap:.1e}."
    print(text.format(**report))
    broken = [constraints()[name] for name, c in report["constraints"].items() if not c["holds"]]
    failure = f"FAILED: infeasible, since it breaks {' and '.join(broken) or 'the proved bound'}"
    unproved = "no bound is known for this rate" if report["gap"] == math.inf else "not optimal"
    failure = f"FAILED: feasible, but {unproved}" if report["feasible"] else failure
    verdict = "PASSED: feasible and optimal" if report["passed"] else failure
    print(f"{verdict}, at a tolerance of {report['tolerance']:g}.")
