"""The paper's base station. Its nodes' harvest is linear, so it radiates `p_max` or nothing."""

from typing import NamedTuple

from wpcn_jax.model.shapes import PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Scalar


class FullPower(NamedTuple):
    """There is nothing to choose, so its action is None."""

    peak_gain: PerLink

    def gain(self, action: None) -> PerLink:
        return self.peak_gain

    def power_fraction(self, action: None) -> float:
        return 1.0

    def action_at_threshold(self, values: PerLink) -> None:
        return None

    def best_action(self, values: PerLink, price: Scalar) -> None:
        return None

    def most_profit(self, values: PerLink, price: Scalar) -> PerEpoch:
        return sum_nodes(values * self.peak_gain) - price
