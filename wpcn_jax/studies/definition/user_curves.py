"""A user's harvester in a study, checked for the shape that its base promises."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.harvesters import Concave, Harvester, Logistic, StraightLines
from wpcn_jax.numerics.arrays import Values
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
        _check_shape(curve)
    return curve


def _check_shape(curve: Harvester) -> None:
    """Refuse a curve that lacks the shape of its base, since its bound would not be true."""
    received = np.append(0, np.geomspace(1e-12, 1, 241))
    harvested, slopes = map(np.asarray, _values_and_slopes(curve, received))
    if harvested.shape != received.shape:
        raise ValueError(f"It turns shape {received.shape} into {harvested.shape}. Keep the shape.")
    rounding = 1e-6 * np.abs(np.nan_to_num(harvested)).max()
    wrong = ~(np.isfinite(harvested) & (harvested >= -rounding))
    wrong[0] |= harvested[0] > rounding
    if wrong.any():
        raise ValueError(
            f"It harvests {harvested[wrong][0]:g} W from {received[wrong][0]:g} W. Give finite "
            "watts of 0 or more, and 0 for 0."
        )
    rises = np.diff(slopes[1:]) > 1e-4 * np.abs(slopes[1:]).max()
    if isinstance(curve, Concave) and rises.any():
        raise ValueError(
            f"Its slope rises at {received[1:-1][rises][0]:.2g} W, so it is not concave. "
            "Give its points as StraightLines."
        )


@jax.jit
def _values_and_slopes(curve: Harvester, received: Values) -> tuple[Values, Values]:
    return jax.jvp(curve, (received,), (jnp.ones_like(received),))
