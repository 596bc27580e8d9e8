"""Wireless powered computing: which nodes should send their tasks, and for how long."""

from wpcn_jax.models.offloading.entry import Solution, allocate, solve
from wpcn_jax.models.offloading.problem import Problem

__all__ = ["Problem", "Solution", "allocate", "solve"]
