"""The search for the price at which the demand for energy meets the budget.

It sees only a `Demand` for each price that it tries. The caller runs the loop, so the same
search serves arrays under `jit`, streams of blocks, and shards on many hosts.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.model.arrays import Count, Flag, Scalar, resolution, select, tiniest
from wpcn_jax.solvers.roots import is_settled

MOST_STEPS = 500
_STALLS_BEFORE_HURRY = 3
_STALLS_BEFORE_DOUBT = 10


class Demand(NamedTuple):
    """The mean energy that the epochs ask for at one price. It falls as the price rises.

    Attributes:
        slope: Its derivative by the price, between jumps.
        error: Its relative error, while the epochs' roots are still converging.
        jump_below: The nearest price, up to this one, at which it jumps; or 0.
        jump_above: The nearest higher one; or infinity.
    """

    energy: Scalar
    slope: Scalar
    error: Scalar
    jump_below: Scalar
    jump_above: Scalar

    @classmethod
    def smooth(cls, energy: Scalar, slope: Scalar, error: Scalar) -> Self:
        return cls(energy, slope, error, jnp.zeros_like(energy), jnp.full_like(energy, jnp.inf))


class Probe(NamedTuple):
    """A price, its demand and the step that found it.

    They share one array, since XLA would compile a kernel for each scalar that a loop carries.
    """

    values: Float[Array, "*searches 7"]

    @classmethod
    def of(cls, price: Scalar, demand: Demand, step: Count) -> Self:
        return cls(jnp.stack([price, *demand, step.astype(price.dtype)]))

    @property
    def price(self) -> Scalar:
        return self.values[..., 0]

    @property
    def demand(self) -> Demand:
        return Demand(*jnp.unstack(self.values[..., 1:-1], axis=-1))

    @property
    def step(self) -> Count:
        return self.values[..., -1].astype(jnp.int32)


class Search(NamedTuple):
    """A bracket on the price. When `done`, its ends coincide or are adjacent numbers.

    Attributes:
        low: The highest price known to overspend. Until there is one, its demand is infinite.
        high: The lowest price known to keep the budget.
        latest: Whichever of the two was found last.
        trial: The price to try next.
        stalls: Probes since one last halved the miss.
        steps: Probes taken.
        wary: Whether rough demands are refused, because one may have misled the search.
    """

    budget: Scalar
    ceiling: Scalar
    low: Probe
    high: Probe
    latest: Probe
    trial: Scalar
    least_miss: Scalar
    stalls: Count
    steps: Count
    wary: Flag
    done: Flag

    @classmethod
    def start(cls, budget: Scalar, ceiling: Scalar, guess: Scalar) -> Self:
        """Open a bracket up to `ceiling`, a price at which nothing is spent. It may be infinite."""
        low, high = _open_ends(ceiling)
        return cls(
            budget=budget,
            ceiling=ceiling,
            low=low,
            high=high,
            latest=low,
            trial=jnp.where(guess < ceiling, guess, ceiling / 2),
            least_miss=jnp.full_like(budget, jnp.inf),
            stalls=low.step,
            steps=low.step,
            wary=jnp.zeros_like(budget, bool),
            # Written so that NaN ends the search too.
            done=~((budget > 0) & (ceiling > 0)),
        )

    @property
    def has_low(self) -> Flag:
        return self.low.step > 0

    @property
    def fraction(self) -> Scalar:
        """The weight of the low end in the mix of both ends that spends the budget."""
        low, high = self.low.demand.energy, self.high.demand.energy
        return jnp.where(low > high, (self.budget - high) / (low - high), 0)

    def observe(self, demand: Demand, propose: "Proposal") -> Self:
        """Take the demand at `trial`. If it is too rough to trust, nothing changes."""
        probe = Probe.of(self.trial, demand, self.steps + 1)
        miss = jnp.abs(demand.energy - self.budget) / self.budget
        overspends = demand.energy > self.budget
        met = (miss <= resolution(miss)) | ((self.trial == 0) & ~overspends)
        # Rough roots will do to tell the side, unless this probe is likely to be the answer.
        at_jump = (demand.jump_below == self.trial) | (demand.jump_above == _next_up(self.trial))
        side_is_clear = demand.error < jnp.minimum(miss / 2, 0.1)
        trusted = is_settled(demand.error) | (side_is_clear & ~(met | at_jump | self.wary))

        narrowed = self._replace(
            low=select(met | overspends, probe, self.low),
            high=select(met | ~overspends, probe, self.high),
            latest=probe,
            steps=self.steps + 1,
            least_miss=jnp.minimum(miss, self.least_miss),
            stalls=jnp.where(miss < self.least_miss / 2, 0, self.stalls + 1),
        )
        lowest = jnp.where(narrowed.has_low, _next_up(narrowed.low.price), 0)
        highest = _next_down(narrowed.high.price)
        narrowed = narrowed._replace(
            trial=jnp.clip(propose(narrowed, self.latest), lowest, highest),
            done=met | (lowest >= narrowed.high.price) | jnp.isnan(miss),
        )
        return select(trusted, narrowed._without_rough_end(), self)

    def _without_rough_end(self) -> Self:
        """Before ending, or when stuck, forget an end that rests on rough roots and retry it."""
        doubt = self.done | (self.stalls >= _STALLS_BEFORE_DOUBT)
        retry_low = doubt & ~is_settled(self.low.demand.error)
        retry_high = doubt & ~is_settled(self.high.demand.error) & ~retry_low
        retry = retry_low | retry_high
        open_low, open_high = _open_ends(self.ceiling)
        retried = jnp.where(retry_low, self.low.price, self.high.price)
        return self._replace(
            low=select(retry_low, open_low, self.low),
            high=select(retry_high, open_high, self.high),
            trial=jnp.where(retry, retried, self.trial),
            wary=self.wary | retry,
            done=self.done & ~retry,
        )


def _open_ends(ceiling: Scalar) -> tuple[Probe, Probe]:
    zero, infinity = jnp.zeros_like(ceiling), jnp.full_like(ceiling, jnp.inf)
    never = jnp.zeros_like(ceiling, jnp.int32)
    return (
        Probe.of(zero, Demand(infinity, zero, zero, zero, zero), never),
        Probe.of(ceiling, Demand(zero, zero, zero, ceiling, infinity), never),
    )


Proposal = Callable[[Search, Probe], Scalar]
"""The next price, from the bracket and from the probe before the latest."""


def find_price(demand: Callable[[Scalar], Demand], start: Search) -> Search:
    """The whole Newton search, for a demand that is exact and needs no state."""
    return jax.lax.while_loop(
        lambda search: ~search.done & (search.steps < MOST_STEPS),
        lambda search: search.observe(demand(search.trial), newton),
        start,
    )


def bisection(search: Search, _: Probe) -> Scalar:
    # Only price 0 can show that the budget is slack.
    return jnp.where(search.has_low, _middle(search), 0)


def newton(search: Search, earlier: Probe) -> Scalar:
    price, demand = search.latest.price, search.latest.demand
    low, high = search.low, search.high
    # The step is Newton's on 1 / energy, which is nearly linear in the price at high SNR.
    pull = (demand.energy - search.budget) * (demand.energy / search.budget)
    between_jumps = price - pull / demand.slope
    stays = (between_jumps >= demand.jump_below) & (between_jumps < demand.jump_above)

    # The slope knows nothing of jumps. What it missed between the last two probes is theirs.
    # The first probe can only assume a typical share.
    secant = (demand.energy - earlier.demand.energy) / (price - earlier.price)
    missed = secant - (demand.slope + earlier.demand.slope) / 2
    missed = jnp.where(earlier.step > 0, missed, -demand.energy / (2 * price))
    has_jumps = (low.demand.jump_above <= high.price) & (high.demand.jump_below > low.price)
    slope = demand.slope + jnp.where(has_jumps & (missed < 0) & jnp.isfinite(missed), missed, 0)
    trial = jnp.where(stays, between_jumps, price - pull / slope)

    # Steps that gain nothing grow until they are bisection steps.
    middle = _middle(search)
    stalled = search.stalls >= _STALLS_BEFORE_HURRY
    growth = jnp.exp2(4 * (search.stalls - _STALLS_BEFORE_HURRY + 1).astype(price.dtype))
    stride = jnp.fmin(
        growth * jnp.maximum(jnp.abs(trial - price), _next_up(price) - price),
        jnp.abs(middle - price),
    )
    hurried = price + jnp.sign(middle - price) * stride
    chord = high.price + search.fraction * (low.price - high.price)
    outside = jnp.where(search.has_low & jnp.isfinite(chord), chord, middle)
    outside = jnp.where(~search.has_low & (trial <= 0), 0, outside)
    inside = (trial >= low.price) & (trial <= high.price)
    trial = jnp.where(stalled, hurried, jnp.where(inside, trial, outside))

    # Pass at least one jump. With one left, this tries its two sides and closes the bracket.
    first, last = low.demand.jump_above, _next_down(high.demand.jump_below)
    snapped = jnp.clip(trial, jnp.minimum(first, last), jnp.maximum(first, last))
    return jnp.where(has_jumps & (stalled | ~stays), snapped, trial)


def _middle(search: Search) -> Scalar:
    """The middle on a logarithmic scale, since the price may have any magnitude."""
    low, high = search.low.price, search.high.price
    finite = jnp.where(high < 2 * low, (low + high) / 2, jnp.sqrt(low) * jnp.sqrt(high))
    finite = jnp.where(low > 0, finite, high / 64)
    return jnp.where(jnp.isfinite(high), finite, jnp.maximum(64 * low, 1))


def _next_up(price: Scalar) -> Scalar:
    # Hardware may flush subnormal numbers to 0, so skip them.
    return jnp.maximum(jnp.nextafter(price, jnp.inf), tiniest(price))


def _next_down(price: Scalar) -> Scalar:
    return jnp.nextafter(price, 0.0)
