"""A base station with nothing to choose. The paper's is one: it radiates `p_max` or nothing."""

from typing import NamedTuple

from wpcn_jax.model.shapes import Beams, PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Scalar


class Fixed(NamedTuple):
    """Charging with no choice, whose action is None.

    The other ways of charging become this once their actions are chosen.
    """

    fixed_gain: PerLink
    level: PerEpoch | None = None
    fixed_beam: Beams | None = None

    def gain(self, action: None) -> PerLink:
        return self.fixed_gain

    def power_fraction(self, action: None) -> PerEpoch | float:
        return 1.0 if self.level is None else self.level

    def beam(self, action: None) -> Beams | None:
        return self.fixed_beam

    def action_of(self, power_fraction: PerEpoch, beam: Beams | None) -> None:
        return None

    def action_at_threshold(self, values: PerLink) -> None:
        return None

    def best_action(self, values: PerLink, price: Scalar, start: None) -> None:
        return None

    def most_profit(self, values: PerLink, price: Scalar, start: None = None) -> PerEpoch:
        return sum_nodes(values * self.fixed_gain) - price * self.power_fraction(None)

    def following(self, action: None, values: PerLink, price: Scalar) -> None:
        return None
