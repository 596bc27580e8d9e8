"""NOMA's rates, written as any user's rate model is."""

import jax.numpy as jnp
import numpy as np

from wpcn_jax.core.allocation import EnergyAllocation
from wpcn_jax.core.fields import Table, sum_nodes
from wpcn_jax.core.objective import BITS_PER_NAT, snr
from wpcn_jax.core.problem import Problem
from wpcn_jax.numerics.elementary import log1p


def noma_rates(problem: Problem, allocation: EnergyAllocation) -> Table:
    """Each node's rate in bit/symbol, when all send together and are decoded in turn.

    The heaviest node is decoded last, and so without interference. Among equals the weakest is.
    """
    ones, index = jnp.ones_like(problem.gains), np.arange(problem.nodes)[:, None]
    gains = snr(problem, EnergyAllocation(ones[:, 0], ones[:, 0], ones)).T
    weights = ones[:1].T if problem.node_weights is None else problem.node_weights[:, None]
    interference = 0 * gains
    for other in range(problem.nodes):
        gain, weight = gains[other, None], weights[other, None]
        is_weaker = (gain < gains) | ((gain == gains) & (other > index))
        interference += jnp.where((weight > weights) | ((weight == weights) & is_weaker), gain, 0)
    airtime = sum_nodes(allocation.tau.T)
    # A broadcast's derivative would be a reduction, which a CPU takes slowly.
    time, power = (jnp.stack([row] * len(gains)) for row in (airtime, allocation.energy / airtime))
    return (BITS_PER_NAT * time * log1p(gains * power / (1 + interference * power))).T
