"""Schemes as a user writes them, against the public bases alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import wpcn_jax as wpcn


def even(problem, power):
    share = jnp.full(problem.gains.shape, 1 / (problem.nodes + 1), problem.dtype)
    return wpcn.Allocation(power, share[:, 0], share)


def in_numpy(problem, tau0=0.5):
    tau = np.full(problem.gains.shape, (1 - tau0) / problem.nodes)
    return wpcn.Allocation(min(problem.p_avg, problem.p_max), np.full(problem.epochs, tau0), tau)


class EqualTime(wpcn.schemes.Memoryless):
    def decide(self, problem, key):
        return even(problem, jnp.minimum(problem.p_avg, problem.p_max))


class Joint(wpcn.schemes.Budgeted):
    def decide(self, problem, price, key):
        return wpcn.allocate(problem, price)


@dataclasses.dataclass(frozen=True)
class Threshold(wpcn.schemes.Budgeted):
    """Its shares would be NaN in an epoch without gain."""

    tau0: float = 0.3

    label = "My $rule$"

    def decide(self, problem, price, key):
        total = problem.gains.sum(axis=1)
        power = jnp.where(total > price, problem.p_max, 0)
        tau = (1 - self.tau0) * problem.gains / total[:, None]
        return wpcn.Allocation(power, jnp.full_like(power, self.tau0), tau)


class Coin(wpcn.schemes.Memoryless):
    def decide(self, problem, key):
        heads = jax.random.bernoulli(key, 0.5, (problem.epochs,))
        return even(problem, jnp.where(heads, jnp.minimum(problem.p_avg, problem.p_max), 0))


class Saver(wpcn.schemes.Causal):
    """Saves the budget, and spends it whenever it pays for an epoch at the peak."""

    models = frozenset({wpcn.schemes.Model.LINEAR, wpcn.schemes.Model.HARVESTER})

    def init(self, problem):
        return 0.0

    def step(self, saved, epoch, key):
        saved, cost = saved + epoch.p_avg, epoch.p_max / (epoch.nodes + 1)
        spends = saved >= cost
        return jnp.where(spends, saved - cost, saved), even(
            epoch, jnp.where(spends, epoch.p_max, 0)
        )
