"""The schemes that the optimum is compared with. Each returns an `Allocation`."""

import functools

import jax
import jax.numpy as jnp

from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.problem import Problem, is_valid, require_single
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.arrays import Scalar, nan_unless
from wpcn_jax.numerics.batching import on_its_mesh, shard_by_shard
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.search import Demand, Search, find_price
from wpcn_jax.schemes.printed import printed_theorem
from wpcn_jax.solvers import Optimum, optimum_at_price

__all__ = ["constant_power", "equal_energy", "printed_theorem"]


@on_its_mesh
def constant_power(problem: Problem) -> Allocation:
    """The paper's benchmark: power `p_avg` in every epoch, with the best time shares for it.

    It radiates only during `tau0`, so it spends less than the budget. The power never exceeds
    `p_max`.
    """
    require_single(problem)
    return _constant(problem, Structure.of(problem), raised=False)


@on_its_mesh
def equal_energy(problem: Problem) -> Allocation:
    """One power for all epochs, raised until it spends the budget or reaches `p_max`."""
    require_single(problem)
    return _constant(problem, Structure.of(problem), raised=True)


def optimum_at_power(model: Coefficients, power_fraction: Scalar) -> Optimum:
    """The best time shares when every epoch radiates this fraction of the peak power."""
    weaker = model.replace(gain=model.gain * power_fraction)
    best = optimum_at_price(weaker, jnp.zeros_like(power_fraction))
    constant = jnp.full_like(best.shares.tau0, power_fraction)
    return best._replace(shares=best.shares._replace(power_fraction=constant))


def power_fraction_at(backoff: Scalar) -> Scalar:
    """The backoff plays the part of a price: 0 is the peak, and more of it spends less."""
    return 1 / (1 + backoff)


@functools.partial(jax.jit, static_argnames=("structure", "raised"))
def _constant(problem: Problem, structure: Structure, raised: bool) -> Allocation:
    model = Coefficients.of(problem, structure)
    fraction = jnp.where(model.budget > 1, 1, model.budget)
    if raised:
        fraction = _raised_power(model.merged() if structure.shared_snr else model)
    return nan_unless(is_valid(problem), optimum_at_power(model, fraction).shares.in_watts(problem))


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
    return model.mean(optimum_at_power(model, power_fraction).shares.energy)
