"""The schemes that radiate one power in every epoch."""

import abc
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.epochs import charging_of
from wpcn_jax.measures import average_power, on_host
from wpcn_jax.model import objective
from wpcn_jax.model.allocation import Allocation, Shares, violations
from wpcn_jax.model.coefficients import Coefficients, price_of
from wpcn_jax.model.compatibility import EVERY_MODEL, Model
from wpcn_jax.model.harvest import Antennas
from wpcn_jax.model.problem import Problem, is_valid
from wpcn_jax.model.shapes import Beams, EpochFlags
from wpcn_jax.model.solution import Solution, default_tolerance, earned_status
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.precision import quotient_or_zero, tiniest
from wpcn_jax.numerics.search import MOST_STEPS, Demand, Search, find_price, secant
from wpcn_jax.schemes.budgeted import Budgeted
from wpcn_jax.schemes.memoryless import Memoryless
from wpcn_jax.schemes.proved import Call, Proved, Solve
from wpcn_jax.schemes.scheme import Key, Scheme
from wpcn_jax.schemes.spending_all import SpendingAll
from wpcn_jax.schemes.streamed import Block, BlockDecision
from wpcn_jax.solvers import Optimum, optimum_at_price, solution_of


class _FixedPower(Proved):
    """One power, with a rule for the time shares.

    A stream's trial is a backoff, which plays the part of a price: the power is
    p_max / (1 + backoff). The first trial of every stream gives `p_avg`.
    """

    models = EVERY_MODEL

    def _under(self, model: Model) -> Scheme:
        return SpendingAll(self) if model is Model.BATTERIES and model in self.models else self

    @abc.abstractmethod
    def _divide_time(self, model: Coefficients, power_fraction: Scalar) -> Optimum:
        """The time shares when every epoch radiates this fraction of the peak power."""

    def _power_fraction(self, model: Coefficients) -> Scalar:
        return jnp.where(model.budget > 1, 1, model.budget)

    def _solve(self, problem: Problem, model: Coefficients) -> Solution:
        best = self._divide_time(model, self._power_fraction(model))
        violation = violations(model, best.shares).worst()
        status = earned_status(best.gap, violation, jnp.asarray(True), default_tolerance(best.gap))
        best = best._replace(value=model.mean(objective.worth(model, best.rates)), status=status)
        return solution_of(problem, best, is_valid(problem))

    def _spend(
        self, model: Coefficients, backoff: Scalar, counted: EpochFlags | bool = True
    ) -> tuple[tuple[Scalar, Scalar], Optimum]:
        """The mean energy and the scheme's objective at a backoff, and the shares."""
        best = self._divide_time(model, _power_fraction_at(backoff))
        best = best._replace(
            shares=best.shares._replace(tau0=jnp.where(counted, best.shares.tau0, 0))
        )
        return (model.mean(best.shares.energy), best.value), best


class AtAveragePower(_FixedPower, Memoryless):
    """A scheme that radiates at `p_avg`, or at `p_max` if that is lower."""

    def decide(self, problem: Problem, key: Key = None) -> Allocation:
        return self.allocate(problem)

    def _decide_block(self, block: Block, trial: Scalar) -> BlockDecision:
        (energy, _), best = self._spend(block.model, trial, block.counted)
        return BlockDecision(lambda: best, Demand.without_slope(energy), jnp.zeros_like(energy))


class ConstantPower(AtAveragePower):
    """The paper's benchmark: the best time shares at the power `p_avg`."""

    label = "Constant power"
    _name = "constant-power"
    _merges_nodes = True

    def _divide_time(self, model: Coefficients, power_fraction: Scalar) -> Optimum:
        return _best_shares(model, power_fraction)

    def _from_optimum(self, problem: Problem, solve: Solve, call: Call) -> Solution | None:
        if not _optimum_takes_peak(problem):
            return None
        return _optimum_at_power(problem, min(float(problem.p_avg), float(problem.p_max)), solve)


class EqualTime(AtAveragePower):
    """Equal time shares at `p_avg`. It optimises nothing, so it is audited like a user's scheme."""

    label = "Equal time"
    _name = "equal-time"
    _is_audited = True

    def _divide_time(self, model: Coefficients, power_fraction: Scalar) -> Optimum:
        tau = jnp.broadcast_to(model.is_node / (model.nodes + 1), model.gain.shape)
        shares = Shares(jnp.full_like(tau[0], power_fraction), tau[0], tau, _richest_beam(model))
        return Optimum.of_any_shares(model, shares)


class EqualEnergy(_FixedPower, Budgeted):
    """The best time shares at one power, raised until it spends the budget or reaches `p_max`."""

    label = "Equal energy"
    _name = "equal-energy"
    _merges_nodes = True
    _has_multiplier = False

    def decide(self, problem: Problem, price: Scalar, key: Key = None) -> Allocation:
        model = Coefficients.of(problem, Structure.of(problem))
        return self._spend(model, price_of(problem, price))[1].shares.in_watts(problem)

    def _divide_time(self, model: Coefficients, power_fraction: Scalar) -> Optimum:
        return _best_shares(model, power_fraction)

    def _power_fraction(self, model: Coefficients) -> Scalar:
        return _raised_power(model.merged() if model.structure.shared_snr else model)

    def _from_optimum(self, problem: Problem, solve: Solve, call: Call) -> Solution | None:
        if not _optimum_takes_peak(problem):
            return None
        peak, in_numpy = np.asarray(problem.p_max), on_host(problem)
        # The search usually ends on its last trial.
        at_power = functools.lru_cache(1)(lambda power: _optimum_at_power(problem, power, solve))

        def at(backoff: Any) -> Solution:
            return at_power(float(peak * _power_fraction_at(backoff)))

        search = call(_first_backoff, np.asarray(problem.p_avg) / peak)
        while not search.done and search.steps < MOST_STEPS:
            energy = average_power(in_numpy, on_host(at(search.trial).allocation)) / peak
            search = call(_next_backoff, search, energy.astype(peak.dtype))
        return at(search.high.price)

    def _decide_block(self, block: Block, trial: Scalar) -> BlockDecision:
        return self._with_slopes(block.model, trial, block.counted)

    def _has_hidden_jumps(self, model: Coefficients) -> bool:
        return False

    def _with_slopes(
        self, model: Coefficients, backoff: Scalar, counted: EpochFlags | bool = True
    ) -> BlockDecision:
        (energy, _), (slope, value_slope), best = jax.jvp(
            lambda b: self._spend(model, b, counted), (backoff,), (jnp.ones_like(backoff),), True
        )
        demand = Demand.smooth(energy, slope, jnp.zeros_like(slope))
        return BlockDecision(lambda: best, demand, value_slope)


def _best_shares(model: Coefficients, power_fraction: Scalar) -> Optimum:
    best = optimum_at_price(model.at_power(power_fraction), jnp.zeros_like(power_fraction))
    constant = jnp.full_like(best.shares.tau0, power_fraction)
    return best._replace(shares=best.shares._replace(power_fraction=constant))


def _optimum_takes_peak(problem: Problem) -> bool:
    """Whether the optimum radiates at `p_max` under a slack budget. A rectifier's may not."""
    budget = np.asarray(problem.p_avg) / np.asarray(problem.p_max)
    return problem.harvester is None and budget >= tiniest(budget)


def _optimum_at_power(problem: Problem, power: float, solve: Solve) -> Solution:
    """The optimum at one power, by a solve whose peak is its average. Idle epochs take it too."""
    found = solve(problem.replace(p_avg=power, p_max=power))
    constant: Any = np.full_like(found.power, power)
    return dataclasses.replace(
        found, allocation=dataclasses.replace(found.allocation, power=constant)
    )


def _richest_beam(model: Coefficients) -> Beams | None:
    """An array's beam for the most weighted SNR. The search for it is not differentiated."""
    if not isinstance(model.harvest, Antennas):
        return None
    values, charging = model.weights * jnp.ones_like(model.gain), charging_of(model)
    frozen, frozen_values = jax.lax.stop_gradient((charging, values))
    best = charging.action_of(values[0], frozen.beam(frozen.action_at_threshold(frozen_values)))
    return charging.beam(charging.following(best, values, jnp.zeros_like(model.budget)))


def _power_fraction_at(backoff: Scalar) -> Scalar:
    return 1 / (1 + backoff)


def _first_backoff(budget: Scalar) -> Search:
    return Search.start(budget, jnp.full_like(budget, jnp.inf), 1 / (2 * budget))


def _next_backoff(search: Search, energy: Scalar) -> Search:
    return search.observe(Demand.without_slope(energy), secant)


@jax.custom_jvp
@shard_by_shard
def _raised_power(model: Coefficients) -> Scalar:
    start = _first_backoff(model.budget)
    end = find_price(lambda backoff: EqualEnergy()._with_slopes(model, backoff).demand, start)
    return _power_fraction_at(end.high.price)


@_raised_power.defjvp
def _raised_power_jvp(
    primals: tuple[Coefficients], tangents: tuple[Coefficients]
) -> tuple[Scalar, Scalar]:
    def left(model: Coefficients, power_fraction: Scalar) -> Scalar:
        return model.budget - model.mean(_best_shares(model, power_fraction).shares.energy)

    # Below the peak, the power moves so that the budget stays spent.
    (model,) = primals
    fraction = _raised_power(model)
    _, d_left = jax.jvp(lambda m: left(m, fraction), primals, tangents)
    _, slope = jax.jvp(lambda f: left(model, f), (fraction,), (jnp.ones_like(fraction),))
    return fraction, quotient_or_zero(d_left, jnp.where(fraction < 1, -slope, 0))
