import jax.numpy as jnp
from jax.scipy.special import ndtri

import wpcn_jax as wpcn


def distortion(problem, allocation, kappa=0.05):
    """The transmitters add noise of their own, with kappa times the signal's power."""
    snr = wpcn.snr(problem, allocation)
    return allocation.tau * jnp.log2(1 + snr / (1 + kappa * snr))


def short_packets(problem, allocation, symbols=200.0, error=1e-3):
    """The normal approximation, for epochs of this many symbols."""
    snr, tau = wpcn.snr(problem, allocation), allocation.tau
    dispersion = 1 - 1 / (1 + snr) ** 2
    penalty = ndtri(1 - error) * jnp.sqrt(tau * dispersion / symbols + 1e-30)
    return jnp.maximum(tau * jnp.log1p(snr) - penalty, 0) / jnp.log(2)
