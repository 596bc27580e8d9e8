"""`wpcn figure`: the paper's Fig. 2 as a study, with more nodes and circuits."""

import math
import tempfile
from pathlib import Path
from typing import Annotated

from wpcn_jax import plot
from wpcn_jax.cli import output, runtime
from wpcn_jax.cli.flags import option
from wpcn_jax.cli.sweep import exit_status, print_results
from wpcn_jax.io.files import sha256_of, write_bytes
from wpcn_jax.io.units import format_power
from wpcn_jax.studies import store
from wpcn_jax.studies.result import Result, write_table
from wpcn_jax.studies.study import Study
from wpcn_jax.studies.sweep import sweep

_PAPERS_EPOCHS = 100_000

_GRID: dict = {"nodes": [5, 1], "circuit_power": [0, 10e-6], "scheme": ["joint", "constant-power"]}
_GRID["p_avg"] = [0.1, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5]
_FILES = (store.TABLE, "figure.png", "figure.pdf")
_WRITTEN = ".wpcn-figure"
"""The hashes of the files that this command has written into a folder."""


def command(
    out: Annotated[Path, option("Where to write.", "DIR")] = Path("."),
    epochs: Annotated[float | None, option("For each point. The paper has 100000.", "N")] = None,
    accuracy: Annotated[float | None, option("Or else the relative error, as 1e-4.", "A")] = None,
    peak_ratio: Annotated[float, option("p_max / p_avg, which the paper omits.", "R")] = 5,
    seed: Annotated[int, option("The seed of the fading.", "S")] = 0,
) -> int:
    check_folder(out)
    study = paper_study(peak_ratio, seed, epochs=epochs, accuracy=accuracy)
    runtime.announce_device()
    with output.progress():
        results = sweep(study)
    write_figure(results, out)
    print_results([result for result in results if result.point.p_avg == 1], study)
    output.note(f"Wrote figure.png, figure.pdf and {store.TABLE} to {out.resolve()}.")
    return exit_status(results, study)


def paper_study(peak_ratio: float, seed: int, **size: float | None) -> Study:
    if not 1 <= peak_ratio < math.inf:
        raise ValueError(f"--peak-ratio is {peak_ratio}. Give p_max / p_avg, 1 or more.")
    network = {"noise": 1e-12, "peak_ratio": peak_ratio}
    tables = {"channel": {"path_loss_db": 60}, "network": network, "grid": _GRID}
    size = {key: value for key, value in size.items() if value is not None}
    return Study.from_dict({"seed": seed, **(size or {"epochs": _PAPERS_EPOCHS}), **tables})


def check_folder(folder: Path) -> None:
    if (folder / store.MANIFEST).exists():
        raise ValueError(f"{folder} holds a sweep, whose results would be lost. Use another --out.")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder. Use another --out.")
    ours = (folder / _WRITTEN).read_text().split() if (folder / _WRITTEN).exists() else []
    for path in (folder / name for name in _FILES):
        if path.exists() and not (path.is_file() and sha256_of(path) in ours):
            fault = f"{path} is not known to be this command's own, and would be lost"
            raise ValueError(f"{fault}. Move it, or use another --out.")


def write_figure(results: list[Result], folder: Path) -> None:
    first = results[0].point
    size = f"accuracy {first.accuracy:g}" if first.accuracy else f"{first.epochs:,} epochs"
    figure = plot.curves([result.curve_point() for result in results], label=_label)
    setting = f"Rayleigh fading, 60 dB loss, noise \N{MINUS SIGN}90 dBm, {size}"
    peak = f"$P_{{max}}$ = {first.peak_ratio:g} $P_{{avg}}$ is our assumption."
    figure.axes[0].set_title(f"{setting}\n{peak}  * Beyond the paper.", fontsize=7)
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
            write_bytes(folder / path.name, path.read_bytes())


def _label(settings: dict) -> str:
    nodes, circuit_power = settings["nodes"], settings["circuit_power"]
    beyond = "*" if nodes > 1 and circuit_power else ""
    return f"$K$ = {nodes}, $p_c$ = {format_power(circuit_power)}{beyond}"
