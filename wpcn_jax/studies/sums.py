"""The few sums that a block of epochs contributes to a point."""

import dataclasses
from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from wpcn_jax.model import objective
from wpcn_jax.model.arrays import PerEpoch, PerLink, PerNode, Scalar
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.problem import Problem
from wpcn_jax.schemes.baselines import at_drive, drive_at
from wpcn_jax.solvers import levels
from wpcn_jax.solvers.epochs import Epochs
from wpcn_jax.solvers.optimum import Optimum
from wpcn_jax.solvers.paths import Path
from wpcn_jax.solvers.search import Demand
from wpcn_jax.solvers.tangent import Tangent


class Totals(NamedTuple):
    """Means over the epochs, in the units of `Coefficients`. Slopes are by the searched value.

    Attributes:
        bound: The dual bound, without its term for the budget.
        moments: The means of value^2, value x energy and energy^2.
    """

    energy: Scalar
    energy_slope: Scalar
    value: Scalar
    value_slope: Scalar
    bound: Scalar
    rates: PerNode
    moments: tuple[Scalar, Scalar, Scalar]


class Sums(NamedTuple):
    totals: Totals
    jump_below: Scalar
    jump_above: Scalar

    def joined(self, other: Self, numpy: ModuleType = jnp) -> Self:
        return type(self)(
            jax.tree.map(lambda a, b: a + b, self.totals, other.totals),
            numpy.maximum(self.jump_below, other.jump_below),
            numpy.minimum(self.jump_above, other.jump_above),
        )


def block_sums(
    problem: Problem, counted: Bool[Array, " epochs"], path: Path, joint: bool, trial: Scalar
) -> Sums:
    """A block's sums, divided by its size. `trial` is a price if `joint`, and else a backoff."""
    model = Coefficients.of(problem)
    # An epoch past the end has no gain, so it is silent and adds nothing to any sum.
    gain = jnp.where(counted[:, None], model.gain.T, 0).T
    model = dataclasses.replace(
        model, gain=gain, budget=jnp.zeros_like(model.budget), has_cost=path.has_cost
    )
    core = model.merged() if path.merged else model
    best, demand, value_slope = (_at_price if joint else _at_backoff)(core, trial)
    rates = model.split(best.rates[0]) if path.merged else best.rates
    moments = _moments(core, best.rates, best.shares.energy)
    totals = Totals(
        demand.energy, demand.slope, best.value, value_slope, best.bound, model.mean(rates), moments
    )
    return Sums(totals, demand.jump_below, demand.jump_above)


def _at_price(model: Coefficients, price: Scalar) -> tuple[Optimum, Demand, Scalar]:
    epochs = Epochs.of(model)
    level = levels.settle(epochs, price)
    demand = Tangent.at(epochs, level.snr, price).demand()
    return Optimum.at_price(epochs, level, price), demand, price * demand.slope


def _at_backoff(model: Coefficients, backoff: Scalar) -> tuple[Optimum, Demand, Scalar]:
    def respond(backoff: Scalar) -> tuple[tuple[Scalar, Scalar], Optimum]:
        best = at_drive(model, drive_at(backoff), Path(merged=False, has_cost=model.has_cost))
        return (model.mean(best.shares.energy), best.value), best

    (energy, _), slopes, best = jax.jvp(respond, (backoff,), (jnp.ones_like(backoff),), True)
    return best, Demand.smooth(energy, slopes[0], jnp.zeros_like(energy)), slopes[1]


def _moments(
    model: Coefficients, rates: PerLink, energy: PerEpoch
) -> tuple[Scalar, Scalar, Scalar]:
    value = objective.worth(model, rates)
    return model.mean(value * value), model.mean(value * energy), model.mean(energy * energy)
