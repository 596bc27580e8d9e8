"""The few sums that a block of epochs contributes to a point."""

from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from wpcn_jax.epochs import Epochs, demand_of, respond
from wpcn_jax.model import objective
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.shapes import PerEpoch, PerLink, PerNode
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.reductions import sum_together
from wpcn_jax.numerics.search import Demand
from wpcn_jax.schemes.baselines import optimum_at_power, power_fraction_at
from wpcn_jax.solvers import Optimum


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
    moments: tuple[Scalar, ...]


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
    problem: Problem,
    counted: Bool[Array, " epochs"],
    structure: Structure,
    joint: bool,
    trial: Scalar,
) -> Sums:
    """A block's sums, divided by its size. `trial` is a price if `joint`, and else a backoff."""
    model = Coefficients.of(problem, structure)
    # An epoch past the end has no gain, so it is silent and adds nothing to any sum.
    gain = jnp.where(counted[:, None], model.gain.T, 0).T
    model = model.replace(gain=gain, budget=jnp.zeros_like(model.budget))
    core = model.merged() if structure.shared_snr else model
    best, demand, value_slope = (_at_price if joint else _at_backoff)(core, trial)
    rates = best.rates
    if structure.shared_snr:  # `model.split`, but with the nodes first, as the sum wants them.
        rates = model.gain * quotient_or_zero(rates, core.gain)
    # The rates are already 0 there. After a `where`, a CPU sums stored values, which is quicker.
    rates = jnp.where(best.shares.tau0[None] > 0, rates, 0)
    moments = _moments(core, best.rates, best.shares.energy)
    totals = Totals(
        demand.amount, demand.slope, best.value, value_slope, best.bound, model.mean(rates), moments
    )
    return Sums(totals, demand.jump_below, demand.jump_above)


def _at_price(model: Coefficients, price: Scalar) -> tuple[Optimum, Demand, Scalar]:
    epochs = Epochs.of(model)
    response = respond(epochs, price)
    demand = demand_of(epochs, response)
    return Optimum.of_response(epochs, response), demand, price * demand.slope


def _at_backoff(model: Coefficients, backoff: Scalar) -> tuple[Optimum, Demand, Scalar]:
    def spend(backoff: Scalar) -> tuple[tuple[Scalar, Scalar], Optimum]:
        best = optimum_at_power(model, power_fraction_at(backoff))
        return (model.mean(best.shares.energy), best.value), best

    (energy, _), slopes, best = jax.jvp(spend, (backoff,), (jnp.ones_like(backoff),), True)
    return best, Demand.smooth(energy, slopes[0], jnp.zeros_like(energy)), slopes[1]


def _moments(model: Coefficients, rates: PerLink, energy: PerEpoch) -> tuple[Scalar, ...]:
    value, share = objective.worth(model, rates), model.probability
    return sum_together(share * value * value, share * value * energy, share * energy * energy)
