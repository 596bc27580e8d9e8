"""The rates and the throughput of any allocation."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool

from wpcn_jax.core.allocation import (
    AnyAllocation,
    AnyShares,
    Violations,
    shares_of,
)
from wpcn_jax.core.coefficients import Coefficients, weight_unit
from wpcn_jax.core.fields import PerEpoch, PerLink, PerNode, Table, sum_nodes
from wpcn_jax.core.models import model_of
from wpcn_jax.core.problem import Problem, require_single
from wpcn_jax.numerics.arrays import Scalar, Values
from wpcn_jax.numerics.compiling import entry_point
from wpcn_jax.numerics.precision import quotient, quotient_or_zero, tiniest

BITS_PER_NAT = 1 / math.log(2)


def carries(tau: Values) -> Bool[Array, "..."]:
    """Whether a share is long enough to count. A shorter one would overflow its SNR."""
    return ~(tau < tiniest(tau) ** 0.6)


def net_snr(model: Coefficients, energy: PerEpoch, tau: PerLink) -> PerLink:
    """Each node's SNR. It is negative where the harvest does not cover the circuit."""
    harvest = jnp.where(carries(tau), model.gain * energy[None], 0)
    return quotient(harvest, jnp.where(carries(tau), tau, 1)) - model.circuit_cost


def achieved_snr(model: Coefficients, shares: AnyShares) -> PerLink:
    snr = net_snr(model.linear_for(shares.power_fraction, shares.extra), shares.energy, shares.tau)
    return jnp.where(snr < 0, 0, snr)


def rates(model: Coefficients, shares: AnyShares) -> PerLink:
    """Each node's rate in each epoch, in nats per symbol."""
    if model.formula is not None:
        return model.formula.rates(shares)
    return shares.tau * jnp.log1p(achieved_snr(model, shares))


def worth(model: Coefficients, rates: PerLink) -> PerEpoch:
    return sum_nodes(model.weights * rates)


def in_bits(problem: Problem, value: Values) -> Values:
    """A weighted throughput in the units of `Coefficients`, as bit/symbol."""
    return value * weight_unit(problem) * BITS_PER_NAT


class Outcome(NamedTuple):
    """What comes of an allocation.

    Attributes:
        rates: In nats per symbol.
        violations: Of the model's own constraints.
        state: What else the model follows from epoch to epoch, `(nodes, epochs)`, or None.
    """

    rates: PerLink
    violations: Violations
    state: Any = None


def outcome_of(problem: Problem, shares: AnyShares) -> Outcome:
    if own := model_of(problem).outcome:
        return own(problem, shares)
    return Outcome(rates(Coefficients.of(problem), shares), {})


compiled_outcome = jax.jit(outcome_of)


@entry_point
def throughput(problem: Problem, allocation: AnyAllocation) -> Scalar:
    """The weighted sum of the nodes' mean rates under any allocation.

    It is differentiable in both arguments. It does not check the constraints: `certify` does.
    Like the other rates, it warns if they cannot be reached, as from an overdrawn battery.

    Args:
        problem: The network and its gains.
        allocation: The power and the time shares for the same epochs and nodes.

    Returns:
        A scalar, in bit/symbol.

    Example:
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> halves = wpcn.Allocation(power=2.0, tau0=[0.5, 0.5], tau=[[0.5], [0.5]])
        >>> print(f"{wpcn.throughput(problem, halves):.3f}")
        1.458
    """
    return means_and_rates(problem, _judged(problem, allocation))[0]


@entry_point
def node_throughput(problem: Problem, allocation: AnyAllocation) -> PerNode:
    """Each node's own mean rate, without its weight.

    Args:
        problem: The network and its gains.
        allocation: The power and the time shares for the same epochs and nodes.

    Returns:
        The rates in bit/symbol, `(nodes,)`.
    """
    return means_and_rates(problem, _judged(problem, allocation))[1]


@entry_point
def epoch_rates(problem: Problem, allocation: AnyAllocation) -> Table:
    """Each node's rate in each epoch, without its weight.

    Args:
        problem: The network and its gains.
        allocation: The power and the time shares for the same epochs and nodes.

    Returns:
        The rates in bit/symbol, `(epochs, nodes)`.
    """
    return means_and_rates(problem, _judged(problem, allocation))[2]


@entry_point
def snr(problem: Problem, allocation: AnyAllocation) -> Table:
    """Each node's SNR under TDMA, from which a rate model's formula can start.

    Args:
        problem: The network and its gains.
        allocation: The power and the time shares for the same epochs and nodes.

    Returns:
        Linear SNRs, `(epochs, nodes)`. A node has 0 if it has no time, or if its harvest does not
        cover its circuit.

    Example:
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> halves = wpcn.Allocation(power=2.0, tau0=[0.5, 0.5], tau=[[0.5], [0.5]])
        >>> print(f"{wpcn.snr(problem, halves)[1, 0]:.1f}")
        18.0
    """
    has_own_rates = require_single(problem).outcome
    shares, model = _judged(problem, allocation), Coefficients.of(problem)
    if has_own_rates:
        return jnp.expm1(quotient_or_zero(compiled_outcome(problem, shares).rates, shares.tau)).T
    # No share moves a link without gain, even where a formula's root has an infinite slope at 0.
    unmoved = achieved_snr(model, stop_gradient(shares))
    return jnp.where(model.gain > 0, achieved_snr(model, shares), unmoved).T


@entry_point
def average_power(problem: Problem, allocation: AnyAllocation) -> Scalar:
    """The base station's mean radiated power, which `p_avg` limits.

    Args:
        problem: The network, for its epochs' weights.
        allocation: The power and the time shares for the same epochs and nodes.

    Returns:
        The mean of `power * tau0`, a scalar in watts.
    """
    return Coefficients.of(problem).mean(shares_of(problem, allocation).energy) * problem.p_max


@jax.jit
def means_and_rates(problem: Problem, shares: AnyShares) -> tuple[Scalar, PerNode, Table]:
    """The throughput, each node's own, and the rates of every epoch, in bit/symbol."""
    model, rates = Coefficients.of(problem), outcome_of(problem, shares).rates
    value = in_bits(problem, model.mean(worth(model, rates)))
    return value, model.mean(rates) * BITS_PER_NAT, rates.T * BITS_PER_NAT


def _judged(problem: Problem, allocation: AnyAllocation) -> AnyShares:
    shares = shares_of(problem, allocation)
    if warn := model_of(problem).warn:
        warn(problem, shares)
    return shares
