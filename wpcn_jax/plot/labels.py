"""What a reader sees in place of each key."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from wpcn_jax.io.units import PARSERS, format_setting
from wpcn_jax.measures import MEASURES
from wpcn_jax.plot.style import as_text
from wpcn_jax.schemes.catalogue import SCHEMES


class _Name(NamedTuple):
    """A setting's names for an axis and a legend. `unit` holds unless the user typed another."""

    axis: str
    short: str
    unit: str = ""


_SETTINGS = {
    "p_avg": _Name(r"Average power limit $P_\mathrm{avg}$", r"$P_\mathrm{avg}$", "W"),
    "p_max": _Name(r"Peak power limit $P_\mathrm{max}$", r"$P_\mathrm{max}$", "W"),
    "peak_ratio": _Name(r"Peak ratio $P_\mathrm{max}/P_\mathrm{avg}$", "Peak ratio"),
    "noise": _Name("Noise power", "Noise", "W"),
    "circuit_power": _Name("Circuit power $p_c$", "$p_c$", "W"),
    "efficiency": _Name("Harvesting efficiency", "Efficiency"),
    "nodes": _Name("Number of nodes $K$", "$K$"),
    "antennas": _Name("Number of antennas $N$", "$N$"),
    "angle_deg": _Name("Angle from broadside", "Angle", "degrees"),
    "node_weights": _Name("Node weights", "Weights"),
    "path_loss_db": _Name("Path loss", "Path loss", "dB"),
    "path_loss_exponent": _Name("Path-loss exponent", "Exponent"),
    "reference_loss_db": _Name("Path loss at 1 m", "Loss at 1 m", "dB"),
    "shadowing_db": _Name("Shadowing", "Shadowing", "dB"),
    "distance": _Name("Distance", "Distance", "m"),
    "radius": _Name("Radius of the disc", "Radius", "m"),
    "min_distance": _Name("Least distance", "Least distance", "m"),
    "k_factor": _Name("Rician $K$-factor", "$K$-factor"),
    "m": _Name("Nakagami $m$", "$m$"),
    "model": _Name("Fading", "Fading"),
    "alpha": _Name(r"Fairness $\alpha$", r"$\alpha$"),
    "min_rates": _Name("Guaranteed rate", "Guarantee", "bit/symbol"),
    "tau0": _Name(r"Charging share $\tau_0$", r"$\tau_0$"),
    "memory": _Name("Memory", "Memory", "epochs"),
    "outage_rate": _Name("Target rate", "Target", "bit/symbol"),
    "bandwidth": _Name("Bandwidth", "Bandwidth", "Hz"),
    "harvester": _Name("Harvester", "Harvester"),
    "saturation": _Name("Harvester's saturation", "Saturation", "W"),
    "sensitivity": _Name("Harvester's sensitivity", "Sensitivity", "W"),
    "midpoint": _Name("Harvester's midpoint", "Midpoint", "W"),
    "steepness": _Name("Harvester's steepness", "Steepness", "1/W"),
    "half_input": _Name("Harvester's half input", "Half input", "W"),
    "tx_power": _Name("Transmit power in the file", "Sent", "W"),
    "capacity": _Name("Battery capacity", "Capacity", "J"),
    "initial": _Name("Initial charge", "Initial", "J"),
    "retention": _Name("Retention in an epoch", "Retention"),
    "arrivals": _Name("Outside energy in an epoch", "Arrivals", "J"),
    "epoch_duration": _Name("Duration of an epoch", "Epoch", "s"),
    "correlation": _Name(r"Correlation $\rho$ between epochs", r"$\rho$"),
}

REFERENCES: dict[str, dict[Any, str]] = {
    "capacity": {math.inf: "endless battery", None: "the paper's model"}
}
"""The values of a setting that have no place on its axis, and are drawn as level lines."""


def axis_label(key: str, unit: str = "") -> str:
    name = _name(key)
    return f"{name.axis} ({unit or name.unit})" if unit or name.unit else name.axis


def measure_label(key: str) -> str:
    return MEASURES[key].label if key in MEASURES else _name(key).axis


def value_label(key: str, value: Any, unit: str = "") -> str:
    if key == "scheme":
        return as_text(getattr(SCHEMES.get(value), "label", None) or value)
    text = as_text(format_setting(key, value, unit))
    return text if isinstance(value, str) else text.replace("inf", "\N{INFINITY}")


def legend_label(settings: Mapping[str, Any], units: Mapping[str, str]) -> str:
    parts = []
    for key, value in settings.items():
        name, text = _name(key), value_label(key, value, units.get(key, ""))
        if key == "node":
            parts.append(f"Node {value}")
        elif isinstance(value, str):
            parts.append(text.capitalize() if key in ("model", "harvester") else text)
        elif value is not None:
            parts.append(f"{name.short} = {text} {'' if key in PARSERS else name.unit}".strip())
    return ", ".join(parts)


def _name(key: str) -> _Name:
    words = as_text(key).replace("_", " ").capitalize()
    return _SETTINGS.get(key, _Name(words, words))
