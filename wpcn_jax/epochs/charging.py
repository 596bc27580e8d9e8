"""How the base station charges: the one thing in which the models differ.

In its charging time the base station takes an action, such as a power level or a beam. Once that
is fixed, the epoch is the paper's, with the action's gain and the action's share of the price.
"""

from typing import Any, Protocol, runtime_checkable

from wpcn_jax.epochs.beams import Beamforming
from wpcn_jax.epochs.fixed import Fixed
from wpcn_jax.epochs.levels import Levels
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.harvest import Antennas
from wpcn_jax.model.shapes import Beams, PerEpoch, PerLink
from wpcn_jax.numerics.arrays import Scalar

Action = Any
"""A pytree of arrays with the epochs on their last axis."""


class Charging(Protocol):
    """A way of charging: what the base station's actions give and cost.

    It is a pytree, whose arrays of each epoch have the epochs on their last axis.

    `values` are the nodes' energy values times their weights. An action's profit in a unit of time
    is sum(values gain) - price power_fraction.
    """

    def gain(self, action: Action) -> PerLink:
        """Each node's SNR if it transmits for as long as it was charged."""

    def power_fraction(self, action: Action) -> PerEpoch | float:
        """The radiated power over `p_max`."""

    def beam(self, action: Action) -> Beams | None: ...

    def action_of(self, power_fraction: PerEpoch, beam: Any) -> Action:
        """The action in an allocation. Its derivative keeps any constraint that holds it there."""

    def action_at_threshold(self, values: PerLink) -> Action:
        """The action that earns the most for each joule."""

    def best_action(self, values: PerLink, price: Scalar, start: Action) -> Action:
        """The action with the most profit. `start` is an earlier one."""

    def most_profit(self, values: PerLink, price: Scalar, start: Action = None) -> PerEpoch:
        """An upper bound on every action's profit, whatever `start` is. The gap rests on it.

        A choice of levels needs a `start`.
        """

    def following(self, action: Action, values: PerLink, price: Scalar) -> Action:
        """The same best action, with the derivative that keeps it the best."""


@runtime_checkable
class Choice(Charging, Protocol):
    """A way of charging with more than one action."""

    @property
    def is_smooth(self) -> bool:
        """Whether the best action never jumps, and `profit_curvature` has all of its movement."""

    def broad_action(self) -> Action:
        """An action that is chosen without any values, and charges every node that it can."""

    def likely_action(self, values: PerLink, price: Scalar, start: Action) -> Action:
        """A guess at `best_action` that takes no search. `start` itself will do."""

    def profit_curvature(self, action: Action, values: PerLink, rise: PerLink) -> PerEpoch:
        """The most profit's curvature, as the price rises by 1 and the values by `rise`.

        It may be 0.
        """

    def between(self, first: Action, second: Action, share: PerEpoch) -> Action:
        """One action in place of `first` for this share of the time and `second` for the rest."""

    def joined(
        self, first: Action, second: Action, share: PerEpoch, values: PerLink, price: Scalar
    ) -> Action:
        """What stands for both among options to be mixed. `nearest` makes it a real action."""

    def nearest(self, joined: Action, values: PerLink) -> Action:
        """The action that best stands in for a result of `joined`."""


def charging_of(model: Coefficients) -> Charging:
    if model.harvest is None:
        return Fixed(model.gain)
    if isinstance(model.harvest, Antennas):
        return Beamforming.of(model.harvest)
    return Levels(model.harvest)
