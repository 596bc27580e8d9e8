"""What every solver hands over, and the measurements that judge it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp

from wpcn_jax.core import duality, objective
from wpcn_jax.core.allocation import Shares, overspending, violations, worst_by_epoch
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.duality import OperatingPoint
from wpcn_jax.core.fields import EpochFlags, PerLink, sum_nodes
from wpcn_jax.core.solution import default_tolerance, gap_and_status
from wpcn_jax.kkt.charging import Action, charging_of
from wpcn_jax.kkt.demand import shares_at
from wpcn_jax.kkt.response import Response
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.numerics.arrays import Count, Flag, Scalar
from wpcn_jax.numerics.precision import quotient_or_zero, resolution
from wpcn_jax.numerics.reductions import sum_together


class Candidate(NamedTuple):
    """An allocation, with the price and the SNRs that should prove it optimal.

    The search for the bound starts from `action`, which silent epochs have too. `bound` is one
    that the solver has proved in another way, if any.
    """

    shares: Shares
    marginal: EpochFlags
    price: Scalar
    point: OperatingPoint
    steps: Count
    ended: Flag
    action: Action = None
    bound: Scalar | None = None

    @classmethod
    def of(cls, epochs: Epochs, response: Response, shares: Shares, *course: Any) -> Self:
        """The candidate of a response. `course` is the steps, and whether the search ended."""
        lowered = shares.power_fraction < epochs.charging.power_fraction(response.action)
        if not epochs.model.is_linear_in_power:
            lowered = shares.tau0 + sum_nodes(shares.tau) < 1 - 4 * resolution(shares.tau0)
        marginal, (steps, ended) = lowered & (shares.tau0 > 0), course
        return cls(shares, marginal, response.price, response.point, steps, ended, response.action)


class Optimum(NamedTuple):
    """A measured candidate, in the units of `Coefficients`."""

    shares: Shares
    price: Scalar
    log_snr: PerLink
    marginal: EpochFlags
    rates: PerLink
    value: Scalar
    bound: Scalar
    gap: Scalar
    status: Count
    steps: Count

    @classmethod
    def measure(cls, model: Coefficients, found: Candidate, tolerance: Scalar | float) -> Self:
        import chex  # Slow to import, and a refusal of bad input need not wait for it.

        shares = found.shares
        chex.assert_equal_shape([model.gain, shares.tau, *found.point])
        chex.assert_type([*shares[:3], found.price, *found.point], model.gain.dtype)
        sends = objective.carries(shares.tau) & (shares.energy > 0)[None]
        log_snr = OperatingPoint.of_snr(objective.achieved_snr(model, shares)).log_snr
        rates = shares.tau * log_snr
        most_profit = partial(charging_of(model).most_profit, start=found.action)
        time_prices = duality.time_price_bound(model, found.price, found.point, most_profit)
        by_epoch = objective.worth(model, rates), time_prices, shares.energy
        violation = worst_by_epoch(violations(model, shares))
        # A sum will do for the largest violation, if it leaves out those within the tolerance.
        violation = jnp.where(violation <= default_tolerance(violation), 0, violation)
        means = (model.probability * values for values in by_epoch)
        value, time_price, spent, violation = sum_together(*means, violation)
        bound = duality.raised(found.price) * model.budget + time_price
        bound = bound if found.bound is None else jnp.minimum(bound, found.bound)
        violation = jnp.maximum(violation, overspending(model.budget, spent))
        verdict = gap_and_status(bound, value, violation, found.ended, tolerance)
        price, log_snr = duality.raised(found.price), jnp.where(sends, log_snr, found.point.log_snr)
        figures = found.marginal, rates, value, bound
        return cls(shares, price, log_snr, *figures, *verdict, found.steps)

    @classmethod
    def of_response(cls, epochs: Epochs, response: Response) -> Self:
        """The optimum at a response's price, where no epoch is marginal and no budget is kept."""
        # A sweep forms this in its measured passes alone, so the others need not store for it.
        response = response.formed_again(epochs).with_silent_at_threshold(epochs)
        shares = shares_at(epochs, response)
        found = Candidate.of(epochs, response, shares, jnp.int32(0), jnp.asarray(True))
        return cls.measure(epochs.model, found, 0.0)

    @classmethod
    def of_shares(cls, shares: Shares, rates: PerLink, value: Scalar, bound: Scalar) -> Self:
        """The optimum of a scheme with an objective and a bound of its own, and no price."""
        zero = jnp.zeros_like(value)
        gap, status = gap_and_status(bound, value, zero, jnp.asarray(True), default_tolerance(zero))
        log_snr, marginal = quotient_or_zero(rates, shares.tau), jnp.zeros_like(shares.tau0, bool)
        return cls(shares, zero, log_snr, marginal, rates, value, bound, gap, status, jnp.int32(0))

    @classmethod
    def of_any_shares(cls, model: Coefficients, shares: Shares) -> Self:
        """The record of shares that optimise nothing. Their throughput stands in for the bound."""
        rates = objective.rates(model, shares)
        value = model.mean(objective.worth(model, rates))
        return cls.of_shares(shares, rates, value, value)


Find = Callable[[Coefficients, Scalar | None], Optimum]
"""The optimum at a price. With no price, the budget sets it."""
