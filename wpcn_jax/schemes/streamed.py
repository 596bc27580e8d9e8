"""The bases of the schemes that decide each epoch alone, so that blocks of them can stream."""

import abc
from collections.abc import Callable, Container
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from wpcn_jax.core import audit, objective
from wpcn_jax.core.allocation import Allocation, Shares
from wpcn_jax.core.coefficients import Coefficients, multiplier_of
from wpcn_jax.core.fields import EpochFlags
from wpcn_jax.core.models import INDEPENDENT_MODELS, Model
from wpcn_jax.core.problem import Problem, epoch_arrays
from wpcn_jax.kkt.optimum import Optimum
from wpcn_jax.numerics.arrays import (
    Flag,
    Scalar,
    Values,
    end_to_end,
    rows,
    select,
    without_derivative,
)
from wpcn_jax.numerics.batching import side_by_side
from wpcn_jax.numerics.compiling import jit_whole
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero, resolution, tiniest
from wpcn_jax.numerics.pytrees import with_arrays
from wpcn_jax.numerics.search import Demand, Search, find_price, highest_price, mixed, secant
from wpcn_jax.schemes.scheme import Key, Scheme, Traits

_CHECKED_EPOCHS = 64


class Block(NamedTuple):
    """The epochs that a stream holds at once.

    Attributes:
        model: Their coefficients. The epochs that are not `counted` have no gain there.
        counted: False for the epochs that only fill the last block.
        problem: Forms the same epochs in the user's units, all with the gains that were drawn.
        keys: One for each of the equal parts that were drawn separately.
        measured: False if the pass only looks for a better guess at the price.
    """

    model: Coefficients
    counted: EpochFlags
    problem: Callable[[], Problem]
    keys: PRNGKeyArray
    measured: Flag


class BlockDecision(NamedTuple):
    """What a scheme does with a block at a trial price.

    Attributes:
        optimum: Forms the shares and the rates, which only a search's last passes need.
        slope_of_jumps: What the known jumps near this price add to the demand's slope, on average.
    """

    optimum: Callable[[], Optimum]
    demand: Demand
    slope_of_jumps: Scalar | float = 0


class Streamed(Scheme):
    """A scheme in JAX whose row for an epoch depends on that epoch alone."""

    traits = Traits(is_traceable=True)
    _checked_prices: ClassVar[tuple[float, ...]] = (0.0,)

    if TYPE_CHECKING:
        decide: ClassVar[Any]

    @property
    def _rule(self) -> Callable[..., Any]:
        return self.decide

    @abc.abstractmethod
    def _shares_at(self, problem: Problem, price: Scalar, key: Key) -> Shares:
        """The result of `decide`, at a price in the units of `Coefficients`."""

    def decide_block(self, block: Block, trial: Scalar) -> BlockDecision:
        """Decide a block at a trial price, by way of `decide`. Our schemes override this."""
        problem, model = block.problem(), block.model

        def decided(arrays: dict[str, Array], key: PRNGKeyArray) -> Shares:
            return self._shares_at(with_arrays(problem, arrays), trial, key)

        # Part by part, so that a random scheme's draws do not depend on the kind of device.
        count = len(block.keys)
        in_parts = {n: v.reshape(count, -1, *v.shape[1:]) for n, v in epoch_arrays(problem).items()}
        with self._reporting_errors():
            shares = end_to_end(side_by_side(decided, in_parts, block.keys))
        shares = select(block.counted, shares, jax.tree.map(jnp.zeros_like, shares))
        demand = demand_without_slope(model, shares)
        return BlockDecision(lambda: Optimum.of_any_shares(model, shares), demand)

    def check_blocks(self, problem: Problem, key: Key) -> None:
        """Refuse a scheme whose rows depend on other epochs, from a few of these."""
        rows = np.arange(_CHECKED_EPOCHS) % problem.epochs
        arrays = {name: np.asarray(v)[rows] for name, v in epoch_arrays(problem).items()}
        prices = np.array(self._checked_prices, problem.dtype)
        with self._reporting_errors():
            if _peeks(self, with_arrays(problem, arrays), prices, key):
                fault = "An epoch's row changes with the other epochs, or with its place among them"
                effect = "so the result would depend on the size of a block. Sum over the nodes"
                other = "or subclass Scheme to see all epochs, or Causal to see the past"
                raise ValueError(f"{fault}, {effect} alone (axis=1), {other}.")


def demand_without_slope(model: Coefficients, shares: Shares) -> Demand:
    """The mean energy of a rule that is searched by secants. NaN ends that search."""
    energy = model.mean(audit.radiated(shares))
    return Demand.without_slope(jnp.where(jnp.isinf(energy), jnp.nan, energy))


@jit_whole
def _peeks(scheme: Streamed, problem: Problem, prices: Values, key: PRNGKeyArray) -> Flag:
    """Whether rows change when the other epochs are made far stronger or weaker, or reordered."""
    order = np.arange(problem.epochs)
    even = order % 2 == 0
    # The first three trials are the epochs as they are, with another key, and in another order.
    factors = [np.ones(len(order))] * 3
    factors += [np.where(kept, 1, factor) for kept in (even, ~even) for factor in (1e-3, 1e3)]
    orders = np.array([order, order, np.roll(order[::-1], 3), *[order] * 4])
    keys = jnp.stack([key, jax.random.fold_in(key, 1), *[key] * 5])

    def rows_of(trial: tuple[Array, Array, PRNGKeyArray]) -> Values:
        """One row of figures for each price and quantity, with the epochs back in their order."""
        factor, order, key = trial

        def changed(values: Array) -> Array:
            return (values.T * factor.astype(values.dtype)[(None,) * (values.ndim - 1)]).T[order]

        others = with_arrays(problem, jax.tree.map(changed, epoch_arrays(problem)))
        shares = jax.lax.map(lambda price: scheme._shares_at(others, price, key), prices)
        figures = [jnp.abs(leaf).reshape(-1, len(order)) for leaf in jax.tree.leaves(shares)]
        return jnp.concatenate(figures)[:, jnp.argsort(order)]

    figures = jax.lax.map(rows_of, (np.array(factors, problem.dtype), orders, keys))
    slack = epsilon(figures) ** 0.4
    same = jnp.isclose(figures, figures[:1], slack, slack**2, equal_nan=True).all(axis=1)
    is_random, by_others = ~same[1].all(), (~same[3:] & (np.array(factors[3:]) == 1)).any()
    return by_others | ~(is_random | same[2].all())


class Memoryless(Streamed):
    """A scheme in JAX that decides each epoch from that epoch alone. A subclass gives `decide`.

    A study streams it over blocks of epochs, devices and hosts, so its memory stays flat.

    Example:
        >>> import jax.numpy as jnp
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> class HalfAndHalf(wpcn.schemes.Memoryless):
        ...     def decide(self, problem, key):
        ...         tau = jnp.full_like(problem.gains, 0.5 / problem.nodes)
        ...         return wpcn.Allocation(2 * problem.p_avg, tau.sum(axis=1), tau)
        >>> print(f"{wpcn.throughput(problem, HalfAndHalf().allocate(problem)):.3f}")
        1.458
    """

    @abc.abstractmethod
    def decide(self, problem: Problem, key: Key) -> Allocation:
        """The allocation of some epochs. Each one's row may depend on that epoch alone.

        Args:
            problem: Any number of epochs, with traced values.
            key: A JAX key, which is another for each block of epochs.

        Returns:
            The allocation of those epochs.
        """

    def allocate(self, problem: Problem, key: Key = None) -> Allocation:
        """Run `decide` on all the epochs, compiled.

        Args:
            problem: The network and its gains.
            key: A JAX key, for a scheme that draws at random.

        Returns:
            The allocation of all the epochs.
        """
        self._require(problem)
        return _allocation(self, problem, key)

    def _shares_at(self, problem: Problem, price: Scalar, key: Key) -> Shares:
        return audit.shares_in(problem, self.decide(problem, key))


@jit_whole
def _allocation(scheme: Memoryless, problem: Problem, key: Key) -> Allocation:
    return scheme._shares_at(problem, jnp.zeros_like(problem.p_avg), key).in_watts(problem)


class Budgeted(Streamed):
    """A scheme in JAX that decides each epoch from that epoch and a price of energy.

    A subclass gives `decide`, and the library finds the price at which it spends `p_avg`. A study
    streams it as it does a `Memoryless` one.
    """

    models: ClassVar[Container[Model]] = INDEPENDENT_MODELS
    traits = Traits(is_traceable=True, has_multiplier=True)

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
        self._require(problem)
        return self._shares(problem, key)[0].in_watts(problem)

    _checked_prices = tuple(10.0**power for power in range(-16, 7))

    def has_hidden_jumps(self, model: Coefficients) -> bool:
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
    shares = _mixed_shares(model, rows(ends, 0), rows(ends, 1), jnp.where(found, end.fraction, 0))
    return shares, jnp.where(found, multiplier_of(problem, end.high.price), 0)


_REFUSAL = "A Budgeted scheme's price has no derivative. Differentiate `decide` at a fixed price."
_compiled = jit_whole(without_derivative(_within_budget, _REFUSAL))


def _mixed_shares(model: Coefficients, low: Shares, high: Shares, fraction: Scalar) -> Shares:
    """The shares `high`, with this fraction of `low` in the epochs whose energy jumps."""

    def in_use(shares: Shares) -> tuple[Any, ...]:
        # A silent node's share would drain its circuit once the epoch is charged.
        tau = jnp.where(objective.rates(model, shares) > 0, shares.tau, 0)
        return shares.energy, jnp.where(shares.energy > 0, shares.tau0, 0), tau

    energy, tau0, tau = mixed(fraction, in_use(low), in_use(high))
    extra = select(fraction * low.energy > (1 - fraction) * high.energy, low.extra, high.extra)
    jumps = (fraction > 0) & (jnp.abs(low.energy - high.energy) > resolution(energy) * energy)
    return select(jumps, Shares(quotient_or_zero(energy, tau0), tau0, tau, extra), high)
