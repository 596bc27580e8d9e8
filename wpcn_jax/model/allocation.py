"""What the base station decides, and how far that is from being allowed."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.shapes import PerEpoch, PerLink, Table, max_nodes, sum_nodes
from wpcn_jax.numerics.arrays import Scalar, nan_unless


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Allocation:
    """The power and the time shares of every epoch.

    Attributes:
        power: The base station's power while it radiates, in watts, `(epochs,)`.
        tau0: The share of the epoch in which it radiates, `(epochs,)`.
        tau: Each node's share of the epoch, `(epochs, nodes)`.
    """

    power: PerEpoch
    tau0: PerEpoch
    tau: Table


class Shares(NamedTuple):
    """An allocation without units: the power is a fraction of `p_max`."""

    power_fraction: PerEpoch
    tau0: PerEpoch
    tau: PerLink

    @property
    def energy(self) -> PerEpoch:
        return self.power_fraction * self.tau0

    def in_watts(self, problem: Problem) -> Allocation:
        return Allocation(self.power_fraction * problem.p_max, self.tau0, self.tau.T)


class Violations(NamedTuple):
    """How far each constraint is exceeded, relative to its own limit. NaN stays NaN."""

    average_power: Scalar
    peak_power: PerEpoch
    time_sum: PerEpoch
    negativity: PerEpoch

    def worst_by_epoch(self) -> PerEpoch:
        return jnp.maximum(jnp.maximum(self.peak_power, self.time_sum), self.negativity)

    def worst(self) -> Scalar:
        by_epoch = self.worst_by_epoch()
        # A vectorised maximum may drop NaN.
        worst = nan_unless(jnp.isfinite(by_epoch).all(), by_epoch.max())
        return jnp.maximum(self.average_power, worst)


def violations(model: Coefficients, shares: Shares) -> Violations:
    power_fraction, tau0, tau = shares
    most_negative = jnp.maximum(-jnp.minimum(power_fraction, tau0), max_nodes(-tau))
    return Violations(
        average_power=overspending(model, model.mean(shares.energy)),
        peak_power=jnp.maximum(power_fraction - 1, 0),
        time_sum=jnp.abs(tau0 + sum_nodes(tau) - 1),
        negativity=jnp.maximum(most_negative, 0),
    )


def overspending(model: Coefficients, spent: Scalar) -> Scalar:
    return jnp.maximum(spent - model.budget, 0) / jnp.where(model.budget > 0, model.budget, 1)


def fitted(problem: Problem, allocation: Allocation) -> Allocation:
    """Anyone's allocation as arrays of the problem's precision, if its shapes match."""
    per_epoch = (problem.epochs,)
    arrays = {}
    for name, shape in (("power", per_epoch), ("tau0", per_epoch), ("tau", problem.gains.shape)):
        array = jnp.asarray(getattr(allocation, name))
        if jnp.iscomplexobj(array):
            raise ValueError(f"The allocation's {name} is complex. Give real values.")
        if array.shape != shape:
            raise ValueError(
                f"The allocation's {name} has shape {array.shape}, but a problem with "
                f"{problem.epochs} epochs and {problem.nodes} nodes needs {shape}."
            )
        arrays[name] = array.astype(problem.gains.dtype)
    return Allocation(**arrays)
