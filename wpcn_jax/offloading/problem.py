"""The problem, in the user's units and without any."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wpcn_jax.model import doubts, validation
from wpcn_jax.model.fields import Fields, Numbers
from wpcn_jax.model.shapes import PerLink, PerNode, Table
from wpcn_jax.model.validation import Rule
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.elementary import cbrt
from wpcn_jax.numerics.precision import quotient

DROO = {
    "power": 3.0,
    "noise": 1e-10,
    "efficiency": 0.7,
    "bandwidth": 2e6,
    "overhead": 1.1,
    "cycles_per_bit": 100.0,
    "capacitance": 1e-26,
}


def _positive(example: str, *axes: str) -> Rule:
    remedy = f"Give a finite value above 0, such as {example}."
    return Rule(axes, remedy, may_be_scalar=True, may_be_zero=False)


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem(Fields):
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

    gains: Table
    power: Scalar
    noise: Scalar
    efficiency: Float[Array, "*nodes"]
    bandwidth: Scalar
    overhead: Scalar
    cycles_per_bit: Float[Array, "*nodes"]
    capacitance: Float[Array, "*nodes"]
    node_weights: PerNode | None

    RULES: ClassVar = {
        "gains": validation.RULES["gains"],
        "power": validation.RULES["p_avg"],
        "noise": validation.RULES["noise"],
        "efficiency": validation.RULES["efficiency"],
        "bandwidth": _positive("2e6 hertz"),
        "overhead": _positive("1.1"),
        "cycles_per_bit": _positive("100", "nodes"),
        "capacitance": _positive("1e-26", "nodes"),
        "node_weights": validation.RULES["node_weights"],
    }
    FIELDS: ClassVar = tuple(RULES)

    def __init__(
        self,
        gains: Numbers,
        *,
        power: Numbers,
        noise: Numbers,
        efficiency: Numbers,
        bandwidth: Numbers,
        overhead: Numbers,
        cycles_per_bit: Numbers,
        capacitance: Numbers,
        node_weights: Numbers | None = None,
    ) -> None:
        radio = (gains, power, noise, efficiency, bandwidth, overhead)
        self._build(*radio, cycles_per_bit, capacitance, node_weights)

    @classmethod
    def as_in_droo(cls, gains: Numbers, **changes: Any) -> Self:
        """A problem with the constants of Huang, Bi and Zhang (2020), and weights 1, 1.5, 1, ...

        Args:
            gains: Linear power gains, `(epochs, nodes)`.
            **changes: Any arguments of `Problem` that should differ.

        Returns:
            The problem.
        """
        gains = validation.as_real_array("gains", gains)
        weights = np.resize([1, 1.5], gains.shape[-1:])
        return cls(gains, **DROO | {"node_weights": weights} | changes)

    def _warn_if_unlikely(self, fields: dict[str, Any], new: set[str]) -> None:
        doubts.warn_of_values(fields, new)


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
        weights = (
            jnp.ones_like(problem.gains[0])
            if problem.node_weights is None
            else problem.node_weights
        )
        largest = jax.lax.stop_gradient(weights).max()
        largest = jnp.where(largest > 0, largest, 1)
        bits_per_nat = problem.bandwidth / (problem.overhead * math.log(2))

        def by_node(value: Array) -> Array:
            return value.reshape(-1, 1)

        stored = problem.gains.T * by_node(problem.efficiency * problem.power)
        slowness = by_node(cbrt(problem.capacitance)) * by_node(problem.cycles_per_bit)
        local = cbrt(stored) * (1 / (slowness * bits_per_nat))
        weights = by_node(weights / largest)
        gain = stored * quotient(problem.gains.T, problem.noise)
        return cls(gain, local * weights, weights), bits_per_nat * largest
