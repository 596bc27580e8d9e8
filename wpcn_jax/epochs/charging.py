"""How the base station charges: the one thing in which the models differ.

In its charging time the base station takes an action, such as a power level or a beam. Once that
is fixed, the epoch is the paper's, with the action's gain and the action's share of the price.
"""

from typing import Any, Protocol

from wpcn_jax.epochs.full_power import FullPower
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.shapes import PerEpoch, PerLink
from wpcn_jax.numerics.arrays import Scalar

Action = Any
"""A pytree of arrays with the epochs on their last axis."""


class Charging(Protocol):
    """A pytree whose arrays of each epoch have the epochs on their last axis.

    `values` are the nodes' energy values times their weights. An action's profit in a unit of time
    is sum(values gain) - price power_fraction.
    """

    def gain(self, action: Action) -> PerLink:
        """Each node's SNR if it transmits for as long as it was charged."""

    def power_fraction(self, action: Action) -> PerEpoch | float:
        """The radiated power over `p_max`."""

    def action_at_threshold(self, values: PerLink) -> Action:
        """The action that earns the most for each joule."""

    def best_action(self, values: PerLink, price: Scalar) -> Action:
        """The action with the most profit."""

    def most_profit(self, values: PerLink, price: Scalar) -> PerEpoch:
        """At least the profit of every action. The gap is true only if this is."""


def charging_of(model: Coefficients) -> Charging:
    return FullPower(model.gain)
