"""A user's harvester, checked for edits and for the shape that its base promises."""

import weakref

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.model.curves import Concave, Harvester
from wpcn_jax.numerics.arrays import Values
from wpcn_jax.numerics.compiling import jit_whole, trace_of

_VERSIONS = weakref.WeakKeyDictionary[type, str]()


def notice_edits(curve: Harvester) -> None:
    """Drop JAX's compiled code if the curve's formula has changed since it was last traced.

    A whole solve takes too long to trace for each call.
    """
    shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(np.shape(v), float), (curve, np.ones(2)))
    with jax.core.eval_context(), jax.enable_x64(True):
        version, _ = trace_of(_harvested, *shapes)
    if _VERSIONS.setdefault(type(curve), version) != version:
        _VERSIONS[type(curve)] = version
        jax.clear_caches()


def check_values(curve: Harvester) -> None:
    """Refuse a curve whose values up to a watt are not harvested powers."""
    received, harvested, _ = _sampled(curve, 1.0)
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


def check_concave(curve: Harvester, highest: float = 1.0) -> None:
    """Refuse a `Concave` curve that is not so up to this power: its bound would not be true."""
    received, _, slopes = _sampled(curve, highest)
    rises = np.diff(slopes[1:]) > 1e-4 * np.abs(slopes[1:]).max()
    if isinstance(curve, Concave) and rises.any():
        raise ValueError(
            f"Its slope rises at {received[1:-1][rises][0]:.2g} W, so it is not concave. "
            "Give its points as StraightLines."
        )


def _sampled(curve: Harvester, highest: float) -> list[np.ndarray]:
    """Received powers from 0 up to the highest, with their harvests and slopes."""
    received = np.append(0, highest * np.geomspace(1e-12, 1, 241))
    with jax.core.eval_context():
        return [received, *map(np.asarray, _values_and_slopes(curve, received))]


_harvested = jax.jit(Harvester.__call__)


@jit_whole
def _values_and_slopes(curve: Harvester, received: Values) -> tuple[Values, Values]:
    return jax.jvp(curve, (received,), (jnp.ones_like(received),))
