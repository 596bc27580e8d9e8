"""From flags and files to a `Problem`."""

from pathlib import Path
from typing import Any

from wpcn_jax import channels, io
from wpcn_jax.channels.seeds import fixed_draws, key_of
from wpcn_jax.cli.arguments import as_flags, by_node, columns, flag, reading_options
from wpcn_jax.cli.flags import FileFlags, ProblemFlags
from wpcn_jax.cli.output import note
from wpcn_jax.io import files, units
from wpcn_jax.io.channels import read_array_file
from wpcn_jax.io.harvesters import parse_harvester
from wpcn_jax.model.curves import Harvester
from wpcn_jax.model.multi_antenna import MultiAntennaProblem
from wpcn_jax.model.problem import Problem

_POWERS = ("p_avg", "p_max", "noise")
_BY_NODE = {
    "circuit_power": units.parse_power,
    "efficiency": units.parse_number,
    "node_weights": units.parse_number,
}


def read_problem(file: Path, flags: ProblemFlags) -> tuple[Problem, list[str] | None]:
    """The problem, and its nodes' names if the file has them."""
    fields = _network(flags)
    if missing := [flag(name) for name in _POWERS if name not in fields]:
        raise ValueError(f"Give {', '.join(missing)}, as in: --p-avg 1 --p-max 5 --noise=-90dBm")
    options = reading_options(flags, fields["noise"])
    which: dict[str, Any] = {"variable": flags.variable, "columns": columns(flags.columns)}
    if flags.axes:
        # With further uplink gains, the table's options are theirs.
        has_uplink = flags.uplink_gains or flags.uplink_variable
        own = {"normalised": options["normalised"]} if has_uplink else options
        downlink = read_array_file(file, axes=flags.axes, **which, **own)
    else:
        downlink = io.read_channel_file(file, **which, **options)
    note(downlink.summary)
    if flags.uplink_gains or flags.uplink_variable or flags.uplink_columns:
        fields["uplink_gains"] = io.read_gains(
            flags.uplink_gains or file,
            variable=flags.uplink_variable or (None if flags.uplink_gains else flags.variable),
            columns=columns(flags.uplink_columns),
            **options,
        )
    if flags.epoch_weights or flags.weights_variable or flags.weights_column:
        fields["epoch_weights"] = io.read_weights(
            flags.epoch_weights or file,
            variable=flags.weights_variable or (None if flags.epoch_weights else flags.variable),
            column=flags.weights_column,
        )
    return _problem(downlink.gains, fields, flags), downlink.names


def given_or_paper_problem(
    file: Path | None, flags: ProblemFlags, epochs: int | None, nodes: int | None
) -> Problem:
    if file is not None:
        if epochs is not None or nodes is not None:
            raise ValueError("FILE sets the epochs and the nodes. Drop --epochs and --nodes.")
        return read_problem(file, flags)[0]
    for name, value in vars(flags).items():
        if value is not None and name not in (*_POWERS, *_BY_NODE) and "harvester" not in name:
            raise ValueError(f"{flag(name)} needs a FILE of gains. Give one, or drop the flag.")
    epochs, nodes = 2000 if epochs is None else epochs, 1 if nodes is None else nodes
    files.check_size(8 * epochs * nodes, f"a table of {epochs} epochs x {nodes} nodes")
    fields = {"p_avg": 1.0, "noise": 1e-12, "circuit_power": 10e-6} | _network(flags)
    fields.setdefault("p_max", 5 * fields["p_avg"])
    with fixed_draws():
        problem = _problem(channels.rayleigh(key_of(0), epochs, nodes, 60), fields, flags)
    note(f"The paper's setting, with Rayleigh fading and 60 dB path loss: {problem}")
    return problem


def _network(flags: ProblemFlags) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, text in vars(flags).items():
        with files.naming(flag(name)):
            if text is not None and name in _POWERS:
                fields[name] = _power(name, text)
            elif text is not None and name == "tx_power":
                _power(name, text)
            elif text is not None and name in _BY_NODE:
                fields[name] = by_node(name, text, _BY_NODE[name])
    for name in _POWERS:
        if fields.get(name, 0) < 0:
            raise ValueError(
                f"{flag(name)} is {fields[name]:g} watts, and no power is negative. "
                f"For dBm, write {flag(name)}={fields[name]:g}dBm."
            )
    return fields | {"harvester": _harvester(flags)}


def _harvester(flags: ProblemFlags) -> Harvester | None:
    options = {
        name: getattr(flags, f"harvester_{name}") for name in ("units", "columns", "variable")
    }
    with files.naming("--harvester"):
        model = parse_harvester(flags.harvester or "")
        if flags.harvester and model is None:
            if ":" in flags.harvester[2:] and not Path(flags.harvester).exists():
                raise ValueError(
                    f"{flags.harvester!r} is no file, and no logistic, clipped or rational curve."
                )
            return io.read_harvester(flags.harvester, **options)
    if name := next((name for name, value in options.items() if value is not None), None):
        raise ValueError(f"--harvester-{name} is for a file. Give --harvester FILE, or drop it.")
    return model


def _power(name: str, text: str) -> float:
    watts = units.parse_power(text)
    if "," in text:
        note(f"{flag(name)} {text} is read as one power, {watts:g} W, with a decimal comma.")
    return watts


def note_slack_budget(p_avg: float, p_max: float) -> None:
    if p_avg > p_max:
        note(
            f"Warning: p_avg is {p_avg:g} W, above the peak of {p_max:g} W, so it limits nothing. "
            f"If you meant dBm, write {p_avg:g}dBm."
        )


def _problem(gains: Any, fields: dict[str, Any], flags: FileFlags) -> Problem:
    with as_flags(flags):
        problem = (Problem if gains.ndim == 2 else MultiAntennaProblem)(gains, **fields)
    note_slack_budget(fields["p_avg"], fields["p_max"])
    return problem
