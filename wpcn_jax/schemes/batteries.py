"""The usual causal baselines with batteries: spend everything at once, or a fixed fraction."""

from typing import Any

import jax.numpy as jnp

from wpcn_jax.core.allocation import Allocation
from wpcn_jax.core.fields import PerNode
from wpcn_jax.core.problem import Problem, is_valid, with_unit_duration
from wpcn_jax.models.batteries import BATTERIES
from wpcn_jax.models.batteries.epoch import Decision, Epoch, best_decision, scaled_epoch
from wpcn_jax.numerics.arrays import Scalar, nan_unless
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.pytrees import with_arrays
from wpcn_jax.schemes.scheme import Key
from wpcn_jax.schemes.stepping import Causal

Income = tuple[PerNode, Scalar]
"""The sum of min(income, capacity) over the epochs so far, and their number."""


class Greedy(Causal):
    """The most throughput in each epoch alone, on that epoch's own share of the budget."""

    label = "Greedy"
    models = frozenset({BATTERIES})
    traits = Causal.traits._replace(name="greedy")

    def init(self, problem: Problem) -> None:
        return None

    def step(self, state: None, epoch: Any, key: Key) -> tuple[None, Allocation]:
        return None, _allocation(epoch, _greedy(epoch))


class FixedFraction(Causal):
    """Each node spends the fraction mean(min(income, capacity)) / capacity of its level.

    This is the policy of Shaviv and Ozgur (2016), with the mean taken over the epochs so far. A
    capacity above all the income so far counts as that sum, or an endless battery would never
    spend. The base station charges as `Greedy` does, and the nodes share the rest of the epoch
    in the best way.
    """

    label = "Fixed fraction"
    models = frozenset({BATTERIES})
    traits = Causal.traits._replace(name="fixed-fraction")

    def init(self, problem: Problem) -> Income:
        return jnp.zeros_like(problem.gains[0]), jnp.zeros_like(problem.gains[0, 0])

    def step(self, state: Income, epoch: Any, key: Key) -> tuple[Income, Allocation]:
        when_empty = with_arrays(epoch, {"initial": jnp.zeros_like(epoch.initial)})
        tau0, now = _greedy(when_empty).tau0, scaled_epoch(epoch)
        income, count = state[0] + Epoch.of(when_empty).level(tau0), state[1] + 1
        level = now.level(tau0)
        size = jnp.minimum(now.capacity, jnp.maximum(income, level))
        allowed = level * quotient_or_zero(income / count, size)
        rest = now._replace(held=allowed, duration=now.duration * (1 - tau0))
        _, tau, spent = best_decision(rest, jnp.zeros_like(tau0)).decision
        return (income, count), _allocation(epoch, Decision(tau0, tau * (1 - tau0), spent))


def _greedy(epoch: Any) -> Decision:
    return best_decision(scaled_epoch(epoch), jnp.minimum(epoch.p_avg / epoch.p_max, 1)).decision


def _allocation(epoch: Problem, decision: Decision) -> Allocation:
    return nan_unless(is_valid(with_unit_duration(epoch)), decision.as_shares().in_watts(epoch))
