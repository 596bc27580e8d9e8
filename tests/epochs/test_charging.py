"""The seam for ways of charging, tried with one that has a choice to make in every epoch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import PAPER, rayleigh
from wpcn_jax import epochs
from wpcn_jax.epochs import charging
from wpcn_jax.model import duality
from wpcn_jax.model.coefficients import Coefficients, price_of

LOW_POWER, LOW_HARVEST = 0.4, 0.7
MULTIPLIER = 0.1


class TwoLevels(NamedTuple):
    """A harvester that saturates. The action says whether an epoch takes the peak power."""

    peak_gain: jax.Array

    def gain(self, peak):
        return self.peak_gain * jnp.where(peak, 1, LOW_HARVEST)[None]

    def power_fraction(self, peak):
        return jnp.where(peak, 1, LOW_POWER).astype(self.peak_gain.dtype)

    def action_at_threshold(self, values):
        return jnp.zeros(values.shape[1], bool)

    def best_action(self, values, price):
        return (values * self.peak_gain).sum(0) * (1 - LOW_HARVEST) > price * (1 - LOW_POWER)

    def most_profit(self, values, price):
        peak = self.best_action(values, price)
        return (values * self.gain(peak)).sum(0) - price * self.power_fraction(peak)


def profits_of_the_plain_problem(problem):
    """Each epoch's weighted rate less its energy's cost, from the allocation alone."""
    best = jax.tree.map(np.asarray, wpcn.allocate(problem, MULTIPLIER))
    fields, energy = jax.tree.map(np.asarray, problem), best.power * best.tau0
    harvest = fields.efficiency * fields.gains * energy[:, None] / best.tau
    snr = np.maximum(harvest - fields.circuit_power, 0) * fields.gains / fields.noise
    return best.tau * np.log1p(snr) @ fields.node_weights - MULTIPLIER * energy


@pytest.mark.parametrize("weights", [[1], [1, 0.5, 0.8]], ids=["one node", "three nodes"])
def test_each_epoch_takes_its_better_action(monkeypatch, weights):
    fields = PAPER | {"circuit_power": 1e-5, "node_weights": weights, "efficiency": 0.5}
    problem = wpcn.Problem(rayleigh(60, len(weights)), **fields)
    low = problem.replace(p_max=5 * LOW_POWER, efficiency=0.5 * LOW_HARVEST / LOW_POWER)
    expected = np.array([profits_of_the_plain_problem(each) for each in (low, problem)])

    @jax.jit
    def respond(model, price):
        every = epochs.Epochs.of(model)
        response = epochs.respond(every, price)
        bound = duality.time_price_bound(model, price, response.point, every.charging.most_profit)
        profit = jnp.where(every.is_active(price), response.profit(every, price), 0)
        return epochs.shares_at(every, response), epochs.demand_of(every, response), profit, bound

    monkeypatch.setattr(charging, "FullPower", TwoLevels)
    shares, demand, profit, bound = respond(Coefficients.of(problem), price_of(problem, MULTIPLIER))

    levels = np.where(expected.max(0) > 0, np.where(expected.argmax(0), 1, LOW_POWER), 0)
    assert set(levels) == {0, LOW_POWER, 1}
    np.testing.assert_array_equal(shares.power_fraction, levels)
    np.testing.assert_allclose(profit, expected.max(0), atol=1e-13)
    np.testing.assert_allclose(bound, expected.max(0), atol=1e-11)
    np.testing.assert_allclose(demand.amount, shares.energy.mean(), rtol=1e-13)
