"""An epoch's profit as a function of its power level."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp

from wpcn_jax.model.shapes import PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Scalar, Values
from wpcn_jax.numerics.precision import quotient_or_zero, resolution


class Profit(NamedTuple):
    """sum(worth harvest(received level)) - price level, for a level from 0 to 1.

    With no price, the aim is the most earnings for each joule.
    """

    curve: Any
    received: PerLink
    worth: PerLink
    price: Scalar | PerEpoch | None

    def earnings(self, level: PerEpoch) -> PerEpoch:
        return sum_nodes(self.worth * self.curve.harvest(self.received * level[None]))

    def earnings_slope(self, level: PerEpoch) -> PerEpoch:
        return sum_nodes(self.worth * self.received * self.curve.slope(self.received * level[None]))

    def curvature(self, level: PerEpoch) -> PerEpoch:
        by_node = self.received * self.curve.curvature(self.received * level[None])
        return sum_nodes(self.worth * self.received * by_node)

    def score(self, earnings: Values, level: Values) -> Values:
        """What the best level has the most of."""
        if self.price is None:
            return quotient_or_zero(earnings, level)
        return earnings - jnp.broadcast_to(self.price, level.shape) * level

    def with_least_price(self) -> Self:
        """At a price of 0, any saturated level would do. A tiny one takes the lowest."""
        least = 10 * resolution(self.worth) * self.earnings(jnp.ones_like(self.worth[0]))
        return self._replace(price=jnp.maximum(self.epoch_price, least))

    @property
    def epoch_price(self) -> PerEpoch:
        assert self.price is not None
        return jnp.broadcast_to(self.price, self.worth.shape[1:])
