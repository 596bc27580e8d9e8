"""The paper's Fig. 2, with five nodes and circuit power added."""

import math
import tempfile
from pathlib import Path

from wpcn_jax import plot
from wpcn_jax.cli import programs
from wpcn_jax.io.files import atomic_write, sha256_of
from wpcn_jax.io.units import format_power
from wpcn_jax.measures import Summary, on_host, optimum_error
from wpcn_jax.model.problem import Problem
from wpcn_jax.numerics.threads import in_threads, within_memory
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.definition.study import Study
from wpcn_jax.studies.results import store
from wpcn_jax.studies.results.result import Result
from wpcn_jax.studies.results.table import write_table
from wpcn_jax.studies.running.draws import problem_of

MOST_EPOCHS = 10**7
_AVERAGE_POWERS = [0.1, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5]
_SCHEMES = ["joint", "constant-power"]
_CIRCUIT_POWER = 10e-6
_FILES = (store.TABLE, "figure.png", "figure.pdf")
_WRITTEN = ".wpcn-figure"
"""The hashes of the files that this command has written into a folder."""


def paper_study(epochs: float, peak_ratio: float, seed: int) -> Study:
    if epochs > MOST_EPOCHS:
        raise ValueError(f"The figure takes at most {MOST_EPOCHS:,} epochs. Use `wpcn sweep`.")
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
    return Study.from_dict({"seed": seed, "epochs": epochs, **tables})


def solve_study(study: Study) -> list[Result]:
    """The figure's results, solved in memory, which at this size is quicker than a stream."""
    points, size = study.points, len(_SCHEMES) * len(_AVERAGE_POWERS)

    def network_results(first: int) -> list[Result]:
        problem = problem_of(points[first])
        return [_solved(point, problem) for point in points[first : first + size]]

    # Compiling takes longer than solving, and two networks can compile at once.
    threads = within_memory(2, points[0].epochs * points[0].nodes)
    networks = in_threads(network_results, range(0, len(points), size), threads)
    return [result for results in networks for result in results]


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
    figure = plot.curves([result.curve_point() for result in results], label=_label)
    figure.axes[0].set_title(
        f"Rayleigh fading, 60 dB loss, noise \N{MINUS SIGN}90 dBm, {first.epochs:,} epochs\n"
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


def _solved(point: Point, network: Problem) -> Result:
    problem = network.replace(p_avg=point.p_avg, p_max=point.peak_power)
    problem, solution = on_host((problem, programs.solve(problem, point.chosen_scheme)))
    summary = Summary.of(problem, solution, point.epoch_measures, audit={})
    return Result.of(point, summary, optimum_error(problem, solution), errors={})


def _label(settings: dict) -> str:
    nodes, circuit_power = settings["nodes"], settings["circuit_power"]
    beyond = "*" if nodes > 1 and circuit_power else ""
    return f"$K$ = {nodes}, $p_c$ = {format_power(circuit_power)}{beyond}"
