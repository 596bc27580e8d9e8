"""The best modes, by a depth-first branch and bound in every epoch at once.

At any price of time, the most that an epoch can earn with a free choice of modes is a bound, which
is convex in the price. Each step tries one price. The search then leaves its branch if the bound
is no better than the best modes known, tries another price if one may still show that, and
otherwise fixes the mode of a node on which the prices disagree.

In some pairs of nodes, one offloads whenever the other does, as docs/methods/offloading.md proves.
Nearly identical nodes form a chain of such pairs. Fixing the mode of one then fixes all those on
one side of it, so the search branches on how many offload, and not on which.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from wpcn_jax.core.fields import EpochFlags, LinkFlags, PerEpoch, PerLink, max_nodes, sum_nodes
from wpcn_jax.core.solution import default_tolerance
from wpcn_jax.models.offloading.given_modes import Offers, Plan, best_charging, first_price
from wpcn_jax.models.offloading.problem import Coefficients
from wpcn_jax.numerics.arrays import Count, constant, select
from wpcn_jax.numerics.batching import group_width, until_finished
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import quotient_or_zero, tiniest
from wpcn_jax.numerics.reductions import best_row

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
        if_short = 1 / (1 + longest_share * (1 + most_log_snr))
        if_short = jnp.minimum(if_short, _ELASTICITY_UP_TO_3_NATS)
        elasticity = jnp.maximum(1 / (1 + most_log_snr), if_short)
        rank = jnp.zeros_like(gain) - jnp.arange(len(gain), dtype=gain.dtype)[:, None]
        log_gain = jnp.log(jnp.maximum(gain, tiniest(gain)))
        return cls(weights, log_gain, quotient_or_zero(local, weights), elasticity, rank)

    def in_same_mode(self, node: LinkFlags, offloads: LinkFlags) -> LinkFlags:
        """The nodes that may as well take the mode of the one that is flagged in each epoch."""
        one = Merits(*(stored(sum_nodes(jnp.where(node, value, 0)))[None] for value in self))
        one_offloads = max_nodes(node & offloads)[None]
        follows = jnp.where(one_offloads, self._precedes(one), one._precedes(self))
        return follows & max_nodes(node)[None]

    def _precedes(self, other: "Merits") -> LinkFlags:
        lead = self.log_gain - other.log_gain
        is_twin = (self.weight == other.weight) & (lead == 0) & (self.local == other.local)
        is_no_worse = (self.weight >= other.weight) & (lead >= 0)
        gains_more = self.local <= other.local * (1 + other.elasticity * lead)
        return is_no_worse & gains_more & (~is_twin | (self.rank > other.rank))


_LINKS_IN_CACHE = 2**12
_MOST_PRICES = 12
"""In one branch, before it is split in any case."""
_ROOT_SLACK = 0.02
"""The root is split once no price could take more than this share off its gap."""


class _Probe(NamedTuple):
    """The bound at one price, with its slope and the modes that reach it."""

    price: PerEpoch
    bound: PerEpoch
    slope: PerEpoch
    offloads: jax.Array


class _Path(NamedTuple):
    """The decisions from the root to the present branch.

    Attributes:
        depth: When each node's mode was fixed, from 1. It is 0 for a free node.
        offloads: Its fixed mode.
        other_bound: A bound on the branch with its other mode, or 0 once that is searched.
    """

    depth: PerLink
    offloads: jax.Array
    other_bound: PerLink


class _Search(NamedTuple):
    """The state of the branch and bound.

    `low` and `high` bracket the best price of this branch. A price of 0 marks no probe.
    """

    path: _Path
    price: PerEpoch
    low: _Probe
    high: _Probe
    branch_bound: PerEpoch
    prices_tried: jax.Array
    best: jax.Array
    best_worth: PerEpoch
    left_bound: PerEpoch
    steps: jax.Array
    done: jax.Array


def search(model: Coefficients, max_steps: Count) -> tuple[LinkFlags, PerEpoch, EpochFlags]:
    """The best modes found, a bound on all, and whether each epoch's search ended."""
    model = model._replace(weights=jnp.broadcast_to(model.weights, model.gain.shape))
    nobody, zero = jnp.zeros_like(model.gain, bool), jnp.zeros_like(model.gain[0])
    none, no_probe = jnp.zeros_like(zero, jnp.int32), _Probe(zero, zero, zero, nobody)
    # A node that earns nothing computes, and is never branched on.
    path = _Path(-(model.weights * model.gain == 0).astype(zero.dtype), nobody, 0 * model.gain)
    price = first_price(model, model.weights * model.gain > model.local)
    done, all_local = ~(sum_nodes(model.weights * model.gain) > 0), sum_nodes(model.local)
    branch = path, price, no_probe, no_probe, zero + jnp.inf, none
    start = _Search(*branch, nobody, all_local, left_bound=all_local, steps=none, done=done)
    width = group_width(max(_LINKS_IN_CACHE // len(nobody) // 8, 1) * 8)
    data = model, Merits.of(model)
    end = until_finished(_advance, lambda s: ~s.done & (s.steps < max_steps), data, start, width)
    still_open = jnp.maximum(max_nodes(end.path.other_bound), end.branch_bound)
    return end.best, jnp.maximum(end.left_bound, jnp.where(end.done, 0, still_open)), end.done


def _advance(data: tuple[Coefficients, Merits], state: _Search) -> _Search:
    model, merits = data
    probe, plan = _probe(model, state.path, state.price)
    is_better = plan.worth > state.best_worth
    best = select(is_better, probe.offloads, state.best)
    best_worth = select(is_better, plan.worth, state.best_worth)
    bound = jnp.minimum(state.branch_bound, probe.bound)
    enough = best_worth * (1 + default_tolerance(best_worth) / 10)
    low, high = select(probe.slope < 0, (probe, state.high), (state.low, probe))

    # The bound lies above its tangents at both ends, and so above their crossing.
    closed = (low.price > 0) & (high.price > 0)
    rise = low.bound - high.bound + high.slope * (high.price - low.price)
    reach = quotient_or_zero(rise, high.slope - low.slope)
    least = low.bound + low.slope * reach
    # Every open branch inherits the root's bound, so a search that is cut short reports no worse.
    is_root = max_nodes(state.path.depth) <= 0
    slack = jnp.where(is_root, (1 - _ROOT_SLACK) * (bound - enough), 0)
    hopeless = closed & (least > enough + slack)
    newton = probe.price * jnp.exp(jnp.clip(-plan.excess / plan.excess_slope, -3, 3))
    inside = (newton > low.price) & (newton < high.price)
    inside &= ~max_nodes(low.offloads != high.offloads)
    price = jnp.where(closed & ~inside, jnp.clip(low.price + reach, low.price, high.price), newton)

    free = state.path.depth == 0
    disputed = free & (low.offloads != high.offloads) & closed[None]
    stuck = state.prices_tried >= _MOST_PRICES
    splits = (hopeless & max_nodes(disputed)) | (stuck & max_nodes(free))
    leaves = ~(bound > enough) | (stuck & ~max_nodes(free))
    choices = jnp.where(max_nodes(disputed)[None], disputed, free)
    returned, returned_bound = _returned(state.path)
    path, node = select(leaves, returned, _split(model, state.path, choices, best, bound))

    moves = leaves | splits
    low, high = (end._replace(price=jnp.where(moves, 0, end.price)) for end in (low, high))
    path = select(moves, _with_followers(merits, path, node), state.path)
    branch = jnp.where(leaves, returned_bound, bound), jnp.where(moves, 0, state.prices_tried + 1)
    left_bound = jnp.where(leaves, jnp.maximum(state.left_bound, bound), state.left_bound)
    steps, done = state.steps + 1, leaves & ~(returned_bound > 0)
    return _Search(path, price, low, high, *branch, best, best_worth, left_bound, steps, done)


def _probe(model: Coefficients, path: _Path, price: PerEpoch) -> tuple[_Probe, Plan]:
    """The bound at one price, and the best shares for the modes that reach it.

    At any charging time, those free nodes offload that have the most earnings / local.
    """
    offers, endless = Offers.at(model, price), constant(jnp.inf, price)
    fixed_ratio = jnp.where(path.offloads, endless, -endless)
    free, last = path.depth == 0, jnp.full_like(price[None], jnp.inf)
    ratio = stored(jnp.where(free, quotient_or_zero(offers.earnings, model.local), fixed_ratio))
    cuts = jnp.concatenate([jnp.where(free, ratio, endless), last])

    def add_node(sums: tuple[PerLink, ...], node: tuple[PerEpoch, ...]) -> tuple[tuple, None]:
        own_ratio, local, earnings = (value[None] for value in node)
        sends = own_ratio >= cuts
        return (sums[0] + jnp.where(sends, 0, local), sums[1] + jnp.where(sends, earnings, 0)), None

    empty, nodes = jnp.zeros_like(cuts), (ratio, model.local, offers.earnings)
    (local, earnings), _ = jax.lax.scan(add_node, (empty, empty), nodes, unroll=min(len(ratio), 32))
    profits, charging = best_charging(local, earnings, offers.price[None])
    (cut, charging), profit = jax.tree.map(stored, best_row((cuts, charging), stored(profits)))
    offloads = ratio >= cut[None]
    plan = jax.tree.map(stored, Plan.of(model, offers, offloads, price))
    return _Probe(price, offers.price + profit, 1 - charging * (1 + plan.airtime), offloads), plan


def _split(
    model: Coefficients, path: _Path, choices: LinkFlags, best: LinkFlags, bound: PerEpoch
) -> tuple[_Path, LinkFlags]:
    """Fix the strongest of these nodes, first in the mode that it has in the best modes known."""
    node = _first_highest(jnp.where(choices, model.local, -1))
    depth = stored(jnp.maximum(max_nodes(path.depth), 0) + 1)
    return select(node, _Path(depth[None], best, bound[None]), path), node


def _returned(path: _Path) -> tuple[tuple[_Path, LinkFlags], PerEpoch]:
    """The deepest decision that has another mode to try, and that branch's bound. 0 if none has."""
    depth = stored(max_nodes(jnp.where(path.other_bound > 0, path.depth, 0)))[None]
    node = (path.depth == depth) & (path.other_bound > 0)
    kept = (path.depth < depth) | node
    kept_depth, other_bound = jnp.where(kept, path.depth, 0), jnp.where(node, 0, path.other_bound)
    bound = stored(max_nodes(jnp.where(node, path.other_bound, 0)))
    return (_Path(kept_depth, path.offloads ^ node, other_bound), node), bound


def _with_followers(merits: Merits, path: _Path, node: LinkFlags) -> _Path:
    """Also fix the free nodes whose mode follows from that of the node which was just fixed."""
    follows = (path.depth == 0) & merits.in_same_mode(node, path.offloads)
    depth = stored(max_nodes(jnp.where(node, path.depth, 0)))[None]
    offloads = max_nodes(node & path.offloads)[None]
    return select(follows, _Path(depth, offloads, path.other_bound), path)


def _first_highest(scores: PerLink) -> jax.Array:
    order = jnp.arange(len(scores), 0, -1, dtype=scores.dtype)[:, None]
    rank = jnp.where(scores == stored(max_nodes(scores))[None], order, 0)
    return order == stored(max_nodes(rank))[None]
