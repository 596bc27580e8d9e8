import dataclasses

import jax.numpy as jnp

import wpcn_jax as wpcn


@dataclasses.dataclass(frozen=True)
class Threshold(wpcn.schemes.Budgeted):
    """Charge at the peak power whenever the SNR that a watt gives is above the price."""

    tau0: float = 0.3

    label = "Threshold rule"

    def decide(self, problem, price, key):
        snr = problem.gains**2 / problem.noise
        total = snr.sum(axis=1)
        power = jnp.where(total > price, problem.p_max, 0)
        tau = (1 - self.tau0) * snr / total[:, None]
        return wpcn.Allocation(power, jnp.full_like(power, self.tau0), tau)
