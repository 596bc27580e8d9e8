"""Fading models. Each returns linear power gains of shape `(epochs, nodes)`.

`path_loss_db` is one number or one per node, and the mean gain is `10 ** (-path_loss_db / 10)`.
A node's draws do not depend on how many nodes there are.

In float32 a draw can be exactly 0, which the solver handles, and Rayleigh fading never exceeds
16 times its mean. Draw in float64 where events rarer than 1e-7 matter.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
