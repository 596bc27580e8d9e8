"""`wpcn offload`."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from wpcn_jax import offloading
from wpcn_jax.cli import output, runtime
from wpcn_jax.cli.arguments import (
    as_flags,
    by_node,
    check_output,
    flag,
    gain_options,
    refuse_without_file,
    table_options,
)
from wpcn_jax.cli.flags import OffloadFlags, Precision, TableFlags
from wpcn_jax.io import files, modes, units
from wpcn_jax.io.channels import read_gains_or_channels
from wpcn_jax.io.formats import reading, variables_in
from wpcn_jax.model.solution import Status
from wpcn_jax.numerics.arrays import brief
from wpcn_jax.numerics.padding import bucket_length
from wpcn_jax.numerics.threads import in_threads, useful_threads
from wpcn_jax.offloading.entry import MOST_STEPS
from wpcn_jax.offloading.problem import DROO

_EPOCHS_PER_CALL = 1024
_PARSERS = {
    "power": units.parse_power,
    "noise": units.parse_power,
    "bandwidth": units.parse_frequency,
}
_UNITS = {"power": " W", "noise": " W", "bandwidth": " Hz"}
_LISTS = ("efficiency", "cycles_per_bit", "capacitance", "node_weights")


def run(file: Path, flags: OffloadFlags, as_json: bool, precision: Precision) -> int:
    check_output(flags.out, modes.SUFFIXES, [file, flags.modes])
    if flags.droo_names and not flags.out:
        raise ValueError("--droo-names belongs to --out. Give both, or neither.")
    if not flags.modes:
        refuse_without_file("modes", flags.modes_options.given(), "--modes")
    runtime.start(precision)
    problem, names = _problem(file, flags)
    shape = problem.epochs, problem.nodes
    rivals = {"all-local": np.zeros(shape), "all-offload": np.ones(shape)}
    if flags.modes:
        options = {"variable": _stored(flags.modes, "mode", flags.modes_options)}
        options |= table_options(flags.modes_options, flags.file_options)
        rivals["yours"] = modes.read_modes(flags.modes, shape, names=names, **options)
    runtime.announce_device()
    best, rates = _solved(
        problem, rivals, MOST_STEPS if flags.max_steps is None else flags.max_steps
    )
    if flags.out:
        arrays = {"gains": np.asarray(problem.gains)} | dataclasses.asdict(best)
        modes.write_decisions(flags.out, arrays, flags.droo_names)
        output.note(f"Wrote {flags.out}.")
    report = _report(problem, best, rates)
    (output.print_json if as_json else _print_summary)(report)
    if report["optimal_epochs"] < problem.epochs:
        worst = Status(int(best.status.max()))
        output.note(
            "Some epochs ran out of steps. Raise --max-steps."
            if worst is Status.MAX_STEPS
            else worst.message
        )
    return int(report["optimal_epochs"] < problem.epochs)


def _stored(path: Path, name: str, flags: TableFlags) -> str | None:
    """The variable that the flags name, or else the one for this in a file of ours or of DROO's."""
    if flags.variable:
        return flags.variable
    with reading(path) as file:
        variables = variables_in(file) or {}
    return next((key for key in (modes.DROO_NAMES[name], name) if key in variables), None)


def _problem(file: Path, flags: OffloadFlags) -> tuple[offloading.Problem, list[str] | None]:
    fields: dict[str, Any] = {}
    for name in offloading.Problem.FIELDS[1:]:
        with files.naming(flag(name)):
            if (text := getattr(flags, name)) is not None:
                parse = _PARSERS.get(name, units.parse_number)
                fields[name] = by_node(name, text, parse) if name in _LISTS else parse(text)
    variable = _stored(file, "gains", flags.file_options)
    options = gain_options(flags.file_options, (DROO | fields)["noise"], variable=variable)
    gains, node_names, summary = read_gains_or_channels(file, options)
    output.note(summary)
    if options.axes:
        if gains.shape[2] > 1:
            raise ValueError("offloading has one antenna. Pick it in --axes, as in antenna=1.")
        gains = np.abs(gains[..., 0]) ** 2
    with as_flags(flags):
        problem = offloading.Problem.as_in_droo(gains, **fields)
    for whose, is_given in (("As given", True), ("As in DROO", False)):
        names = [name for name in problem.FIELDS[1:] if (name in fields) == is_given]
        shown = (f"{n} {_shown(getattr(problem, n))}{_UNITS.get(n, '')}" for n in names)
        if names:
            output.note(f"{whose}: {', '.join(shown)}.")
    return problem, node_names


def _shown(value: jax.Array) -> str:
    return brief(value) if value.size <= 8 else f"{brief(np.asarray(value)[:4])[:-1]}, ...]"


def _solved(
    problem: offloading.Problem, rivals: dict[str, np.ndarray], max_steps: int
) -> tuple[offloading.Solution, dict[str, np.ndarray]]:
    """The best modes and the rivals' rates, in equal parts that share a program."""
    size, gains = min(bucket_length(problem.epochs), _EPOCHS_PER_CALL), np.asarray(problem.gains)
    starts = range(0, problem.epochs, size)

    def part(start: int) -> Any:
        def rows(table: np.ndarray) -> np.ndarray:
            table = table[start : start + size]
            return np.pad(table, ((0, size - len(table)), (0, 0)))

        some = problem.tree_unflatten(None, [rows(gains), *[*vars(problem).values()][1:]])
        scores = {name: offloading.allocate(some, rows(mode)).rate for name, mode in rivals.items()}
        return jax.device_get((offloading.solve(some, max_steps), scores))

    with output.progress("epochs") as report:
        report(0, problem.epochs)
        parts = [part(0)]  # Alone, so that only one thread compiles.
        for found in in_threads(part, starts[1:], useful_threads(size * problem.nodes)):
            parts.append(found)
            report(min(len(parts) * size, problem.epochs), problem.epochs)
    return jax.tree.map(lambda *values: np.concatenate(values)[: problem.epochs], *parts)


def _report(
    problem: offloading.Problem, best: offloading.Solution, rates: dict[str, np.ndarray]
) -> dict[str, Any]:
    def compared(rate: np.ndarray) -> dict[str, Any]:
        share = np.divide(rate, best.rate, out=np.ones(len(rate)), where=np.asarray(best.rate) > 0)
        tolerance = np.finfo(rate.dtype).eps ** 0.6
        return {
            "rate": float(rate.mean(dtype=float)),
            "mean_share": float(share.mean()),
            "worst_share": float(share.min()),
            "optimal_epochs": int(np.count_nonzero(share >= 1 - tolerance)),
        }

    return {
        "epochs": problem.epochs,
        "nodes": problem.nodes,
        "constants": {name: getattr(problem, name).tolist() for name in problem.FIELDS[1:]},
        "rate": float(best.rate.mean(dtype=float)),
        "offloading_nodes": float(best.mode.sum(axis=1).mean()),
        "gap": float(best.gap.max()),
        "optimal_epochs": int(np.count_nonzero(best.status == Status.OPTIMAL)),
        "compared": {name: compared(rate) for name, rate in rates.items()},
    }


def _print_summary(report: dict[str, Any]) -> None:
    rows = [("modes", "mean rate", "mean share", "worst share", "optimal epochs")]
    optimum = report | {"mean_share": 1, "worst_share": 1}
    for name, row in ({"optimum": optimum} | report["compared"]).items():
        shares = f"{row['mean_share']:.4%}", f"{row['worst_share']:.2%}"
        count = f"{row['optimal_epochs']} of {report['epochs']}"
        rows.append((name, units.format_bits(row["rate"], "s"), *shares, count))
    output.print_table(rows)
    print(
        f"The largest gap is {report['gap']:.1e}. On average, {report['offloading_nodes']:.2f} "
        f"of {report['nodes']} nodes offload."
    )
