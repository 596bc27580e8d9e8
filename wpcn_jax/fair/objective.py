"""The fair objective with its guaranteed rates, and the prices that it puts on the nodes' rates."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from wpcn_jax.core.fields import PerNode
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero, tiniest

Prices = Float[Array, " prices"]
"""The objective's price on each node's rate, that of each guarantee if any, the objective's price
on energy if it may have one, and the budget's."""
Weights = Float[Array, " nodes_and_one"]
"""The node weights of the weighted problem, and then its price of energy."""
NodeFlags = Bool[Array, " nodes"]


class Fairness(NamedTuple):
    """A weighted power mean V of the nodes' throughputs, which count in nats.

    Attributes:
        importance: The weights of the mean. Nodes outside `counted` have no say in it.
        units: Each throughput enters the mean as a multiple of this.
        min_rates: The throughputs that are guaranteed, `(nodes,)`, or None.
        per_watt: Whether V is divided by the power drawn. With no node counted, V is then 1. It is
            None unless some attempt does so, which takes `min_rates`.
    """

    alpha: Scalar
    importance: PerNode
    counted: NodeFlags
    units: PerNode
    min_rates: Any
    per_watt: Any = None

    @classmethod
    def among(cls, heard: Array, weights: PerNode, alpha: Scalar, min_rates: Any = None) -> Self:
        counted = heard & (weights > 0)
        importance = jnp.where(counted, weights, 0)
        importance = quotient_or_zero(importance, importance.sum())
        return cls(alpha, importance, counted, jnp.ones_like(weights), min_rates)

    @classmethod
    def of_fraction_met(cls, heard: NodeFlags, min_rates: PerNode) -> Self:
        """The largest fraction of these rates that all the nodes which are heard get at once."""
        wanted, alpha = min_rates > 0, jnp.full_like(min_rates[0], jnp.inf)
        fairness = cls.among(heard, wanted.astype(alpha.dtype), alpha, jnp.zeros_like(min_rates))
        return fairness._replace(units=jnp.where(wanted, min_rates, 1))

    def log_value(self, throughputs: PerNode) -> Scalar:
        relative = jnp.maximum(throughputs / self.units, tiniest(throughputs))
        logs = jnp.log(jnp.where(self.counted, relative, 1))
        least = jnp.where(self.counted, logs, jnp.inf).min()
        return jnp.where(jnp.isinf(self.alpha), least, self._log_mean(logs, 1 - self.alpha))

    def log_objective(self, throughputs: PerNode, spent: Scalar, static_power: Scalar) -> Scalar:
        if self.per_watt is None:
            return self.log_value(throughputs)
        drawn = jnp.where(self.per_watt, jnp.maximum(static_power + spent, tiniest(spent)), 1)
        return self.log_value(throughputs) - jnp.log(drawn)

    def watt_price(self, prices: Prices) -> Scalar:
        """The objective's own price on energy."""
        return prices[self._rate_prices : -1].sum()

    def with_unheard(self, weights: PerNode) -> Scalar:
        """The factor on the mean once every node with a weight counts, the others with rate 0."""
        unheard = quotient_or_zero(jnp.where(self.counted, 0, weights).sum(), weights.sum())
        matters = (self.alpha < 1) & self.counted.any()
        power = 1 / (1 - jnp.where(matters, self.alpha, 0))
        factor = jnp.exp(power * jnp.log1p(-jnp.where(matters, unheard, 0)))
        return jnp.where(matters | (self.counted.any() & (unheard == 0)), factor, 0)

    def log_dual(self, prices: Prices) -> Scalar:
        """The logarithm of the dual power mean V*. V is at most the priced throughputs over V*."""
        own = prices[: len(self.units)] * self.units
        relative = jnp.where(self.counted, quotient_or_zero(own, self.importance), 1)
        # At alpha 0 all of these are equal, so that any mean will do.
        return self._log_mean(jnp.log(relative), 1 - 1 / jnp.where(self.alpha == 0, 1, self.alpha))

    def shortfall(self, throughputs: PerNode) -> Scalar:
        """The largest fraction of a guaranteed rate that is missing."""
        if self.min_rates is None:
            return jnp.zeros_like(self.alpha)
        return quotient_or_zero(jnp.maximum(self.min_rates - throughputs, 0), self.min_rates).max()

    def guaranteed_worth(self, prices: Prices) -> Scalar:
        """The guaranteed rates at their prices."""
        if self.min_rates is None:
            return jnp.zeros_like(self.alpha)
        return (prices[len(self.units) : self._rate_prices] * self.min_rates).sum()

    def with_margin(self) -> Self:
        """A copy with slightly higher guarantees, so that a search's last error is a safe one."""
        if self.min_rates is None:
            return self
        return self._replace(min_rates=self.min_rates * (1 + 0.1 * epsilon(self.alpha) ** 0.5))

    def weights(self, prices: Prices) -> Weights:
        """The weighted problem's weights: each node's is the sum of the prices on its rate."""
        on_rates, on_energy = jnp.split(prices, [self._rate_prices])
        return jnp.append(on_rates.reshape(-1, len(self.units)).sum(axis=0), on_energy.sum())

    def like(self, other: "Fairness") -> Self:
        """The same objective with as many prices as another, so that the two share a program."""
        return self if other.per_watt is None else self._replace(per_watt=jnp.asarray(False))

    @property
    def _rate_prices(self) -> int:
        return len(self.units) * (1 + (self.min_rates is not None))

    @property
    def priced(self) -> Bool[Array, " prices"]:
        """The prices that are above 0."""
        guaranteed = [] if self.min_rates is None else [self.min_rates > 0]
        drawn = [] if self.per_watt is None else [self.per_watt[None]]
        return jnp.concatenate([self.counted, *guaranteed, *drawn, jnp.ones(1, bool)])

    @property
    def allowed_changes(self) -> Float[Array, "prices prices"]:
        """The projection on the relative changes that the prices may make.

        At alpha 0, the objective's prices must stay in proportion to its weights.
        """
        free = self.priced.astype(self.alpha.dtype)
        tied = jnp.where(self.alpha == 0, free.at[len(self.units) :].set(0), 0)
        return jnp.diag(free - tied) + quotient_or_zero(jnp.outer(tied, tied), tied.sum())

    @property
    def searched_changes(self) -> Float[Array, "prices prices"]:
        """Those that Newton's method makes. A ratio's own two prices are held between centres."""
        if self.per_watt is None:
            return self.allowed_changes
        is_own = jnp.zeros_like(self.priced).at[: len(self.units)].set(True).at[-2].set(True)
        return jnp.where(self.per_watt & is_own[:, None], 0, self.allowed_changes)

    def _log_mean(self, logs: PerNode, power: Scalar) -> Scalar:
        """The logarithm of a power mean, accurate also near power 0: the geometric mean."""
        extreme = jnp.where(self.counted, jnp.sign(power) * logs, -jnp.inf).max()
        centre = stop_gradient(jnp.where(self.counted.any(), jnp.sign(power) * extreme, 0))
        offsets, safe = jnp.where(self.counted, logs - centre, 0), jnp.where(power == 0, 1, power)
        growth = (self.importance * jnp.expm1(safe * offsets)).sum()
        direct = jnp.log((self.importance * jnp.exp(safe * offsets)).sum() + tiniest(logs))
        general = jnp.where(growth > -0.5, jnp.log1p(jnp.maximum(growth, -0.6)), direct) / safe
        mean = (self.importance * offsets).sum()
        # The second term is 0, and gives the derivative by the power.
        geometric = mean + power * (self.importance * (offsets - mean) ** 2).sum() / 2
        return centre + jnp.where(power == 0, geometric, general)
