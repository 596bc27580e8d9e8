"""The flags that commands share. This module loads no JAX, so --help is quick."""

import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_args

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
    TRANSPOSED = "transposed"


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
_UPLINK, _WEIGHTS, _CURVE = "Other gains for the uplink", "Epoch weights", "A real rectifier"
_MODES, _ALLOCATION = "Your modes", "Your allocation"
_BATTERIES = "Batteries"
_curve = _panel(_CURVE)
_battery = _panel(_BATTERIES)
_droo = _panel("Constants (those of DROO, if not given)")
Text = str | None
_ALIASES = {"--weights-columns": ["--weights-column"]}
_SHOWN = 3
"""How many flags of a further file have a row in --help. More would cut their names short."""


class Group(NamedTuple):
    """Marks a field that stands for its own fields' flags, each with this prefix."""

    prefix: str = ""
    panel: str | None = None


@dataclasses.dataclass(frozen=True)
class TableFlags:
    """Where the numbers are in a file. Every file has these."""

    variable: Annotated[Text, _file("The array or sheet: data.h, or H{2} in a cell.", "NAME")] = (
        None
    )
    columns: Annotated[Text, _file("By name or position from 1: h1,h2 or 2-4.", "LIST")] = None
    rows: Annotated[
        list[str] | None, _file("Only those with this value: Freq=900.", "COLUMN=VALUE")
    ] = None
    layout: Annotated[
        Layout | None, _file("epochs-by-nodes, or nodes-by-epochs (transposed).", "WAY")
    ] = None
    header: Annotated[
        bool | None,
        _file("Whether a first row of numbers is a header.", None, "--header/--no-header"),
    ] = None
    decimal: Annotated[Decimal | None, _file("The decimal mark, if unclear.")] = None

    @property
    def picks_a_part(self) -> bool:
        return bool(self.variable or self.columns or self.rows)

    def given(self) -> dict[str, Any]:
        """The flags that were typed, as a reader's keywords."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return given | ({"rows": ";".join(self.rows)} if self.rows else {})


@dataclasses.dataclass(frozen=True)
class GainFlags(TableFlags):
    unit: Annotated[Unit | None, _file("linear, db, loss-db or amplitude.", "UNIT")] = None
    tx_power: Annotated[Text, _file("The numbers are dBm received from this.", "POWER")] = None
    normalised: Annotated[
        bool | None,
        _file("The gains are relative, and may exceed 1.", None, "--normalised"),
    ] = None
    gain_scale: Annotated[Text, _file("Multiply every power gain: 512, 27dB.", "FACTOR")] = None
    axes: Annotated[
        Text, _file("For an array's complex channels: node,antenna,epoch.", "NAMES")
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
    harvester_options: Annotated[TableFlags, Group("harvester", _CURVE)] = TableFlags()

    capacity: Annotated[Text, _battery("10uJ, or inf. One, or one a node.", "ENERGIES")] = None
    initial: Annotated[Text, _battery("Their charge at the start.", "ENERGIES")] = None
    retention: Annotated[Text, _battery("The share kept in each epoch: 0.99.", "LIST")] = None
    epoch_duration: Annotated[Text, _battery("1s if not given. One, or one an epoch.", "TIMES")] = (
        None
    )
    arrivals: Annotated[
        Text, _battery("Outside energy: a trace, or the same in each epoch, as 1uJ.", "FILE")
    ] = None
    arrivals_unit: Annotated[Text, _battery("What 1 is in that file: uJ, mW, 15uW.", "UNIT")] = None
    arrivals_options: Annotated[TableFlags, Group("arrivals", _BATTERIES)] = TableFlags()


@dataclasses.dataclass(frozen=True)
class ProblemFlags(_NetworkFlags):
    file_options: Annotated[GainFlags, Group()] = GainFlags()
    uplink_gains: Annotated[
        Path | None, option("Their file, if not FILE. It is read like FILE.", "FILE", _UPLINK)
    ] = None
    uplink_options: Annotated[GainFlags, Group("uplink", _UPLINK)] = GainFlags()
    epoch_weights: Annotated[
        Path | None, option("Their file, if not FILE. One for each epoch.", "FILE", _WEIGHTS)
    ] = None
    weights_options: Annotated[TableFlags, Group("weights", _WEIGHTS)] = TableFlags()


@dataclasses.dataclass(frozen=True)
class CheckFlags(ProblemFlags):
    allocation: Annotated[
        Path | None, option("Judge this allocation instead.", "FILE", _ALLOCATION)
    ] = None
    allocation_options: Annotated[TableFlags, Group("allocation", _ALLOCATION)] = TableFlags()


@dataclasses.dataclass(frozen=True)
class OffloadFlags:
    file_options: Annotated[GainFlags, Group()] = GainFlags()
    modes: Annotated[Path | None, option("Score your own modes, of 0 and 1.", "FILE", _MODES)] = (
        None
    )
    modes_options: Annotated[TableFlags, Group("modes", _MODES)] = TableFlags()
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
    own = [p for name, p in inspect.signature(command).parameters.items() if name != "flags"]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        flags = _taken(kind, arguments)
        command(flags=flags, **arguments)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *_parameters(kind))]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run


def _parameters(kind: type) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(kind).parameters.values():
        inner, mark = get_args(parameter.annotation)
        if not isinstance(mark, Group):
            yield parameter
        else:
            yield from _prefixed(inner, mark) if mark.prefix else _parameters(inner)


def _prefixed(kind: type, group: Group) -> Iterator[inspect.Parameter]:
    """The flags of a further file. In --help, the last of those that are shown lists the rest."""
    parameters = list(_parameters(kind))
    flags = [f"--{group.prefix}-{p.name.replace('_', '-')}" for p in parameters]
    for place, (parameter, flag) in enumerate(zip(parameters, flags, strict=True)):
        inner, mark = get_args(parameter.annotation)
        text = f"As --{parameter.name}, for this file."
        text += f" Likewise {', '.join(flags[_SHOWN:])}." * (place == _SHOWN - 1)
        spelling = f"{flag}/--no-{flag[2:]}" if parameter.name == "header" else flag
        own = option(text, mark.metavar, group.panel, spelling, *_ALIASES.get(flag, ()))
        own.hidden = place >= _SHOWN
        name = f"{group.prefix}_{parameter.name}"
        yield parameter.replace(name=name, annotation=Annotated[inner, own])


def _taken(kind: type, arguments: dict[str, Any], prefix: str = "") -> Any:
    """An instance of a class of flags, whose values leave `arguments`."""
    values = {}
    for name, parameter in inspect.signature(kind).parameters.items():
        inner, mark = get_args(parameter.annotation)
        if isinstance(mark, Group):
            values[name] = _taken(inner, arguments, mark.prefix)
        else:
            value = arguments.pop(f"{prefix}_{name}".lstrip("_"))
            values[name] = None if value == [] else value
    return kind(**values)
