"""The best level of a single epoch whose budget falls between two peaks of its profit.

No price leads to it, so its throughput is searched directly, in each cell of a fine grid.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from wpcn_jax.epochs import Action, Epochs, Levels
from wpcn_jax.model import objective
from wpcn_jax.model.shapes import PerEpoch
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, Values, select
from wpcn_jax.numerics.batching import in_every_instance
from wpcn_jax.solvers.optimum import Candidate

_CELLS = 64
_DEPTH = 8
"""The grid starts this far below the lower peak."""
_GOLDEN = (math.sqrt(5) - 1) / 2


def unless_single_level(
    epochs: Epochs, action: Action, exact: Flag, with_action: Callable[[Action], Candidate]
) -> Action:
    """The action, or else the best level if it is a single epoch's, and was rounded."""
    levels, model = epochs.charging, epochs.model
    if model.epochs > 1 or not isinstance(levels, Levels):
        return action

    def throughput(level: PerEpoch) -> Scalar:
        shares = with_action(levels.at(level)).shares
        return objective.worth(model, objective.rates(model, shares))[0]

    def searched() -> Action:
        best = _best_level(throughput, epochs.threshold_action.power_fraction)
        return select(exact, action, levels.at(best))

    return jax.lax.cond(in_every_instance(exact), lambda: action, searched)


def _best_level(throughput: Callable[[PerEpoch], Scalar], lower_peak: PerEpoch) -> PerEpoch:
    def golden_step(_: Count, state: tuple[Values, ...]) -> tuple[Values, ...]:
        # The best point so far divides the bracket, whose longer part lies towards `far`.
        near, best, far, value = state
        trial = best + (1 - _GOLDEN) * (far - best)
        found = jax.vmap(throughput)(jnp.exp(trial)[:, None])
        return select(found > value, (best, trial, far, found), (trial, best, near, value))

    edges = jnp.log(lower_peak[0] / _DEPTH) * jnp.linspace(1, 0, _CELLS + 1, dtype=lower_peak.dtype)
    start = edges[:-1], edges[:-1], edges[1:], jnp.full_like(edges[1:], -jnp.inf)
    _, best, _, value = jax.lax.fori_loop(0, 60, golden_step, start)
    return jnp.exp(best[value.argmax()])[None]
