"""The entry points: from a problem to its solution, or to the allocation at a multiplier."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from wpcn_jax.core.allocation import Allocation
from wpcn_jax.core.coefficients import Coefficients, Structure, multiplier_of, price_of
from wpcn_jax.core.models import PRICED_MODELS, model_of, require
from wpcn_jax.core.objective import BITS_PER_NAT, in_bits
from wpcn_jax.core.problem import Problem, is_valid, require_single
from wpcn_jax.core.shared_sizes import at_shared_size
from wpcn_jax.core.solution import Solution, Status
from wpcn_jax.kkt.derivative import find_simplified
from wpcn_jax.kkt.optimum import Optimum
from wpcn_jax.kkt.response import respond
from wpcn_jax.kkt.solvers import Newton, Solver
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.numerics.arrays import Flag, Scalar, is_traced, nan_unless
from wpcn_jax.numerics.compiling import entry_point, jit_whole
from wpcn_jax.numerics.widening import with_float64_derivatives


@entry_point
def solve(problem: Problem, solver: Solver = Newton()) -> Solution:
    """Find the power and the time shares that maximise the throughput.

    With `x = uplink_gains / noise`, node j's rate in an epoch is, in bit/symbol::

        tau_j log2(1 + x_j (efficiency_j gains_j power tau0 / tau_j - circuit_power_j))

    The mean over the epochs of the rates' weighted sum is maximised, subject to::

        mean(power tau0) <= p_avg,   0 <= power <= p_max,   tau0 + sum(tau) <= 1,   shares >= 0

    A harvester's curve takes the place of `gains * power`. In the paper's model, the shares that
    it returns add up to 1.

    The call is compiled, works under `jit`, `vmap` and `grad`, and never raises for a traced
    value: read `status`. Outside those, small problems of nearby sizes share one program.

    Args:
        problem: The network and its gains, in any model.
        solver: `Newton()`, or for a cross-check `Bisection()` or `GradientAscent()`, or for
            training `Smoothed()`. Batteries have a method of their own, with `Newton`'s settings.

    Returns:
        The `Solution`, with the measured gap and the status. A model may add to it.

    Example:
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> best = wpcn.solve(problem)
        >>> print(f"{best.throughput:.3f} bit/symbol at", best.power.tolist(), "W")
        1.914 bit/symbol at [5.0, 5.0] W
    """
    model = require_single(problem)
    if not isinstance(solver, Solver):
        raise TypeError(f"solver is {solver!r}. Give one of ours, such as Newton() or Smoothed().")
    require(type(solver).__name__, model, solver.models)
    compiled = partial(_solve, Structure.of(problem), solver)
    return at_shared_size(compiled, problem) if solver.takes_padding else compiled(problem, None)


@entry_point
def allocate(problem: Problem, multiplier: ArrayLike) -> Allocation:
    """The best allocation at a given Lagrange multiplier of the average power limit.

    Each epoch depends on its own gains alone, so a base station can apply this rule as epochs
    arrive. An epoch exactly at its threshold stays silent.

    Args:
        problem: The network and its gains, without batteries. `p_avg` is not used.
        multiplier: The price of energy, one number in nats per watt, as in `Solution.multiplier`.

    Returns:
        The allocation, whose average power falls as the multiplier rises.

    Example:
        At this price, only the stronger epoch is worth charging in.

        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> wpcn.allocate(problem, multiplier=2.0).power.tolist()
        [0.0, 5.0]
    """
    require("allocate", require_single(problem), PRICED_MODELS)
    if jnp.ndim(multiplier) != 0:
        raise ValueError("multiplier must be one number. Use jax.vmap for several.")
    if not is_traced(multiplier) and not 0 <= float(multiplier) < math.inf:  # type: ignore[arg-type]
        raise ValueError(f"multiplier is {multiplier}. Give a finite number of 0 or more.")
    multiplier = jnp.asarray(multiplier, problem.dtype)
    return at_shared_size(partial(_allocate, Structure.of(problem), multiplier), problem)


@partial(jit_whole, static_argnums=(0, 1), anew=False)
def _solve(structure: Structure, solver: Solver, problem: Problem, nodes: Any) -> Solution:
    def solution(problem: Problem, nodes: Scalar | None, solver: Solver = solver) -> Solution:
        if model.solve:
            return model.solve(problem, solver)
        valid, scaled = is_valid(problem), Coefficients.of(problem, structure, nodes)
        return solution_of(problem, solver.optimum(scaled.if_valid(valid)), valid)

    # A derivative must know which limits bind. Only a linear harvest settles that in float32.
    model = model_of(problem)
    if solver.is_exact and model.responds_to_price and model.is_linear_in_power:
        return solution(problem, nodes)
    strict = dataclasses.replace(solver, tolerance=None) if solver.is_exact else Newton()
    exact = None if strict == solver else partial(solution, solver=strict)
    return with_float64_derivatives(solution, problem, nodes, exact=exact)


@partial(jit_whole, static_argnums=[0], anew=False)
def _allocate(structure: Structure, multiplier: Scalar, problem: Problem, nodes: Any) -> Allocation:
    model = Coefficients.of(problem, structure, nodes)
    best = optimum_at_price(model, price_of(problem, multiplier))
    return nan_unless(is_valid(problem) & (multiplier >= 0), best.shares.in_watts(problem))


def optimum_at_price(model: Coefficients, price: Scalar) -> Optimum:
    """Every epoch's best response to a price, with exact derivatives of its shares and rates."""

    def find(model: Coefficients, price: Any) -> Optimum:
        epochs = Epochs.of(model)
        return Optimum.of_response(epochs, respond(epochs, price))

    if model.is_linear_in_power:
        return find_simplified(find, model, price)
    return with_float64_derivatives(partial(find_simplified, find), model, price)


def solution_of(problem: Problem, best: Optimum, valid: Flag) -> Solution:
    in_units = in_bits(problem, best.value), multiplier_of(problem, best.price)
    measured = best.shares.in_watts(problem), best.rates.T * BITS_PER_NAT, *in_units, best.gap
    status = jnp.where(valid, best.status, Status.INVALID_INPUT.value)
    return Solution(*nan_unless(valid, measured), status, best.steps)
