"""What the epochs do at a price, and the time shares that follow from their SNRs."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from wpcn_jax.epochs.charging import Action
from wpcn_jax.epochs.thresholds import Epochs
from wpcn_jax.model.operating_point import OperatingPoint
from wpcn_jax.model.shapes import PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Scalar, select
from wpcn_jax.numerics.kernels import stored


class Response(NamedTuple):
    """What each epoch does if it radiates. It does where its threshold is above the price.

    Attributes:
        tau0_slope: The derivative of `tau0` by the price of a unit of charging time.
        worth: The weighted sum of its rates.
        error: How far `tau0` may be from the best. It is 0 once only rounding is left.
    """

    price: Scalar
    action: Action
    point: OperatingPoint
    tau0: PerEpoch
    tau0_slope: PerEpoch
    worth: PerEpoch
    error: PerEpoch

    @classmethod
    def of(cls, epochs: Epochs, price: Scalar, action: Action, point: OperatingPoint) -> Self:
        """The response with these SNRs: tau = gain tau0 / (SNR + c), and the shares sum to 1."""
        gain = epochs.charging.gain(action)
        tau_over_tau0 = gain * (1 / epochs.consumption(point))
        tau0 = 1 / (1 + sum_nodes(tau_over_tau0))
        if epochs.is_lone:  # The same, from a division that is needed anyway.
            tau0 = (epochs.consumption(point) * _lone_tau_per_gain(epochs, action, point))[0]
        worth = tau0 * sum_nodes(epochs.weights * tau_over_tau0 * point.log_snr)
        response = cls(price, action, point, tau0, tau0, worth, jnp.ones_like(tau0))
        slope = -sum_nodes(response.time_claims(epochs))
        return response._replace(tau0_slope=slope if epochs.is_lone else stored(slope))

    def formed_again(self, epochs: Epochs) -> Self:
        """The same response from its action and SNRs alone, so that a loop stores less."""
        return self.of(epochs, self.price, self.action, self.point)

    def energy(self, epochs: Epochs) -> PerEpoch:
        return self.tau0 * epochs.charging.power_fraction(self.action)

    def profit(self, epochs: Epochs, price: Scalar) -> PerEpoch:
        """Each epoch's profit: at most the time price, and equal to it up to second order."""
        return self.worth - price * self.energy(epochs)

    def tau(self, epochs: Epochs) -> PerLink:
        return epochs.charging.gain(self.action) * self.tau_per_gain(epochs)

    def tau_per_gain(self, epochs: Epochs) -> PerLink:
        if epochs.is_lone:
            return _lone_tau_per_gain(epochs, self.action, self.point)
        return self.tau0[None] * (1 / epochs.consumption(self.point))

    def time_claims(self, epochs: Epochs) -> PerLink:
        """Each node's part in `tau0_slope`: the time that it takes up as its SNR falls."""
        log_snr_slope = (1 + self.point.snr) * self.tau_per_gain(epochs)
        return self.tau(epochs) * log_snr_slope * log_snr_slope * (1 / epochs.weights)

    def with_silent_at_threshold(self, epochs: Epochs) -> Self:
        """The same, with silent epochs at their threshold's SNRs, where the bound is tight."""
        point = select(epochs.is_active(self.price)[None], self.point, epochs.threshold_point)
        if epochs.model.structure.has_circuit_power:  # One table less to keep through the search.
            point = OperatingPoint.of_snr(point.snr)
        action = select(epochs.is_active(self.price), self.action, epochs.threshold_action)
        return self._replace(point=point, action=action)


def _lone_tau_per_gain(epochs: Epochs, action: Action, point: OperatingPoint) -> PerLink:
    return 1 / (epochs.consumption(point) + epochs.charging.gain(action))
