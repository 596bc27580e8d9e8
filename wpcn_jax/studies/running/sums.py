"""The few sums that a block of epochs contributes to a point."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from wpcn_jax.epochs import Epochs, demand_of, respond
from wpcn_jax.model import objective
from wpcn_jax.model.coefficients import Coefficients, Fades
from wpcn_jax.model.shapes import EpochFlags, PerEpoch, PerLink, PerNode, max_nodes, sum_nodes_once
from wpcn_jax.numerics.arrays import Flag, Scalar, zeros_unless
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.reductions import sum_together
from wpcn_jax.numerics.search import Demand
from wpcn_jax.schemes import fixed_beam
from wpcn_jax.schemes.fixed_power import SHARES, power_fraction_at
from wpcn_jax.solvers import Optimum

PRICED_SCHEMES = ("joint", *fixed_beam.RULES)
"""They search for the price of energy."""


class Measures(NamedTuple):
    """What only a search's last passes need.

    Attributes:
        value: The scheme's own objective.
        bound: The bound on it, without its term for the budget.
        moments: The means of worth^2, worth x energy and energy^2.
        served: With an outage rate, the means of s, s^2 and s x energy, where s is the share of
            an epoch's nodes that reach it.
    """

    value: Scalar
    bound: Scalar
    rates: PerNode
    moments: tuple[Scalar, ...]
    served: tuple[Scalar, ...]


class Totals(NamedTuple):
    """Means over the epochs, in the units of `Coefficients`. Slopes are by the searched value."""

    energy: Scalar
    energy_slope: Scalar
    value_slope: Scalar
    measures: Measures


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
    mean: Coefficients,
    fades: Fades,
    scheme: str,
    trial: Scalar,
    measured: Flag,
    outage_rate: Scalar | None,
) -> Sums:
    """A block's sums, divided by its size. `trial` is a price, or else a backoff.

    `mean` is one epoch without fading. The measures are 0 unless `measured`.
    """
    shared_snr = mean.structure.shared_snr

    def coefficients() -> Coefficients:  # Formed wherever they are read, so as not to be stored.
        return mean.faded(fades).replace(budget=jnp.zeros_like(mean.budget))

    core = coefficients()
    if shared_snr:  # These tables lie node by node, unlike a user's.
        core = core.merged(sum_nodes_once(core.gain))
    if scheme in fixed_beam.RULES:
        core, _ = fixed_beam.pointed(core, scheme)
    if scheme in PRICED_SCHEMES:
        optimum, demand, value_slope = _at_price(core, trial)
    else:
        optimum, demand, value_slope = _at_backoff(core, scheme, trial, max_nodes(fades.both) > 0)

    def measure() -> Measures:
        best = optimum()
        rates = best.rates
        if shared_snr:  # `model.split`, but with the nodes first, as the sum wants them.
            rates = coefficients().gain * quotient_or_zero(rates, core.gain)
        # They are already 0 there. After a `where`, a CPU sums stored values, which is quicker.
        rates = jnp.where(best.shares.tau0[None] > 0, rates, 0)
        moments = _moments(core, best.rates, best.shares.energy)
        served = () if outage_rate is None else _served(rates, outage_rate, best.shares.energy)
        return Measures(best.value, best.bound, core.mean(rates), moments, served)

    totals = Totals(demand.amount, demand.slope, value_slope, zeros_unless(measured, measure))
    return Sums(totals, demand.jump_below, demand.jump_above)


def _at_price(model: Coefficients, price: Scalar) -> tuple[Callable[[], Optimum], Demand, Scalar]:
    epochs = Epochs.of(model)
    response = respond(epochs, price)
    demand = demand_of(epochs, response)
    return lambda: Optimum.of_response(epochs, response), demand, price * demand.slope


def _at_backoff(
    model: Coefficients, scheme: str, backoff: Scalar, drawn: EpochFlags
) -> tuple[Callable[[], Optimum], Demand, Scalar]:
    def spend(backoff: Scalar) -> tuple[tuple[Scalar, Scalar], Optimum]:
        best = SHARES[scheme](model, power_fraction_at(backoff))
        # A scheme may charge without any gain, as in the epochs past the point's end.
        tau0 = jnp.where(drawn, best.shares.tau0, 0)
        best = best._replace(shares=best.shares._replace(tau0=tau0))
        return (model.mean(best.shares.energy), best.value), best

    if scheme == "equal-energy":
        (energy, _), slopes, best = jax.jvp(spend, (backoff,), (jnp.ones_like(backoff),), True)
    else:
        ((energy, _), best), slopes = spend(backoff), [jnp.zeros_like(backoff)] * 2
    return lambda: best, Demand.smooth(energy, slopes[0], jnp.zeros_like(energy)), slopes[1]


def _served(rates: PerLink, outage_rate: Scalar, energy: PerEpoch) -> tuple[Scalar, ...]:
    """Nodes that reach the rate are counted, so that an epoch past the end adds nothing."""
    share = (rates * objective.BITS_PER_NAT >= outage_rate).mean(axis=0, dtype=rates.dtype)
    return tuple(total / len(share) for total in sum_together(share, share * share, share * energy))


def _moments(model: Coefficients, rates: PerLink, energy: PerEpoch) -> tuple[Scalar, ...]:
    value, share = objective.worth(model, rates), model.probability
    return sum_together(share * value * value, share * value * energy, share * energy * energy)
