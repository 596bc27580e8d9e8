"""Searches within a bracket: for the price at which a demand meets a budget, and for roots.

The first sees only a `Demand` for each price that it tries. The caller runs the loop, so the same
search serves arrays under `jit`, streams of blocks, and shards on many hosts.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.numerics.arrays import Count, Flag, Scalar, Tree, Values, select
from wpcn_jax.numerics.devices import Work
from wpcn_jax.numerics.kernels import while_loop
from wpcn_jax.numerics.precision import epsilon, next_down, next_up, quotient_or_zero, resolution

MOST_STEPS, _STALLS_BEFORE_BISECTION = 500, 6
_STEEPEST_HIDDEN = 3
"""As an elasticity."""


class Demand(NamedTuple):
    """How much is asked for at one price.

    Attributes:
        least: What is left of the amount if the price rises by its `resolution`. Any budget
            between the two counts as met.
        slope: The amount's derivative by the price, between jumps.
        error: How far the amount may be off. It is 0 once the demand is exact.
        jump_below: The nearest price, up to this one, at which the amount jumps; or 0.
        jump_above: The nearest higher one; or infinity.
    """

    amount: Scalar
    least: Scalar
    slope: Scalar
    error: Scalar
    jump_below: Scalar
    jump_above: Scalar

    @classmethod
    def smooth(cls, amount: Scalar, slope: Scalar, error: Scalar) -> Self:
        zero = jnp.zeros_like(amount)
        return cls(amount, amount, slope, error, zero, zero + jnp.inf)

    @classmethod
    def without_slope(cls, amount: Scalar) -> Self:
        zero = jnp.zeros_like(amount)
        return cls.smooth(amount, zero, zero)


class Probe(NamedTuple):
    price: Scalar
    demand: Demand


class Search(NamedTuple):
    """A bracket on the price. When `done`, its ends coincide or are adjacent numbers.

    Attributes:
        low: The highest price known to overspend. Until there is one, its demand is infinite.
        high: The lowest price known to keep the budget.
        latest: The probe that `trial` was proposed from.
        trial: The price to try next.
        stalls: Probes since one last halved `least_miss`.
        exact_only: Whether inexact demands are refused, because one has misled the search.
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
    exact_only: Flag
    done: Flag

    @classmethod
    def start(cls, budget: Scalar, ceiling: Scalar, guess: Scalar) -> Self:
        """Open a bracket up to `ceiling`, a price at which nothing is spent. It may be infinite."""
        low, high = _open_ends(ceiling)
        done = ~((budget > 0) & (ceiling > 0))  # Also if either is NaN.
        trial = jnp.where(done, ceiling, jnp.where(guess < ceiling, guess, ceiling / 2))
        none, no = jnp.zeros_like(done, jnp.int32), jnp.zeros_like(done)
        counts = {"least_miss": low.demand.amount, "stalls": none, "steps": none}
        return cls(budget, ceiling, low, high, low, trial, **counts, exact_only=no, done=done)

    @property
    def has_low(self) -> Flag:
        return jnp.isfinite(self.low.demand.amount)

    @property
    def is_hopeless(self) -> Flag:
        """Whether an endless price has overspent, with no lower ceiling known."""
        return (self.low.price >= highest_price(self.budget)) & (self.high.price == np.inf)

    @property
    def fraction(self) -> Scalar:
        """The weight of the low end in the mix of both ends that spends the budget."""
        low, high = self.low.demand.amount, self.high.demand.amount
        return jnp.where(low > high, (self.budget - high) / (low - high), 0)

    @property
    def loss_of_mix(self) -> Scalar:
        """A bound on what mixing the two ends loses, relative to the budget's worth."""
        low, high = self.low.demand, self.high.demand
        over, under = low.amount - self.budget + low.error, self.budget - high.amount + high.error
        loss = jnp.minimum(over, under) / self.budget * (1 - self.low.price / self.high.price)
        return jnp.where(self.has_low & (high.amount > 0), jnp.abs(loss), 1)

    def observe(self, demand: Demand, propose: "Proposal") -> Self:
        """Take the demand at `trial`, and choose the next trial.

        An inexact demand narrows the bracket if its side is clear. Otherwise it can still move
        the trial, for as long as that halves the miss. If not, the trial waits for a better one.
        """
        probe, overspends = Probe(self.trial, demand), demand.amount > self.budget
        miss = jnp.maximum(demand.least - self.budget, self.budget - demand.amount)
        met = (miss <= resolution(miss) * self.budget) | ((self.trial == 0) & ~overspends)
        inexact_will_do, halves = ~(met | self.exact_only), miss < self.least_miss / 2
        narrows = ~(demand.error > 0) | (inexact_will_do & (demand.error < miss / 2))
        low = select(narrows & (met | overspends), probe, self.low)
        high = select(narrows & (met | ~overspends), probe, self.high)
        least, stalls = jnp.minimum(miss, self.least_miss), jnp.where(halves, 0, self.stalls + 1)
        after = self._replace(low=low, high=high, latest=probe, least_miss=least, stalls=stalls)
        lowest = jnp.where(after.has_low, next_up(after.low.price), 0)
        trial = jnp.clip(propose(after, self.latest), lowest, next_down(after.high.price))
        after = after._replace(trial=trial, done=(lowest >= after.high.price) | jnp.isnan(miss))
        after = select(narrows | (inexact_will_do & halves), after._without_inexact_ends(), self)
        return after._replace(steps=self.steps + 1)

    def _without_inexact_ends(self) -> Self:
        """The search, reopened if it closed on an inexact end, which may have missed the price."""
        low, high = (self.done & (end.demand.error > 0) for end in (self.low, self.high))
        open_low, open_high = _open_ends(self.ceiling)
        trial = jnp.where(low, self.low.price, jnp.where(high, self.high.price, self.trial))
        ends = {"low": select(low, open_low, self.low), "high": select(high, open_high, self.high)}
        flags = {"exact_only": self.exact_only | low | high, "done": self.done & ~(low | high)}
        return self._replace(trial=trial, **ends, **flags)  # type: ignore[arg-type]


def _open_ends(ceiling: Scalar) -> tuple[Probe, Probe]:
    zero, endless = jnp.zeros_like(ceiling), jnp.full_like(ceiling, jnp.inf)
    low = Probe(zero, Demand(endless, endless, zero, zero, zero, zero))
    return low, Probe(ceiling, Demand(zero, zero, zero, zero, ceiling, endless))


Proposal = Callable[[Search, Probe], Scalar]
"""The next price, from the search and from the probe before its latest."""


@partial(jax.custom_jvp, nondiff_argnums=[0])
def at_root(function: Callable[[Any, Scalar], tuple[Tree, Scalar]], data: Any, root: Scalar) -> Any:
    """A known root of the function's second result, and its first result there.

    Their derivatives by the data keep it a root, except that one of 0 stays there.
    """
    return root, function(data, root)[0]


@at_root.defjvp
def _at_root_jvp(function: Any, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (root, _), data = (found := at_root(function, *primals)), primals[0]
    by_data, miss = jax.jvp(lambda data: function(data, root), (data,), tangents[:1])[1]
    by_root, slope = jax.jvp(lambda root: function(data, root), (root,), (jnp.ones_like(root),))[1]
    rise = quotient_or_zero(-miss, jnp.where(root > 0, slope, 0))
    return found, (rise, jax.tree.map(lambda a, b: a + b * rise.astype(b.dtype), by_data, by_root))


def mixed(fraction: Any, low: Tree, high: Tree, numpy: ModuleType = jnp) -> Tree:
    """This fraction of what a bracket's low end gives, and the rest of what its high end does.

    Several fractions lie along the leaves' first axis. An end of no weight may hold NaN.
    """

    def mix(one: Any, other: Any) -> Any:
        one, other = numpy.where(fraction > 0, one.T, 0), numpy.where(fraction < 1, other.T, 0)
        return (fraction * one + (1 - fraction) * other).T

    return jax.tree.map(mix, low, high)


def highest_price(like: Scalar | np.ndarray) -> float:
    """A price that stands for an endless one."""
    return 1e60 if like.dtype == jnp.float64 else 1e30


def bisection(search: Search, _: Probe) -> Scalar:
    # Only price 0 can show that the budget is slack.
    return jnp.where(search.has_low, _middle(search), 0)


def secant(search: Search, earlier: Probe) -> Scalar:
    """The next price, for a demand that also falls in ways its slope and jumps do not show."""
    return newton(search, earlier, hidden_jumps=True)


def newton(search: Search, earlier: Probe, hidden_jumps: bool = False) -> Scalar:
    """Newton's method on the logarithm of the amount, which takes fewer steps than on itself."""
    (price, demand), low, high = search.latest, search.low, search.high
    amount = jnp.where(demand.amount > search.budget, demand.least, demand.amount)
    miss, slope = jnp.log1p((amount - search.budget) / search.budget), _log_slope(demand)
    trial = price - miss / slope

    first, last = low.demand.jump_above, high.demand.jump_below
    has_jumps = (low.price < last) & (first <= last) & jnp.isfinite(first)
    crosses = has_jumps & ~((demand.jump_below <= trial) & (trial < demand.jump_above))
    missed = _log_slope_of_jumps(search.latest, earlier)
    # Between two close probes, one jump or a small error would pass for a cliff.
    slope += jnp.maximum(missed, -_STEEPEST_HIDDEN / price) if hidden_jumps else missed
    trial = jnp.where(crosses | hidden_jumps, price - miss / slope, trial)

    stalled = search.stalls >= _STALLS_BEFORE_BISECTION
    otherwise = jnp.where(trial > 0, _middle(search), bisection(search, earlier))
    trial = jnp.where((low.price <= trial) & (trial <= high.price) & ~stalled, trial, otherwise)
    # Reach at least one jump. Just below it, a probe sees both of its sides.
    at_jump = jnp.clip(trial, next_down(first), next_down(last))
    return jnp.where(crosses | (has_jumps & stalled), at_jump, trial)


def _log_slope(demand: Demand) -> Scalar:
    return demand.slope / demand.amount


def _log_slope_of_jumps(latest: Probe, earlier: Probe) -> Scalar:
    """What the slope missed between two probes. A first probe assumes an elasticity of 1."""
    secant = jnp.log(latest.demand.amount / earlier.demand.amount) / (latest.price - earlier.price)
    missed = secant - (_log_slope(latest.demand) + _log_slope(earlier.demand)) / 2
    return jnp.minimum(jnp.where(jnp.isfinite(missed), missed, -1 / latest.price), 0)


def _middle(search: Search) -> Scalar:
    """The middle on a logarithmic scale, since the price may have any magnitude."""
    low, high = search.low.price, search.high.price
    finite = jnp.where(high < 2 * low, (low + high) / 2, jnp.sqrt(low) * jnp.sqrt(high))
    finite = jnp.where(low > 0, finite, high / 64)
    return jnp.where(jnp.isfinite(high), finite, jnp.maximum(64 * low, 1))


def find_price(demand: Work[Scalar, Demand], start: Search, propose: Proposal = newton) -> Search:
    """The whole search, for a demand without state."""

    def unfinished(search: Search) -> Flag:
        return ~search.done & ~search.is_hopeless & (search.steps < MOST_STEPS)

    return while_loop(unfinished, lambda now: now.observe(demand(now.trial), propose), start)


_MOST_STEPS = 100
_NEWTON_STEPS = 30
"""After these, only bisection is trusted."""


def falling_root(
    value_and_slope: Work[Values, tuple[Values, Values]], low: Values, high: Values, guess: Values
) -> Values:
    """Where a falling function of a logarithm crosses 0, or the end of the bracket that is nearest.

    It takes Newton's step where that stays in the bracket, and bisects elsewhere.
    """

    def advance(state: tuple[Values, Values, Values, Values, Count]) -> tuple:
        trial, low, high, done, steps = state
        value, slope = value_and_slope(trial)
        low, high = jnp.where(value > 0, trial, low), jnp.where(value > 0, high, trial)
        newton = trial - value / slope
        usable = (low <= newton) & (newton <= high) & (steps < _NEWTON_STEPS)
        following = jnp.where(usable, newton, (low + high) / 2)
        # Newton's step squares the error, so a move this small leaves only rounding.
        settled = usable & (jnp.abs(newton - trial) < epsilon(trial) ** 0.55)
        settled |= ~(high - low > 4 * epsilon(trial) * (1 + jnp.abs(trial)))
        return jnp.where(done, trial, following), low, high, done | settled, steps + 1

    start = (jnp.clip(guess, low, high), low, high, ~(low < high), jnp.int32(0))
    return jax.lax.while_loop(lambda s: ~s[3].all() & (s[4] < _MOST_STEPS), advance, start)[0]
