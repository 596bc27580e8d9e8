"""What a joule in each battery is worth, learnt from the epochs so far.

The worth falls as the battery fills. Its height moves towards what a held joule then turns out
to earn in the next epoch, which is temporal-difference learning of the value's slope.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from wpcn_jax.core.allocation import Shares
from wpcn_jax.core.fields import PerNode
from wpcn_jax.models.batteries.epoch import Epoch, Worth, best_decision, scaled_epoch
from wpcn_jax.models.batteries.problem import BatteryProblem
from wpcn_jax.numerics.arrays import Scalar, or_one, rows
from wpcn_jax.numerics.precision import quotient_or_zero

_SPREAD = 3.0
"""After t epochs, a level has wandered over about this times sqrt(t) mean incomes."""
_FALL, _FALL_EXPONENT = 2.0, 0.4
"""From empty to full, the worth's logarithm falls by 2 / (size in mean incomes)^0.4."""
_STEP_DECAY = 0.6
_MOST_CORRECTION = 12.0
"""Where a small battery always overflows, the logarithm would otherwise sink for ever."""


class Learnt(NamedTuple):
    """What the base station knows of each node.

    Attributes:
        income: The mean watts that reach it, if the budget is spent evenly.
        snr_gain: The mean SNR that a watt of its transmit power gives.
        correction: The logarithm of a factor on the worth that those means suggest.
        reserve: What remains of its initial charge, which is released evenly over `epochs_left`.
    """

    income: PerNode
    snr_gain: PerNode
    correction: PerNode
    reserve: PerNode
    epochs_left: Scalar

    @classmethod
    def at_first(cls, problem: BatteryProblem) -> Self:
        zero = jnp.zeros_like(problem.gains[0])
        return cls(zero, zero, zero, zero + problem.initial, zero[0] + problem.epochs)

    def step(
        self, problem: Any, price: Scalar, most_charging: Scalar, seconds: Scalar, horizon: Scalar
    ) -> tuple[Scalar, Shares, Self]:
        """Decide one epoch, and learn from it.

        Args:
            problem: That epoch alone.
            price, most_charging: As for `best_decision`.
            seconds: The duration of a typical epoch.
            horizon: How many such epochs are remembered, with this one.

        Returns:
            The charging share that the price alone would give, the shares, and what is now known.
        """
        epoch = scaled_epoch(problem)
        length, released = epoch.duration / seconds, self.reserve / self.epochs_left
        charging = jnp.minimum(problem.p_avg / problem.p_max, 0.5)
        income = epoch.harvest * charging + jnp.ravel(problem.arrivals) + released
        income = self.income + (income / seconds - length * self.income) / horizon
        snr_gain = self.snr_gain + length * (epoch.snr_gain - self.snr_gain) / horizon
        reserve = (self.reserve - released) * epoch.retention
        to_come = jnp.maximum(self.epochs_left - 1, 1)
        seen = self._replace(income=income, snr_gain=snr_gain, reserve=reserve, epochs_left=to_come)
        held = seen._worth(epoch, seconds, horizon)
        left = held._replace(height=held.height * epoch.retention)
        # The pair (1, most_charging). On a mesh, `stack` refuses to batch only one of the two.
        limits = jnp.maximum(jnp.array([1, 0], problem.dtype), most_charging)
        both = jax.vmap(lambda most: best_decision(epoch, most, price, left))(limits)
        decision, earned = rows(both, 1)

        expected = held.price(problem.initial - released)
        error = jnp.clip(quotient_or_zero(earned - expected, expected), -1, 1)
        correction = self.correction + length * error * (1 + horizon) ** -_STEP_DECAY
        correction = jnp.clip(correction, -_MOST_CORRECTION, _MOST_CORRECTION)
        return both.decision.tau0[0], decision.as_shares(), seen._replace(correction=correction)

    def _worth(self, epoch: Epoch, seconds: Scalar, horizon: Scalar) -> Worth:
        """The worth of a joule that is held when an epoch starts."""
        income = self.income * seconds
        # The part of the battery within which the level moves.
        size = jnp.minimum(epoch.capacity, _SPREAD * jnp.sqrt(horizon) * income)
        middle = jnp.minimum(self.reserve, epoch.capacity - size) + size / 2
        fitting, size = jnp.minimum(income, size), or_one(size)
        fall = _FALL * jnp.where(fitting > 0, fitting / size, 1) ** _FALL_EXPONENT
        # What a joule would earn if all nodes sent their mean incomes at one SNR.
        snr = (self.snr_gain * (fitting / seconds)).sum() + self.snr_gain * epoch.circuit
        typical = epoch.weights * self.snr_gain / (1 + snr)
        return Worth(typical * jnp.exp(self.correction), middle, size / fall)
