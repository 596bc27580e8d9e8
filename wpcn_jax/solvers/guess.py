"""A first price, from rough roots in a sample of the epochs. It saves two passes over them all."""

import jax
import jax.numpy as jnp

from wpcn_jax.model.arrays import Count, Scalar, constant
from wpcn_jax.solvers import levels
from wpcn_jax.solvers.epochs import Epochs
from wpcn_jax.solvers.padding import EVEN_PARTS

_SAMPLE_SIZE = 4096
_LEAST_STRIDE = 8
_FEWEST_EPOCHS = 4096
_STEPS = 4


def first_price(epochs: Epochs) -> Scalar:
    count = len(epochs.threshold)
    if count < _FEWEST_EPOCHS:
        return typical_price(epochs)
    size = count // max(count // _SAMPLE_SIZE, _LEAST_STRIDE)
    sample = epochs.sample(size - size % EVEN_PARTS)

    def secant_step(_: Count, state: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
        # Demand is close to a power of the price. The limits tame a sample that misleads.
        price, moved, missed = state
        snr = levels.first_guess(sample, price).snr
        energy = sample.model.mean(sample.usage(snr, price).energy)
        miss = jnp.clip(jnp.log(energy / sample.model.budget), -2, 2)
        elasticity = (missed - miss) / moved
        elasticity = jnp.where(jnp.isnan(elasticity), constant(0.8, miss), elasticity)
        elasticity = jnp.minimum(jnp.maximum(elasticity, 0.4), 8)
        return price * jnp.exp(miss / elasticity), miss / elasticity, miss

    start = typical_price(sample)
    unknown = jnp.full_like(start, jnp.nan)
    return jax.lax.fori_loop(0, _STEPS, secant_step, (start, unknown, unknown))[0]


def typical_price(epochs: Epochs) -> Scalar:
    """The mean threshold at low SNR, and a fraction of 1 / budget at high SNR."""
    return 1 / (1 / epochs.model.mean(epochs.threshold) + 2 * epochs.model.budget)
