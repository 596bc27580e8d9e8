"""Which stored points a later release corrects, and which it only asks more about."""

import numpy as np

from wpcn_jax.keys import FILES
from wpcn_jax.numerics.pytrees import holds_user_code
from wpcn_jax.schemes.streamed import Streamed
from wpcn_jax.studies.data_files import DataFiles
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.result import Result

REVISION = 3
"""It is stored with each point, and rises when a release corrects numbers. Up to 0.3 it was 0."""


def apart_from_answers(point: Point) -> Point:
    """The point without the settings that its files may now need, and that 0.3 never asked for."""
    return point.but(**{key: None for field in point.traces for key in FILES[field].asked_since})


def as_stored_before(point: Point, data_files: DataFiles) -> Point:
    """The point without the settings that only say what 0.3 assumed of its files."""
    for field in point.traces:
        assumed = FILES[field].assumed_before(vars(point), data_files.record_of(field, point))
        point = point.but(**dict.fromkeys(assumed))
    return point


def is_outdated(result: Result, revision: int, data_files: DataFiles) -> bool:
    """Whether a later release corrects a stored point's numbers. docs/upgrading.md says how."""
    point, rates, scheme = result.point, result.node_throughput, result.point.chosen_scheme
    records = ((FILES[field], data_files.record_of(field, point)) for field in point.traces)
    if revision < 3 and any(kind.was_misread(vars(point), record) for kind, record in records):
        return True
    sees_other_epochs = holds_user_code(scheme) and not isinstance(scheme, Streamed)
    was_guessed = point.fading.dimensions is None or point.scheme == "online" or sees_other_epochs
    if revision < 2 and was_guessed and result.std_error is not None and not point.is_in_disc:
        return True
    is_curved = not point.network_model.is_linear_in_power
    # A mean over topologies hides a node that harvests nothing in one.
    left_out_a_node = 0 in rates or (point.topologies > 1 and is_curved)
    corrected = {"online": True, "equal-time": result.status != "feasible"}
    # The rates differ only where a node was left out.
    corrected["common-throughput"] = not np.allclose(rates, rates[0], rtol=1e-6, atol=0)
    corrected["fair"] = left_out_a_node or (point.alpha == 0 and point.min_rates is not None)
    was_one_epoch = point.model == "static" and is_curved and point.epochs > 1
    return revision < 1 and (was_one_epoch or corrected.get(point.scheme, False))
