"""The keys of a study, by where they stand and when they apply."""

import dataclasses

from wpcn_jax.model.harvesters import HARVESTERS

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
)
READER_KEYS = (
    "variable",
    "unit",
    "layout",
    "columns",
    "tx_power",
    "header",
    "decimal",
    "normalised",
    "axes",
)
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
)
CURVE_FILE_KEYS = ("harvester_file", "harvester_units", "harvester_columns", "harvester_variable")
CURVE_KEYS = {
    name: [f.name for f in dataclasses.fields(model)] for name, model in HARVESTERS.items()
}
ONLY_FOR: dict[str, tuple[str, tuple[str, ...]]] = {
    "k_factor": ("model", ("rician",)),
    "m": ("model", ("nakagami",)),
    "alpha": ("scheme", ("fair",)),
    "memory": ("scheme", ("online",)),
    **dict.fromkeys(("radius", "min_distance", "topologies"), ("placement", ("disc",))),
    **dict.fromkeys(CURVE_FILE_KEYS, ("harvester", ("measured",))),
    **{
        parameter: (
            "harvester",
            tuple(name for name in HARVESTERS if parameter in CURVE_KEYS[name]),
        )
        for parameters in CURVE_KEYS.values()
        for parameter in parameters
    },
}
"""The settings that apply only where another has one of some values."""
