"""The schemes that radiate one power in every epoch."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Container
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from wpcn_jax.core import audit, objective
from wpcn_jax.core.allocation import Allocation, Shares, violations, worst
from wpcn_jax.core.coefficients import Coefficients, Structure, price_of
from wpcn_jax.core.fields import EpochFlags, Extra, max_nodes, sum_nodes
from wpcn_jax.core.measures import Throughputs
from wpcn_jax.core.models import BUDGETED_MODELS, PRICED_MODELS, Model, model_of
from wpcn_jax.core.problem import Problem, is_valid
from wpcn_jax.core.solution import Solution, default_tolerance, earned_status
from wpcn_jax.fair.common_rate import balance, common_rate, is_heard
from wpcn_jax.kkt.charging import charging_of
from wpcn_jax.kkt.entry import optimum_at_price, solution_of, solve
from wpcn_jax.kkt.optimum import Optimum
from wpcn_jax.models.antennas.common_beam import best_beam
from wpcn_jax.numerics.arrays import Scalar, constant, is_traced
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.compiling import jit_whole
from wpcn_jax.numerics.precision import quotient_or_zero, resolution, tiniest
from wpcn_jax.numerics.pytrees import with_arrays
from wpcn_jax.numerics.search import MOST_STEPS, Demand, Search, at_root, find_price, secant
from wpcn_jax.numerics.widening import with_float64_derivatives
from wpcn_jax.schemes.fairness import Fair
from wpcn_jax.schemes.proved import PROVED, Proved
from wpcn_jax.schemes.scheme import Aim, Key
from wpcn_jax.schemes.streamed import Block, BlockDecision, Budgeted, Memoryless

Flags = EpochFlags | bool


class _FixedPower(Proved):
    """One power, with a rule for the time shares.

    A stream's trial is a backoff, which plays the part of a price: the power is
    p_max / (1 + backoff). The first trial of every stream gives `p_avg`.
    """

    models: ClassVar[Container[Model]] = BUDGETED_MODELS

    def allocate(self, problem: Problem, key: Key = None) -> Allocation:
        return Proved.run_on(self, problem).allocation

    def run_on(self, problem: Problem, key: Key = None) -> Solution:
        if model_of(problem) in self.traits.proved_in:
            return super().run_on(problem)
        shares = audit.shares_in(problem, self.allocate(problem))  # It is measured like anyone's.
        return audit.measured(problem, shares, 0 * problem.p_avg)

    @abc.abstractmethod
    def _divide_time(self, model: Coefficients, power_fraction: Scalar) -> Optimum:
        """The time shares when every epoch radiates this fraction of the peak power."""

    def _power_fraction(self, model: Coefficients) -> Scalar:
        return jnp.where(model.budget > 1, 1, model.budget)

    def _solve(self, problem: Problem, model: Coefficients) -> Solution:
        best = self._divide_time(model, self._power_fraction(model))
        violation = worst(violations(model, best.shares))
        status = earned_status(best.gap, violation, jnp.asarray(True), default_tolerance(best.gap))
        best = best._replace(value=model.mean(objective.worth(model, best.rates)), status=status)
        return solution_of(problem, best, is_valid(problem))

    def _spend(
        self, model: Coefficients, backoff: Scalar, counted: Flags
    ) -> tuple[Scalar, Optimum]:
        """The mean energy at a backoff, and the shares."""
        best = self._divide_time(model, _power_fraction_at(backoff))
        shares = best.shares._replace(tau0=jnp.where(counted, best.shares.tau0, 0))
        return model.mean(shares.energy), best._replace(shares=shares)


class AtAveragePower(_FixedPower, Memoryless):
    """A scheme that radiates at `p_avg`, or at `p_max` if that is lower."""

    def decide(self, problem: Problem, key: Key = None) -> Allocation:
        return self.allocate(problem)

    def decide_block(self, block: Block, trial: Scalar) -> BlockDecision:
        energy, best = self._spend(block.model, trial, block.counted)
        return BlockDecision(lambda: best, Demand.without_slope(energy))


class _BestShares(_FixedPower):
    """One power with the best time shares, which is the optimum where that power is the peak.

    A concrete problem has one program for every power, which spares a command two. If it can, it
    takes that of `solve`.
    """

    def run_on(self, problem: Problem, key: Key = None) -> Solution:
        self._require(problem)
        model = model_of(problem)
        # A rectifier's optimum may not radiate at the peak, even under a slack budget.
        takes_peak = model.has_independent_epochs and model.is_linear_in_power
        if not takes_peak or is_traced(problem):
            return super().run_on(problem)
        if np.asarray(problem.p_avg) / (peak := np.asarray(problem.p_max)) < tiniest(problem.p_max):
            return super().run_on(problem)

        @functools.lru_cache(1)  # A search usually ends on its last trial.
        def at_power(power: float) -> Solution:
            watts = np.asarray(power, peak.dtype)
            if not model.responds_to_price:  # Its rate may read the limits on the power.
                return _at_one_power(problem, watts / peak)
            found = solve(with_arrays(problem, {"p_avg": watts, "p_max": watts}))
            constant: Any = np.full(problem.epochs, watts)  # Idle epochs take it too.
            allocation = dataclasses.replace(found.allocation, power=jax.device_put(constant))
            return dataclasses.replace(found, allocation=allocation)

        return at_power(self._power(problem, at_power))

    def _power(self, problem: Problem, at_power: Callable[[float], Solution]) -> float:
        """`_power_fraction` in watts, from the optima at some powers."""
        return min(float(problem.p_avg), float(problem.p_max))

    def _divide_time(self, model: Coefficients, power_fraction: Scalar) -> Optimum:
        return _best_shares(model, power_fraction)


class ConstantPower(_BestShares, AtAveragePower):
    """The paper's benchmark: the best time shares at the power `p_avg`."""

    label = "Constant power"
    traits = PROVED._replace(name="constant-power", merges_nodes=True)


class EqualTime(AtAveragePower):
    """Equal time shares at `p_avg`. It optimises nothing, so it proves nothing."""

    label = "Equal time"
    traits = PROVED._replace(name="equal-time", proved_in=())

    def _divide_time(self, model: Coefficients, power_fraction: Scalar) -> Optimum:
        tau = jnp.broadcast_to(model.is_node / (model.nodes + 1), model.gain.shape)
        shares = Shares(jnp.full_like(tau[0], power_fraction), tau[0], tau, _richest_extra(model))
        return Optimum.of_any_shares(model, shares)


class EqualEnergy(_BestShares, Budgeted):
    """The best time shares at one power, raised until it spends the budget or reaches `p_max`."""

    label = "Equal energy"
    traits = PROVED._replace(name="equal-energy", merges_nodes=True)

    def decide(self, problem: Problem, price: Scalar, key: Key = None) -> Allocation:
        model = Coefficients.of(problem, Structure.of(problem))
        return self._spend(model, price_of(problem, price), True)[1].shares.in_watts(problem)

    def _power_fraction(self, model: Coefficients) -> Scalar:
        model = model.merged() if model.structure.shared_snr else model
        fraction = _raised_power(stop_gradient(model))
        # Below the peak, the power moves so that the budget stays spent.
        return jnp.where(fraction < 1, at_root(_overspent, model, fraction)[0], fraction)

    def _power(self, problem: Problem, at_power: Callable[[float], Solution]) -> float:
        peak = np.asarray(problem.p_max)
        search = jax.device_get(_first_backoff(np.asarray(problem.p_avg) / peak))
        while not search.done and search.steps < MOST_STEPS:
            fraction = _power_fraction_at(search.trial)
            tau0 = np.asarray(at_power(float(peak * fraction)).tau0, float)
            energy = fraction * np.average(tau0, weights=jax.device_get(problem.epoch_weights))
            search = jax.device_get(_next_backoff(search, energy.astype(peak.dtype)))
        return float(peak * _power_fraction_at(search.high.price))

    def decide_block(self, block: Block, trial: Scalar) -> BlockDecision:
        return self._with_slopes(block.model, trial, block.counted)

    def has_hidden_jumps(self, model: Coefficients) -> bool:
        return False

    def _with_slopes(self, model: Coefficients, backoff: Scalar, counted: Flags) -> BlockDecision:
        spend = partial(self._spend, model, counted=counted)
        energy, slope, best = jax.jvp(spend, (backoff,), (jnp.ones_like(backoff),), has_aux=True)
        return BlockDecision(lambda: best, Demand.smooth(energy, slope, jnp.zeros_like(slope)))


def _best_shares(model: Coefficients, power_fraction: Scalar) -> Optimum:
    best = optimum_at_price(model.at_power(power_fraction), jnp.zeros_like(power_fraction))
    constant = jnp.full_like(best.shares.tau0, power_fraction)
    if model.formula is not None:
        best = model.formula.best_shares(power_fraction, best.shares)
    return best._replace(shares=best.shares._replace(power_fraction=constant))


@partial(jit_whole, anew=False)
def _at_one_power(problem: Problem, power_fraction: Scalar) -> Solution:
    best = _best_shares(Coefficients.of(problem), power_fraction)
    return solution_of(problem, best, is_valid(problem))


def _richest_extra(model: Coefficients) -> Extra:
    """The action at one power with the most weighted SNR. Its search is not differentiated."""
    if model.harvest is None or not model.is_linear_in_power:
        return None
    values, charging = model.weights * jnp.ones_like(model.gain), charging_of(model)
    frozen, frozen_values = stop_gradient((charging, values))
    best = charging.action_of(values[0], frozen.extra(frozen.action_at_threshold(frozen_values)))
    return charging.extra(charging.following(best, values, jnp.zeros_like(model.budget)))


def _power_fraction_at(backoff: Scalar) -> Scalar:
    return 1 / (1 + backoff)


@jax.jit
def _first_backoff(budget: Scalar) -> Search:
    return Search.start(budget, jnp.full_like(budget, jnp.inf), 1 / (2 * budget))


@jax.jit
def _next_backoff(search: Search, energy: Scalar) -> Search:
    return search.observe(Demand.without_slope(energy), secant)


@shard_by_shard
def _raised_power(model: Coefficients) -> Scalar:
    start, scheme = _first_backoff(model.budget), EqualEnergy()
    end = find_price(lambda backoff: scheme._with_slopes(model, backoff, True).demand, start)
    return _power_fraction_at(end.high.price)


def _overspent(model: Coefficients, power_fraction: Scalar) -> tuple[None, Scalar]:
    return None, model.mean(_best_shares(model, power_fraction).shares.energy) - model.budget


_IN_EACH_EPOCH = "common-throughput is max-min in each epoch, at constant power. For max-min of the"
_IN_EACH_EPOCH += ' mean rates, which is higher, use scheme = "fair" with alpha = inf.'


class CommonThroughput(AtAveragePower):
    """The scheme of Ju and Zhang (2014): max-min in every epoch, at the power `p_avg`."""

    label = "Common throughput"
    models = PRICED_MODELS
    traits = PROVED._replace(name="common-throughput", note=_IN_EACH_EPOCH)

    _aim = property(lambda _: Aim("Lowest throughput"))

    def objective(self, throughputs: Throughputs, weights: np.ndarray) -> np.ndarray:
        return Fair(math.inf).objective(throughputs, np.ones_like(weights))

    def _solve(self, problem: Problem, model: Coefficients) -> Solution:
        if model.harvest is None or not model.is_linear_in_power:
            return super()._solve(problem, model)
        # Float32 finds an array's beam only roughly, since the common rate is flat around it.
        return with_float64_derivatives(super()._solve, problem, model)

    def _divide_time(self, model: Coefficients, power_fraction: Scalar) -> Optimum:
        """The shares for the best mean common rate, which is 0 wherever a node has no gain."""
        model = model.at_power(power_fraction)
        beam, beams_bound = (None, math.inf) if model.harvest is None else best_beam(model)
        heard = is_heard(model)
        heard &= (heard | (model.is_node == 0)).all(axis=0, keepdims=True)
        found = balance(model.linear_for(jnp.ones_like(model.gain[0]), beam))
        rate, sending = common_rate(heard, found)
        any_heard = heard.any(axis=0)
        tau = jnp.where(any_heard[None], rate[None] * sending, model.is_node / model.nodes)
        shares = Shares(jnp.ones_like(rate), rate * found.charging, tau, beam)

        rates = objective.rates(model, shares)
        lowest = -max_nodes(jnp.where(heard, -rates, constant(-jnp.inf, rates)))
        value = model.mean(jnp.where(any_heard, lowest, 0))
        frozen, (_, log_snr, time_value) = stop_gradient((model, found))
        weights = jnp.where(heard, 1 / time_value, 0)
        earnings = charging_of(frozen).most_profit(weights * jnp.exp(-log_snr), 0 * frozen.budget)
        most = jnp.maximum(earnings, 1) * (1 + resolution(rate))
        shares = shares._replace(power_fraction=jnp.full_like(rate, power_fraction))
        bound = jnp.fmin(quotient_or_zero(most, sum_nodes(weights)), beams_bound)
        return Optimum.of_shares(shares, rates, value, frozen.mean(bound))
