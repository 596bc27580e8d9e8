"""How the base station charges.

In its charging time the base station takes an action, such as a power level or a beam. Once that
is fixed, the epoch is the paper's, with the action's gain and the action's share of the price.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array

from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.fields import EpochFlags, Extra, PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Flag, Scalar
from wpcn_jax.numerics.precision import resolution


class Fixed(NamedTuple):
    """Charging with no choice, whose action is None.

    The other ways of charging become this once their actions are chosen.
    """

    fixed_gain: PerLink
    level: PerEpoch | None = None
    fixed_extra: Extra = None

    def gain(self, action: None) -> PerLink:
        return self.fixed_gain

    def power_fraction(self, action: None) -> PerEpoch | float:
        return 1.0 if self.level is None else self.level

    def extra(self, action: None) -> Extra:
        return self.fixed_extra

    def action_of(self, power_fraction: PerEpoch, extra: Extra) -> None:
        return None

    def action_at_threshold(self, values: PerLink) -> None:
        return None

    def best_action(self, values: PerLink, price: Scalar, start: None) -> None:
        return None

    def most_profit(self, values: PerLink, price: Scalar, start: None = None) -> PerEpoch:
        return sum_nodes(values * self.fixed_gain) - price * self.power_fraction(None)

    def following(self, action: None, values: PerLink, price: Scalar) -> None:
        return None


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

    def extra(self, action: Action) -> Extra: ...

    def action_of(self, power_fraction: PerEpoch, extra: Extra) -> Action:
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

    def canonical(self, extra: Array) -> Array:
        """One form for all the values of `extra` that are the same action."""

    def refined(
        self, epochs: Any, action: Action, exact: Flag, with_action: Callable[[Action], Any]
    ) -> tuple[Action, Scalar | None]:
        """The action to keep, where rounding it to one side of a jump was not `exact`.

        `with_action` gives the `Candidate` for an action. The second result is a bound, if any.
        """


def charging_of(model: Coefficients) -> Charging:
    return Fixed(model.gain) if model.harvest is None else model.harvest.charging()


def profit_of(charging: Charging, action: Action, values: PerLink, price: Scalar) -> PerEpoch:
    return sum_nodes(values * charging.gain(action)) - price * charging.power_fraction(action)


def between_unless_dip(
    charging: Choice, first: Action, second: Action, share: PerEpoch, values: PerLink, price: Scalar
) -> tuple[Action, EpochFlags]:
    """`Choice.between`, and whether the profit dips there, so that it is worse than both."""
    middle = charging.between(first, second, share)
    at_first, at_middle, at_second = (
        profit_of(charging, action, values, price) for action in (first, middle, second)
    )
    slack = 100 * resolution(price) * price * charging.power_fraction(middle)
    return middle, at_middle < jnp.minimum(at_first, at_second) - slack
