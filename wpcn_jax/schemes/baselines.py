"""The schemes that the optimum is compared with. Each returns an `Allocation`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.arrays import Scalar, quotient_or_zero
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.problem import Problem, is_valid, require_single
from wpcn_jax.schemes.printed import printed_theorem
from wpcn_jax.solvers.optimum import Optimum
from wpcn_jax.solvers.paths import Path, path_for
from wpcn_jax.solvers.search import Demand, Search, find_price
from wpcn_jax.solvers.solve import nan_unless, respond

__all__ = ["constant_power", "equal_energy", "printed_theorem"]


def constant_power(problem: Problem) -> Allocation:
    """The paper's benchmark: power `p_avg` in every epoch, with the best time shares for it.

    It radiates only during `tau0`, so it spends less than the budget. The power never exceeds
    `p_max`.
    """
    require_single(problem)
    return _constant(problem, path_for(problem), raised=False)


def equal_energy(problem: Problem) -> Allocation:
    """One power for all epochs, raised until it spends the budget or reaches `p_max`."""
    require_single(problem)
    return _constant(problem, path_for(problem), raised=True)


def at_drive(model: Coefficients, drive: Scalar, path: Path) -> Optimum:
    """The best time shares when every epoch radiates at `drive` times the peak power."""
    weaker = dataclasses.replace(model, gain=model.gain * drive)
    best = respond(weaker, jnp.zeros_like(drive), path)
    return best._replace(shares=best.shares._replace(drive=jnp.full_like(best.shares.tau0, drive)))


def drive_at(backoff: Scalar) -> Scalar:
    """The backoff plays the part of a price: 0 is the peak, and more of it spends less."""
    return 1 / (1 + backoff)


def backoff_search(budget: Scalar) -> Search:
    return Search.start(budget, jnp.full_like(budget, jnp.inf), 1 / (2 * budget))


@functools.partial(jax.jit, static_argnames=("path", "raised"))
def _constant(problem: Problem, path: Path, raised: bool) -> Allocation:
    valid = is_valid(problem)
    model = Coefficients.of(problem)
    drive = _raised_drive(model, path) if raised else jnp.where(model.budget > 1, 1, model.budget)
    shares = at_drive(model, drive, path).shares
    return nan_unless(valid, shares.in_watts(problem))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _raised_drive(model: Coefficients, path: Path) -> Scalar:
    def demand(backoff: Scalar) -> Demand:
        spent = functools.partial(_spent, model, path=path)
        energy, slope = jax.jvp(lambda b: spent(drive_at(b)), (backoff,), (jnp.ones_like(backoff),))
        return Demand.smooth(energy, slope, jnp.zeros_like(slope))

    return drive_at(find_price(demand, backoff_search(model.budget)).high.price)


@_raised_drive.defjvp
def _raised_drive_jvp(
    path: Path, primals: tuple[Coefficients], tangents: tuple[Coefficients]
) -> tuple[Scalar, Scalar]:
    # Below the peak, the drive moves so that the budget stays spent.
    (model,) = primals
    drive = _raised_drive(model, path)
    _, d_left = jax.jvp(lambda m: m.budget - _spent(m, drive, path), primals, tangents)
    _, slope = jax.jvp(lambda d: _spent(model, d, path), (drive,), (jnp.ones_like(drive),))
    return drive, quotient_or_zero(d_left, jnp.where(drive < 1, slope, 0))


def _spent(model: Coefficients, drive: Scalar, path: Path) -> Scalar:
    return model.mean(at_drive(model, drive, path).shares.energy)
