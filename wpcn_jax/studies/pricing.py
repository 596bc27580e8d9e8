"""The search for the prices of a batch of points, fed by passes over their epochs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from wpcn_jax.numerics.arrays import Flag, select
from wpcn_jax.numerics.search import (
    MOST_STEPS,
    Demand,
    Proposal,
    Search,
    highest_price,
    mixed,
    newton,
)
from wpcn_jax.studies.shards import Sums, Totals

PerPoint = Float[np.ndarray, "*points"]
PointFlags = Bool[np.ndarray, "*points"]

Stepped = tuple[Search, Totals]
Passes = Callable[[int, bool, PerPoint, PointFlags], Sums]
"""A pass over this many epochs, measured or not, at these trials. Unflagged points get 0."""

_FEWEST_JUMPS, _SLOPE_ERROR = 1, 0.05


class Settlement(NamedTuple):
    """The price, the totals of the mix that spends the budget, and the bound at that price.

    The price is infinite if none was found to keep the budget.
    """

    price: PerPoint
    totals: Totals
    bound: PerPoint
    ended: PointFlags


class Pricing(NamedTuple):
    """The budgets of a batch, its passes, and how each next price is proposed."""

    budget: PerPoint
    one_pass: Passes
    propose: Proposal

    def approach(self, epochs: int, guess: PerPoint, close: float) -> PerPoint:
        """A better guess: the step after a probe whose relative miss is `close`."""
        search = jax.device_get(_started(self.budget, guess))
        for _ in range(MOST_STEPS):
            wanted = ~search.done & ~(search.least_miss <= close * self.budget)
            if not wanted.any():
                break
            search, _ = self._step(search, wanted, epochs, measured=False)
        highest = np.minimum(search.high.price, highest_price(self.budget))
        return np.where(search.done, highest, search.trial)

    def spend(self, epochs: int, guess: PerPoint, loss: float) -> Settlement:
        """The whole search, or until a mix of its ends loses less than `loss`.

        A poor guess costs it passes, and nothing else.
        """
        search = jax.device_get(_started(self.budget, guess))
        for passes in range(MOST_STEPS):
            trial, wanted = search.trial, ~search.done
            search, totals = self._step(search, np.asarray(wanted), epochs, measured=True)
            if passes == 0:
                low = high = jax.tree.map(np.zeros_like, totals)
            has_low, fraction, loss_of_mix = jax.device_get(_mix_of(search))
            search = search._replace(done=search.done | (loss_of_mix < loss))
            low = mixed(wanted & has_low & (search.low.price == trial), totals, low, np)
            high = mixed(wanted & (search.high.price == trial), totals, high, np)
            if search.done.all():
                break
        mix = mixed(fraction.astype(float), low, high, np)
        low_is_nearer = (fraction > 0.5) & (loss > 0) & np.isfinite(search.high.price)
        price = np.where(low_is_nearer, search.low.price, search.high.price)
        bound = np.where(low_is_nearer, low.measures.bound, high.measures.bound)
        return Settlement(price, mix, bound, np.asarray(search.done))

    def _step(self, search: Search, wanted: PointFlags, epochs: int, measured: bool) -> Stepped:
        totals, *jumps = self.one_pass(epochs, measured, np.asarray(search.trial), wanted)
        amounts = totals.energy, totals.energy, totals.energy_slope, 0 * totals.energy, *jumps
        demand = Demand(*(values.astype(search.budget.dtype) for values in amounts))
        search = jax.tree.map(np.asarray, _observed(self.propose, search, demand, wanted))
        if self.propose is newton:
            search = _across_jumps(search, totals, wanted, epochs, overshoots=measured)
        return search, totals


@np.errstate(all="ignore")
def _across_jumps(
    search: Search, totals: Totals, wanted: PointFlags, epochs: int, overshoots: bool
) -> Search:
    """Where many jumps lie before the budget, go by their mean slope, and hunt for none of them.

    Overshooting by their chance variation closes a narrow bracket, whose ends can then be mixed.
    """
    price, jumps = search.latest.price, np.abs(totals.energy - search.budget) * epochs
    elasticity = -(totals.energy_slope + totals.slope_of_jumps) * price / totals.energy
    is_open = ~np.isfinite(search.low.demand.amount * search.high.price)
    step = np.log(totals.energy / search.budget) / elasticity
    step *= 1 + (overshoots & is_open) * (_SLOPE_ERROR + jumps**-0.5)
    trial = (price * np.exp(step)).astype(price.dtype)
    helps = wanted & (totals.slope_of_jumps < 0) & (jumps > _FEWEST_JUMPS) & (search.stalls < 2)
    helps &= (search.low.price < trial) & (trial < search.high.price)
    return search._replace(trial=np.where(helps, trial, search.trial))  # type: ignore[arg-type]


_started = jax.jit(jax.vmap(lambda budget, guess: Search.start(budget, budget + np.inf, guess)))
_mix_of = jax.jit(lambda search: (search.has_low, search.fraction, search.loss_of_mix))


@partial(jax.jit, static_argnums=0)
def _observed(propose: Proposal, searches: Search, demands: Demand, wanted: Flag) -> Search:
    after = jax.vmap(lambda search, demand: search.observe(demand, propose))(searches, demands)
    return select(wanted, after._replace(done=after.done | after.is_hopeless), searches)
