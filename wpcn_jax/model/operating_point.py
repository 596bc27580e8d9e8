"""A node's SNR, and what more time or more energy would earn it there."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp

from wpcn_jax.numerics.arrays import Values
from wpcn_jax.numerics.elementary import expm1, log1p, polynomial
from wpcn_jax.numerics.kernels import computed_once

SERIES_BELOW = 0.25


class OperatingPoint(NamedTuple):
    """`log_snr` is u = log(1 + SNR), the node's rate in nats while it sends."""

    log_snr: Values
    snr: Values

    @classmethod
    def of_log_snr(cls, log_snr: Values) -> Self:
        log_snr = computed_once(log_snr)
        return cls(log_snr, expm1(log_snr))

    @classmethod
    def of_snr(cls, snr: Values) -> Self:
        return cls(computed_once(log1p(snr)), snr)

    @property
    def energy_value(self) -> Values:
        """exp(-u): the nats that one more unit of gain times energy earns."""
        return 1 / (1 + self.snr)

    def time_value(self, circuit_cost: Values) -> Values:
        """u - 1 + (1 - c) exp(-u): the nats that more time earns at fixed energy."""
        return self.time_value_without_circuit - circuit_cost * self.energy_value

    @property
    def time_value_without_circuit(self) -> Values:
        u = self.log_snr
        orders = range(2, 13 if u.dtype == jnp.float64 else 8)
        series = u * u * polynomial([(-1) ** n / math.factorial(n) for n in orders], u)
        # The direct form cancels near 0.
        return jnp.where(u < SERIES_BELOW, series, u - 1 + self.energy_value)

    def time_value_slope(self, circuit_cost: Values) -> Values:
        """The derivative of `time_value` by u."""
        return (self.snr + circuit_cost) * self.energy_value
