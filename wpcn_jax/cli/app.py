"""The commands and their flags. Each loads its work only when it runs."""

import errno
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

import wpcn_jax
from wpcn_jax.cli.flags import (
    CheckFlags,
    JsonFlag,
    OffloadFlags,
    Precision,
    PrecisionFlag,
    ProblemFlags,
    option,
    with_flags,
)

BAD_INPUT = 2

app = typer.Typer(
    help="Optimal power and time sharing in a wireless powered communication network.",
    epilog="Exit status: 0 success, 1 not optimal or a failed check, 2 bad input.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
)

_GAINS_FILE = "Channel gains, a row for each epoch: text, .mat, .npy, .npz, HDF5 or .xlsx."
_CLUSTER = "Several hosts (Slurm needs none of these)"


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"wpcn-jax {wpcn_jax.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def figure(
    out: Annotated[Path, option("Where to write.", "DIR")] = Path("."),
    epochs: Annotated[float, option("Fading epochs for each point.", "N")] = 100_000,
    peak_ratio: Annotated[float, option("p_max / p_avg, which the paper omits.", "R")] = 5,
    seed: Annotated[int, option("The seed of the fading.", "S")] = 0,
    precision: PrecisionFlag = Precision.FLOAT64,
) -> None:
    """Reproduce the paper's Fig. 2 as figure.png, figure.pdf and results.csv."""
    from wpcn_jax.cli import studies

    raise typer.Exit(studies.figure(out, epochs, peak_ratio, seed, precision))


@app.command()
@with_flags
def solve(
    file: Annotated[Path, typer.Argument(help=_GAINS_FILE, metavar="FILE")],
    flags: ProblemFlags,
    scheme: Annotated[
        str | None, option("One of ours, such as equal-time, or yours: mine.py:my_scheme.", "NAME")
    ] = None,
    parameter: Annotated[
        list[str] | None, option("Of the scheme. Repeat it for several.", "NAME=VALUE")
    ] = None,
    seed: Annotated[int, option("For the key of a scheme that draws at random.", "S")] = 0,
    alpha: Annotated[
        float | None, option("Be fair to mean rates: 1 proportional, inf max-min.", "A")
    ] = None,
    min_rates: Annotated[
        str | None, option("Guaranteed bit/symbol: one, or one for each node.", "RATES")
    ] = None,
    online: Annotated[
        bool, option("Decide each epoch from the past.", None, None, "--online")
    ] = False,
    memory: Annotated[float | None, option("Epochs that --online remembers.", "N")] = None,
    bandwidth: Annotated[str | None, option("Also give bit/s and bit/J: 1MHz.", "HZ")] = None,
    outage_rate: Annotated[
        float | None, option("Also give the outage at this bit/symbol.", "RATE")
    ] = None,
    out: Annotated[
        Path | None, option("Write the allocation and rates: .npz, .mat, .csv.", "FILE")
    ] = None,
    plot: Annotated[Path | None, option("Plot it: .png, .pdf, .svg.", "FILE")] = None,
    beam_plot: Annotated[Path | None, option("Plot the first active epoch's beam.", "FILE")] = None,
    as_json: JsonFlag = False,
    precision: PrecisionFlag = Precision.FLOAT64,
) -> None:
    """Find the optimum, or run a scheme, on a file of gains. Give --p-avg, --p-max and --noise."""
    from wpcn_jax.cli import runtime

    runtime.start(precision)  # Before the user's code is loaded, which may make an array.
    # After JAX, whose import faults in many more pages from deep inside these.
    from wpcn_jax.cli import choosing, report, solving

    choice = choosing.Choice.of(scheme, parameter or (), alpha, min_rates, online, memory)
    extras = report.Extras.of(bandwidth, outage_rate)
    raise typer.Exit(solving.run(file, flags, choice, seed, extras, out, plot, beam_plot, as_json))


@app.command()
@with_flags
def check(
    flags: CheckFlags,
    file: Annotated[
        Path | None,
        typer.Argument(help=f"{_GAINS_FILE} Without one, the paper's setting.", metavar="[FILE]"),
    ] = None,
    tolerance: Annotated[float, option("The relative gap and violation that pass.", "T")] = 1e-5,
    nodes: Annotated[int | None, option("Nodes, without FILE. 1 if not given.", "K")] = None,
    epochs: Annotated[int | None, option("Epochs, without FILE. 2000 if not given.", "N")] = None,
    as_json: JsonFlag = False,
    precision: PrecisionFlag = Precision.FLOAT64,
) -> None:
    """Compare four solvers side by side, or judge your own allocation."""
    from wpcn_jax.cli import checking, inputs, runtime

    runtime.start(precision)
    problem, names = inputs.given_or_paper_problem(file, flags, epochs, nodes)
    raise typer.Exit(checking.run(problem, names, flags, tolerance, as_json))


@app.command()
def sweep(
    study: Annotated[Path, typer.Argument(help="The study file.", metavar="STUDY.toml")],
    out: Annotated[Path, option("The result folder. Running again resumes it.", "DIR")],
    precision: PrecisionFlag = Precision.FLOAT64,
    coordinator: Annotated[
        str | None, option("Where process 0 listens.", "HOST:PORT", _CLUSTER)
    ] = None,
    processes: Annotated[int | None, option("How many take part.", "N", _CLUSTER)] = None,
    process_id: Annotated[int | None, option("This one, from 0.", "I", _CLUSTER)] = None,
) -> None:
    """Run a Monte-Carlo study of any size, on every device."""
    from wpcn_jax.cli import studies
    from wpcn_jax.cli.cluster import Cluster

    raise typer.Exit(
        studies.sweep(study, out, precision, Cluster(coordinator, processes, process_id))
    )


@app.command()
@with_flags
def offload(
    file: Annotated[Path, typer.Argument(help=_GAINS_FILE, metavar="FILE")],
    flags: OffloadFlags,
    as_json: JsonFlag = False,
    precision: PrecisionFlag = Precision.FLOAT64,
) -> None:
    """Find which nodes should offload their computing, with a proof."""
    from wpcn_jax.cli import offloading

    raise typer.Exit(offloading.run(file, flags, as_json, precision))


def main() -> None:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(prog_name="wpcn")
    except ValueError as error:
        _refuse(str(error))
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space" if full else "Check the path and its permissions"
        _refuse(f"{error.filename}: {error.strerror}. {remedy}, and run the command again.")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    from wpcn_jax.cli import cache
    from wpcn_jax.cli.output import note

    if not cache.drop_damaged_entry(str(message)):
        note(f"Warning: {message}")


def _refuse(message: str) -> NoReturn:
    from wpcn_jax.cli.output import note

    note(f"Error: {message}")
    sys.exit(BAD_INPUT)
