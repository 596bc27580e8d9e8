"""From flags and files to a `Problem`."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from wpcn_jax import channels, io
from wpcn_jax.batteries.problem import BATTERY_RULES
from wpcn_jax.channels.seeds import fixed_draws, key_of
from wpcn_jax.cli.arguments import (
    as_flags,
    by_node,
    flag,
    gain_options,
    power,
    refuse_without_file,
    table_options,
)
from wpcn_jax.cli.flags import GainFlags, ProblemFlags, TableFlags
from wpcn_jax.cli.output import note
from wpcn_jax.io import files, units
from wpcn_jax.io.channels import read_gains_or_channels
from wpcn_jax.io.harvesters import parse_harvester
from wpcn_jax.model.compatibility import WITHOUT_BATTERIES, model_with, require
from wpcn_jax.model.curves import Harvester
from wpcn_jax.model.problem import Problem
from wpcn_jax.problems import PROBLEM_CLASSES

_POWERS = ("p_avg", "p_max", "noise")
_BY_NODE = {
    "circuit_power": units.parse_power,
    "efficiency": units.parse_number,
    "node_weights": units.parse_number,
    "capacity": units.parse_energy,
    "initial": units.parse_energy,
    "retention": units.parse_number,
    "epoch_duration": units.parse_duration,
}


def read_problem(file: Path, flags: ProblemFlags) -> tuple[Problem, list[str] | None]:
    """The problem, and its nodes' names if the file has them."""
    fields = _network(flags)
    if missing := [flag(name) for name in _POWERS if name not in fields]:
        raise ValueError(f"Give {', '.join(missing)}, as in: --p-avg 1 --p-max 5 --noise=-90dBm")
    own, has_uplink = flags.file_options, flags.uplink_gains or flags.uplink_options.given()
    # Beside an array's channels, the flags for a table are those of the uplink gains.
    for_uplink = dict.fromkeys(("layout", "unit", "tx_power") if own.axes and has_uplink else ())
    downlink = read_gains_or_channels(file, gain_options(own, fields["noise"], **for_uplink))
    note(downlink.summary)
    if has_uplink:
        fields["uplink_gains"] = _uplink_gains(file, flags, fields["noise"], downlink.names)
    if flags.epoch_weights or flags.weights_options.given():
        options = table_options(flags.weights_options, own)
        if flags.epoch_weights is None:
            if not flags.weights_options.picks_a_part:
                refuse_without_file("weights", flags.weights_options.given(), "--epoch-weights")
            options = _same_table(own, flags.weights_options) | options
        fields["epoch_weights"] = io.read_weights(flags.epoch_weights or file, **options)
    return _problem(downlink.gains, fields, flags, downlink.names), downlink.names


def _uplink_gains(
    file: Path, flags: ProblemFlags, noise: float, names: list[str] | None
) -> Float[np.ndarray, "epochs nodes"]:
    """The uplink gains, read like the downlink's except where their own flags differ."""
    own, downlink = flags.uplink_options, flags.file_options
    if not (flags.uplink_gains or own.picks_a_part):
        refuse_without_file("uplink", own.given(), "--uplink-gains")
    shared = ["header", "decimal", "normalised", "gain_scale"]
    shared += [] if own.axes else ["layout"]
    shared += [] if own.axes or own.unit or own.tx_power else ["unit", "tx_power"]
    options = {name: getattr(downlink, name) for name in shared}
    options |= {} if flags.uplink_gains else _same_table(downlink, own)
    how = gain_options(own, noise, **options | own.given(), prefix="uplink")
    found = read_gains_or_channels(flags.uplink_gains or file, how, names)
    note(found.summary)
    # The base station combines its antennas.
    return (np.abs(found.gains) ** 2).sum(axis=2) if own.axes else found.gains


def _same_table(gains: GainFlags, own: TableFlags) -> dict[str, Any]:
    """The options that further columns of FILE inherit. Another variable has its own rows."""
    names = ("header", "decimal") if own.variable else ("variable", "rows", "header", "decimal")
    return {name: value for name, value in gains.given().items() if name in names}


def given_or_paper_problem(
    file: Path | None, flags: ProblemFlags, epochs: int | None, nodes: int | None
) -> tuple[Problem, list[str] | None]:
    if file is not None:
        if epochs is not None or nodes is not None:
            raise ValueError("FILE sets the epochs and the nodes. Drop --epochs and --nodes.")
        return read_problem(file, flags)
    groups = {
        "": flags.file_options,
        "uplink_": flags.uplink_options,
        "weights_": flags.weights_options,
    }
    for_files = [prefix + name for prefix, group in groups.items() for name in group.given()]
    for name in [*for_files, *(n for n in ("uplink_gains", "epoch_weights") if getattr(flags, n))]:
        raise ValueError(f"{flag(name)} needs a FILE of gains. Give one, or drop the flag.")
    epochs, nodes = 2000 if epochs is None else epochs, 1 if nodes is None else nodes
    files.check_size(8 * epochs * nodes, f"a table of {epochs} epochs x {nodes} nodes")
    fields = {"p_avg": 1.0, "noise": 1e-12, "circuit_power": 10e-6} | _network(flags)
    fields.setdefault("p_max", 5 * fields["p_avg"])
    with fixed_draws():
        problem = _problem(channels.rayleigh(key_of(0), epochs, nodes, 60), fields, flags)
    note(f"The paper's setting, with Rayleigh fading and 60 dB path loss: {problem}")
    return problem, None


def _network(flags: ProblemFlags) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, text in vars(flags).items():
        with files.naming(flag(name)):
            if text is not None and name in _POWERS:
                fields[name] = power(flag(name), text)
            elif text is not None and name in _BY_NODE:
                fields[name] = by_node(name, text, _BY_NODE[name])
    for name in _POWERS:
        if fields.get(name, 0) < 0:
            raise ValueError(
                f"{flag(name)} is {fields[name]:g} watts, and no power is negative. "
                f"For dBm, write {flag(name)}={fields[name]:g}dBm."
            )
    if flags.capacity is None:
        for name in [n for n in BATTERY_RULES if getattr(flags, n) is not None]:
            raise ValueError(f"{flag(name)} needs batteries. Give --capacity, which may be inf.")
    return fields | {"harvester": _harvester(flags)}


def _harvester(flags: ProblemFlags) -> Harvester | None:
    units_given = {} if flags.harvester_units is None else {"units": flags.harvester_units}
    with files.naming("--harvester"):
        model = parse_harvester(flags.harvester or "")
        if flags.harvester and model is None:
            if ":" in flags.harvester[2:] and not Path(flags.harvester).exists():
                raise ValueError(
                    f"{flags.harvester!r} is no file, and no logistic, clipped or rational curve."
                )
            options = table_options(flags.harvester_options, flags.file_options)
            return io.read_harvester(flags.harvester, **units_given, **options)
    refuse_without_file("harvester", units_given | flags.harvester_options.given(), "--harvester")
    return model


def note_slack_budget(p_avg: float, p_max: float) -> None:
    if p_avg > p_max:
        note(
            f"Warning: p_avg is {p_avg:g} W, above the peak of {p_max:g} W, so it limits nothing. "
            f"If you meant dBm, write {p_avg:g}dBm."
        )


def _arrivals(
    flags: ProblemFlags, epochs: int, seconds: Any, names: list[str] | None
) -> Float[np.ndarray, "epochs columns"] | list[float] | float:
    text, own = flags.arrivals or "0", flags.arrivals_options
    unit = {} if flags.arrivals_unit is None else {"unit": flags.arrivals_unit}
    if not (units.names_a_file(text) or (flags.arrivals and Path(text).is_file())):
        refuse_without_file("arrivals", unit | own.given(), "--arrivals")
        with files.naming("--arrivals"):
            return by_node("arrivals", text, units.parse_energy)
    options = unit | table_options(own, flags.file_options)
    trace = io.read_arrivals(text, epoch_duration=seconds, names=names, **options)
    if len(trace) != epochs:
        raise ValueError(
            f"{text} has {len(trace):,} epochs, and the gains have {epochs:,}. Give each a row for "
            "every epoch."
        )
    return trace


def _problem(
    gains: Any, fields: dict[str, Any], flags: ProblemFlags, names: list[str] | None = None
) -> Problem:
    model = model_with(fields["harvester"] is not None, gains.ndim > 2, "capacity" in fields)
    kind: Any = PROBLEM_CLASSES[model]
    fields = fields | {
        "arrivals": _arrivals(flags, len(gains), fields.get("epoch_duration", 1), names)
    }
    if "epoch_weights" in fields:
        require("--epoch-weights", model, WITHOUT_BATTERIES)
    with as_flags(flags):
        problem = kind(gains, **{name: fields[name] for name in fields.keys() & kind.FIELDS})
    note_slack_budget(fields["p_avg"], fields["p_max"])
    return problem
