"""`wpcn offload`."""

from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np

from wpcn_jax import offloading
from wpcn_jax.channels.draws import total_gains
from wpcn_jax.cli import output, runtime
from wpcn_jax.cli.flags import (
    NOISE_KEYS,
    READING,
    Flag,
    Flags,
    GainsPath,
    Json,
    file_options,
    further_file,
    key_flags,
    option,
)
from wpcn_jax.cli.inputs import as_flags, check_output, read_gains
from wpcn_jax.cli.output import Report
from wpcn_jax.core.solution import Status
from wpcn_jax.io import modes, units
from wpcn_jax.io.formats import reading
from wpcn_jax.io.formats.options import Options
from wpcn_jax.keys import noise_from_density
from wpcn_jax.models.offloading.entry import MOST_STEPS, Solution
from wpcn_jax.models.offloading.problem import DROO, Problem
from wpcn_jax.numerics.arrays import brief, bucket_length, concatenated
from wpcn_jax.numerics.devices import in_like_parts, useful_threads
from wpcn_jax.numerics.pytrees import with_arrays
from wpcn_jax.studies.data_files import unclear_options

_EPOCHS_PER_CALL = 1024

ByName = dict[str, np.ndarray]

_, *_CONSTANTS = Problem.FIELDS


def declared_flags() -> dict[str, Flag]:
    panel = "Constants (those of DROO, if not given)"
    flags = {name: Flag(Problem.FIELDS[name], panel) for name in _CONSTANTS}
    yours = further_file("modes", "modes", "Your modes", "Score your own modes, of 0 and 1")
    return READING | flags | key_flags(NOISE_KEYS, panel) | yours


def command(
    flags: Flags,
    file: GainsPath,
    out: Annotated[Path | None, option("Write the optimum: .mat or .npz.", "FILE")] = None,
    droo_names: Annotated[bool, option("Name arrays as DROO does.", None, "--droo-names")] = False,
    max_steps: Annotated[int, option("The cap on each epoch's work.", "N")] = MOST_STEPS,
    as_json: Json = False,
) -> int:
    check_output(out, modes.SUFFIXES, [file, yours := flags.get("modes")])
    if droo_names and not out:
        raise ValueError("--droo-names belongs to --out. Give both, or neither.")
    options = file_options(flags, "modes_", "--modes FILE", yours)
    problem, names = _problem(file, flags)
    shape = problem.epochs, problem.nodes
    rivals = {"all-local": np.zeros(shape), "all-offload": np.ones(shape)}
    if yours:
        variable = _stored(yours, "mode", options)
        options |= {"variable": variable, "if_unclear": unclear_options(flags)}
        rivals["yours"] = modes.read_modes(yours, shape, names=names, **options)
    runtime.announce_device()
    best, rates = _solved(problem, rivals, max_steps)
    if out:
        modes.write_decisions(out, {"gains": np.asarray(problem.gains)} | vars(best), droo_names)
        output.note(f"Wrote {out}.")
    (output.print_json if as_json else _print_summary)(_report(problem, best, rates))
    if worst := Status(int(best.status.max())):
        too_few = "Some epochs ran out of steps. Raise --max-steps."
        output.note(too_few if worst is Status.MAX_STEPS else worst.message)
    return int(bool(worst))


def _stored(path: Path, name: str, options: Flags) -> str | None:
    """The variable that the flags name, or else the one for this in a file of ours or of DROO's."""
    if "variable" in options:
        return options["variable"]
    with reading(path, Options()) as file:
        variables = file.variables or {}
    return next((key for key in (modes.DROO_NAMES[name], name) if key in variables), None)


def _problem(file: Path, flags: Flags) -> tuple[Problem, list[str] | None]:
    declared, flags = Problem.FIELDS, flags | noise_from_density(flags, DROO["bandwidth"])
    fields = {name: flags[name] for name in _CONSTANTS if name in flags}
    fields |= {name: np.squeeze(v) for name, v in fields.items() if declared[name].may_be_scalar}
    variable = _stored(file, "gains", flags)
    gains, _, _, node_names = read_gains(file, DROO | flags | {"variable": variable})
    if gains.ndim > 2 and gains.shape[2] > 1:
        raise ValueError("offloading has one antenna. Pick it in --axes, as in antenna=1.")
    if "snr_gap" in flags:
        fields["noise"] = (DROO | flags)["noise"] * flags["snr_gap"]
    with as_flags(flags):
        problem = Problem.as_in_droo(total_gains(gains), **fields)
    for whose, is_given in (("As given", True), ("As in DROO", False)):
        names = [name for name in _CONSTANTS if (name in fields) == is_given]
        shown = (f"{n} {_shown(getattr(problem, n))} {declared[n].unit}".strip() for n in names)
        if names:
            output.note(f"{whose}: {', '.join(shown)}.")
    return problem, node_names


def _shown(value: jax.Array) -> str:
    return brief(value) if value.size <= 8 else f"{brief(np.asarray(value)[:4])[:-1]}, ...]"


def _solved(problem: Problem, rivals: ByName, max_steps: int) -> tuple[Solution, ByName]:
    """The best modes and the rivals' rates, in equal parts that share a program."""
    size, gains = min(bucket_length(problem.epochs), _EPOCHS_PER_CALL), np.asarray(problem.gains)
    starts = range(0, problem.epochs, size)

    def part(start: int) -> Any:
        def own(table: np.ndarray) -> np.ndarray:
            table = table[start : start + size]
            return np.pad(table, ((0, size - len(table)), (0, 0)))

        some = with_arrays(problem, {"gains": own(gains)})
        scores = {name: offloading.allocate(some, own(mode)).rate for name, mode in rivals.items()}
        return jax.device_get((offloading.solve(some, max_steps), scores))

    with output.progress("epochs") as report:
        report(0, problem.epochs)
        parts = []
        for found in in_like_parts(part, starts, useful_threads(size * problem.nodes)):
            parts.append(found)
            report(min(len(parts) * size, problem.epochs), problem.epochs)
    return jax.tree.map(lambda values: values[: problem.epochs], concatenated(parts))


def _report(problem: Problem, best: Solution, rates: ByName) -> Report:
    def compared(rate: np.ndarray) -> Report:
        share = np.divide(rate, best.rate, out=np.ones(len(rate)), where=np.asarray(best.rate) > 0)
        optimal = int(np.count_nonzero(share >= 1 - np.finfo(rate.dtype).eps ** 0.6))
        shares = {"mean_share": float(share.mean()), "worst_share": float(share.min())}
        return {"rate": float(rate.mean(dtype=float)), **shares, "optimal_epochs": optimal}

    report: Report = {"epochs": problem.epochs, "nodes": problem.nodes}
    report["constants"] = {name: getattr(problem, name).tolist() for name in _CONSTANTS}
    report["rate"], report["gap"] = float(best.rate.mean(dtype=float)), float(best.gap.max())
    report["offloading_nodes"] = float(best.mode.sum(axis=1).mean())
    report["optimal_epochs"] = int(np.count_nonzero(best.status == Status.OPTIMAL))
    return report | {"compared": {name: compared(rate) for name, rate in rates.items()}}


def _print_summary(report: Report) -> None:
    rows = [("modes", "mean rate", "mean share", "worst share", "optimal epochs")]
    optimum = report | {"mean_share": 1, "worst_share": 1}
    for name, row in ({"optimum": optimum} | report["compared"]).items():
        shares = f"{row['mean_share']:.4%}", f"{row['worst_share']:.2%}"
        count = f"{row['optimal_epochs']} of {report['epochs']}"
        rows.append((name, units.format_bits(row["rate"], "s"), *shares, count))
    output.print_table(rows)
    text = "The largest gap is {gap:.1e}."
    text += " On average, {offloading_nodes:.2f} of {nodes} nodes offload."
    print(text.format(**report))
