"""From flags and files to a `Problem`."""

import re
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from wpcn_jax import channels, io
from wpcn_jax.cli.flags import ProblemFlags
from wpcn_jax.cli.output import note
from wpcn_jax.io import files, units
from wpcn_jax.model.doubts import LEAST_NORMALISED_NOISE, InputWarning
from wpcn_jax.model.problem import Problem

_POWERS = ("p_avg", "p_max", "noise")
_BY_NODE = {
    "circuit_power": units.parse_power,
    "efficiency": units.parse_number,
    "node_weights": units.parse_number,
}
_READING = ("unit", "layout", "tx_power", "header", "decimal")


def read_problem(file: Path, flags: ProblemFlags) -> tuple[Problem, list[str] | None]:
    """The problem, and its nodes' names if the file has them."""
    fields = _network(flags)
    if missing := [_flag(name) for name in _POWERS if name not in fields]:
        raise ValueError(f"Give {', '.join(missing)}, as in: --p-avg 1 --p-max 5 --noise=-90dBm")
    options = {name: getattr(flags, name) for name in _READING}
    options["normalised"] = bool(flags.normalised) or fields["noise"] >= LEAST_NORMALISED_NOISE
    downlink = io.read_channel_file(
        file, variable=flags.variable, columns=_columns(flags.columns), **options
    )
    note(downlink.summary)
    if flags.uplink_gains or flags.uplink_variable or flags.uplink_columns:
        fields["uplink_gains"] = io.read_gains(
            flags.uplink_gains or file,
            variable=flags.uplink_variable or (None if flags.uplink_gains else flags.variable),
            columns=_columns(flags.uplink_columns),
            **options,
        )
    if flags.epoch_weights or flags.weights_variable or flags.weights_column:
        fields["epoch_weights"] = io.read_weights(
            flags.epoch_weights or file,
            variable=flags.weights_variable or (None if flags.epoch_weights else flags.variable),
            column=flags.weights_column,
        )
    with warnings.catch_warnings():
        # The reader has asked about the layout, and the user may have vouched for the gains.
        warnings.filterwarnings("ignore", "gains has shape", InputWarning)
        if flags.normalised:
            warnings.simplefilter("ignore", InputWarning)
        return _problem(downlink.gains, fields), downlink.names


def given_or_paper_problem(
    file: Path | None, flags: ProblemFlags, epochs: int | None, nodes: int | None
) -> Problem:
    if file is not None:
        if epochs is not None or nodes is not None:
            raise ValueError("FILE sets the epochs and the nodes. Drop --epochs and --nodes.")
        return read_problem(file, flags)[0]
    for name, value in vars(flags).items():
        if value is not None and name not in (*_POWERS, *_BY_NODE):
            raise ValueError(f"{_flag(name)} needs a FILE of gains. Give one, or drop the flag.")
    epochs, nodes = 2000 if epochs is None else epochs, 1 if nodes is None else nodes
    files.check_size(8 * epochs * nodes, f"a table of {epochs} epochs x {nodes} nodes")
    fields = {"p_avg": 1.0, "noise": 1e-12, "circuit_power": 10e-6} | _network(flags)
    fields.setdefault("p_max", 5 * fields["p_avg"])
    from wpcn_jax.studies.draws import fixed_draws, key_of  # A file needs none of its imports.

    with fixed_draws():
        problem = _problem(channels.rayleigh(key_of(0), epochs, nodes, 60), fields)
    note(f"The paper's setting, with Rayleigh fading and 60 dB path loss: {problem}")
    return problem


def check_output(path: Path | None, suffixes: Collection[str], inputs: list[Path | None]) -> None:
    """Refuse before the work starts what would fail, or do harm, after it."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path} has no known suffix. End it in one of {', '.join(suffixes)}.")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{path} is not a file in a folder that exists. Give another path.")
    if path.exists() and any(p is not None and p.exists() and path.samefile(p) for p in inputs):
        raise ValueError(f"{path} is an input, and would be lost. Give another path.")


def _network(flags: ProblemFlags) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, text in vars(flags).items():
        with files.naming(_flag(name)):
            if text is not None and name in _POWERS:
                fields[name] = _power(name, text)
            elif text is not None and name == "tx_power":
                _power(name, text)
            elif text is not None and name in _BY_NODE:
                values = _list(text, _BY_NODE[name])
                fields[name] = values if len(values) > 1 or name == "node_weights" else values[0]
    for name in _POWERS:
        if fields.get(name, 0) < 0:
            raise ValueError(
                f"{_flag(name)} is {fields[name]:g} watts, and no power is negative. "
                f"For dBm, write {_flag(name)}={fields[name]:g}dBm."
            )
    return fields


def _power(name: str, text: str) -> float:
    watts = units.parse_power(text)
    if "," in text:
        note(f"{_flag(name)} {text} is read as one power, {watts:g} W, with a decimal comma.")
    return watts


def note_slack_budget(p_avg: float, p_max: float) -> None:
    if p_avg > p_max:
        note(
            f"Warning: p_avg is {p_avg:g} W, above the peak of {p_max:g} W, so it limits nothing. "
            f"If you meant dBm, write {p_avg:g}dBm."
        )


def _list(text: str, parse: Callable[[str], float]) -> list[float]:
    items = units.split_list(text)
    values = list(map(parse, items))
    bare = [bool(re.search(r"[\d.]$", item)) for item in items]
    in_watts = any(value and plain for value, plain in zip(values, bare, strict=True))
    if parse is units.parse_power and in_watts and not all(bare):
        raise ValueError(f"in {text!r}, give every value its unit, and use a decimal point.")
    return values


def _columns(text: str | None) -> list[str] | None:
    return None if text is None else text.split(",")


def _problem(gains: Any, fields: dict[str, Any]) -> Problem:
    try:
        problem = Problem(gains, **fields)
    except ValueError as error:
        # Problem's messages begin with the field, which the user knows as a flag.
        raise ValueError(re.sub(r"^(?!gains)\w+", lambda m: _flag(m[0]), str(error))) from None
    note_slack_budget(fields["p_avg"], fields["p_max"])
    return problem


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
