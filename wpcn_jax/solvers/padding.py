"""Empty epochs that round the count up, so that a CPU's threads get equal parts.

XLA masks every load and store of a kernel that it splits unevenly, which can double a solve's time.
"""

import dataclasses

import jax
import jax.numpy as jnp

from wpcn_jax.model.arrays import Scalar
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.solvers.optimum import Find, Optimum

EVEN_PARTS = 8
_FEWEST_EPOCHS = 4096


def padded(find: Find) -> Find:
    """The same search on the lengthened model, with its result cut back."""

    def find_padded(model: Coefficients, price: Scalar | None) -> Optimum:
        count = model.gain.shape[-1]
        longer, dilution = lengthened(model)
        best = jax.tree.map(lambda v: v[..., :count] if v.ndim else v, find(longer, price))
        return best._replace(value=best.value / dilution, bound=best.bound / dilution)

    return find_padded


def lengthened(model: Coefficients) -> tuple[Coefficients, float]:
    """An epoch without gain stays silent. It only dilutes the means, by the factor returned."""
    count = model.gain.shape[-1]
    extra = -count % EVEN_PARTS
    if count < _FEWEST_EPOCHS or not extra:
        return model, 1.0
    gain, cost, chances = jax.tree.map(
        lambda values: jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, extra)]),
        (model.gain, model.cost, model.probabilities),
    )
    dilution = count / (count + extra) if chances is None else 1.0
    longer = dataclasses.replace(
        model, gain=gain, cost=cost, probabilities=chances, budget=model.budget * dilution
    )
    return longer, dilution
