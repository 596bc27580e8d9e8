"""Test and time the library on a GPU, and write a report to send to the maintainers."""

import argparse
import csv
import functools
import json
import math
import sys
from pathlib import Path

import jax
import numpy as np

import wpcn_jax as wpcn
from benchmarks.harness import Report, duration, race, seconds

_STORED = Path(__file__).parents[2] / "tests"
_TOLERANCES = {"float64": 1e-9, "float32": 1e-4}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/gpu-check.md"))
    out = parser.parse_args().out
    if jax.default_backend() != "gpu":
        print(
            f"JAX sees only a {jax.default_backend().upper()}, and this check is for a GPU. "
            "`make gpu-report` compiles for one without it.",
            file=sys.stderr,
        )
        return 2
    passed = check(out)
    print(f"Wrote {out}. Please send it to us.")
    return 0 if passed else 1


def check(out, epochs=100_000, precisions=tuple(_TOLERANCES)):
    """Run on whichever device JAX finds. An error in one test is reported, and the others go on."""
    report = Report(out, "GPU check", packages=("wpcn-jax", "jax", "jaxlib"))
    cases, passed = json.loads((_STORED / "cases.json").read_text()), True
    for precision in precisions:
        tests = {case["name"]: functools.partial(_optimum, case, precision) for case in cases}
        tests["gradient by p_avg"] = functools.partial(_gradient, cases[0], precision)
        if precision == "float64":  # The precision that was stored.
            tests["stored sweep"] = _sweep
        with jax.enable_x64(precision == "float64"):
            rows = [(name, *_verdict(test, _TOLERANCES[precision])) for name, test in tests.items()]
            report.table(f"Stored optima, {precision}", ("test", "error", "verdict"), rows)
            times = [_timed(epochs, precision, circuit_power) for circuit_power in (0, 1e-5)]
        header = ("circuit power", "first call", "warm", "passes", "gap", "status")
        report.table(f"{epochs:,} epochs and 5 nodes, {precision}", header, times)
        passed &= all(row[-1] in ("passed", "OPTIMAL") for row in rows + times)
    report.line("PASSED" if passed else "FAILED")
    return passed


def _verdict(test, tolerance):
    try:
        error = test()
    except Exception as failure:
        return " ".join(repr(failure).split()), "FAILED"
    return f"{error:.0e}", "passed" if error <= tolerance else "FAILED"


def _problem(case, precision):
    gains = np.asarray(case["problem"]["gains"], precision)
    return wpcn.Problem(**case["problem"] | {"gains": gains})


def _optimum(case, precision):
    solution = wpcn.solve(_problem(case, precision))
    error = abs(float(solution.throughput) / case["throughput"] - 1)
    return error if solution.status == wpcn.Status.OPTIMAL else math.inf


def _gradient(case, precision):
    problem = _problem(case, precision)
    slope = jax.grad(lambda p_avg: wpcn.solve(problem.replace(p_avg=p_avg)).throughput)
    return abs(float(slope(problem.p_avg)) * math.log(2) / case["multiplier"] - 1)


def _sweep():
    folder = _STORED / "format_1"
    results = wpcn.sweep(json.loads((folder / "manifest.json").read_text())["study"])
    rows = csv.DictReader((folder / "results.csv").read_text().splitlines())
    ratios = [r.throughput / float(row["throughput"]) for r, row in zip(results, rows, strict=True)]
    return np.abs(np.subtract(ratios, 1)).max()


def _timed(epochs, precision, circuit_power):
    gains = np.random.default_rng(0).exponential(1e-6, (epochs, 5)).astype(precision)
    problem = wpcn.Problem(gains, p_avg=1, p_max=5, noise=1e-12, circuit_power=circuit_power)
    solve = functools.partial(wpcn.solve, problem)
    first, warm, solution = seconds(solve), race({"solve": solve}, rounds=5)["solve"], solve()
    measured = (duration(first), duration(warm), solution.steps, f"{solution.gap:.0e}")
    return f"{circuit_power * 1e6:g} uW", *measured, wpcn.Status(int(solution.status)).name


if __name__ == "__main__":
    sys.exit(main())
