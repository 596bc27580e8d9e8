"""A user's code of every kind. The folder `code` records this file's hash, so it may not change."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import wpcn_jax as wpcn


def flat(problem, tau0=0.5):
    tau = np.full(problem.gains.shape, (1 - tau0) / problem.nodes)
    return wpcn.Allocation(problem.p_avg, np.full(problem.epochs, tau0), tau)


class Threshold(wpcn.schemes.Budgeted):
    def decide(self, problem, price, key):
        power = jnp.where(problem.gains.sum(axis=1) > price, problem.p_max, 0)
        tau = jnp.full_like(problem.gains, 0.7 / problem.nodes)
        return wpcn.Allocation(power, jnp.full_like(power, 0.3), tau)


def two_ray(key, epochs, nodes, echo=0.5):
    phase = jax.random.uniform(key, (epochs, nodes), maxval=2 * jnp.pi)
    return 1 + echo**2 + 2 * echo * jnp.cos(phase)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Exponential(wpcn.harvesters.Concave):
    saturation: float = 1e-5

    def harvest(self, received):
        return -self.saturation * jnp.expm1(-received / self.saturation)


def airtime(problem, allocation):
    return jnp.where(allocation.power > 0, allocation.tau.sum(axis=1), 0)
