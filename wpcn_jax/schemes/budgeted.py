"""The base of the schemes that respond to a price of energy, and the search for that price."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from wpcn_jax.model import objective
from wpcn_jax.model.allocation import Allocation, Shares
from wpcn_jax.model.coefficients import Coefficients, multiplier_of
from wpcn_jax.model.compatibility import WITHOUT_BATTERIES, model_of
from wpcn_jax.model.problem import Problem
from wpcn_jax.numerics.arrays import Scalar, rows, select, without_derivative
from wpcn_jax.numerics.compiling import jit_whole
from wpcn_jax.numerics.precision import quotient_or_zero, resolution, tiniest
from wpcn_jax.numerics.search import Search, find_price, highest_price, secant
from wpcn_jax.schemes import audit
from wpcn_jax.schemes.scheme import Key
from wpcn_jax.schemes.streamed import Streamed, demand_without_slope


class Budgeted(Streamed):
    """A scheme in JAX that decides each epoch from that epoch and a price of energy.

    A subclass gives `decide`, and the library finds the price at which it spends `p_avg`. A study
    streams it as it does a `Memoryless` one.
    """

    models = WITHOUT_BATTERIES

    @abc.abstractmethod
    def decide(self, problem: Problem, price: Scalar, key: Key) -> Allocation:
        """The allocation of some epochs. Each one's row may depend on that epoch alone.

        Args:
            problem: Any number of epochs, with traced values.
            price: Above 0, in nats per watt, like `Solution.multiplier`. A higher one must never
                take more energy.
            key: A JAX key, which is another for each block of epochs, and the same at any price.

        Returns:
            The allocation of those epochs at that price.
        """

    def allocate(self, problem: Problem, key: Key = None) -> Allocation:
        """Run `decide` at the lowest price that keeps the budget. This has no derivative.

        Where the energy jumps at that price, the epochs that jump take what is left, by mixing
        their two decisions.

        Args:
            problem: The network and its gains.
            key: A JAX key, for a scheme that draws at random.

        Returns:
            The allocation of all the epochs. If no price keeps the budget, it overspends.
        """
        self._require(model_of(problem))
        return self._shares(problem, key)[0].in_watts(problem)

    _has_multiplier = True
    _checked_prices = tuple(10.0**power for power in range(-16, 7))

    @property
    def _rule(self) -> Callable[..., Any]:
        return self.decide

    def _has_hidden_jumps(self, model: Coefficients) -> bool:
        """Whether the demand falls in ways that its slope does not show. `model` is only shapes."""
        return True

    def _shares(self, problem: Problem, key: Key) -> tuple[Shares, Scalar]:
        return _compiled(self, problem, key)

    def _shares_at(self, problem: Problem, price: Scalar, key: Key) -> Shares:
        # The search also tries 0 and infinity, where a rule may give 0 times infinity.
        multiplier = multiplier_of(problem, price)
        multiplier = jnp.clip(multiplier, tiniest(price) ** 0.5, highest_price(price))
        return audit.shares_in(problem, self.decide(problem, multiplier, key))


def _within_budget(scheme: Budgeted, problem: Problem, key: Key) -> tuple[Shares, Scalar]:
    model = Coefficients.of(problem)

    def shares_at(price: Scalar) -> Shares:
        return scheme._shares_at(problem, price, key)

    start = Search.start(model.budget, jnp.full_like(model.budget, jnp.inf), 1 / model.budget)
    end = find_price(lambda price: demand_without_slope(model, shares_at(price)), start, secant)
    ends = jax.lax.map(shares_at, jnp.stack([end.low.price, end.high.price]))
    found = jnp.isfinite(end.high.price)
    shares = _mixed(model, rows(ends, 0), rows(ends, 1), jnp.where(found, end.fraction, 0))
    return shares, jnp.where(found, multiplier_of(problem, end.high.price), 0)


_REFUSAL = "A Budgeted scheme's price has no derivative. Differentiate `decide` at a fixed price."
_compiled = jit_whole(without_derivative(_within_budget, _REFUSAL))


def _mixed(model: Coefficients, low: Shares, high: Shares, fraction: Scalar) -> Shares:
    """The shares `high`, with this fraction of `low` in the epochs whose energy jumps."""

    def in_use(shares: Shares, weight: Scalar) -> tuple[Any, ...]:
        # A silent node's share would drain its circuit once the epoch is charged.
        tau = jnp.where(objective.rates(model, shares) > 0, shares.tau, 0)
        tau0 = jnp.where(shares.energy > 0, shares.tau0, 0)
        return weight * shares.energy, weight * tau0, weight * tau

    parts = in_use(low, fraction), in_use(high, 1 - fraction)
    energy, tau0, tau = jax.tree.map(jnp.add, *parts)
    beam = select(parts[0][0] > parts[1][0], low.beam, high.beam)
    jumps = (fraction > 0) & (jnp.abs(low.energy - high.energy) > resolution(energy) * energy)
    return select(jumps, Shares(quotient_or_zero(energy, tau0), tau0, tau, beam), high)
