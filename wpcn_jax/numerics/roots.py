"""Many scalar equations at once, each inside its own bracket."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from wpcn_jax.numerics.arrays import Count, Values
from wpcn_jax.numerics.precision import epsilon

_MOST_STEPS = 100
_NEWTON_STEPS = 30
"""After these, only bisection is trusted."""


def falling_root(
    value_and_slope: Callable[[Values], tuple[Values, Values]],
    low: Values,
    high: Values,
    guess: Values,
) -> Values:
    """Where a falling function of a logarithm crosses 0, or the end of the bracket that is nearest.

    It takes Newton's step where that stays in the bracket, and bisects elsewhere.
    """

    def advance(state: tuple[Values, Values, Values, Values, Count]) -> tuple:
        trial, low, high, done, steps = state
        value, slope = value_and_slope(trial)
        low, high = jnp.where(value > 0, trial, low), jnp.where(value > 0, high, trial)
        newton = trial - value / slope
        usable = (low <= newton) & (newton <= high) & (steps < _NEWTON_STEPS)
        following = jnp.where(usable, newton, (low + high) / 2)
        # Newton's step squares the error, so a move this small leaves only rounding.
        settled = usable & (jnp.abs(newton - trial) < epsilon(trial) ** 0.55)
        settled |= ~(high - low > 4 * epsilon(trial) * (1 + jnp.abs(trial)))
        return jnp.where(done, trial, following), low, high, done | settled, steps + 1

    start = (jnp.clip(guess, low, high), low, high, ~(low < high), jnp.int32(0))
    return jax.lax.while_loop(lambda s: ~s[3].all() & (s[4] < _MOST_STEPS), advance, start)[0]
