"""What an action earns in a unit of charging time."""

from typing import Any

import jax.numpy as jnp

from wpcn_jax.model.shapes import EpochFlags, PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.precision import resolution


def profit_of(charging: Any, action: Any, values: PerLink, price: Scalar) -> PerEpoch:
    return sum_nodes(values * charging.gain(action)) - price * charging.power_fraction(action)


def between_unless_dip(
    charging: Any, first: Any, second: Any, share: PerEpoch, values: PerLink, price: Scalar
) -> tuple[Any, EpochFlags]:
    """`Choice.between`, and whether the profit dips there, so that it is worse than both."""
    middle = charging.between(first, second, share)
    at_first, at_middle, at_second = (
        profit_of(charging, action, values, price) for action in (first, middle, second)
    )
    slack = 100 * resolution(price) * price * charging.power_fraction(middle)
    return middle, at_middle < jnp.minimum(at_first, at_second) - slack
