"""How the base station charges.

In its charging time the base station takes an action, such as a power level or a beam. Once that
is fixed, the epoch is the paper's, with the action's gain and the action's share of the price.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.fields import EpochFlags, Extra, PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Flag, Scalar, select
from wpcn_jax.numerics.precision import resolution
from wpcn_jax.numerics.pytrees import Pytree

Action = Any
"""A pytree of arrays with the epochs on their last axis."""
Refined = tuple[Action, Any]


class Charging(Pytree):
    """A way of charging: what the base station's actions give and cost.

    Its arrays of each epoch have the epochs on their last axis. `values` are the nodes' energy
    values times their weights. An action's profit in a unit of time is
    sum(values gain) - price power_fraction. The defaults suit one action at the peak power.
    """

    def gain(self, action: Action) -> PerLink:
        """Each node's SNR if it transmits for as long as it was charged."""
        return action.gain

    def power_fraction(self, action: Action) -> PerEpoch | float:
        """The radiated power over `p_max`."""
        return 1.0

    def extra(self, action: Action) -> Extra:
        """What an allocation holds of the action, beyond the power."""

    def action_of(self, power_fraction: PerEpoch, extra: Any) -> Action:
        """The action in an allocation. Its derivative keeps any constraint that holds it there."""

    def action_at_threshold(self, values: PerLink) -> Action:
        """The action that earns the most for each joule."""

    def best_action(self, values: PerLink, price: Scalar, start: Action) -> Action:
        """The action with the most profit. `start` is an earlier one."""
        return self.action_at_threshold(values)

    def most_profit(self, values: PerLink, price: Scalar, start: Action = None) -> PerEpoch:
        """An upper bound on every action's profit, whatever `start` is. The gap rests on it.

        A choice of levels needs a `start`.
        """
        return profit_of(self, None, values, price)

    def following(self, action: Action, values: PerLink, price: Scalar) -> Action:
        """The same best action, with the derivative that keeps it the best."""


class Fixed(Charging):
    """Charging with no choice, whose action is None. The others become it once they choose."""

    fixed_gain: PerLink
    level: PerEpoch | None = None
    fixed_extra: Extra = None

    def gain(self, action: None) -> PerLink:
        return self.fixed_gain

    def power_fraction(self, action: None) -> PerEpoch | float:
        return 1.0 if self.level is None else self.level

    def extra(self, action: None) -> Extra:
        return self.fixed_extra


class Choice(Charging):
    """A way of charging with more than one action."""

    @property
    def is_smooth(self) -> bool:
        """Whether the best action never jumps, and `profit_curvature` has all of its movement."""
        return False

    def broad_action(self) -> Action:
        """An action that is chosen without any values, and charges every node that it can."""

    def likely_action(self, values: PerLink, price: Scalar, start: Action) -> Action:
        """A guess at `best_action` that takes no search. `start` itself will do."""
        return start

    def profit_curvature(self, action: Action, values: PerLink, rise: PerLink) -> PerEpoch:
        """The most profit's curvature, as the price rises by 1 and the values by `rise`.

        It may be 0.
        """
        return jnp.zeros_like(values[0])

    def between(self, first: Action, second: Action, share: PerEpoch) -> Action:
        """One action in place of `first` for this share of the time and `second` for the rest."""

    def joined(self, first: Action, second: Action, share: PerEpoch, *terms: Any) -> Action:
        """What stands for both among options to be mixed, at the values and the price in `terms`.

        It is `between`, or the one with more time where the profit dips there.
        """
        middle, dips = between_unless_dip(self, first, second, share, *terms)
        return select(dips, select(share >= 0.5, first, second), middle)

    def nearest(self, joined: Action, values: PerLink) -> Action:
        """The action that best stands in for a result of `joined`."""
        return joined

    def canonical(self, extra: Array) -> Array:
        """One form for all the values of `extra` that are the same action."""
        return extra

    def refined(self, epochs: Any, action: Action, exact: Flag, with_action: Any) -> Refined:
        """The action to keep, where rounding it to one side of a jump was not `exact`.

        `with_action` gives the `Candidate` for an action. The second result is a bound, if any.
        """
        return action, None


def charging_of(model: Coefficients) -> Charging:
    return Fixed(model.gain) if model.harvest is None else model.harvest.charging()


def profit_of(charging: Charging, action: Action, values: PerLink, price: Scalar) -> PerEpoch:
    return sum_nodes(values * charging.gain(action)) - price * charging.power_fraction(action)


def between_unless_dip(
    charging: Choice, first: Action, second: Action, share: PerEpoch, values: PerLink, price: Scalar
) -> tuple[Action, EpochFlags]:
    """`Choice.between`, and whether the profit dips there, so that it is worse than both."""
    middle = charging.between(first, second, share)
    profits = (profit_of(charging, action, values, price) for action in (first, middle, second))
    at_first, at_middle, at_second = profits
    slack = 100 * resolution(price) * price * charging.power_fraction(middle)
    return middle, at_middle < jnp.minimum(at_first, at_second) - slack
