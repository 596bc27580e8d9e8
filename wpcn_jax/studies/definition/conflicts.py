"""Settings that are each valid, but not together."""

import math
from typing import TYPE_CHECKING

from wpcn_jax.model.harvesters import HARVESTERS
from wpcn_jax.schemes import fixed_beam
from wpcn_jax.studies.definition.keys import (
    BY_NODE_KEYS,
    CURVE_FILE_KEYS,
    DRAWING_KEYS,
    ONLY_FOR,
    READER_KEYS,
)

if TYPE_CHECKING:
    from wpcn_jax.studies.definition.point import Point

MOST_ARRAY_LINKS = 1024
"""Nodes times antennas."""
MOST_UNSTREAMED_GAINS = 2 * 10**7
"""Epochs times links, where all epochs are held at once. Also topologies times nodes."""

_NEVER_NEEDED = ("memory", *CURVE_FILE_KEYS)


def refuse_conflicts(point: "Point") -> None:
    for name in BY_NODE_KEYS:
        if len(value := getattr(point, name) or [0]) not in (1, point.nodes):
            raise ValueError(
                f"{name} has {len(value)} values, but nodes is {point.nodes}. Give one value, "
                f"or one for each node. To sweep over these values, move {name} to [grid]"
            )
    _check_channel(point)
    _check_array(point)
    if point.p_max is not None and point.peak_ratio is not None:
        raise ValueError("give either p_max or peak_ratio, not both")
    if not 0 < point.peak_power < math.inf:
        raise ValueError(f"p_avg = {point.p_avg:g} makes the peak {point.peak_power:g}. Give p_max")
    for name, (key, choices) in ONLY_FOR.items():
        choice = getattr(point, key)
        if choice in choices and getattr(point, name) is None and name not in _NEVER_NEEDED:
            instead = ", or a harvester_file" * (choice == "measured")
            raise ValueError(f'{key} = "{choice}" needs a value for {name}{instead}')
    if point.curve is not None and point.scheme == "fair":
        raise ValueError('scheme = "fair" does not work with a harvester. Drop one of them')
    if point.radius is not None and point.radius < point.min_distance:
        raise ValueError(
            f"radius = {point.radius:g} is below min_distance = {point.min_distance:g}. "
            "Give both in metres, with the radius the larger"
        )
    _check_size(point)


def _check_channel(point: "Point") -> None:
    given = [k for k in (*DRAWING_KEYS, *READER_KEYS) if k in point.model_fields_set]
    if point.file is not None:
        drawn = [k for k in given if k in DRAWING_KEYS and not (k == "antennas" and point.axes)]
        if clash := next(iter(drawn), None):
            raise ValueError(f"file gives the gains whole, so {clash} cannot apply. Drop one")
        return
    if option := next((key for key in given if key in READER_KEYS), None):
        raise ValueError(f"{option} says how to read a file. Add file, or drop it")
    if [point.path_loss_db, point.distance, point.placement].count(None) != 2:
        raise ValueError(
            "give either path_loss_db or distance in [channel], or else placement or file"
        )
    if point.path_loss_db and (point.path_loss_exponent, point.reference_loss_db) != (None, None):
        raise ValueError("path_loss_exponent and reference_loss_db need a distance or a placement")
    if point.model == "static" and any(point.shadowing_db):
        raise ValueError(
            'model = "static" has no shadowing. For shadowing alone, use model = "lognormal"'
        )


def _check_array(point: "Point") -> None:
    if not (point.antennas or point.axes):
        if point.angle_deg or point.scheme in fixed_beam.RULES:
            needing = "angle_deg" if point.angle_deg else f'scheme = "{point.scheme}"'
            raise ValueError(f"{needing} needs antennas. Add them to [channel]")
        return
    for key, refused in (
        ("model", ("nakagami", "lognormal")),
        ("scheme", ("fair", "online", "common-throughput")),
        ("harvester", tuple(HARVESTERS)),
    ):
        if getattr(point, key) in refused:
            raise ValueError(
                f'{key} = "{getattr(point, key)}" does not work with antennas. Drop one of them'
            )
    if point.links > MOST_ARRAY_LINKS:
        raise ValueError(f"nodes x antennas may be at most {MOST_ARRAY_LINKS:,}. Use fewer")


def _check_size(point: "Point") -> None:
    if point.topologies * point.nodes > MOST_UNSTREAMED_GAINS:
        raise ValueError(
            f"topologies x nodes may be at most {MOST_UNSTREAMED_GAINS:,}. Use fewer topologies"
        )
    if point.held_by and point.distinct_epochs * point.links > MOST_UNSTREAMED_GAINS:
        raise ValueError(
            f"{point.held_by} holds all epochs in memory, so epochs x nodes x antennas may be "
            f"at most {MOST_UNSTREAMED_GAINS:,}. Use fewer epochs"
        )
