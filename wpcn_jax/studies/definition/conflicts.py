"""Settings that are each valid, but not together."""

import math

from wpcn_jax.batteries import problem as batteries
from wpcn_jax.model.compatibility import require
from wpcn_jax.studies.definition.keys import (
    BATTERY_KEYS,
    BY_NODE_KEYS,
    DRAWING_KEYS,
    ONLY_FOR,
    OPTIONAL_KEYS,
    READER_KEYS,
    TRACE_KEYS,
)
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.definition.settings import MOST_ARRAY_LINKS

MOST_UNSTREAMED_GAINS = 2 * 10**7
"""Epochs times links, where all epochs are held at once. Also topologies times nodes."""


def refuse_conflicts(point: Point) -> None:
    for name in BY_NODE_KEYS:
        if len(value := getattr(point, name) or [0]) not in (1, point.nodes):
            raise ValueError(
                f"{name} has {len(value)} values, but nodes is {point.nodes}. Give one value, "
                f"or one for each node. To sweep over these values, move {name} to [grid]."
            )
    if point.p_max is not None and point.peak_ratio is not None:
        raise ValueError("give either p_max or peak_ratio, not both.")
    if not 0 < point.peak_power < math.inf:
        raise ValueError(
            f"p_avg = {point.p_avg:g} makes the peak {point.peak_power:g}. Give p_max."
        )
    for name, (key, choices) in ONLY_FOR.items():
        choice = getattr(point, key)
        if choice in choices and getattr(point, name) is None and name not in OPTIONAL_KEYS:
            instead = ", or a harvester_file" * (choice == "measured")
            raise ValueError(f'{key} = "{choice}" needs a value for {name}{instead}.')
    _check_channel(point)
    _check_array(point)
    _check_batteries(point)
    require(f'model = "{point.model}"', point.network_model, point.fading.models)
    require(f'scheme = "{point.scheme}"', point.network_model, point.chosen_scheme.models)
    if point.radius is not None and point.radius < point.min_distance:
        raise ValueError(
            f"radius = {point.radius:g} is below min_distance = {point.min_distance:g}. "
            "Give both in metres, with the radius the larger."
        )
    _check_size(point)
    for each in point.user_values:
        _ = each.value  # Code that does not fit its table is refused now, before any work.


def refuse_too_much_work(point: Point) -> None:
    if point.capacity:
        batteries.check_size(point.epochs, point.nodes)


def _check_channel(point: Point) -> None:
    given = [k for k in (*DRAWING_KEYS, *READER_KEYS) if k in point.model_fields_set]
    if point.file is not None:
        drawn = [k for k in given if k in DRAWING_KEYS and not (k == "antennas" and point.axes)]
        if clash := next(iter(drawn), None):
            raise ValueError(f"file gives the gains whole, so {clash} cannot apply. Drop one.")
        return
    if option := next((key for key in given if key in READER_KEYS), None):
        raise ValueError(f"{option} says how to read a file. Add file, or drop it.")
    if [point.path_loss_db, point.distance, point.placement].count(None) != 2:
        raise ValueError(
            "give either path_loss_db or distance in [channel], or else placement or file."
        )
    if point.path_loss_db and (point.path_loss_exponent, point.reference_loss_db) != (None, None):
        raise ValueError("path_loss_exponent and reference_loss_db need a distance or a placement.")
    if not point.fading.is_random and any(point.shadowing_db):
        raise ValueError(
            f'model = "{point.model}" has no shadowing. For that alone, use model = "lognormal".'
        )


def _check_array(point: Point) -> None:
    if point.angle_deg and not (point.antennas or point.axes):
        raise ValueError("angle_deg needs antennas. Add them to [channel].")
    if point.links > MOST_ARRAY_LINKS:
        raise ValueError(f"nodes x antennas may be at most {MOST_ARRAY_LINKS:,}. Use fewer.")


def _check_batteries(point: Point) -> None:
    given = [key for key in BATTERY_KEYS if getattr(point, key) is not None]
    if given and not point.capacity:
        raise ValueError(f"{given[0]} needs batteries. Add their capacity, which may be inf.")
    if not point.arrivals_file and (option := next((k for k in given if k in TRACE_KEYS), None)):
        raise ValueError(f"{option} says how to read a file. Give one as arrivals, or drop it.")
    if point.arrivals and point.arrivals_file:
        raise ValueError("give either arrivals or arrivals_file, not both.")
    if point.capacity:
        # The work is limited once a point is to be solved, so that any stored one still opens.
        batteries.check_size(point.epochs, point.nodes, most_work=math.inf)
        batteries.check_initial(point.initial or 0, point.capacity)


def _check_size(point: Point) -> None:
    if point.topologies * point.nodes > MOST_UNSTREAMED_GAINS:
        raise ValueError(
            f"topologies x nodes may be at most {MOST_UNSTREAMED_GAINS:,}. Use fewer topologies."
        )
    if point.in_memory_because and point.distinct_epochs * point.links > MOST_UNSTREAMED_GAINS:
        raise ValueError(
            f"{point.in_memory_because} holds all epochs in memory, so epochs x nodes x antennas "
            f"may be at most {MOST_UNSTREAMED_GAINS:,}. Use fewer epochs."
        )
