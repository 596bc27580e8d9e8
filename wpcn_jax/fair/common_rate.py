"""The time shares that give all nodes of an epoch the same, highest rate.

Let each nat of that rate take `charging` units of charging time. A node of gain A then sends at
the u = log(1 + SNR) that solves A charging u = SNR + c, and a nat takes charging + sum(1 / u) in
all. That is least where sum(A exp(-u) / time_value(u)) = 1. With 1 / time_value as the nodes'
weights, this is the weighted problem's own condition, and its bound proves the result.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.duality import OperatingPoint
from wpcn_jax.core.fields import LinkFlags, PerEpoch, PerLink, max_nodes, sum_nodes
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.numerics.arrays import Count, constant
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.elementary import log1p
from wpcn_jax.numerics.precision import quotient, quotient_or_zero, tiniest
from wpcn_jax.numerics.search import falling_root


class CommonRate(NamedTuple):
    """The optimum of each epoch. `time_value` is kept, since forming it from u would cancel."""

    charging: PerEpoch
    log_snr: PerLink
    time_value: PerLink


def common_rate(heard: LinkFlags, found: CommonRate) -> tuple[PerEpoch, PerLink]:
    """The common rate, and the time that each node takes to send a nat."""
    sending = jnp.where(heard, 1 / found.log_snr, 0)
    time = found.charging + sum_nodes(sending)
    return jnp.where(heard.any(axis=0), quotient(jnp.ones_like(time), time), 0), sending


def is_heard(model: Coefficients) -> LinkFlags:
    return model.gain > tiniest(model.gain) ** 0.7


@jax.custom_jvp
@shard_by_shard
def balance(model: Coefficients) -> CommonRate:
    heard, most = is_heard(model), tiniest(model.gain) ** -0.8
    least = Epochs.of(model).threshold_point
    # The most nats that a unit of charging time gives each node. The weakest sets the pace.
    reach = jnp.where(heard, model.gain * least.energy_value, constant(most, model.gain))
    weakest = -max_nodes(-reach)
    lead = jnp.where(heard, jnp.minimum((reach - weakest[None]) / weakest[None], most), 0)

    def at(log_excess: PerEpoch) -> tuple[CommonRate, PerLink]:
        """The balance with this much more charging than the weakest needs, and each node's term."""
        excess = jnp.exp(log_excess)
        rise = _rise(jnp.minimum(lead + excess[None] * (1 + lead), most), least.log_snr)
        time_value = rise.time_value_without_circuit + least.log_snr * rise.snr * rise.energy_value
        terms = jnp.where(heard, weakest[None] * (1 + lead) * rise.energy_value / time_value, 0)
        return CommonRate((1 + excess) / weakest, least.log_snr + rise.log_snr, time_value), terms

    def condition(log_excess: PerEpoch) -> tuple[PerEpoch, PerEpoch]:
        (_, u, time_value), terms = at(log_excess)
        total, pace = sum_nodes(terms), (jnp.exp(log_excess) / weakest)[None]
        decline = sum_nodes((terms * u) * (terms * u * pace) * (u / time_value))
        return jnp.log(total), -decline / total

    low = jnp.full_like(weakest, 0.45 * math.log(tiniest(weakest)))
    low = jnp.where(max_nodes(least.log_snr) > 0, 2 * low, low)
    high = jnp.where(heard.any(axis=0), jnp.log(3 + len(heard) * weakest), low)
    return at(falling_root(condition, low, high, jnp.log(weakest / 2) / 2))[0]


def _rise(spare: PerLink, least: PerLink) -> OperatingPoint:
    """How far u lies above `least` with this spare energy: exp(x) - 1 - x = spare (least + x)."""
    rise = spare + jnp.sqrt(spare) * jnp.sqrt(spare + 2 * least)  # From the parabola: too high.
    for _ in range(3):
        rise = log1p(rise + spare * jnp.minimum(least + rise, 1e3))

    def newton_step(_: Count, rise: PerLink) -> PerLink:
        point = OperatingPoint.of_log_snr(rise)
        growth = rise * point.snr * point.energy_value - point.time_value_without_circuit
        residual = growth - spare * point.energy_value * (least + rise)
        return rise - residual / ((point.snr - spare) * point.energy_value)

    return OperatingPoint.of_log_snr(jax.lax.fori_loop(0, 5, newton_step, rise))


@balance.defjvp
def _balance_jvp(primals: tuple, tangents: tuple) -> tuple[CommonRate, CommonRate]:
    (model,), (change,) = primals, tangents
    charging, u, time_value = found = balance(model)
    heard, energy_value = is_heard(model), jnp.exp(-u)
    gain = jnp.where(heard, model.gain, 0)
    terms, growth = quotient(gain * energy_value, time_value), quotient_or_zero(change.gain, gain)
    cost = jnp.where(heard, quotient(energy_value * change.circuit_cost, time_value), 0)
    # How u follows the relative change of its node's energy, and then that of the charging.
    following = terms * charging[None] * u * u
    direct, steepness = following * growth - u * cost, quotient(u, time_value)
    pull = sum_nodes(terms * (growth + cost - steepness * direct))
    stretch = quotient_or_zero(pull, sum_nodes(terms * steepness * following))
    d_u = direct + following * stretch[None]
    d_time_value = (u - time_value) * d_u - cost * time_value
    return found, CommonRate(charging * stretch, d_u, d_time_value)
