"""What `Memoryless` and `Budgeted` share: each epoch is decided alone, so blocks can stream."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from wpcn_jax.model.allocation import Shares
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.problem import Problem, epoch_arrays, with_arrays
from wpcn_jax.model.shapes import EpochFlags
from wpcn_jax.numerics.arrays import Scalar, Values, end_to_end, select
from wpcn_jax.numerics.batching import side_by_side
from wpcn_jax.numerics.compiling import jit_whole
from wpcn_jax.numerics.precision import epsilon
from wpcn_jax.numerics.search import Demand
from wpcn_jax.schemes import audit
from wpcn_jax.schemes.scheme import Key, Scheme
from wpcn_jax.solvers import Optimum

_CHECKED_EPOCHS = 64


class Block(NamedTuple):
    """The epochs that a stream holds at once.

    Attributes:
        model: Their coefficients. The epochs that are not `counted` have no gain there.
        counted: False for the epochs that only fill the last block.
        problem: Forms the same epochs in the user's units, all with the gains that were drawn.
        keys: One for each of the equal parts that were drawn separately.
    """

    model: Coefficients
    counted: EpochFlags
    problem: Callable[[], Problem]
    keys: PRNGKeyArray


class BlockDecision(NamedTuple):
    """What a scheme does with a block at a trial price.

    Attributes:
        optimum: Forms the shares and the rates, which only a search's last passes need.
        value_slope: The derivative of the throughput by the trial, or 0 if it is not known.
    """

    optimum: Callable[[], Optimum]
    demand: Demand
    value_slope: Scalar


class Streamed(Scheme):
    """A scheme in JAX whose row for an epoch depends on that epoch alone."""

    _is_traceable = True
    _merges_nodes: ClassVar[bool] = False
    """Whether nodes of equal weight and no circuit power get one SNR, and so act as one."""
    _prices_energy: ClassVar[bool] = False
    """Whether the trial is a Lagrange multiplier, which enters the bound and the error bars."""
    _checked_prices: ClassVar[tuple[float, ...]] = (0.0,)

    @abc.abstractmethod
    def _shares_at(self, problem: Problem, price: Scalar, key: Key) -> Shares:
        """The result of `decide`, at a price in the units of `Coefficients`."""

    def _decide_block(self, block: Block, trial: Scalar) -> BlockDecision:
        """Decide a block at a trial price, by way of `decide`. Our schemes override this."""
        problem, model = block.problem(), block.model

        def decided(arrays: dict[str, Array], key: PRNGKeyArray) -> Shares:
            return self._shares_at(with_arrays(problem, arrays), trial, key)

        # Part by part, so that a random scheme's draws do not depend on the kind of device.
        in_parts = jax.tree.map(
            lambda values: values.reshape(len(block.keys), -1, *values.shape[1:]),
            epoch_arrays(problem),
        )
        with self._blaming():
            shares = end_to_end(side_by_side(decided, in_parts, block.keys))
        shares = select(block.counted, shares, jax.tree.map(jnp.zeros_like, shares))
        demand, zero = demand_without_slope(model, shares), jnp.zeros_like(trial)
        return BlockDecision(lambda: Optimum.of_any_shares(model, shares), demand, zero)

    def _check(self, problem: Problem, key: Key) -> None:
        rows = np.arange(_CHECKED_EPOCHS) % problem.epochs
        arrays = {name: np.asarray(v)[rows] for name, v in epoch_arrays(problem).items()}
        prices = np.array(self._checked_prices, problem.dtype)
        with self._blaming():
            if _peeks(self, with_arrays(problem, arrays), prices, key):
                raise ValueError(
                    "An epoch's row changes with the other epochs, or with its place among them, "
                    "so the result would depend on the size of a block. Sum over the nodes alone "
                    "(axis=1), or subclass Scheme to see all epochs, or Causal to see the past."
                )


def demand_without_slope(model: Coefficients, shares: Shares) -> Demand:
    """The mean energy of a rule that is searched by secants. NaN ends that search."""
    energy = model.mean(audit.radiated(shares))
    return Demand.without_slope(jnp.where(jnp.isinf(energy), jnp.nan, energy))


@jit_whole
def _peeks(
    scheme: Streamed, problem: Problem, prices: Values, key: PRNGKeyArray
) -> Bool[Array, ""]:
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
        arrays = {
            name: (values.T * factor.astype(values.dtype)[(None,) * (values.ndim - 1)]).T[order]
            for name, values in epoch_arrays(problem).items()
        }
        changed = with_arrays(problem, arrays)
        shares = jax.lax.map(lambda price: scheme._shares_at(changed, price, key), prices)
        figures = [jnp.abs(leaf).reshape(-1, len(order)) for leaf in jax.tree.leaves(shares)]
        return jnp.concatenate(figures)[:, jnp.argsort(order)]

    figures = jax.lax.map(rows_of, (np.array(factors, problem.dtype), orders, keys))
    slack = epsilon(figures) ** 0.4
    same = jnp.isclose(figures, figures[:1], slack, slack**2, equal_nan=True).all(axis=1)
    is_random = ~same[1].all()
    by_others = (~same[3:] & (np.array(factors[3:]) == 1)).any()
    return by_others | ~(is_random | same[2].all())
