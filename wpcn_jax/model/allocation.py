"""What the base station decides, and how far that is from being allowed."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from wpcn_jax.model.arrays import PerEpoch, PerLink, Scalar, Table, constant, max_nodes, sum_nodes
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.problem import Problem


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
    """An allocation without units: `drive` is the power as a fraction of `p_max`."""

    drive: PerEpoch
    tau0: PerEpoch
    tau: PerLink

    @property
    def energy(self) -> PerEpoch:
        return self.drive * self.tau0

    def in_watts(self, problem: Problem) -> Allocation:
        return Allocation(self.drive * problem.p_max, self.tau0, self.tau.T)


class Violations(NamedTuple):
    """How far each constraint is exceeded, relative to its own limit. NaN stays NaN."""

    average_power: Scalar
    peak_power: PerEpoch
    time_sum: PerEpoch
    negativity: PerEpoch

    def worst(self) -> Scalar:
        in_epochs = jnp.maximum(jnp.maximum(self.peak_power, self.time_sum), self.negativity)
        return jnp.maximum(self.average_power, greatest(in_epochs))


def greatest(values: PerEpoch) -> Scalar:
    """The maximum, or NaN if there is one: a vectorised reduction may drop it."""
    worst = jnp.where(jnp.isnan(values), constant(jnp.inf, values), values).max()
    return jnp.where(jnp.isinf(worst), constant(jnp.nan, worst), worst)


def violations(model: Coefficients, shares: Shares) -> Violations:
    overspent = model.mean(shares.energy) - model.budget
    most_negative = jnp.maximum(-jnp.minimum(shares.drive, shares.tau0), max_nodes(-shares.tau))
    return Violations(
        average_power=jnp.maximum(overspent, 0) / jnp.where(model.budget > 0, model.budget, 1),
        peak_power=jnp.maximum(shares.drive - 1, 0),
        time_sum=jnp.abs(shares.tau0 + sum_nodes(shares.tau) - 1),
        negativity=jnp.maximum(most_negative, 0),
    )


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
