"""The keys of a study, by where they stand and when they apply."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

from wpcn_jax.batteries.problem import BATTERY_RULES
from wpcn_jax.channels.fadings import FADINGS
from wpcn_jax.model.harvesters import HARVESTERS
from wpcn_jax.schemes.catalogue import RESERVED_NAMES, SCHEMES

TOP_KEYS = ("seed", "epochs", "topologies")
DRAWING_KEYS = (
    "model",
    "path_loss_db",
    "distance",
    "path_loss_exponent",
    "reference_loss_db",
    "k_factor",
    "m",
    "shadowing_db",
    "reciprocal",
    "placement",
    "radius",
    "min_distance",
    "antennas",
    "angle_deg",
    "correlation",
)
_TABLE_KEYS = ("variable", "columns", "rows", "header", "decimal", "layout")
READER_KEYS = (*_TABLE_KEYS, "unit", "tx_power", "normalised", "gain_scale", "axes")
CHANNEL_KEYS = (*DRAWING_KEYS, "file", *READER_KEYS)
BY_NODE_KEYS = (
    "path_loss_db",
    "distance",
    "k_factor",
    "m",
    "shadowing_db",
    "circuit_power",
    "efficiency",
    "node_weights",
    "angle_deg",
    "min_rates",
    "correlation",
    "capacity",
    "initial",
    "retention",
    "arrivals",
)
TRACE_KEYS = tuple(f"arrivals_{key}" for key in ("file", "unit", *_TABLE_KEYS))
BATTERY_KEYS = (*BATTERY_RULES, *TRACE_KEYS)
HASHES = ("file_sha256", "arrivals_sha256")
"""The settings that the library fills in."""
CURVE_FILE_KEYS = tuple(f"harvester_{key}" for key in ("file", "units", *_TABLE_KEYS))
CHOICES: dict[str, Mapping[str, type]] = {
    "scheme": SCHEMES,
    "model": FADINGS,
    "harvester": HARVESTERS,
}
"""The keys that choose a value by its name. The fields of those values are keys too."""

USER_TABLES = {"schemes": "scheme", "fadings": "model", "harvesters": "harvester", "measures": None}
"""The tables of the user's own code, and the key that chooses among them."""


def built_in_names(key: str) -> list[str]:
    """What a key of `CHOICES` may name. The linear harvester is the absence of one."""
    return [*["linear"] * (key == "harvester"), *CHOICES[key]]


def reserved_names(key: str) -> Sequence[str]:
    """The built-in names that a user's table may not take."""
    return RESERVED_NAMES if key == "scheme" else built_in_names(key)


def home_of(key: str) -> str:
    """Where a key belongs, for a message."""
    if key in TOP_KEYS:
        return "at the top, above the first table"
    return f"in [{'channel' if key in CHANNEL_KEYS else 'network'}] or [grid]"


@functools.cache
def parameters_of(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


ONLY_FOR: dict[str, tuple[str, tuple[str, ...]]] = {
    **dict.fromkeys(("radius", "min_distance", "topologies"), ("placement", ("disc",))),
    **dict.fromkeys(CURVE_FILE_KEYS, ("harvester", ("measured",))),
    **{
        parameter: (key, tuple(name for name in kinds if parameter in parameters_of(kinds[name])))
        for key, kinds in CHOICES.items()
        for kind in kinds.values()
        for parameter in parameters_of(kind)
    },
}
"""The settings that apply only where another has one of some values."""

OPTIONAL_KEYS = {
    *CURVE_FILE_KEYS,
    *(
        field.name
        for kind in (*SCHEMES.values(), *FADINGS.values())
        for field in dataclasses.fields(kind)
        if field.default is not dataclasses.MISSING
    ),
}
"""Those of them that need no value even there."""
