"""The solvers of the optimality conditions: one loop for the responses and the price together.

Where each epoch has a choice, the price is searched with the best actions. If one jumps, no price
may spend the budget, and the search ends on a bracket. Then some epochs take the action of its low
end and the others that of its high end, so that the budget falls within one epoch's jump.
"""

import abc
import dataclasses
import math
from collections.abc import Callable, Container
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.duality import OperatingPoint
from wpcn_jax.core.fields import PerEpoch, PerLink, check_count
from wpcn_jax.core.models import BUDGETED_MODELS, PRICED_MODELS, Model
from wpcn_jax.core.solution import gap_tolerance
from wpcn_jax.kkt.charging import Action, between_unless_dip
from wpcn_jax.kkt.demand import Spending, demand_of, shares_within_budget
from wpcn_jax.kkt.derivative import find_simplified, with_derivatives
from wpcn_jax.kkt.optimum import Candidate, Optimum
from wpcn_jax.kkt.response import Hint, Response, first_price, first_response, improve
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, constant, select
from wpcn_jax.numerics.kernels import LARGEST_COUNT, while_loop
from wpcn_jax.numerics.precision import quotient_or_zero, resolution
from wpcn_jax.numerics.search import MOST_STEPS, Demand, Proposal, Search, bisection, newton, secant

_NEAR = 1 / 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver(abc.ABC):
    """The settings that all solvers share.

    Attributes:
        tolerance: The largest gap that counts as optimal. None chooses it by the precision.
        max_steps: The cap on passes over the epochs.
    """

    tolerance: float | None = None
    max_steps: int = MOST_STEPS

    models: ClassVar[Container[Model]] = PRICED_MODELS
    takes_padding: ClassVar[bool] = True
    """Whether empty epochs and nodes leave its result alone."""
    is_exact: ClassVar[bool] = True
    """Whether it ends on the conditions from which its derivatives follow."""

    def __post_init__(self) -> None:
        if self.tolerance is not None and not 0 <= self.tolerance < math.inf:
            raise ValueError(f"tolerance is {self.tolerance}. Give a relative gap, such as 1e-6.")
        check_count("max_steps", self.max_steps, most=2**31 - 1)

    def tolerance_for(self, model: Coefficients) -> Scalar | float:
        if self.tolerance is not None:
            return self.tolerance
        return gap_tolerance(model.budget, model.is_convex)

    def optimum(self, model: Coefficients) -> Optimum:
        """Find the price that spends the budget. The result has exact derivatives."""

        def find(model: Coefficients, _: Scalar | None) -> Optimum:
            found = self.find(model)
            # With no budget nothing is earned, which a smooth curve's own bound just misses.
            known = constant(jnp.inf, model.budget) if found.bound is None else found.bound
            proved = jnp.where(model.budget > 0, known, jnp.zeros_like(known))
            return Optimum.measure(model, found._replace(bound=proved), self.tolerance_for(model))

        return find_simplified(find, model, None, self.differentiated)

    def differentiated(self, model: Coefficients, price: Scalar | None, found: Optimum) -> Optimum:
        return with_derivatives(model, price, found)

    def _unfinished(self, search: Search) -> Flag:
        return ~search.done & (search.steps < min(self.max_steps, LARGEST_COUNT))

    @abc.abstractmethod
    def find(self, model: Coefficients) -> Candidate: ...


class _State(NamedTuple):
    """The search, and the latest response with its demand."""

    search: Search
    demand: Demand
    response: Response


class _KKTSolver(Solver):
    _propose: ClassVar[Proposal]
    _propose_among_actions: ClassVar[Proposal]

    def find(self, model: Coefficients) -> Candidate:
        if (epochs := Epochs.of(model)).action_may_jump:
            return self._find_with_choice(epochs)
        return self._find_smooth(epochs, first_price(epochs), None)

    def _find_with_choice(self, epochs: Epochs) -> Candidate:
        """Choose each epoch's action, and then solve the problem that is left."""
        chosen = _choose(epochs, type(self)._propose_among_actions, self._unfinished)

        def with_action(action: Action) -> Candidate:
            return self._find_smooth(epochs.fixed(action), chosen.price, chosen.point)

        action, bound = epochs.choice.refined(epochs, chosen.action, chosen.exact, with_action)
        found = with_action(action)._replace(action=action, bound=bound)
        # If an epoch was rounded, the price has moved on, and the usual bound is best where it was.
        is_proved = chosen.exact | (bound is not None)
        price, point = select(is_proved, (found.price, found.point), (chosen.price, chosen.point))
        steps, ended = found.steps + chosen.steps, found.ended & chosen.ended
        return found._replace(price=price, point=point, steps=steps, ended=ended)

    def _find_smooth(self, epochs: Epochs, guess: Scalar, point: Hint) -> Candidate:
        def advance(state: _State) -> _State:
            # One step per pass: the response carries over, and converges as the price does.
            response = improve(epochs, state.response, state.search.trial)
            spending = Spending.of(epochs, response)
            if epochs.model.structure.has_circuit_power:
                return _State(*self._among_jumps(epochs, spending, state.search), response)
            demand = spending.demand(epochs)
            return _State(state.search.observe(demand, type(self)._propose), demand, response)

        search = Search.start(epochs.model.budget, epochs.threshold.max(), guess)
        start = _State(search, search.high.demand, first_response(epochs, search.trial, point))
        search, demand, response = while_loop(lambda s: self._unfinished(s.search), advance, start)
        response = response.formed_again(epochs)
        shares = shares_within_budget(epochs, response, demand)
        # Giving up flexible energy answers a price up to this one.
        price = response.price * (1 + resolution(response.price))
        response = response._replace(price=price).with_silent_at_threshold(epochs)
        return Candidate.of(epochs, response, shares, search.steps, search.done)

    def _among_jumps(self, epochs: Epochs, at: Spending, search: Search) -> tuple[Search, Demand]:
        """The probe at the spending's price with its demand, and more while its slopes suffice.

        A demand that jumps takes many probes, and these cost far less than a new response.
        """

        def probe(state: tuple[Search, Demand, Flag]) -> tuple[Search, Demand, Flag]:
            before, first, _ = state
            demand = at.demand_near(epochs, before.trial)
            after = before.observe(demand, type(self)._propose)
            narrowed = (after.low.price > before.low.price) | (after.high.price < before.high.price)
            near = jnp.abs(after.trial - at.price) < _NEAR * at.price
            first = select(before.trial == at.price, demand, first)
            return after, first, narrowed & near & self._unfinished(after)

        start = search, search.high.demand, jnp.asarray(True)
        return while_loop(lambda state: state[2], probe, start)[:2]


class Newton(_KKTSolver):
    """The KKT solution, with a bracketed Newton search for the multiplier. The fastest choice.

    Attributes:
        tolerance: The largest gap that counts as optimal. None is 1e-9 in float64 and 1e-4 in
            float32. The search always runs to full precision. With batteries, where Newton's steps
            follow an interior-point method, it is 1e-8 in float64.
        max_steps: The cap on passes over the epochs.
    """

    models = BUDGETED_MODELS
    _propose = newton
    _propose_among_actions = secant


class Bisection(_KKTSolver):
    """The KKT solution, with the paper's bisection for the multiplier. It is slower than `Newton`.

    Attributes:
        tolerance: The largest gap that counts as optimal, as for `Newton`.
        max_steps: The cap on passes over the epochs.
    """

    _propose = _propose_among_actions = bisection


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


def _choose(epochs: Epochs, propose: Proposal, unfinished: Callable[[Search], Flag]) -> _Chosen:
    model, rough = epochs.model, epochs.model.epochs > _FEW_EPOCHS
    negligible = gap_tolerance(model.budget, model.is_convex) / 300 if rough else 0

    def advance(state: tuple[Search, Response, _End, _End]) -> tuple[Search, Response, _End, _End]:
        search, response, low, high = state
        price = search.trial
        response = improve(epochs, response, price)
        search = search.observe(demand_of(epochs, response), propose)
        end = select(epochs.is_active(price), _End(response.action, response.tau0), silent)
        low = select(search.low.price == price, end, low)
        high = select(search.high.price == price, end, high)
        return search, response, low, high

    search = Search.start(model.budget, epochs.threshold.max(), first_price(epochs))
    silent = _End(epochs.threshold_action, jnp.zeros_like(epochs.threshold))
    start = search, first_response(epochs, search.trial), silent, silent
    end = while_loop(lambda s: unfinished(s[0]) & ~(_loss(s[0]) < negligible), advance, start)
    search, response, low, high = end
    needs_one_end = search.loss_of_mix > _loss(search)
    fraction = jnp.where(needs_one_end, search.fraction.round(), search.fraction)
    price = fraction * search.low.price + (1 - fraction) * search.high.price
    point = response.with_silent_at_threshold(epochs).point
    values = model.weights * point.energy_value
    action, exact = _actions_within_budget(epochs, low, high, fraction, values, price)
    ended = search.done | (_loss(search) < negligible)
    return _Chosen(action, price, point, exact | rough, search.steps, ended)


def _loss(search: Search) -> Scalar:
    """The loss from stopping here. An end that all but spends the budget needs no other end."""
    ends = search.low.demand, search.high.demand
    misses = (jnp.abs(end.amount - search.budget) + end.error for end in ends)
    return jnp.minimum(search.loss_of_mix, (10 * jnp.minimum(*misses) / search.budget) ** 2)


def _actions_within_budget(
    epochs: Epochs, low: _End, high: _End, fraction: Scalar, values: PerLink, price: Scalar
) -> tuple[Action, Flag]:
    """The actions that spend the budget, and whether no epoch had to be rounded to one end.

    The first epochs take the low end, until they have this fraction of its extra energy.
    """
    spent = [end.tau0 * epochs.charging.power_fraction(end.action) for end in (low, high)]
    # Where actions tie, an epoch may spend less at the low end. It then takes the high one.
    signed = epochs.model.probability * (spent[0] - spent[1])
    extra = jnp.maximum(signed, 0)
    after = jnp.cumsum(extra)
    part = jnp.clip(quotient_or_zero(fraction * signed.sum() - (after - extra), extra), 0, 1)
    time = part * low.tau0
    share = quotient_or_zero(time, time + (1 - part) * high.tau0)
    # The epoch that is left over takes an action in between, unless the profit dips there.
    middle, dips = between_unless_dip(epochs.choice, low.action, high.action, share, values, price)
    divided = (share > 0) & (share < 1)
    if epochs.model.epochs <= _FEW_EPOCHS:  # Here that one epoch's exact demand matters.
        joined = epochs.choice.joined(low.action, high.action, share, values, price)
        middle = epochs.choice.nearest(joined, jnp.where(divided[None], values, 0))
    rounded = select((share == 1) | (part > 0.5), low.action, high.action)
    return select(divided & ~dips, middle, rounded), ~(divided & dips).any()
