"""The schemes that radiate one power in every epoch, in the units of `Coefficients`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from wpcn_jax.epochs import charging_of
from wpcn_jax.model import objective
from wpcn_jax.model.allocation import Shares, violations
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.harvest import Antennas
from wpcn_jax.model.problem import Problem, is_valid, require_one_antenna
from wpcn_jax.model.shapes import Beams
from wpcn_jax.model.solution import Solution, default_tolerance, earned_status
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.search import Demand, Search, find_price
from wpcn_jax.schemes.common_rate import common_rate
from wpcn_jax.solvers import Optimum, optimum_at_price, solution_of


def best_shares(model: Coefficients, power_fraction: Scalar) -> Optimum:
    """The best time shares when every epoch radiates this fraction of the peak power."""
    best = optimum_at_price(model.at_power(power_fraction), jnp.zeros_like(power_fraction))
    constant = jnp.full_like(best.shares.tau0, power_fraction)
    return best._replace(shares=best.shares._replace(power_fraction=constant))


def equal_shares(model: Coefficients, power_fraction: Scalar) -> Optimum:
    """Its value is its own bound."""
    tau = jnp.full_like(model.gain, 1 / (len(model.gain) + 1))
    shares = Shares(jnp.full_like(tau[0], power_fraction), tau[0], tau, _richest_beam(model))
    rates = objective.rates(model, shares)
    value = model.mean(objective.worth(model, rates))
    return Optimum.of_shares(shares, rates, value, value)


def _richest_beam(model: Coefficients) -> Beams | None:
    """An array's beam for the most weighted SNR. The search for it is not differentiated."""
    if not isinstance(model.harvest, Antennas):
        return None
    values, charging = model.weights * jnp.ones_like(model.gain), charging_of(model)
    frozen, frozen_values = jax.lax.stop_gradient((charging, values))
    best = charging.action_of(values[0], frozen.beam(frozen.action_at_threshold(frozen_values)))
    return charging.beam(charging.following(best, values, jnp.zeros_like(model.budget)))


SHARES: dict[str, Callable[[Coefficients, Scalar], Optimum]] = {
    "constant-power": best_shares,
    "equal-energy": best_shares,
    "equal-time": equal_shares,
    "common-throughput": common_rate,
}
"""How each scheme divides the time. All but equal-energy radiate `p_avg`."""


def solution(problem: Problem, structure: Structure, name: str) -> Solution:
    if name == "common-throughput":
        require_one_antenna(problem, "Common throughput")
    model = Coefficients.of(problem, structure)
    fraction = jnp.where(model.budget > 1, 1, model.budget)
    if name == "equal-energy":
        fraction = _raised_power(model.merged() if structure.shared_snr else model)
    best = SHARES[name](model, fraction)
    violation = violations(model, best.shares).worst()
    best = best._replace(
        value=model.mean(objective.worth(model, best.rates)),
        status=earned_status(best.gap, violation, jnp.asarray(True), default_tolerance(best.gap)),
    )
    return solution_of(problem, best, is_valid(problem))


def power_fraction_at(backoff: Scalar) -> Scalar:
    """The backoff plays the part of a price: 0 is the peak, and more of it spends less."""
    return 1 / (1 + backoff)


@jax.custom_jvp
@shard_by_shard
def _raised_power(model: Coefficients) -> Scalar:
    def demand(backoff: Scalar) -> Demand:
        one = jnp.ones_like(backoff)
        energy, slope = jax.jvp(lambda b: _spent(model, power_fraction_at(b)), (backoff,), (one,))
        return Demand.smooth(energy, slope, jnp.zeros_like(slope))

    start = Search.start(model.budget, jnp.full_like(model.budget, jnp.inf), 1 / (2 * model.budget))
    return power_fraction_at(find_price(demand, start).high.price)


@_raised_power.defjvp
def _raised_power_jvp(
    primals: tuple[Coefficients], tangents: tuple[Coefficients]
) -> tuple[Scalar, Scalar]:
    # Below the peak, the power moves so that the budget stays spent.
    (model,) = primals
    fraction = _raised_power(model)
    _, d_left = jax.jvp(lambda m: m.budget - _spent(m, fraction), primals, tangents)
    _, slope = jax.jvp(lambda f: _spent(model, f), (fraction,), (jnp.ones_like(fraction),))
    return fraction, quotient_or_zero(d_left, jnp.where(fraction < 1, slope, 0))


def _spent(model: Coefficients, power_fraction: Scalar) -> Scalar:
    return model.mean(best_shares(model, power_fraction).shares.energy)
