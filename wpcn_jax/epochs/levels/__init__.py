"""A base station that chooses its power, because its nodes' rectifiers are not linear."""

from wpcn_jax.epochs.levels.levels import Levels

__all__ = ["Levels"]
