"""A first price, from rough responses in a sample of the epochs. It saves two passes."""

import jax
import jax.numpy as jnp

from wpcn_jax.epochs.iteration import first_response
from wpcn_jax.epochs.thresholds import Epochs
from wpcn_jax.numerics.arrays import Count, Scalar, Values, constant
from wpcn_jax.numerics.padding import EVEN_PARTS
from wpcn_jax.numerics.precision import quotient_or_zero

_SAMPLE_SIZE = 4096
_LEAST_STRIDE = 8
_STEPS = 4


def first_price(epochs: Epochs) -> Scalar:
    if epochs.model.epochs < _SAMPLE_SIZE:
        return typical_price(epochs)
    sample = _sample(epochs)

    def secant_step(_: Count, state: Values) -> Values:
        # Demand is close to a power of the price. The limits tame a sample that misleads.
        price, moved, missed = state
        energy = first_response(sample, price).energy(sample)
        energy = sample.model.mean(jnp.where(sample.is_active(price), energy, 0))
        miss = jnp.clip(jnp.log(energy / sample.model.budget), -2, 2)
        elasticity = (missed - miss) / moved
        elasticity = jnp.where(jnp.isnan(elasticity), constant(0.8, miss), elasticity)
        move = miss / jnp.minimum(jnp.maximum(elasticity, 0.4), 8)
        return jnp.stack([price * jnp.exp(move), move, miss])

    price = typical_price(sample)
    start = jnp.stack([price, constant(jnp.nan, price), constant(jnp.nan, price)])
    return jax.lax.fori_loop(0, _STEPS, secant_step, start)[0]


def typical_price(epochs: Epochs) -> Scalar:
    """The mean threshold at low SNR, and a fraction of 1 / budget at high SNR."""
    return 1 / (1 / epochs.model.mean(epochs.threshold) + 2 * epochs.model.budget)


def _sample(epochs: Epochs) -> Epochs:
    """Evenly spaced, since the epochs may be sorted."""
    count = epochs.model.epochs
    stride = max(count // _SAMPLE_SIZE, _LEAST_STRIDE)
    stop = count // stride // EVEN_PARTS * EVEN_PARTS * stride
    sample = jax.tree.map(lambda v: v[..., :stop:stride] if v.shape[-1:] == (count,) else v, epochs)
    chances = sample.model.probabilities
    model = sample.model.replace(
        node_weights=epochs.model.node_weights,
        probabilities=None if chances is None else quotient_or_zero(chances, chances.sum()),
    )
    return sample._replace(model=model)
