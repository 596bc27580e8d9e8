"""`wpcn sweep`, and `wpcn figure`: the paper's Fig. 2 as a study, with more nodes and circuits."""

import collections
import math
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax

from wpcn_jax import plot
from wpcn_jax.cli import inputs, output, runtime
from wpcn_jax.cli.cluster import Cluster
from wpcn_jax.core.solution import Status
from wpcn_jax.io.files import atomic_write, sha256_of
from wpcn_jax.io.units import format_power, format_setting
from wpcn_jax.keys import field_of
from wpcn_jax.schemes.scheme import aim_of, named
from wpcn_jax.studies import store
from wpcn_jax.studies.result import Result, write_table
from wpcn_jax.studies.study import Study
from wpcn_jax.studies.sweep import sweep as run_sweep
from wpcn_jax.studies.sweep import timed_sweep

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


def figure(
    out: Path,
    epochs: float | None,
    accuracy: float | None,
    peak_ratio: float,
    seed: int,
    precision: str,
) -> int:
    check_folder(out)
    study = paper_study(epochs, peak_ratio, seed, accuracy)
    runtime.start(precision)
    runtime.announce_device()
    with output.progress():
        results = run_sweep(study)
    write_figure(results, out)
    _print_results([result for result in results if result.point.p_avg == 1], study)
    output.note(f"Wrote figure.png, figure.pdf and {store.TABLE} to {out.resolve()}.")
    return _exit_status(results, study)


def sweep(path: Path, out: Path, precision: str, cluster: Cluster) -> int:
    runtime.start(precision)
    with cluster.joined():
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
        _print_results(results, study)
    written = ", ".join([store.TABLE, *store.figure_files(study.charts)])
    output.note(f"Wrote {written} and {store.MANIFEST} to {out}.")
    return _exit_status(results, study)


def _print_results(results: Sequence[Result], study: Study) -> None:
    schemes, table = [r.point.chosen_scheme for r in results], [r.row() for r in results]
    own = dict.fromkeys(results[0].point.epoch_measures.functions, ".6g")
    own |= {"gap": ".2g" if not all(r.point.is_proved for r in results) else ".0e", "status": ""}
    formats = {
        name: form
        for name, form in (_FORMATS | own).items()
        if any(row[name] is not None for row in table)
    }
    if not any(map(aim_of, schemes)):
        del formats["objective"]
    formats |= {
        n: ",d"
        for n in ("epochs", "runs")
        if any(r.point.accuracy and getattr(r.point, n) for r in results)
    }
    formats["status"] = formats.pop("status")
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
    typed = {
        key: unit for chart in study.charts for key, unit in chart.layout.wording.units.items()
    }
    keys = (key for chart in study.charts for key in chart.keys)
    varying = [key for key in keys if len({point.get(key) for point in settings}) > 1]
    units = {key: typed.get(key, "") for key in ("scheme", *varying, "p_avg")}
    return [
        {k: format_setting(field_of(k), each.get(k), units[k]) for k in units} for each in settings
    ]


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
        scheme = named(first.point.chosen_scheme)
        output.note(f"{scheme} is infeasible at {place}: {first.broken_constraint}.{more}")
    failed = [r.status for r in results if not (r.succeeded or r.broken_constraint)]
    if failed:
        output.note(
            f"{len(failed)} of {len(results)} points are not optimal. See their gap and status."
        )
        output.note(Status[failed[0].upper()].message)
    return 1 if failed or broken else 0


_PAPERS_EPOCHS = 100_000
_AVERAGE_POWERS = [0.1, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5]
_SCHEMES = ["joint", "constant-power"]
_CIRCUIT_POWER = 10e-6
_FILES = (store.TABLE, "figure.png", "figure.pdf")
_WRITTEN = ".wpcn-figure"
"""The hashes of the files that this command has written into a folder."""


def paper_study(
    epochs: float | None, peak_ratio: float, seed: int, accuracy: float | None = None
) -> Study:
    if not 1 <= peak_ratio < math.inf:
        raise ValueError(f"--peak-ratio is {peak_ratio}. Give p_max / p_avg, 1 or more.")
    grid = {
        "nodes": [5, 1],
        "circuit_power": [0, _CIRCUIT_POWER],
        "scheme": _SCHEMES,
        "p_avg": _AVERAGE_POWERS,
    }
    network = {"noise": 1e-12, "peak_ratio": peak_ratio}
    tables = {"channel": {"path_loss_db": 60}, "network": network, "grid": grid}
    size = {k: v for k, v in {"epochs": epochs, "accuracy": accuracy}.items() if v is not None}
    return Study.from_dict({"seed": seed, **(size or {"epochs": _PAPERS_EPOCHS}), **tables})


def check_folder(folder: Path) -> None:
    if (folder / store.MANIFEST).exists():
        raise ValueError(f"{folder} holds a sweep, whose results would be lost. Use another --out.")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder. Use another --out.")
    ours = (folder / _WRITTEN).read_text().split() if (folder / _WRITTEN).exists() else []
    for path in (folder / name for name in _FILES):
        if path.exists() and not (path.is_file() and sha256_of(path) in ours):
            raise ValueError(
                f"{path} is not known to be this command's own, and would be lost. Move it, or "
                "use another --out."
            )


def write_figure(results: list[Result], folder: Path) -> None:
    first = results[0].point
    size = f"accuracy {first.accuracy:g}" if first.accuracy else f"{first.epochs:,} epochs"
    figure = plot.curves([result.curve_point() for result in results], label=_label)
    figure.axes[0].set_title(
        f"Rayleigh fading, 60 dB loss, noise \N{MINUS SIGN}90 dBm, {size}\n"
        f"$P_{{max}}$ = {first.peak_ratio:g} $P_{{avg}}$ is our assumption.  * Beyond the paper.",
        fontsize=7,
    )
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as drafts:
        table, *images = paths = [Path(drafts, name) for name in _FILES]
        write_table(table, results)
        for path in images:
            plot.save(figure, path)
        check_folder(folder)
        # Listed first, so that no kill leaves a file of ours that we would not know.
        with (folder / _WRITTEN).open("a") as written:
            written.writelines(f"{sha256_of(path)}\n" for path in paths)
        for path in paths:
            with atomic_write(folder / path.name) as file:
                file.write(path.read_bytes())


def _label(settings: dict) -> str:
    nodes, circuit_power = settings["nodes"], settings["circuit_power"]
    beyond = "*" if nodes > 1 and circuit_power else ""
    return f"$K$ = {nodes}, $p_c$ = {format_power(circuit_power)}{beyond}"
