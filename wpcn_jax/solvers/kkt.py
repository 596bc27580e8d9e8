"""The solvers of the optimality conditions: one loop for the roots and the price together."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from wpcn_jax.model.arrays import Count, Flag, PerEpoch, PerLink
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.duality import Level
from wpcn_jax.solvers import levels
from wpcn_jax.solvers.epochs import Epochs
from wpcn_jax.solvers.guess import first_price
from wpcn_jax.solvers.optimum import Candidate, Solver
from wpcn_jax.solvers.search import Proposal, Search, bisection, newton
from wpcn_jax.solvers.tangent import Tangent

_MOST_PROBES_ON_TANGENT = 32


class _State(NamedTuple):
    """The search with the SNRs at its two ends, and where the next pass starts from."""

    search: Search
    snr_low: PerLink
    snr_high: PerLink
    level: Level
    bulge: PerEpoch
    passes: Count


@dataclasses.dataclass(frozen=True, kw_only=True)
class _KKTSolver(Solver):
    _propose: ClassVar[Proposal]

    def _find(self, model: Coefficients) -> Candidate:
        epochs = Epochs.of(model)
        end = self._search(epochs)
        low, high = end.search.low.price, end.search.high.price
        shares = epochs.shares(
            epochs.usage(end.snr_low, low), epochs.usage(end.snr_high, high), end.search.fraction
        )
        marginal = (shares.drive > 0) & (shares.drive < 1)
        idle_snr = jnp.where(epochs.is_active(high)[None], end.snr_high, epochs.rest.snr)
        return Candidate(shares, high, idle_snr, marginal, end.passes, end.search.done)

    def _search(self, epochs: Epochs) -> _State:
        propose = type(self)._propose

        def unfinished(state: _State) -> Flag:
            return ~state.search.done & (state.passes < self.max_steps)

        def advance(state: _State) -> _State:
            # One step on the roots per pass: they carry over, and converge as the price does.
            search = state.search
            level, error = levels.improve(epochs, state.level, search.trial, state.bulge)
            tangent = Tangent.at(epochs, level.snr, search.trial, error)
            if epochs.model.has_cost:
                narrowed = _follow_tangent(tangent, search, propose)
            else:
                narrowed = search.observe(tangent.demand(), propose)
            return _State(
                search=narrowed,
                snr_low=jnp.where(narrowed.low.step > search.steps, level.snr, state.snr_low),
                snr_high=jnp.where(narrowed.high.step > search.steps, level.snr, state.snr_high),
                level=level,
                bulge=tangent.bulge(narrowed.trial),
                passes=state.passes + 1,
            )

        search = Search.start(epochs.model.budget, epochs.threshold.max(), first_price(epochs))
        level, rest = levels.first_guess(epochs, search.trial), epochs.rest.snr
        start = _State(search, rest, rest, level, jnp.zeros_like(epochs.threshold), jnp.int32(0))
        return jax.lax.while_loop(unfinished, advance, start)


def _follow_tangent(tangent: Tangent, search: Search, propose: Proposal) -> Search:
    """Search on the tangent for as long as it is accurate enough.

    Finding one jump among thousands takes many probes, and these cost no exponential.
    """

    def probe(state: tuple[Search, Flag]) -> tuple[Search, Flag]:
        before, _ = state
        after = before.observe(tangent.moved_to(before.trial).demand(), propose)
        taken = after.steps - search.steps
        return after, (after.steps > before.steps) & ~after.done & (taken < _MOST_PROBES_ON_TANGENT)

    return jax.lax.while_loop(lambda state: state[1], probe, (search, ~search.done))[0]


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
