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
    point, rates = result.point, result.node_throughput
    is_curved = not point.network_model.is_linear_in_power
    if revision >= REVISION:
        return False
    for field in point.traces:
        if FILES[field].was_misread(vars(point), data_files.record_of(field, point)):
            return True
    if revision >= 2:
        return False
    scheme = point.chosen_scheme
    sees_other_epochs = holds_user_code(scheme) and not isinstance(scheme, Streamed)
    was_guessed = point.fading.dimensions is None or point.scheme == "online" or sees_other_epochs
    if was_guessed and result.std_error is not None and not point.is_in_disc:
        return True
    if revision >= 1:
        return False
    if point.model == "static" and is_curved and point.epochs > 1:
        return True
    match point.scheme:
        case "online":
            return True
        case "equal-time":
            return result.status != "feasible"
        case "common-throughput":  # The rates differ only where a node was left out.
            return not np.allclose(rates, rates[0], rtol=1e-6, atol=0)
        case "fair":  # A mean over topologies hides a node that harvests nothing in one.
            may_hide = point.topologies > 1 and is_curved
            return 0 in rates or may_hide or (point.alpha == 0 and point.min_rates is not None)
    return False
