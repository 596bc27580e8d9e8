"""Fading models. Each returns linear power gains of shape `(epochs, nodes)`.

`path_loss_db` is one number or one per node, and the mean gain is `10 ** (-path_loss_db / 10)`.
A node's draws do not depend on how many nodes there are.

In float32 a draw can be exactly 0, which the solver handles, and Rayleigh fading never exceeds
16 times its mean. Draw in float64 where events rarer than 1e-7 matter.
"""

from wpcn_jax.channels.gains import (
    array,
    disc_distances,
    distance_loss_db,
    lognormal,
    nakagami,
    rayleigh,
    rician,
)

__all__ = [
    "array",
    "disc_distances",
    "distance_loss_db",
    "lognormal",
    "nakagami",
    "rayleigh",
    "rician",
]
