"""What is known of each epoch before any price is."""

from typing import NamedTuple, Self, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.duality import OperatingPoint
from wpcn_jax.core.fields import EpochFlags, PerEpoch, PerLink, PerNode, sum_nodes, sum_nodes_once
from wpcn_jax.kkt.charging import Action, Charging, Choice, Fixed, charging_of
from wpcn_jax.kkt.node import threshold_point
from wpcn_jax.numerics.arrays import Scalar, constant, or_one
from wpcn_jax.numerics.precision import epsilon


class Epochs(NamedTuple):
    """A problem's epochs, ready to be asked for their response.

    Attributes:
        threshold: The price at which each epoch falls silent: what its first joule earns.
        threshold_point, threshold_action: What it does there, where time is free.
        earnings_decline: As the time price mu rises from 0, charging's earnings fall by at most
            these two times sqrt(2 mu) and mu: no u rises by more than sqrt(2 mu / w) + mu / w.
    """

    model: Coefficients
    charging: Charging
    threshold: PerEpoch
    threshold_point: OperatingPoint
    threshold_action: Action
    earnings_decline: tuple[PerEpoch, PerEpoch]

    @classmethod
    def of(cls, model: Coefficients) -> Self:
        import chex  # Slow to import, and a refusal of bad input need not wait for it.

        chex.assert_equal_shape([model.gain, model.circuit_cost])
        chex.assert_shape([model.node_weights], model.gain.shape[:1])
        point = OperatingPoint(*[jnp.zeros_like(model.gain)] * 2)
        point = threshold_point(model.circuit_cost) if model.structure.has_circuit_power else point
        epochs = cls._choosing(model, charging_of(model), point)
        return epochs.fixed(epochs.threshold_action) if model.structure.same_values else epochs

    def reweighted(self, node_weights: PerNode) -> Self:
        """The same epochs under other weights. `threshold_point` depends on the circuits alone."""
        model = self.model.replace(node_weights=node_weights)
        return self._choosing(model, self.charging, self.threshold_point)

    @classmethod
    def _choosing(cls, model: Coefficients, charging: Charging, point: OperatingPoint) -> Self:
        action = charging.action_at_threshold(model.weights * point.energy_value)
        return cls._with(model, charging, point, action)

    @classmethod
    def _with(
        cls, model: Coefficients, charging: Charging, point: OperatingPoint, action: Action
    ) -> Self:
        earnings = model.weights * point.energy_value * charging.gain(action)
        # The search tries prices next to a threshold, so its last bit decides an epoch's state.
        threshold = sum_nodes_once(earnings) / charging.power_fraction(action)
        weights = or_one(model.weights)
        decline = sum_nodes(earnings * (1 / jnp.sqrt(weights))), sum_nodes(earnings * (1 / weights))
        return cls(model, charging, threshold, point, action, decline)

    def fixed(self, action: Action) -> Self:
        """The same epochs if they may take only this action."""
        if not self.has_choice:
            return self
        charging, level = self.charging, self.charging.power_fraction(action)
        power = None if isinstance(level, float) else level
        only = Fixed(charging.gain(action), power, charging.extra(action))
        return self._with(self.model, only, self.threshold_point, None)

    @property
    def has_choice(self) -> bool:
        return isinstance(self.charging, Choice)

    @property
    def choice(self) -> Choice:
        """`charging`, where it has one."""
        return cast(Choice, self.charging)

    @property
    def action_may_jump(self) -> bool:
        """Whether the best action can jump with the price, which the demand's slope hides."""
        return isinstance(self.charging, Choice) and not self.charging.is_smooth

    @property
    def is_lone(self) -> bool:
        """Whether one equation settles each epoch."""
        return len(self.model.gain) == 1 and not self.has_choice

    @property
    def weights(self) -> Float[Array, "nodes 1"]:
        """The weights, with 1 for a node whose rate is worth nothing."""
        return or_one(self.model.weights)

    def lone_terms(self, action: Action, price: Scalar) -> tuple[PerLink, PerLink, PerLink]:
        """What a lone node's equation takes: its gain, its cost, and that of charging time."""
        charging_price = jnp.reshape(price * self.charging.power_fraction(action), (1, -1))
        return self.charging.gain(action), self.model.circuit_cost, charging_price

    def best_action(self, point: OperatingPoint, price: Scalar, start: Action) -> Action:
        return self.charging.best_action(self.model.weights * point.energy_value, price, start)

    def is_active(self, price: Scalar) -> EpochFlags:
        return self.threshold > price

    def consumption(self, point: OperatingPoint) -> PerLink:
        """SNR + c: a node's power while it sends. At exactly 0 it would ask for endless time.

        It is infinite for a node among others whose rate is worth nothing, which so gets no time.
        """
        least = constant(epsilon(point.snr) ** 2, point.snr)
        if not self.is_lone:
            least = jnp.where(self.model.weights > 0, least, constant(jnp.inf, least))
        return jnp.maximum(point.snr + self.model.circuit_cost, least)
