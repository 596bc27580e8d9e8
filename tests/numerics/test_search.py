"""The multiplier search on its own, with demands whose roots are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wpcn_jax.numerics.search import MOST_STEPS, Demand, Search, find_price, newton

GUESSES = np.geomspace(1e-20, 1e20, 41)


def search_from_every_guess(demand, dtype=float):
    def search(guess):
        budget, ceiling = jnp.asarray([0.2, jnp.inf], dtype)
        return find_price(demand, Search.start(budget, ceiling, guess))

    end = jax.vmap(search)(GUESSES.astype(dtype))
    assert end.done.all()
    assert end.steps.max() < MOST_STEPS // 2
    return end


@pytest.mark.slow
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


def test_a_jump_that_is_announced_takes_one_probe_at_its_edge():
    def demand(price):
        amount = jnp.where(price < 3, 0.5, 0.1 + 0 * price)
        least = jnp.where(price * (1 + 1e-13) < 3, amount, 0.1)
        below, above = jnp.where(price < 3, 0.0, 3), jnp.where(price < 3, 3, jnp.inf)
        return Demand(amount, least, 0 * price, 0 * price, below, above)

    end = search_from_every_guess(demand)
    np.testing.assert_array_equal(end.low.price, np.nextafter(3, 0))
    np.testing.assert_array_equal(end.high.price, end.low.price)


@pytest.mark.slow
def test_an_inexact_demand_on_the_wrong_side_does_not_hide_the_root():
    search = Search.start(jnp.asarray(0.2), jnp.asarray(jnp.inf), jnp.asarray(5.0))
    search = search.observe(Demand.smooth(*jnp.array([0.3, -0.03, 1e-3])), newton)
    assert search.low.price == 5

    end = find_price(lambda p: Demand.smooth(1 / (1 + p), -1 / (1 + p) ** 2, 0 * p), search)
    assert end.done
    np.testing.assert_allclose(end.high.price, 4, rtol=1e-12)
