"""`wpcn figure` and `wpcn sweep`."""

from collections.abc import Sequence
from pathlib import Path

import jax

from wpcn_jax.cli import inputs, output, paper_figure, programs, runtime
from wpcn_jax.cli.cluster import Cluster
from wpcn_jax.cli.flags import Precision
from wpcn_jax.io.units import format_setting
from wpcn_jax.model.solution import Status
from wpcn_jax.studies.definition.point import FAIR_SCHEMES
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
    "gap": ".0e",
    "status": "",
}


def figure(out: Path, epochs: float, peak_ratio: float, seed: int, precision: Precision) -> int:
    paper_figure.check_folder(out)
    study = paper_figure.paper_study(epochs, peak_ratio, seed)
    runtime.start(precision)
    runtime.announce_device()
    results = paper_figure.solve_study(study, programs.solve)
    paper_figure.write_figure(results, out)
    _print_results([result for result in results if result.point.p_avg == 1], study)
    output.note(f"Wrote figure.png, figure.pdf and {store.TABLE} to {out.resolve()}.")
    return _exit_status(results)


def sweep(path: Path, out: Path, precision: Precision, cluster: Cluster) -> int:
    study = Study.read(path)
    for summary in study.data_files.summaries:
        output.note(summary)
    slackest = max(study.points, key=lambda point: point.p_avg / point.peak_power)
    inputs.note_slack_budget(slackest.p_avg, slackest.peak_power)
    runtime.start(precision)
    with cluster.joined():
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
    return _exit_status(results)


def _print_results(results: Sequence[Result], study: Study) -> None:
    settings, table = [result.settings() for result in results], [r.row() for r in results]
    varying = [key for key in study.chart.grid if len({point[key] for point in settings}) > 1]
    shown = list(dict.fromkeys(["scheme", *varying, "p_avg"]))
    schemes = {result.point.scheme for result in results}
    measures = [name for name in _FORMATS if any(row[name] is not None for row in table)]
    if not schemes & set(FAIR_SCHEMES):
        measures.remove("objective")
    rows = [(*shown, *(name.removesuffix("_index") for name in measures))]
    for point, row in zip(settings, table, strict=True):
        given = (format_setting(key, point[key], study.chart.units.get(key, "")) for key in shown)
        found = (
            "" if row[name] is None else format(row[name], _FORMATS[name]) for name in measures
        )
        rows.append((*given, *found))
    output.print_table(rows)
    if "common-throughput" in schemes:
        output.note(
            "common-throughput is max-min in each epoch, at constant power. For max-min of the "
            'mean rates, which is higher, use scheme = "fair" with alpha = inf.'
        )


def _exit_status(results: Sequence[Result]) -> int:
    failed = sum(not result.succeeded for result in results)
    if failed:
        output.note(f"{failed} of {len(results)} points are not optimal. See their gap and status.")
        worst = next(result.status for result in results if not result.succeeded)
        output.note(Status[worst.upper()].message)
    return 1 if failed else 0
