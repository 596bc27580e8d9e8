"""The flags that commands share. This module loads no JAX, so --help is quick."""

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


def _panel(title: str) -> Callable[..., Any]:
    """`option`, for the flags that --help shows under this title."""
    return lambda text, metavar=None, *names: option(text, metavar, title, *names)


_network = _panel("The network")
_file = _panel("Reading FILE")
_more = _panel("Further files")
_curve = _panel("A real rectifier")
_droo = _panel("Constants (those of DROO, if not given)")
Text = str | None


@dataclasses.dataclass(frozen=True)
class FileFlags:
    variable: Annotated[Text, _file("The array or sheet, such as data.h.", "NAME")] = None
    unit: Annotated[Unit | None, _file("What the numbers are.")] = None
    layout: Annotated[Layout | None, _file("Which way the table runs.")] = None
    columns: Annotated[Text, _file("By name or position from 1: h1,h2 or 2-4.", "LIST")] = None
    tx_power: Annotated[Text, _file("The numbers are dBm received from this.", "POWER")] = None
    header: Annotated[
        bool | None,
        _file("Whether a first row of numbers is a header.", None, "--header/--no-header"),
    ] = None
    decimal: Annotated[Decimal | None, _file("The decimal mark, if unclear.")] = None
    normalised: Annotated[
        bool | None,
        _file("The gains are relative, and may exceed 1.", None, "--normalised"),
    ] = None


@dataclasses.dataclass(frozen=True)
class _NetworkFlags:
    p_avg: Annotated[Text, _network("Average power limit: 1, 500mW, 27dBm.", "POWER")] = None
    p_max: Annotated[Text, _network("Peak power limit.", "POWER")] = None
    noise: Annotated[Text, _network("Noise power, such as -90dBm.", "POWER")] = None
    circuit_power: Annotated[Text, _network("One, or one a node: 10uW,20uW.", "POWERS")] = None
    efficiency: Annotated[Text, _network("From 0 to 1. One, or one a node.", "LIST")] = None
    node_weights: Annotated[Text, _network("One a node: 1,2.", "LIST")] = None

    harvester: Annotated[
        Text,
        _curve(
            "A file of points, logistic:SATURATION,STEEPNESS,MIDPOINT, "
            "clipped:SENSITIVITY,SATURATION or rational:SATURATION,HALF_INPUT.",
            "CURVE",
        ),
    ] = None
    harvester_units: Annotated[Text, _curve("Of its file: dBm,% or mW,uW.", "IN,OUT")] = None
    harvester_columns: Annotated[Text, _curve("Its two columns.", "IN,OUT")] = None
    harvester_variable: Annotated[Text, _curve("Its array or sheet.", "NAME")] = None


@dataclasses.dataclass(frozen=True)
class ProblemFlags(FileFlags, _NetworkFlags):
    axes: Annotated[
        Text, _file("For an array's complex channels: node,antenna,epoch.", "NAMES")
    ] = None

    uplink_gains: Annotated[Path | None, _more("Uplink gains, read like FILE.", "FILE")] = None
    uplink_variable: Annotated[Text, _more("Their array, there or in FILE.", "NAME")] = None
    uplink_columns: Annotated[Text, _more("Their columns, there or in FILE.", "LIST")] = None
    epoch_weights: Annotated[Path | None, _more("A weight for each epoch.", "FILE")] = None
    weights_variable: Annotated[Text, _more("Their array, there or in FILE.", "NAME")] = None
    weights_column: Annotated[Text, _more("Their column, there or in FILE.", "NAME")] = None


@dataclasses.dataclass(frozen=True)
class OffloadFlags(FileFlags):
    modes: Annotated[Path | None, option("Score your own modes, of 0 and 1.", "FILE")] = None
    modes_variable: Annotated[Text, option("Their array or sheet.", "NAME")] = None
    out: Annotated[Path | None, option("Write the optimum: .mat or .npz.", "FILE")] = None
    droo_names: Annotated[
        bool, option("Name its arrays as DROO does.", None, None, "--droo-names")
    ] = False
    max_steps: Annotated[int | None, option("The cap on each epoch's work.", "N")] = None

    power: Annotated[Text, _droo("The base station's: 3, 35dBm.", "POWER")] = None
    noise: Annotated[Text, _droo("Noise power, such as -70dBm.", "POWER")] = None
    efficiency: Annotated[Text, _droo("From 0 to 1. One, or one a node.", "LIST")] = None
    bandwidth: Annotated[Text, _droo("Such as 2MHz.", "HZ")] = None
    overhead: Annotated[Text, _droo("Bits sent for each bit of a task.", "X")] = None
    cycles_per_bit: Annotated[Text, _droo("One, or one a node.", "LIST")] = None
    capacitance: Annotated[Text, _droo("One, or one a node.", "LIST")] = None
    node_weights: Annotated[Text, _droo("One a node: 1,2.", "LIST")] = None


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's `flags` parameter in its place."""
    kind = command.__annotations__["flags"]
    shared = inspect.signature(kind).parameters
    own = [p for name, p in inspect.signature(command).parameters.items() if name != "flags"]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        command(flags=kind(**{name: arguments.pop(name) for name in shared}), **arguments)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *shared.values())]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run
