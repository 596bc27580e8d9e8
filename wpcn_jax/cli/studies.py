"""`wpcn figure` and `wpcn sweep`."""

from collections.abc import Sequence
from pathlib import Path

import jax

from wpcn_jax.cli import inputs, output, runtime
from wpcn_jax.cli.cluster import Cluster
from wpcn_jax.cli.flags import Precision
from wpcn_jax.io.units import format_setting
from wpcn_jax.studies import paper_figure, store
from wpcn_jax.studies.result import Result
from wpcn_jax.studies.study import Study
from wpcn_jax.studies.sweep import sweep as run_sweep

_INTERRUPTED = 130
_MOST_ROWS_SHOWN = 40


def figure(out: Path, epochs: float, peak_ratio: float, seed: int, precision: Precision) -> int:
    paper_figure.check_folder(out)
    study = paper_figure.paper_study(epochs, peak_ratio, seed)
    runtime.start(precision)
    runtime.announce_device()
    results = paper_figure.solve_study(study)
    paper_figure.write_figure(results, out)
    _print_results([result for result in results if result.point.p_avg == 1])
    output.note(f"Wrote figure.png, figure.pdf and {store.TABLE} to {out.resolve()}.")
    return _exit_status(results)


def sweep(path: Path, out: Path, precision: Precision, cluster: Cluster) -> int:
    study = Study.read(path)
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
        _print_results(results)
    output.note(f"Wrote {store.TABLE}, {store.PLOT} and {store.MANIFEST} to {out}.")
    return _exit_status(results)


def _print_results(results: Sequence[Result]) -> None:
    settings = [result.settings() for result in results]
    varying = [key for key in settings[0] if len({point[key] for point in settings}) > 1]
    shown = list(dict.fromkeys(["scheme", *varying, "p_avg"]))
    rows = [(*shown, "throughput", "std_error", "jain", "gap", "status")]
    for point, result in zip(settings, results, strict=True):
        error = "" if result.std_error is None else f"{result.std_error:.1e}"
        measured = (
            f"{result.throughput:.6g}",
            error,
            f"{result.jain_index:.3f}",
            f"{result.gap:.0e}",
        )
        rows.append((*(format_setting(key, point[key]) for key in shown), *measured, result.status))
    output.print_table(rows)


def _exit_status(results: Sequence[Result]) -> int:
    failed = sum(not result.succeeded for result in results)
    if failed:
        output.note(f"{failed} of {len(results)} points are not optimal. See their gap and status.")
    return 1 if failed else 0
