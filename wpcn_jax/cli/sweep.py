"""`wpcn sweep`, and the table that it prints."""

import collections
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

import jax
import typer

from wpcn_jax.cli import inputs, output, runtime
from wpcn_jax.cli.cluster import joined
from wpcn_jax.cli.flags import option
from wpcn_jax.core.solution import Status
from wpcn_jax.io.units import format_setting
from wpcn_jax.keys import field_of
from wpcn_jax.schemes.scheme import aim_of, named
from wpcn_jax.studies import store
from wpcn_jax.studies.result import Result
from wpcn_jax.studies.study import Study
from wpcn_jax.studies.sweep import sweep as run_sweep
from wpcn_jax.studies.sweep import timed_sweep

_INTERRUPTED = 130
_MOST_ROWS_SHOWN = 40
_FORMATS = {"objective": ".6g", "throughput": ".6g", "std_error": ".1e", "outage": ".4g"}
_FORMATS |= {"bit_rate": ".4g", "jain_index": ".3f"}
_of_cluster = partial(option, panel="Several hosts (Slurm needs none of these)")


def command(
    path: Annotated[Path, typer.Argument(help="The study file.", metavar="STUDY.toml")],
    out: Annotated[Path, option("The result folder. Running again resumes it.", "DIR")],
    coordinator: Annotated[str | None, _of_cluster("Where process 0 listens.", "HOST:PORT")] = None,
    processes: Annotated[int | None, _of_cluster("How many take part.", "N")] = None,
    process_id: Annotated[int | None, _of_cluster("This one, from 0.", "I")] = None,
) -> int:
    with joined(coordinator, processes, process_id):
        # Only now: the user's code may make an array, which fixes the precision and the devices.
        study = Study.read(path)
        slackest = max(study.points, key=lambda point: point.p_avg / point.peak_power)
        inputs.note_slack_budget(slackest.p_avg, slackest.peak_power)
        if jax.process_index() != 0:
            run_sweep(study, out)
            return 0
        runtime.announce_device()
        try:
            with output.progress() as report:
                results = timed_sweep(study, out, report)
        except KeyboardInterrupt:
            output.note("Interrupted. Every finished point is stored: run it again to resume.")
            return _INTERRUPTED
    if len(results) <= _MOST_ROWS_SHOWN:
        print_results(results, study)
    written = ", ".join([store.TABLE, *store.figure_files(study.charts)])
    output.note(f"Wrote {written} and {store.MANIFEST} to {out}.")
    return exit_status(results, study)


def print_results(results: Sequence[Result], study: Study) -> None:
    schemes, table = [r.point.chosen_scheme for r in results], [r.row() for r in results]
    points, formats = [result.point for result in results], dict(_FORMATS)
    formats |= dict.fromkeys(points[0].epoch_measures.functions, ".6g")
    formats["gap"] = ".0e" if all(point.is_proved for point in points) else ".2g"
    formats = {n: form for n, form in formats.items() if any(row[n] is not None for row in table)}
    if not any(map(aim_of, schemes)):
        del formats["objective"]
    chosen = (n for n in ("epochs", "runs") if any(p.accuracy and getattr(p, n) for p in points))
    formats |= dict.fromkeys(chosen, ",d") | {"status": ""}
    settings = _settings_shown(results, study)
    rows = [(*settings[0], *("jain" if name == "jain_index" else name for name in formats))]
    for given, row in zip(settings, table, strict=True):
        found = ("" if row[name] is None else format(row[name], formats[name]) for name in formats)
        rows.append((*given.values(), *found))
    output.print_table(rows)
    for note in dict.fromkeys(scheme.traits.note for scheme in schemes if scheme.traits.note):
        output.note(note)


def _settings_shown(results: Sequence[Result], study: Study) -> list[dict[str, str]]:
    """For each result, the settings that tell it from the others."""
    settings = [result.settings() for result in results]
    typed = collections.ChainMap(*({**chart.layout.wording.units} for chart in study.charts[::-1]))
    keys = (key for chart in study.charts for key in chart.keys)
    varying = [key for key in keys if len({point.get(key) for point in settings}) > 1]
    shown = {k: (field_of(k), typed.get(k, "")) for k in ("scheme", *varying, "p_avg")}
    return [{k: format_setting(f, s.get(k), u) for k, (f, u) in shown.items()} for s in settings]


def exit_status(results: Sequence[Result], study: Study) -> int:
    broken = collections.defaultdict(list)
    for result, settings in zip(results, _settings_shown(results, study), strict=True):
        if result.broken_constraint:
            told = (f"{k} = {v}" for k, v in settings.items() if k != "scheme" and v != "-")
            broken[result.point.scheme].append((result, ", ".join(told)))
    for (first, place), *others in broken.values():
        fault = f"{named(first.point.chosen_scheme)} is infeasible at {place}"
        more = f" {len(others)} more of its points are infeasible: see {store.TABLE}."
        output.note(f"{fault}: {first.broken_constraint}.{more if others else ''}")
    if failed := [r.status for r in results if not (r.succeeded or r.broken_constraint)]:
        count = f"{len(failed)} of {len(results)}"
        output.note(f"{count} points are not optimal. See their gap and status.")
        output.note(Status[failed[0].upper()].message)
    return 1 if failed or broken else 0
