"""The search for the prices of a batch of points, fed by passes over their epochs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from wpcn_jax.numerics.arrays import Flag, select
from wpcn_jax.numerics.search import MOST_STEPS, Demand, Proposal, Search, highest_price, mixed
from wpcn_jax.studies.shards import Sums, Totals

PerPoint = Float[np.ndarray, "*points"]
PointFlags = Bool[np.ndarray, "*points"]
Pass = Callable[[PerPoint, PointFlags], Sums]
"""The sums at these trials. They are 0 for the points that are not flagged."""


class Settlement(NamedTuple):
    """The price, the totals of the mix that spends the budget, and the bound at that price.

    The price is infinite if none was found to keep the budget.
    """

    price: PerPoint
    totals: Totals
    bound: PerPoint
    ended: PointFlags


def approach(
    demand: Pass, propose: Proposal, budget: PerPoint, guess: PerPoint, close: float
) -> PerPoint:
    """A better guess: the step after a probe whose relative miss is `close`."""
    search = _start(budget, guess)
    for _ in range(MOST_STEPS):
        wanted = ~search.done & ~(search.least_miss <= close * budget)
        if not wanted.any():
            break
        search = _observe(
            search, demand(np.asarray(search.trial), np.asarray(wanted)), wanted, propose
        )
    return np.where(search.done, np.minimum(search.high.price, highest_price(budget)), search.trial)


def spend(
    measure: Pass, propose: Proposal, budget: PerPoint, guess: PerPoint, loss: float
) -> Settlement:
    """The whole search, or until a mix of its ends loses less than `loss`.

    A poor guess costs it passes, and nothing else.
    """
    search = _start(budget, guess)
    for passes in range(MOST_STEPS):
        trial, wanted = np.asarray(search.trial), ~np.asarray(search.done)
        sums = measure(trial, wanted)
        search = _observe(search, sums, wanted, propose)
        if passes == 0:
            low = high = jax.tree.map(np.zeros_like, sums.totals)
        has_low, fraction, loss_of_mix = jax.device_get(_mix_of(search))
        search = search._replace(done=search.done | (loss_of_mix < loss))
        low = mixed(wanted & has_low & (search.low.price == trial), sums.totals, low, np)
        high = mixed(wanted & (search.high.price == trial), sums.totals, high, np)
        if search.done.all():
            break
    mix = mixed(fraction.astype(float), low, high, np)
    low_is_nearer = (fraction > 0.5) & (loss > 0) & np.isfinite(search.high.price)
    price = np.where(low_is_nearer, search.low.price, search.high.price)
    bound = np.where(low_is_nearer, low.measures.bound, high.measures.bound)
    return Settlement(price, mix, bound, np.asarray(search.done))


def _start(budget: PerPoint, guess: PerPoint) -> Search:
    return jax.device_get(_started(budget, np.full_like(budget, np.inf), guess))


def _observe(search: Search, sums: Sums, wanted: PointFlags | Flag, propose: Proposal) -> Search:
    totals, *jumps = sums
    demand = Demand(totals.energy, totals.energy, totals.energy_slope, 0 * totals.energy, *jumps)
    demand = jax.tree.map(lambda values: values.astype(search.budget.dtype), demand)
    search = jax.device_get(_observed(propose, search, demand, wanted))
    return search._replace(done=search.done | search.is_hopeless)


_started = jax.jit(jax.vmap(Search.start))
_mix_of = jax.jit(lambda search: (search.has_low, search.fraction, search.loss_of_mix))


@functools.partial(jax.jit, static_argnums=0)
def _observed(propose: Proposal, searches: Search, demands: Demand, wanted: Flag) -> Search:
    return select(
        wanted,
        jax.vmap(lambda search, demand: search.observe(demand, propose))(searches, demands),
        searches,
    )
