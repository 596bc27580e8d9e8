"""The multiplier search on its own, with demands whose roots are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wpcn_jax.numerics.search import MOST_STEPS, Demand, Search, find_price

GUESSES = np.geomspace(1e-20, 1e20, 41)


def search_from_every_guess(demand, dtype=float):
    def search(guess):
        budget, ceiling = jnp.asarray([0.2, jnp.inf], dtype)
        return find_price(demand, Search.start(budget, ceiling, guess))

    end = jax.vmap(search)(GUESSES.astype(dtype))
    assert end.done.all()
    assert end.steps.max() < MOST_STEPS // 2
    return end


@pytest.mark.parametrize(("dtype", "noise"), [(np.float64, 1e-11), (np.float32, 1e-5)])
def test_sums_that_vary_from_run_to_run(dtype, noise):
    def demand(price):
        energy = 1 / (1 + price)
        return Demand.smooth(
            energy * (1 + noise * jnp.sin(jnp.minimum(price, 9) / noise)), -(energy**2), 0 * price
        )

    end = search_from_every_guess(demand, dtype)
    np.testing.assert_allclose(end.high.price, 4, rtol=10 * noise)


def test_a_jump_is_closed_between_adjacent_numbers():
    def demand(price):
        return Demand.smooth(jnp.where(price < 3, 0.5, 0.1 + 0 * price), 0 * price, 0 * price)

    end = search_from_every_guess(demand)
    np.testing.assert_array_equal(end.high.price, 3)
    np.testing.assert_array_equal(end.low.price, np.nextafter(3, 0))
    np.testing.assert_allclose(end.fraction, 0.25)
