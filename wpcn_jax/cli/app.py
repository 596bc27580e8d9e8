"""The entry of the command line. Only the command that was asked for loads its module, and JAX."""

import errno
import gc
import importlib
import inspect
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer

import wpcn_jax

BAD_INPUT = 2

_COMMANDS = {
    "figure": "Reproduce the paper's Fig. 2 as figure.png, figure.pdf and results.csv.",
    "solve": "Find the optimum, or run a scheme, on a file of gains. Give --p-avg, --p-max and "
    "--noise.",
    "check": "Compare four solvers side by side, or judge your own allocation.",
    "sweep": "Run a Monte-Carlo study of any size, on every device.",
    "offload": "Find which nodes should offload their computing, with a proof.",
}
"""Each is the function `command` in the module of its name, and returns the exit status."""


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"wpcn-jax {wpcn_jax.__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_show_version, help="Print the version.")


def _root(version: Annotated[bool, _VERSION] = False) -> None:
    pass


def application(arguments: Sequence[str]) -> typer.Typer:
    """The commands. Only one that comes first in these arguments gets its flags."""
    about = "Optimal power and time sharing in a wireless powered communication network."
    epilog = "Exit status: 0 success, 1 not optimal or a failed check, 2 bad input."
    app = typer.Typer(help=about, epilog=epilog, add_completion=False, no_args_is_help=True)
    app.pretty_exceptions_enable, app.rich_markup_mode = False, "rich"
    app.callback()(_root)
    asked = next((word for word in arguments if not word.startswith("-")), None)
    for name, text in _COMMANDS.items():
        app.command(name, help=text)(_loaded(name) if name == asked else lambda: None)
    return app


def _loaded(name: str) -> Any:
    """A command as Typer takes it. Its module's `declared_flags` are its first argument."""
    from wpcn_jax.cli import flags, runtime

    module = importlib.import_module(f"wpcn_jax.cli.{name}")
    declared: dict[str, Any] = getattr(module, "declared_flags", dict)()

    def run(precision: str, **given: Any) -> NoReturn:
        runtime.start(precision)  # Before any of the user's code can make an array.
        typed = flags.typed_flags(declared, {name: given.pop(name) for name in declared})
        raise typer.Exit(module.command(*[typed] * bool(declared), **given))

    own = [*inspect.signature(module.command).parameters.values()][bool(declared) :]
    parameters = [*own, flags.PRECISION, *(flag.parameter(n) for n, flag in declared.items())]
    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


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
