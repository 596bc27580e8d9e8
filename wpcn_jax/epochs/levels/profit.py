"""An epoch's profit as a function of its power level."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from wpcn_jax.model.shapes import PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Count, Scalar, Values
from wpcn_jax.numerics.elementary import log
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import quotient_or_zero, resolution
from wpcn_jax.numerics.reductions import Rows, best_row

_MOST_UNROLLED = 8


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

    def scores(self, levels: Rows) -> Rows:
        """The scores of several levels for each epoch."""

        def add_node(node: Count | int, total: Rows) -> Rows:
            harvest = self.curve.harvest(self.received[node][None] * levels)
            return total + self.worth[node][None] * harvest

        nodes = len(self.worth)
        unroll = nodes <= _MOST_UNROLLED
        earnings = jax.lax.fori_loop(0, nodes, add_node, jnp.zeros_like(levels), unroll=unroll)
        return stored(self.score(earnings, levels))

    def best_on_grid(self, start: PerEpoch) -> PerEpoch:
        """The best of a few levels from below `start` up to 1, evenly spaced in the logarithm."""
        powers = jnp.linspace(1.25, 0, 6, dtype=start.dtype)
        levels = stored(jnp.exp(log(start)[None] * powers[:, None]))
        return best_row(levels, self.scores(levels))[0]

    def with_least_price(self) -> Self:
        """The same with a price just above 0, which picks the lowest saturated level."""
        least = 10 * resolution(self.worth) * self.earnings(jnp.ones_like(self.worth[0]))
        return self._replace(price=jnp.maximum(self.epoch_price, least))

    @property
    def epoch_price(self) -> PerEpoch:
        assert self.price is not None
        return jnp.broadcast_to(self.price, self.worth.shape[1:])
