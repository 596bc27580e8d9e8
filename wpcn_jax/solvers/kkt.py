"""The solvers of the optimality conditions: one loop for the responses and the price together."""

import dataclasses
from typing import ClassVar, NamedTuple

from wpcn_jax.epochs import (
    Epochs,
    Response,
    demand_of,
    first_price,
    first_response,
    improve,
    shares_within_budget,
)
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.numerics.arrays import Flag
from wpcn_jax.numerics.kernels import LARGEST_COUNT, while_loop
from wpcn_jax.numerics.precision import resolution
from wpcn_jax.numerics.search import Demand, Proposal, Search, bisection, newton
from wpcn_jax.solvers.optimum import Candidate, Solver


class _State(NamedTuple):
    """The search, and the latest response with its demand."""

    search: Search
    response: Response
    demand: Demand


@dataclasses.dataclass(frozen=True, kw_only=True)
class _KKTSolver(Solver):
    _propose: ClassVar[Proposal]

    def _find(self, model: Coefficients) -> Candidate:
        epochs = Epochs.of(model)
        search, response, demand = self._search(epochs)
        # Formed again, so that the loop need not store what only this reads.
        response = Response.of(epochs, response.price, response.action, response.point)
        shares = shares_within_budget(epochs, response, demand)
        # Giving up flexible energy answers a price up to this one.
        price = response.price * (1 + resolution(response.price))
        response = response._replace(price=price).with_silent_at_threshold(epochs)
        return Candidate.of(epochs, response, shares, search.steps, search.done)

    def _search(self, epochs: Epochs) -> _State:
        def unfinished(state: _State) -> Flag:
            return ~state.search.done & (state.search.steps < min(self.max_steps, LARGEST_COUNT))

        def advance(state: _State) -> _State:
            # One step per pass: the response carries over, and converges as the price does.
            response = improve(epochs, state.response, state.search.trial)
            demand = demand_of(epochs, response)
            return _State(state.search.observe(demand, type(self)._propose), response, demand)

        search = Search.start(epochs.model.budget, epochs.threshold.max(), first_price(epochs))
        start = _State(search, first_response(epochs, search.trial), search.high.demand)
        return while_loop(unfinished, advance, start)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Newton(_KKTSolver):
    """The KKT solution, with a bracketed Newton search for the multiplier. The fastest choice.

    Attributes:
        tolerance: The largest gap that counts as optimal. None is 1e-9 in float64 and 1e-4 in
            float32. The search always runs to full precision.
        max_steps: The cap on passes over the epochs.
    """

    _propose = newton


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bisection(_KKTSolver):
    """The KKT solution, with the paper's bisection for the multiplier. Settings as `Newton`."""

    _propose = bisection
