"""The problem, in the user's units and without any."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wpcn_jax.core import problem as network
from wpcn_jax.core.coefficients import node_weights, weight_unit
from wpcn_jax.core.fields import (
    ABOVE_ZERO,
    BY_NODE,
    ByNode,
    Numbers,
    PerLink,
    PerNode,
    Table,
    as_real_array,
    declare,
)
from wpcn_jax.core.problem import GAINS, BaseProblem
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.elementary import cbrt
from wpcn_jax.numerics.precision import quotient

DROO = {"power": 3.0, "noise": 1e-10, "efficiency": 0.7, "bandwidth": 2e6, "overhead": 1.1}
DROO |= {"cycles_per_bit": 100.0, "capacitance": 1e-26}


def droo_weights(nodes: int | tuple[int, ...]) -> Float[np.ndarray, " nodes"]:
    return np.resize([1, 1.5], nodes)


_SHARED = network.Problem.FIELDS


class Problem(BaseProblem):
    """Nodes that compute with what they harvest, or spend it on sending their task away.

    Each epoch stands alone. With E = efficiency power gains tau0, a node's rate in bit/s is::

        (E / capacitance)^(1/3) / cycles_per_bit                   computing (mode 0)
        bandwidth / overhead tau log2(1 + E gains / (tau noise))   offloading (mode 1)

    and the weighted sum is maximised, subject to tau0 + sum(tau) <= 1.

    Args:
        gains: Linear power gains, `(epochs, nodes)`. They set the precision.
        power: The base station's power while it charges, in watts.
        noise: The noise power, in watts.
        efficiency: The share of received energy that a node stores. Scalar or `(nodes,)`.
        bandwidth: In hertz.
        overhead: The bits sent for each bit of a task.
        cycles_per_bit: What a bit takes to compute. Scalar or `(nodes,)`.
        capacitance: A processor draws this times its frequency cubed. Scalar or `(nodes,)`.
        node_weights: The worth of each node's rate, `(nodes,)`. None is 1.
    """

    gains: Table = GAINS.declared(kw_only=False)
    power: Scalar = declare("Base station's power", "$P$", unit="W")
    noise: Scalar = _SHARED["noise"].declared()
    efficiency: ByNode = _SHARED["efficiency"].but(default=dataclasses.MISSING).declared()
    bandwidth: Scalar = declare("Bandwidth", unit="Hz", range=ABOVE_ZERO)
    overhead: Scalar = declare("Bits sent for each bit of a task", range=ABOVE_ZERO)
    cycles_per_bit: ByNode = declare("Cycles for each bit", axes=BY_NODE, range=ABOVE_ZERO)
    capacitance: ByNode = declare("The processor's capacitance", axes=BY_NODE, range=ABOVE_ZERO)
    node_weights: PerNode | None = _SHARED["node_weights"].declared()

    # What the audit of an allocation asks of any network.
    offloading, circuit_power, uplink_gains, epoch_weights = True, 0.0, None, None
    p_avg = property(lambda self: self.power)
    p_max = property(lambda self: jnp.where(self.power > 0, self.power, 1))

    @classmethod
    def as_in_droo(cls, gains: Numbers, **changes: Any) -> Self:
        """A problem with the constants of Huang, Bi and Zhang (2020), and weights 1, 1.5, 1, ...

        Args:
            gains: Linear power gains, `(epochs, nodes)`.
            **changes: Any arguments of `Problem` that should differ.

        Returns:
            The problem.
        """
        gains = as_real_array("gains", gains)
        fields: dict[str, Any] = DROO | {"node_weights": droo_weights(gains.shape[-1:])} | changes
        return cls(gains, **fields)


class Coefficients(NamedTuple):
    """Rates count in nats per symbol, and worth in units of the largest weight.

    Attributes:
        gain: a, a node's SNR if it sends for as long as it was charged.
        local: l, its weighted rate if it computes after charging for the whole epoch.
    """

    gain: PerLink
    local: PerLink
    weights: Float[Array, "nodes #epochs"]

    @classmethod
    def of(cls, problem: Problem) -> tuple[Self, Scalar]:
        """With the bit/s that a unit of worth stands for."""
        weights, largest = node_weights(problem), weight_unit(problem)
        bits_per_nat = problem.bandwidth / (problem.overhead * math.log(2))

        def by_node(value: Array) -> Array:
            return value.reshape(-1, 1)

        stored = problem.gains.T * by_node(problem.efficiency * problem.power)
        slowness = by_node(cbrt(problem.capacitance)) * by_node(problem.cycles_per_bit)
        local, weights = cbrt(stored) * (1 / (slowness * bits_per_nat)), by_node(weights / largest)
        gain = stored * quotient(problem.gains.T, problem.noise)
        return cls(gain, local * weights, weights), bits_per_nat * largest
