"""The flags that `solve` and `check` share. This module loads no JAX, so --help is quick."""

import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer


class Precision(enum.StrEnum):
    FLOAT64 = "float64"
    FLOAT32 = "float32"


class Unit(enum.StrEnum):
    LINEAR = "linear"
    DB = "db"
    LOSS_DB = "loss-db"
    AMPLITUDE = "amplitude"


class Layout(enum.StrEnum):
    EPOCHS_BY_NODES = "epochs-by-nodes"
    NODES_BY_EPOCHS = "nodes-by-epochs"


class Decimal(enum.StrEnum):
    POINT = "point"
    COMMA = "comma"


def option(text: str, metavar: str | None = None, panel: str | None = None, *names: str) -> Any:
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel, case_sensitive=False
    )


PrecisionFlag = Annotated[Precision, option("The floating-point type.")]
JsonFlag = Annotated[bool, option("Print one JSON object instead.", None, None, "--json")]

_NETWORK, _FILE, _MORE = "The network", "Reading FILE", "Further files"
Text = str | None


@dataclasses.dataclass(frozen=True)
class ProblemFlags:
    p_avg: Annotated[Text, option("Average power limit: 1, 500mW, 27dBm.", "POWER", _NETWORK)] = (
        None
    )
    p_max: Annotated[Text, option("Peak power limit.", "POWER", _NETWORK)] = None
    noise: Annotated[Text, option("Noise power, such as -90dBm.", "POWER", _NETWORK)] = None
    circuit_power: Annotated[Text, option("One, or one a node: 10uW,20uW.", "POWERS", _NETWORK)] = (
        None
    )
    efficiency: Annotated[Text, option("From 0 to 1. One, or one a node.", "LIST", _NETWORK)] = None
    node_weights: Annotated[Text, option("One a node: 1,2.", "LIST", _NETWORK)] = None

    variable: Annotated[Text, option("The array or sheet, such as data.h.", "NAME", _FILE)] = None
    unit: Annotated[Unit | None, option("What the numbers are.", None, _FILE)] = None
    layout: Annotated[Layout | None, option("Which way the table runs.", None, _FILE)] = None
    columns: Annotated[Text, option("By name or position from 1: h1,h2 or 2-4.", "LIST", _FILE)] = (
        None
    )
    tx_power: Annotated[Text, option("The numbers are dBm received from this.", "POWER", _FILE)] = (
        None
    )
    header: Annotated[
        bool | None,
        option("Whether a first row of numbers is a header.", None, _FILE, "--header/--no-header"),
    ] = None
    decimal: Annotated[Decimal | None, option("The decimal mark, if unclear.", None, _FILE)] = None
    normalised: Annotated[
        bool | None,
        option("The gains are relative, and may exceed 1.", None, _FILE, "--normalised"),
    ] = None

    uplink_gains: Annotated[Path | None, option("Uplink gains, read like FILE.", "FILE", _MORE)] = (
        None
    )
    uplink_variable: Annotated[Text, option("Their array, there or in FILE.", "NAME", _MORE)] = None
    uplink_columns: Annotated[Text, option("Their columns, there or in FILE.", "LIST", _MORE)] = (
        None
    )
    epoch_weights: Annotated[Path | None, option("A weight for each epoch.", "FILE", _MORE)] = None
    weights_variable: Annotated[Text, option("Their array, there or in FILE.", "NAME", _MORE)] = (
        None
    )
    weights_column: Annotated[Text, option("Their column, there or in FILE.", "NAME", _MORE)] = None


def with_problem_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of `ProblemFlags` in place of a command's `flags` parameter."""
    shared = inspect.signature(ProblemFlags).parameters
    own = [p for name, p in inspect.signature(command).parameters.items() if name != "flags"]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        command(flags=ProblemFlags(**{name: arguments.pop(name) for name in shared}), **arguments)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *shared.values())]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run
