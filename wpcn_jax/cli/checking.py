"""`wpcn check`."""

import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import wpcn_jax as wpcn
from wpcn_jax.checks.certificate import worst_violation
from wpcn_jax.cli import output, runtime
from wpcn_jax.cli.flags import Flags, file_options
from wpcn_jax.cli.inputs import read_inputs
from wpcn_jax.core.allocation import Allocation, EnergyAllocation, constraints, extra_fields
from wpcn_jax.core.coefficients import Coefficients, Structure
from wpcn_jax.core.models import model_of
from wpcn_jax.core.problem import Problem
from wpcn_jax.core.solution import Solution, default_tolerance, status_name
from wpcn_jax.studies.data_files import unclear_options

_MOST_CONES = 400_000
"""Clarabel takes about 10 s for 100,000 of them on two cores."""
_ASCENT_WORK = 2 * 10**8
"""Steps times links: about a minute on a CPU."""
_WORST_EPOCHS = 3


def run(file: Path | None, flags: Flags, sizes: Flags, tolerance: float, as_json: bool) -> int:
    path = flags.get("allocation")
    options = file_options(flags, "allocation_", "--allocation FILE", path)
    if file is not None and sizes:
        raise ValueError("FILE sets the epochs and the nodes. Drop --epochs and --nodes.")
    _, problem, names = read_inputs(
        file, flags, **{} if file else {"epochs": 2000, "nodes": 1} | sizes
    )
    if file is None:
        output.note(f"The paper's setting, with Rayleigh fading and 60 dB path loss: {problem}")
    if not 0 <= tolerance < math.inf:
        raise ValueError(f"--tolerance is {tolerance}. Give a relative figure, such as 1e-5.")
    tolerance = max(
        tolerance, 0 if problem.dtype == np.float64 else default_tolerance(problem.p_avg)
    )
    runtime.announce_device()
    report: dict[str, Any] = {
        "epochs": problem.epochs,
        "nodes": problem.nodes,
        "tolerance": tolerance,
    }
    with output.progress():
        if path is None:
            report |= _compare(problem, tolerance)
        else:
            options["if_unclear"] = unclear_options(flags)
            allocation = wpcn.io.read_allocation(path, names=names, **options)
            report |= _judge(problem, allocation, path, tolerance)
    show = _print_comparison if path is None else _print_verdict
    (output.print_json if as_json else show)(report)
    return 0 if report["passed"] else 1


def _compare(problem: Problem, tolerance: float) -> dict[str, Any]:
    links = problem.epochs * (1 if Structure.of(problem).shared_snr else problem.nodes)
    steps = min(max(_ASCENT_WORK // links, 300), wpcn.GradientAscent().max_steps)
    solvers = {
        "newton": wpcn.Newton(),
        "bisection": wpcn.Bisection(),
        "gradient-ascent": wpcn.GradientAscent(max_steps=steps),
    }
    solvers = {name: s for name, s in solvers.items() if model_of(problem) in s.models}
    rows, skipped = {}, {}
    for name, solver in [*solvers.items(), ("conic", None)]:
        try:
            if solver is None and (cones := model_of(problem).cones(problem, links)) > _MOST_CONES:
                raise RuntimeError(f"It would take a minute or more, as {cones:,} cones do.")
            solve = (
                wpcn.solve_conic if solver is None else functools.partial(wpcn.solve, solver=solver)
            )
            if solver is not None:  # A problem with no budget ends at once, so this only compiles.
                jax.block_until_ready(solve(problem.replace(p_avg=0)))
            rows[name] = _row(problem, solve)
        except (ImportError, RuntimeError, ValueError) as error:
            if isinstance(solver, wpcn.Newton):
                raise
            skipped[name] = str(error)
            output.note(f"The {name} solver is left out. {error}")
    best = rows["newton"]["throughput"]
    for row in rows.values():
        row["distance"] = abs(row["throughput"] - best) / (best or 1)
    apart = [name for name, row in rows.items() if not row["distance"] <= tolerance]
    ascent = rows.get("gradient-ascent")
    if (
        "gradient-ascent" in apart
        and not Coefficients.of(problem).is_convex
        and _bounds_hold(rows["newton"], ascent, tolerance)
    ):
        apart.remove("gradient-ascent")
        output.note(
            "The harvest is not concave, and the ascent has stopped at another peak. Its gap "
            "allows for that, so it does not fail the check."
        )
    agree = not apart and all(row["violation"] <= tolerance for row in rows.values())
    return {
        "solvers": rows,
        "skipped": skipped,
        "passed": agree and rows["newton"]["status"] == "optimal",
    }


def _bounds_hold(first: Any, second: Any, tolerance: float) -> bool:
    """Whether neither row's throughput is above the other's upper bound."""
    return all(
        one["throughput"] * (1 - other["gap"]) <= other["throughput"] * (1 + tolerance)
        for one, other in ((first, second), (second, first))
    )


def _row(problem: Problem, solve: Callable[[Problem], Solution]) -> dict[str, Any]:
    began = time.perf_counter()
    solution = jax.block_until_ready(solve(problem))
    seconds = time.perf_counter() - began
    return {
        "throughput": float(solution.throughput),
        "multiplier": float(solution.multiplier),
        "gap": float(solution.gap),
        "violation": float(worst_violation(problem, solution.allocation)),
        "seconds": seconds,
        "status": status_name(solution.status),
    }


def _print_comparison(report: dict[str, Any]) -> None:
    formats = {"throughput": ".10g", "multiplier": ".7g", "gap": ".1e", "violation": ".1e"}
    formats |= {"seconds": ".3g", "status": ""}
    rows = [
        (name, *(format(row[k], f) for k, f in formats.items()))
        for name, row in report["solvers"].items()
    ]
    output.print_table([("solver", *formats), *rows])
    verdicts = "FAILED: they do not agree on an optimum", "PASSED: the solvers agree"
    if len(rows) == 1:
        verdicts = "FAILED: the one solver proves no optimum", "PASSED: its gap proves the optimum"
    print(f"{verdicts[report['passed']]} within {report['tolerance']:g}.")


def _judge(
    problem: Problem, allocation: Allocation | EnergyAllocation, path: Path, tolerance: float
) -> dict[str, Any]:
    for name, field in extra_fields(model_of(problem)).items():
        if not hasattr(allocation, name):
            output.note(f"Warning: {path} has no {field.label}, so {field.hint}.")
    certificate = wpcn.certify(problem, allocation, tolerance)
    found = {}
    for name in filter(certificate.figures.__contains__, constraints()):
        figures = np.asarray(certificate.figures[name])
        badness = np.nan_to_num(figures.ravel(), nan=np.inf)
        order = np.argsort(-badness, kind="stable")[: _WORST_EPOCHS * (figures.ndim > 0)]
        worst = [np.unravel_index(i, figures.shape) for i in order if badness[i] > tolerance]
        found[name] = {
            "violation": float(figures.max()),
            "holds": bool(badness.max() <= tolerance),
            "worst_epochs": [int(place[0]) + 1 for place in worst],
        }
        if figures.ndim == 2:
            found[name]["worst_nodes"] = [int(place[1]) + 1 for place in worst]
    scalars = ("throughput", "upper_bound", "gap", "violation")
    feasible = bool(certificate.feasible)
    return {name: float(getattr(certificate, name)) for name in scalars} | {
        "feasible": feasible,
        "constraints": found,
        "passed": feasible and bool(certificate.gap <= tolerance),
    }


def _print_verdict(report: dict[str, Any]) -> None:
    rows = [("constraint", "", "violation", "")]
    for name, found in report["constraints"].items():
        places = list(map(str, found["worst_epochs"]))
        if "worst_nodes" in found:
            places = [
                f"{at} at node {n}" for at, n in zip(places, found["worst_nodes"], strict=True)
            ]
        where = ", ".join(places)
        verdict = "holds" if found["holds"] else "VIOLATED"
        verdict += f", worst in epochs {where} (counted from 1)" if where else ""
        rows.append(
            (name.replace("_", " "), constraints()[name], f"{found['violation']:.1e}", verdict)
        )
    output.print_table(rows)
    print(
        f"Throughput {report['throughput']:.8g} of at most {report['upper_bound']:.8g} bit/symbol: "
        f"gap {report['gap']:.1e}."
    )
    broken = [constraints()[name] for name, c in report["constraints"].items() if not c["holds"]]
    failure = f"FAILED: infeasible, since it breaks {' and '.join(broken) or 'the proved bound'}"
    unproved = "no bound is known for this rate" if report["gap"] == math.inf else "not optimal"
    failure = f"FAILED: feasible, but {unproved}" if report["feasible"] else failure
    verdict = "PASSED: feasible and optimal" if report["passed"] else failure
    print(f"{verdict}, at a tolerance of {report['tolerance']:g}.")
