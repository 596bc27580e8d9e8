"""The commands. Each loads its work, and its fields' flags, only when it runs."""

import enum
import errno
import functools
import gc
import inspect
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

import wpcn_jax

BAD_INPUT = 2


_GAINS_FILE = "Channel gains, a row for each epoch: text, .mat, .npy, .npz, HDF5 or .xlsx."
_CLUSTER = "Several hosts (Slurm needs none of these)"


class Precision(enum.StrEnum):
    FLOAT64 = "float64"
    FLOAT32 = "float32"


def option(text: str, metavar: str | None = None, panel: str | None = None, *names: str) -> Any:
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel, case_sensitive=False
    )


PrecisionFlag = Annotated[Precision, option("The floating-point type.")]
JsonFlag = Annotated[bool, option("Print one JSON object instead.", None, None, "--json")]
ParameterFlag = Annotated[
    list[str] | None,
    option("Of the scheme or the rate model. Repeat it for several.", "NAME=VALUE"),
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"wpcn-jax {wpcn_jax.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def figure(
    out: Annotated[Path, option("Where to write.", "DIR")] = Path("."),
    epochs: Annotated[float | None, option("For each point. The paper has 100000.", "N")] = None,
    accuracy: Annotated[
        float | None, option("In place of --epochs: the relative error, such as 1e-4.", "A")
    ] = None,
    peak_ratio: Annotated[float, option("p_max / p_avg, which the paper omits.", "R")] = 5,
    seed: Annotated[int, option("The seed of the fading.", "S")] = 0,
    precision: PrecisionFlag = Precision.FLOAT64,
) -> None:
    """Reproduce the paper's Fig. 2 as figure.png, figure.pdf and results.csv."""
    from wpcn_jax.cli import studies

    raise typer.Exit(studies.figure(out, epochs, accuracy, peak_ratio, seed, precision))


def solve(
    file: Annotated[Path, typer.Argument(help=_GAINS_FILE, metavar="FILE")],
    scheme: Annotated[
        str | None, option("One of ours, such as equal-time, or yours: mine.py:my_scheme.", "NAME")
    ] = None,
    parameter: ParameterFlag = None,
    seed: Annotated[int, option("For the key of a scheme that draws at random.", "S")] = 0,
    online: Annotated[
        bool, option("Decide each epoch from the past.", None, None, "--online")
    ] = False,
    out: Annotated[
        Path | None, option("Write the allocation and rates: .npz, .mat, .csv.", "FILE")
    ] = None,
    plot: Annotated[Path | None, option("Plot it: .png, .pdf, .svg.", "FILE")] = None,
    beam_plot: Annotated[Path | None, option("Plot the first active epoch's beam.", "FILE")] = None,
    as_json: JsonFlag = False,
    precision: PrecisionFlag = Precision.FLOAT64,
    **flags: Any,
) -> None:
    """Find the optimum, or run a scheme, on a file of gains. Give --p-avg, --p-max and --noise."""
    from wpcn_jax.cli import inputs, solving

    flags, parameters = inputs.with_rate_model(_started(precision, "solve", flags), parameter)
    chosen = inputs.scheme_settings(flags, scheme, parameters, online, seed)
    raise typer.Exit(solving.run(file, flags, chosen, out, plot, beam_plot, as_json))


def check(
    file: Annotated[
        Path | None,
        typer.Argument(help=f"{_GAINS_FILE} Without one, the paper's setting.", metavar="[FILE]"),
    ] = None,
    tolerance: Annotated[float, option("The relative gap and violation that pass.", "T")] = 1e-5,
    nodes: Annotated[int | None, option("Nodes, without FILE. 1 if not given.", "K")] = None,
    epochs: Annotated[int | None, option("Epochs, without FILE. 2000 if not given.", "N")] = None,
    parameter: ParameterFlag = None,
    as_json: JsonFlag = False,
    precision: PrecisionFlag = Precision.FLOAT64,
    **flags: Any,
) -> None:
    """Compare four solvers side by side, or judge your own allocation."""
    from wpcn_jax.cli import checking, inputs

    flags, others = inputs.with_rate_model(_started(precision, "check", flags), parameter)
    for name in others:
        raise ValueError(f"No rate model of yours has the parameter {name}. Drop it.")
    sizes = {name: n for name, n in (("epochs", epochs), ("nodes", nodes)) if n is not None}
    raise typer.Exit(checking.run(file, flags, sizes, tolerance, as_json))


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


def offload(
    file: Annotated[Path, typer.Argument(help=_GAINS_FILE, metavar="FILE")],
    out: Annotated[Path | None, option("Write the optimum: .mat or .npz.", "FILE")] = None,
    droo_names: Annotated[
        bool, option("Name its arrays as DROO does.", None, None, "--droo-names")
    ] = False,
    max_steps: Annotated[int | None, option("The cap on each epoch's work.", "N")] = None,
    as_json: JsonFlag = False,
    precision: PrecisionFlag = Precision.FLOAT64,
    **flags: Any,
) -> None:
    """Find which nodes should offload their computing, with a proof."""
    from wpcn_jax.cli import offloading

    flags = _started(precision, "offload", flags)
    raise typer.Exit(offloading.run(file, flags, out, droo_names, max_steps, as_json))


def _started(precision: Precision, command: str, flags: dict[str, Any]) -> dict[str, Any]:
    """Set JAX up, before any of the user's code can make an array, and read the flags."""
    from wpcn_jax.cli import runtime
    from wpcn_jax.cli.flags import typed_flags

    runtime.start(precision)
    return typed_flags(command, flags)


def application(arguments: Sequence[str]) -> typer.Typer:
    """The commands. Only one among these arguments gets its fields' flags, which wait for JAX."""
    app = typer.Typer(
        help="Optimal power and time sharing in a wireless powered communication network.",
        epilog="Exit status: 0 success, 1 not optimal or a failed check, 2 bad input.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="rich",
    )

    app.callback()(_root)
    command: Any
    for command in (figure, solve, check, sweep, offload):
        own = inspect.signature(command).parameters.values()
        parameters = [each for each in own if each.kind is not each.VAR_KEYWORD]
        if len(parameters) < len(own) and command.__name__ in arguments[:1]:
            from wpcn_jax.cli.flags import flags_of

            parameters += [
                flag.parameter(name) for name, flag in flags_of(command.__name__).items()
            ]
        shown: Any = functools.wraps(command)(functools.partial(command))
        shown.__signature__ = inspect.Signature(parameters)
        shown.__annotations__ = {each.name: each.annotation for each in parameters}
        app.command(command.__name__)(shown)
    return app


def main() -> None:
    gc.set_threshold(50_000)  # Importing and tracing make very many objects, and keep most.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _note(f"Warning: {message}")
            application(sys.argv[1:])(prog_name="wpcn")
    except ValueError as error:
        _refuse(str(error))
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space" if full else "Check the path and its permissions"
        _refuse(f"{error.filename}: {error.strerror}. {remedy}, and run the command again.")


def _refuse(message: str) -> NoReturn:

    _note(f"Error: {message}")
    sys.exit(BAD_INPUT)


def _note(text: str) -> None:
    from wpcn_jax.cli.output import note

    note(text)
