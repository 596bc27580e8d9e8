"""From a lab's readings to the points of one curve: one sweep, each input once, and few."""

import numpy as np
from jaxtyping import Float

Watts = Float[np.ndarray, " points"]


def efficiency_of(received: Watts, harvested: Watts) -> Float[np.ndarray, " points"]:
    return np.divide(harvested, received, out=np.zeros(len(received)), where=received > 0)
