"""The solvers of the optimality conditions: one loop for the responses and the price together."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from wpcn_jax.epochs import (
    Epochs,
    Response,
    Spending,
    first_price,
    first_response,
    improve,
    shares_within_budget,
)
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.compatibility import EVERY_MODEL
from wpcn_jax.model.operating_point import OperatingPoint
from wpcn_jax.numerics.arrays import Flag, Scalar, select
from wpcn_jax.numerics.kernels import LARGEST_COUNT, while_loop
from wpcn_jax.numerics.precision import resolution
from wpcn_jax.numerics.search import Demand, Proposal, Search, bisection, newton, secant
from wpcn_jax.solvers.choosing import find_with_choice
from wpcn_jax.solvers.optimum import Candidate, Solver

_NEAR = 1 / 8


class _State(NamedTuple):
    """The search, and the latest response with its demand."""

    search: Search
    response: Response
    demand: Demand


@dataclasses.dataclass(frozen=True, kw_only=True)
class _KKTSolver(Solver):
    _propose: ClassVar[Proposal]
    _propose_among_actions: ClassVar[Proposal]

    def _find(self, model: Coefficients) -> Candidate:
        epochs = Epochs.of(model)
        if not epochs.action_may_jump:
            return self._find_smooth(epochs, first_price(epochs))
        propose = type(self)._propose_among_actions
        return find_with_choice(epochs, propose, self._unfinished, self._find_smooth)

    def _find_smooth(
        self, epochs: Epochs, guess: Scalar, start: OperatingPoint | None = None
    ) -> Candidate:
        search, response, demand = self._search(epochs, guess, start)
        response = response.formed_again(epochs)
        shares = shares_within_budget(epochs, response, demand)
        # Giving up flexible energy answers a price up to this one.
        price = response.price * (1 + resolution(response.price))
        response = response._replace(price=price).with_silent_at_threshold(epochs)
        return Candidate.of(epochs, response, shares, search.steps, search.done)

    def _search(self, epochs: Epochs, guess: Scalar, point: OperatingPoint | None) -> _State:
        def advance(state: _State) -> _State:
            # One step per pass: the response carries over, and converges as the price does.
            response = improve(epochs, state.response, state.search.trial)
            spending = Spending.of(epochs, response)
            if epochs.model.structure.has_circuit_power:
                search, demand = self._among_jumps(epochs, spending, state.search)
                return _State(search, response, demand)
            demand = spending.demand(epochs)
            return _State(state.search.observe(demand, type(self)._propose), response, demand)

        search = Search.start(epochs.model.budget, epochs.threshold.max(), guess)
        start = _State(search, first_response(epochs, search.trial, point), search.high.demand)
        return while_loop(lambda state: self._unfinished(state.search), advance, start)

    def _among_jumps(
        self, epochs: Epochs, spending: Spending, search: Search
    ) -> tuple[Search, Demand]:
        """The probe at the spending's price with its demand, and more while its slopes suffice.

        A demand that jumps takes many probes, and these cost far less than a new response.
        """

        def probe(state: tuple[Search, Demand, Flag]) -> tuple[Search, Demand, Flag]:
            before, first, _ = state
            demand = spending.demand_near(epochs, before.trial)
            after = before.observe(demand, type(self)._propose)
            narrowed = (after.low.price > before.low.price) | (after.high.price < before.high.price)
            near = jnp.abs(after.trial - spending.price) < _NEAR * spending.price
            first = select(before.trial == spending.price, demand, first)
            return after, first, narrowed & near & self._unfinished(after)

        start = search, search.high.demand, jnp.asarray(True)
        return while_loop(lambda state: state[2], probe, start)[:2]

    def _unfinished(self, search: Search) -> Flag:
        return ~search.done & (search.steps < min(self.max_steps, LARGEST_COUNT))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Newton(_KKTSolver):
    """The KKT solution, with a bracketed Newton search for the multiplier. The fastest choice.

    Attributes:
        tolerance: The largest gap that counts as optimal. None is 1e-9 in float64 and 1e-4 in
            float32. The search always runs to full precision. With batteries, where Newton's steps
            follow an interior-point method, it is 1e-8 in float64.
        max_steps: The cap on passes over the epochs.
    """

    _models = EVERY_MODEL
    _propose = newton
    _propose_among_actions = secant


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bisection(_KKTSolver):
    """The KKT solution, with the paper's bisection for the multiplier. It is slower than `Newton`.

    Attributes:
        tolerance: The largest gap that counts as optimal, as for `Newton`.
        max_steps: The cap on passes over the epochs.
    """

    _propose = _propose_among_actions = bisection
