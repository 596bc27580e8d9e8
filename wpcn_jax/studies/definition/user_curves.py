"""A user's harvester in a study."""

import inspect
from collections.abc import Mapping
from typing import Any

from wpcn_jax.harvesters import Concave, Harvester, Logistic, StraightLines
from wpcn_jax.model import user_curves
from wpcn_jax.user_code.errors import blaming
from wpcn_jax.user_code.functions import defaults_of, function_of, instance_of


def harvester_from(what: str, target: Any, parameters: Mapping[str, Any]) -> Harvester:
    """A user's curve with these parameters, from its class or from a function that makes it."""
    if isinstance(target, type | Harvester):
        curve = instance_of(what, target, parameters)
    else:
        with blaming(what, target):
            needed = inspect.signature(target).parameters.keys() - defaults_of(target).keys()
            curve = (
                None if needed - parameters.keys() else function_of(what, target, parameters, [])()
            )
    with blaming(what, getattr(curve, "harvest", target)):
        if not isinstance(curve, Concave | StraightLines | Logistic):
            raise ValueError(
                "The search for the best power needs to know the curve's shape. Subclass "
                "wpcn.harvesters.Concave or StraightLines, or return a harvester from a function "
                "of the table's parameters alone."
            )
        user_curves.notice_edits(curve)
        user_curves.check_values(curve)
        user_curves.check_concave(curve)
    return curve
