"""`wpcn figure` and `wpcn sweep`."""

import collections
from collections.abc import Sequence
from pathlib import Path

import jax

from wpcn_jax.cli import inputs, output, paper_figure, runtime
from wpcn_jax.cli.cluster import Cluster
from wpcn_jax.cli.flags import Precision
from wpcn_jax.io.units import format_setting
from wpcn_jax.model.solution import Status
from wpcn_jax.studies.definition.study import Study
from wpcn_jax.studies.results import store
from wpcn_jax.studies.results.result import Result
from wpcn_jax.studies.running.sweep import sweep as run_sweep

_INTERRUPTED = 130
_MOST_ROWS_SHOWN = 40
_FORMATS = {
    "objective": ".6g",
    "throughput": ".6g",
    "std_error": ".1e",
    "outage": ".4g",
    "bit_rate": ".4g",
    "jain_index": ".3f",
}


def figure(out: Path, epochs: float, peak_ratio: float, seed: int, precision: Precision) -> int:
    paper_figure.check_folder(out)
    study = paper_figure.paper_study(epochs, peak_ratio, seed)
    runtime.start(precision)
    runtime.announce_device()
    results = paper_figure.solve_study(study)
    paper_figure.write_figure(results, out)
    _print_results([result for result in results if result.point.p_avg == 1], study)
    output.note(f"Wrote figure.png, figure.pdf and {store.TABLE} to {out.resolve()}.")
    return _exit_status(results, study)


def sweep(path: Path, out: Path, precision: Precision, cluster: Cluster) -> int:
    runtime.start(precision)
    with cluster.joined():
        # Only now: the user's code may make an array, which fixes the precision and the devices.
        study = Study.read(path)
        for summary in study.data_files.summaries:
            output.note(summary)
        slackest = max(study.points, key=lambda point: point.p_avg / point.peak_power)
        inputs.note_slack_budget(slackest.p_avg, slackest.peak_power)
        if jax.process_index() != 0:
            run_sweep(study, out)
            return 0
        runtime.announce_device()
        try:
            with output.progress() as report:
                results = run_sweep(study, out, report)
        except KeyboardInterrupt:
            output.note("Interrupted. Every finished point is stored: run it again to resume.")
            return _INTERRUPTED
    if len(results) <= _MOST_ROWS_SHOWN:
        _print_results(results, study)
    output.note(f"Wrote {store.TABLE}, {store.PLOT}, {store.PDF} and {store.MANIFEST} to {out}.")
    return _exit_status(results, study)


def _print_results(results: Sequence[Result], study: Study) -> None:
    schemes, table = [r.point.chosen_scheme for r in results], [r.row() for r in results]
    own = {name: ".6g" for name, _ in results[0].point.epoch_measures.functions}
    own |= {"gap": ".2g" if any(scheme._is_audited for scheme in schemes) else ".0e", "status": ""}
    formats = {
        name: form
        for name, form in (_FORMATS | own).items()
        if any(row[name] is not None for row in table)
    }
    if not any(scheme._objective_label for scheme in schemes):
        del formats["objective"]
    settings = _settings_shown(results, study)
    rows = [(*settings[0], *("jain" if name == "jain_index" else name for name in formats))]
    for given, row in zip(settings, table, strict=True):
        found = ("" if row[name] is None else format(row[name], formats[name]) for name in formats)
        rows.append((*given.values(), *found))
    output.print_table(rows)
    for note in dict.fromkeys(scheme._note for scheme in schemes if scheme._note):
        output.note(note)


def _settings_shown(results: Sequence[Result], study: Study) -> list[dict[str, str]]:
    """For each result, the settings that tell it from the others."""
    settings = [result.settings() for result in results]
    varying = [key for key in study.chart.grid if len({point.get(key) for point in settings}) > 1]
    units = {key: study.chart.units.get(key, "") for key in ("scheme", *varying, "p_avg")}
    return [{k: format_setting(k, each.get(k), units[k]) for k in units} for each in settings]


def _exit_status(results: Sequence[Result], study: Study) -> int:
    broken = collections.defaultdict(list)
    for result, settings in zip(results, _settings_shown(results, study), strict=True):
        if result.broken_constraint:
            place = ", ".join(
                f"{key} = {text}" for key, text in [*settings.items()][1:] if text != "-"
            )
            broken[result.point.scheme].append((result, place))
    for (first, place), *others in broken.values():
        more = f" {len(others)} more of its points are infeasible: see {store.TABLE}." * bool(
            others
        )
        scheme = first.point.chosen_scheme._located()
        output.note(f"{scheme} is infeasible at {place}: {first.broken_constraint}.{more}")
    failed = [r.status for r in results if not (r.succeeded or r.broken_constraint)]
    if failed:
        output.note(
            f"{len(failed)} of {len(results)} points are not optimal. See their gap and status."
        )
        output.note(Status[failed[0].upper()].message)
    return 1 if failed or broken else 0
