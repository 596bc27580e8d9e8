"""Choosing every epoch's action, where it may jump. What is then left is the paper's problem.

The price is searched with the best actions at each trial. Where the best action jumps, no price
may spend the budget, and the search ends on a bracket. Then some epochs take the action of its low
end and the others that of its high end, so that the budget falls within one epoch's jump.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from wpcn_jax.epochs import (
    Action,
    Choice,
    Epochs,
    Response,
    between_unless_dip,
    demand_of,
    first_price,
    first_response,
    improve,
)
from wpcn_jax.model.operating_point import OperatingPoint
from wpcn_jax.model.shapes import PerEpoch, PerLink
from wpcn_jax.model.solution import gap_tolerance
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, select
from wpcn_jax.numerics.kernels import while_loop
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.search import Proposal, Search
from wpcn_jax.solvers.optimum import Candidate
from wpcn_jax.solvers.single_level import unless_single_level

_FEW_EPOCHS = 4096
"""These are searched to full precision."""


class _Chosen(NamedTuple):
    """The actions, with the price and the SNRs that led to them.

    It is `exact` unless one of a few epochs was rounded to one side of a jump.
    """

    action: Action
    price: Scalar
    point: OperatingPoint
    exact: Flag
    steps: Count
    ended: Flag


class _End(NamedTuple):
    """What the epochs do at one end of the bracket. `tau0` is 0 in a silent one."""

    action: Action
    tau0: PerEpoch


def find_with_choice(
    epochs: Epochs,
    propose: Proposal,
    unfinished: Callable[[Search], Flag],
    find_fixed: Callable[[Epochs, Scalar, OperatingPoint | None], Candidate],
) -> Candidate:
    """Choose each epoch's level or beam, and then solve the problem that is left.

    `find_fixed` solves epochs without a choice, from a price and any SNRs.
    """
    chosen = _choose(epochs, propose, unfinished)

    def with_action(action: Action) -> Candidate:
        return find_fixed(epochs.fixed(action), chosen.price, chosen.point)

    action, bound = unless_single_level(epochs, chosen.action, chosen.exact, with_action)
    found = with_action(action)._replace(action=action, bound=bound)
    # If an epoch was rounded, the price has moved on, and the usual bound is best where it was.
    is_proved = chosen.exact | (bound is not None)
    price, point = select(is_proved, (found.price, found.point), (chosen.price, chosen.point))
    return found._replace(
        price=price, point=point, steps=found.steps + chosen.steps, ended=found.ended & chosen.ended
    )


def _choose(epochs: Epochs, propose: Proposal, unfinished: Callable[[Search], Flag]) -> _Chosen:
    model, charging = epochs.model, epochs.charging
    assert isinstance(charging, Choice)
    rough = model.epochs > _FEW_EPOCHS
    negligible = gap_tolerance(model.budget, model.is_convex) / 300 if rough else 0

    def advance(state: tuple[Search, Response, _End, _End]) -> tuple[Search, Response, _End, _End]:
        search, response, low, high = state
        price = search.trial
        response = improve(epochs, response, price)
        search = search.observe(demand_of(epochs, response), propose)
        end = select(epochs.is_active(price), _End(response.action, response.tau0), silent)
        low, high = (
            select(probe.price == price, end, old)
            for probe, old in ((search.low, low), (search.high, high))
        )
        return search, response, low, high

    search = Search.start(model.budget, epochs.threshold.max(), first_price(epochs))
    silent = _End(epochs.threshold_action, jnp.zeros_like(epochs.threshold))
    start = search, first_response(epochs, search.trial), silent, silent
    search, response, low, high = while_loop(
        lambda state: unfinished(state[0]) & ~(_loss(state[0]) < negligible), advance, start
    )
    fraction = jnp.where(
        search.loss_of_mix > _loss(search), search.fraction.round(), search.fraction
    )
    price = fraction * search.low.price + (1 - fraction) * search.high.price
    point = response.with_silent_at_threshold(epochs).point
    values = model.weights * point.energy_value
    action, exact = _mixed(epochs, charging, low, high, fraction, values, price)
    ended = search.done | (_loss(search) < negligible)
    return _Chosen(action, price, point, exact | rough, search.steps, ended)


def _loss(search: Search) -> Scalar:
    """The loss from stopping here. An end that all but spends the budget needs no other end."""
    misses = (
        jnp.abs(end.demand.amount - search.budget) + end.demand.error
        for end in (search.low, search.high)
    )
    return jnp.minimum(search.loss_of_mix, (10 * jnp.minimum(*misses) / search.budget) ** 2)


def _mixed(
    epochs: Epochs,
    charging: Choice,
    low: _End,
    high: _End,
    fraction: Scalar,
    values: PerLink,
    price: Scalar,
) -> tuple[Action, Flag]:
    """The actions that spend the budget, and whether no epoch had to be rounded to one end.

    The first epochs take the low end, until they have this fraction of its extra energy.
    """
    spent = [end.tau0 * charging.power_fraction(end.action) for end in (low, high)]
    # Where actions tie, an epoch may spend less at the low end. It then takes the high one.
    signed = epochs.model.probability * (spent[0] - spent[1])
    extra = jnp.maximum(signed, 0)
    after = jnp.cumsum(extra)
    part = jnp.clip(quotient_or_zero(fraction * signed.sum() - (after - extra), extra), 0, 1)
    time = part * low.tau0
    share = quotient_or_zero(time, time + (1 - part) * high.tau0)
    # The epoch that is left over takes an action in between, unless the profit dips there.
    middle, dips = between_unless_dip(charging, low.action, high.action, share, values, price)
    divided = (share > 0) & (share < 1)
    if epochs.model.epochs <= _FEW_EPOCHS:  # Here that one epoch's exact demand matters.
        joined = charging.joined(low.action, high.action, share, values, price)
        middle = charging.nearest(joined, jnp.where(divided[None], values, 0))
    rounded = select((share == 1) | (part > 0.5), low.action, high.action)
    return select(divided & ~dips, middle, rounded), ~(divided & dips).any()
