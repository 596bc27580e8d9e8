"""Figures at a journal's column width. Each is a matplotlib `Figure`, and none needs a screen."""

from wpcn_jax.plot.allocations import beam_pattern, policy, rate_cdf, time_shares
from wpcn_jax.plot.batteries import levels
from wpcn_jax.plot.curve_sets import CurvePoint
from wpcn_jax.plot.harvesters import harvester
from wpcn_jax.plot.style import SUFFIXES as SUFFIXES
from wpcn_jax.plot.style import save
from wpcn_jax.plot.sweeps import convergence, curves

__all__ = [
    "CurvePoint",
    "beam_pattern",
    "convergence",
    "curves",
    "harvester",
    "levels",
    "policy",
    "rate_cdf",
    "save",
    "time_shares",
]
