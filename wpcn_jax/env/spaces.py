"""The ranges of observations and actions, as gymnax's wrappers ask for them."""

import importlib.util
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from wpcn_jax.env.dynamics import MOST_OBSERVED
from wpcn_jax.env.params import Params, required
from wpcn_jax.numerics.arrays import Flag


class Box(NamedTuple):
    """A range of vectors, for programs without gymnax."""

    low: float
    high: float
    shape: tuple[int, ...]
    dtype: Any

    def sample(self, key: PRNGKeyArray) -> Array:
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, values: Array) -> Flag:
        return jnp.all((self.low <= values) & (values <= self.high))


def observation_space(params: Params) -> Any:
    """The range of the observations.

    Args:
        params: The environment.

    Returns:
        A box with `low`, `high`, `shape`, `dtype`, `sample(key)` and `contains(values)`. It is
        gymnax's own class where that is installed, since its wrappers check for that.
    """
    return _box(0.0, MOST_OBSERVED, (required(params).observation_size,), params.problem.dtype)


def action_space(params: Params) -> Any:
    """The range of the actions.

    Args:
        params: The environment.

    Returns:
        A box from -1 to 1, of the same kind as that of `observation_space`.
    """
    return _box(-1.0, 1.0, (required(params).action_size,), params.problem.dtype)


def _box(*facts: Any) -> Any:
    has_gymnax = importlib.util.find_spec("gymnax")
    box = importlib.import_module("gymnax.environments.spaces").Box if has_gymnax else Box
    return box(*facts)
