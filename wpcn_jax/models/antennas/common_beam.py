"""An array's beam for the highest common rate in each epoch.

Put a value on each node's gain, scaled so that no beam's gains are worth more than 1. Then no mix
of beams gives all nodes a nat sooner than lone nodes with the inverse values as their gains would,
one after the other. The values that make this time longest give the bound. Their best beam is the
optimum unless it ties with another. From there, the beam climbs the common rate itself.
"""

from typing import Any

import jax.numpy as jnp
from jax.lax import stop_gradient

from wpcn_jax.core.coefficients import Coefficients, Structure
from wpcn_jax.core.fields import PerEpoch, PerLink, sum_nodes
from wpcn_jax.fair.common_rate import balance, common_rate, is_heard
from wpcn_jax.kkt.charging import charging_of
from wpcn_jax.kkt.entry import optimum_at_price
from wpcn_jax.models.antennas.beams import Antennas, Beams, unit_beams
from wpcn_jax.numerics.climbing import Vectors, peak
from wpcn_jax.numerics.matrices import Planar, contract
from wpcn_jax.numerics.precision import quotient_or_zero, resolution

ArrayLinks = tuple[PerLink, PerLink, Antennas]
"""Each node's gain under its own best beam, its circuit's cost, and the array."""

_MOST_STEPS_ON_VALUES = 100
"""Only a tie takes more."""
_MOST_STEPS_ON_BEAMS = 300


def best_beam(model: Coefficients) -> tuple[Beams, PerEpoch]:
    """The beams, with exact derivatives, and a bound on each epoch's common rate."""
    links: Any = model.gain, model.circuit_cost, model.harvest
    frozen = stop_gradient(links)
    logs = peak(_log_time, _MOST_STEPS_ON_VALUES, frozen, jnp.zeros_like(model.gain))
    values, charging = _values(frozen, logs), charging_of(_model(frozen))
    most_worth = charging.most_profit(values, jnp.zeros_like(model.budget))
    time = _time_for_a_nat(frozen, values, most_worth)
    bound = quotient_or_zero(jnp.full_like(time, 1 + resolution(time)), time)

    start = _settings(frozen[-1], values, charging.action_at_threshold(values).weights)
    return _beam(links[-1], peak(_log_rate, _MOST_STEPS_ON_BEAMS, links, start)).joined(), bound


def _values(links: ArrayLinks, logs: PerLink) -> PerLink:
    return quotient_or_zero(jnp.exp(logs), jnp.where(is_heard(_model(links)), links[0], 0))


def _log_time(links: ArrayLinks, logs: PerLink) -> PerEpoch:
    values, charging = _values(links, logs), charging_of(_model(links))
    frozen, zero = stop_gradient(values), jnp.zeros((), values.dtype)
    best = charging.action_at_threshold(frozen)
    moved = charging.following(best, values, zero)
    # The top eigenvalue, with its first two derivatives.
    worth = sum_nodes(values * best.gain + (values - frozen) * (moved.gain - best.gain) / 2)
    time = _time_for_a_nat(links, values, worth)
    return jnp.log(jnp.where(time == 0, 1, time))


def _time_for_a_nat(links: ArrayLinks, values: PerLink, most_worth: PerEpoch) -> PerEpoch:
    gain = quotient_or_zero(most_worth[None], values)
    lone = _model((gain.reshape(1, -1), links[1].reshape(1, -1), None))
    rates = optimum_at_price(lone, jnp.zeros((), gain.dtype)).rates.reshape(gain.shape)
    return sum_nodes(quotient_or_zero(jnp.ones_like(rates), rates))


def _log_rate(links: ArrayLinks, settings: Vectors) -> PerEpoch:
    _, cost, antennas = links
    heard = is_heard(_model(links))
    steered = _model((antennas.gain_along(_beam(antennas, settings)), cost, None))
    return jnp.log(jnp.where(heard.any(axis=0), common_rate(heard, balance(steered))[0], 1))


def _beam(antennas: Antennas, settings: Vectors) -> Planar:
    """The beam for settings that weigh the antennas, or the nodes' own beams if those are fewer."""
    weights = Planar(*jnp.split(settings, 2))
    return unit_beams(antennas.sum_of_own_beams(weights) if _has_fewer_nodes(antennas) else weights)


def _settings(antennas: Antennas, values: PerLink, best: Planar) -> Vectors:
    """The settings of the best beam for these values, with a little for any node left out."""
    amplitudes = contract(antennas.channels.swapped(), best[:, None])
    sizes = jnp.sqrt(sum_nodes(antennas.channels.swapped().power()))
    weights = unit_beams(amplitudes * (values * antennas.per_watt * sizes))
    weights += antennas.unlike_phases() * resolution(values) ** 0.5
    if not _has_fewer_nodes(antennas):
        weights = unit_beams(antennas.sum_of_own_beams(weights))
    return jnp.concatenate([weights.real, weights.imag])


def _has_fewer_nodes(antennas: Antennas) -> bool:
    return len(antennas.channels) < len(antennas.channels.swapped())


def _model(links: tuple[PerLink, PerLink, Antennas | None]) -> Coefficients:
    gain, cost, harvest = links
    ones = jnp.ones_like(gain[:, 0])
    return Coefficients(gain, cost, ones, None, ones[0], Structure(), harvest)
