"""Pairs of nodes of which one offloads whenever the other does.

docs/methods/offloading.md has the proof.

Nearly identical nodes form a chain of such pairs. Fixing the mode of one then fixes all those on
one side of it, so the search branches on how many offload, and not on which.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp

from wpcn_jax.model.shapes import LinkFlags, PerLink, max_nodes, sum_nodes
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import quotient_or_zero, tiniest
from wpcn_jax.offloading.problem import Coefficients

_ELASTICITY_UP_TO_3_NATS = 0.31
"""(1 - exp(-u)) / u at u = 3, rounded down."""


class Merits(NamedTuple):
    """What decides whether a node may take over another's time for sending.

    Attributes:
        local: Its rate if it computes, without its weight.
        elasticity: If this node offloads, one that takes over its time earns at least this share
            of `local` more, for each unit by which its `log_gain` is higher.
        rank: It settles ties between identical nodes.
    """

    weight: PerLink
    log_gain: PerLink
    local: PerLink
    elasticity: PerLink
    rank: PerLink

    @classmethod
    def of(cls, model: Coefficients) -> Self:
        gain, local, weights = model
        most_time_price = jnp.log1p(sum_nodes(gain)) + sum_nodes(local) / 3
        most_log_snr = 1 + quotient_or_zero(most_time_price[None], weights)
        longest_share = 1.5 * quotient_or_zero(max_nodes(local)[None], weights)
        if_short = jnp.minimum(
            1 / (1 + longest_share * (1 + most_log_snr)), _ELASTICITY_UP_TO_3_NATS
        )
        return cls(
            weight=weights,
            log_gain=jnp.log(jnp.maximum(gain, tiniest(gain))),
            local=quotient_or_zero(local, weights),
            elasticity=jnp.maximum(1 / (1 + most_log_snr), if_short),
            rank=jnp.zeros_like(gain) - jnp.arange(len(gain), dtype=gain.dtype)[:, None],
        )

    def in_same_mode(self, node: LinkFlags, offloads: LinkFlags) -> LinkFlags:
        """The nodes that may as well take the mode of the one that is flagged in each epoch."""
        one = Merits(*(stored(sum_nodes(jnp.where(node, value, 0)))[None] for value in self))
        one_offloads = max_nodes(node & offloads)[None]
        follows = jnp.where(one_offloads, self._precedes(one), one._precedes(self))
        return follows & max_nodes(node)[None]

    def _precedes(self, other: "Merits") -> LinkFlags:
        lead = self.log_gain - other.log_gain
        is_twin = (self.weight == other.weight) & (lead == 0) & (self.local == other.local)
        return (
            (self.weight >= other.weight)
            & (lead >= 0)
            & (self.local <= other.local * (1 + other.elasticity * lead))
            & (~is_twin | (self.rank > other.rank))
        )
