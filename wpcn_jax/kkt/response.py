"""Each epoch's best response to a price, and a first guess at that price."""

import math
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from wpcn_jax.core.duality import OperatingPoint
from wpcn_jax.core.fields import PerEpoch, PerLink, max_nodes, sum_nodes
from wpcn_jax.kkt.charging import Action, Choice
from wpcn_jax.kkt.node import node_step, rough_snr
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.numerics.arrays import EVEN_PARTS, Count, Flag, Scalar, Values, constant, select
from wpcn_jax.numerics.elementary import log1p
from wpcn_jax.numerics.kernels import computed_once, stored, while_loop
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero, resolution, tiniest


class Response(NamedTuple):
    """What each epoch does if it radiates. It does where its threshold is above the price.

    Attributes:
        tau0_slope: The derivative of `tau0` by the price of a unit of charging time.
        worth: The weighted sum of its rates.
        error: How far `tau0` may be from the best. It is 0 once only rounding is left.
    """

    price: Scalar
    action: Action
    point: OperatingPoint
    tau0: PerEpoch
    tau0_slope: PerEpoch
    worth: PerEpoch
    error: PerEpoch

    @classmethod
    def of(cls, epochs: Epochs, price: Scalar, action: Action, point: OperatingPoint) -> Self:
        """The response with these SNRs: tau = gain tau0 / (SNR + c), and the shares sum to 1."""
        tau_over_tau0 = epochs.charging.gain(action) * (1 / epochs.consumption(point))
        tau0 = 1 / (1 + sum_nodes(tau_over_tau0))
        if epochs.is_lone:  # The same, from a division that is needed anyway.
            tau0 = (epochs.consumption(point) * _lone_tau_per_gain(epochs, action, point))[0]
        worth = tau0 * sum_nodes(epochs.weights * tau_over_tau0 * point.log_snr)
        response = cls(price, action, point, tau0, tau0, worth, jnp.ones_like(tau0))
        slope = -sum_nodes(response.time_claims(epochs))
        return response._replace(tau0_slope=slope if epochs.is_lone else stored(slope))

    def formed_again(self, epochs: Epochs) -> Self:
        """The same response from its action and SNRs alone, so that a loop stores less."""
        return self.of(epochs, self.price, self.action, self.point)

    def energy(self, epochs: Epochs) -> PerEpoch:
        return self.tau0 * epochs.charging.power_fraction(self.action)

    def profit(self, epochs: Epochs, price: Scalar) -> PerEpoch:
        """Each epoch's profit: at most the time price, and equal to it up to second order."""
        return self.worth - price * self.energy(epochs)

    def tau(self, epochs: Epochs) -> PerLink:
        return epochs.charging.gain(self.action) * self.tau_per_gain(epochs)

    def tau_per_gain(self, epochs: Epochs) -> PerLink:
        if epochs.is_lone:
            return _lone_tau_per_gain(epochs, self.action, self.point)
        return self.tau0[None] * (1 / epochs.consumption(self.point))

    def time_claims(self, epochs: Epochs) -> PerLink:
        """Each node's part in `tau0_slope`: the time that it takes up as its SNR falls."""
        log_snr_slope = (1 + self.point.snr) * self.tau_per_gain(epochs)
        return self.tau(epochs) * log_snr_slope * log_snr_slope * (1 / epochs.weights)

    def with_silent_at_threshold(self, epochs: Epochs) -> Self:
        """The same, with silent epochs at their threshold's SNRs, where the bound is tight."""
        point = select(epochs.is_active(self.price)[None], self.point, epochs.threshold_point)
        if epochs.model.structure.has_circuit_power:  # One table less to keep through the search.
            point = OperatingPoint.of_snr(point.snr)
        action = select(epochs.is_active(self.price), self.action, epochs.threshold_action)
        return self._replace(point=point, action=action)


def _lone_tau_per_gain(epochs: Epochs, action: Action, point: OperatingPoint) -> PerLink:
    return 1 / (epochs.consumption(point) + epochs.charging.gain(action))


_MOST_STEPS, _ROUGH_STEPS = 100, 3


def respond(
    epochs: Epochs, price: Scalar, start: Response | None = None, roughly: Flag | bool = False
) -> Response:
    """The best response to a price, to full precision. `start` may be for other weights.

    `roughly` stops a step or so early, when the demand has about six digits.
    """
    most_steps = jnp.where(roughly, _ROUGH_STEPS, _MOST_STEPS).astype(jnp.int32)

    def advance(state: tuple[Response, Flag, Count]) -> tuple[Response, Flag, Count]:
        response = improve(epochs, state[0], price, sized=False)
        return response, response.error.sum() > 0, state[2] + 1

    first = Response.of(epochs, price, start.action, start.point) if start else None
    first = first or first_response(epochs, price, repairs=2)
    begun = first, first.error[0] > 0, jnp.int32(0)
    response, unsettled, _ = while_loop(lambda s: s[1] & (s[2] < most_steps), advance, begun)
    response = response._replace(price=price).formed_again(epochs)
    return response._replace(error=response.error * unsettled.astype(price.dtype))


Hint = OperatingPoint | None
"""A point to start from."""


def first_response(epochs: Epochs, price: Scalar, start: Hint = None, repairs: int = 1) -> Response:
    """The response with the SNRs of `start`, or else a guess.

    With 2 repairs, one step takes a lone node from that guess to full precision.
    """
    action = epochs.threshold_action
    if start is not None:
        return Response.of(epochs, price, action, start)
    if isinstance(choice := epochs.charging, Choice):
        return _first_with_choice(epochs, choice, price)
    if epochs.is_lone:
        snr = rough_snr(*epochs.lone_terms(action, price), repairs)
        return Response.of(epochs, price, action, OperatingPoint.of_snr(snr))
    # Lift each node as a lone node would rise, with this threshold, a typical weight and no
    # circuit. Near the threshold, u goes as the inverse square root of the weight.
    threshold, (linear, _) = epochs.threshold, epochs.earnings_decline
    power_fraction = epochs.charging.power_fraction(action)
    root_weight = jnp.where(threshold > 0, threshold * power_fraction / linear, 1)
    scale = power_fraction / (root_weight * root_weight)
    lift = log1p(rough_snr(threshold * scale, jnp.zeros_like(price), price * scale))
    lift = computed_once(lift * root_weight)[None] / jnp.sqrt(epochs.weights)
    return Response.of(epochs, price, action, _capped(epochs.threshold_point.log_snr + lift))


def _first_with_choice(epochs: Epochs, choice: Choice, price: Scalar) -> Response:
    """A first response, from a likely action.

    Only `improve` searches for the best action, so that a program holds that search once.
    """

    def likelier(point: OperatingPoint, start: Action) -> Action:
        return choice.likely_action(epochs.model.weights * point.energy_value, price, start)

    action = epochs.threshold_action
    if choice.is_smooth:  # Its action at the threshold is next to silence, a poor start.
        action = likelier(epochs.threshold_point, action)
    point = first_response(epochs.fixed(action), price).point
    action = likelier(point, action)
    if choice.is_smooth:  # A second step sharpens the first price, which can save a pass.
        action = likelier(point, action)
    return Response.of(epochs, price, action, point)


def improve(epochs: Epochs, response: Response, price: Scalar, sized: bool = True) -> Response:
    """One step from a response to any price, towards the best response to this one.

    Unless `sized`, its error may only tell whether there is one, which is quicker.
    """
    step = _lone_step if epochs.is_lone else partial(_joint_step, sized=sized)
    response = step(epochs, response, price)
    return response._replace(error=jnp.where(epochs.is_active(price), response.error, 0))


def _lone_step(epochs: Epochs, before: Response, price: Scalar) -> Response:
    """A Newton step for a single node, whose own equation and the epoch's are one."""
    rise = node_step(before.point, *epochs.lone_terms(action := before.action, price))
    point = OperatingPoint.of_log_snr(jnp.maximum(before.point.log_snr + rise, 0))
    after = Response.of(epochs, price, action, point)
    # The step is cubic, and its error grows with the inverse of the equation's slope.
    inverse_slope = jnp.maximum((1 + point.snr) * after.tau_per_gain(epochs), 1)
    relative = (jnp.abs(rise) ** 3 * inverse_slope**2 / 2)[0]
    error = relative * (after.tau0 + relative)
    return after._replace(error=jnp.where(relative > 4 * epsilon(price), error, 0))


def _joint_step(epochs: Epochs, before: Response, price: Scalar, sized: bool) -> Response:
    """Price time at the present profit, and move each node towards its best reply to that."""
    model, profit = epochs.model, before.profit(epochs, price)
    least = _least_time_price(epochs, price)
    if epochs.has_choice:  # Tighter, except within rounding of the threshold, where it may be 0.
        least = jnp.maximum(least, _least_time_price(epochs.fixed(before.action), price))
    time_price = computed_once(jnp.maximum(profit, least))
    time_value = jnp.minimum(time_price[None] / epochs.weights, _highest_log_snr(price) - 1)
    rise = node_step(before.point, jnp.zeros_like(price), model.circuit_cost, -time_value)
    point = _capped(before.point.log_snr + rise)
    # With no profit to hold it, a level would sink towards 0 from one pass to the next.
    start = select(profit > 0, before.action, epochs.threshold_action)
    after = Response.of(epochs, price, epochs.best_action(point, price, start), point)

    # What is left, as a time price: the next step's gain, and the nodes' cubic errors.
    moved = jnp.maximum(jnp.abs(rise) - 4 * epsilon(price) * (1 + after.point.log_snr), 0)
    left = jnp.abs(after.profit(epochs, price) - time_price)
    left += max_nodes(model.weights * moved**3) / 6
    error = -after.tau0_slope * left / after.tau0 + math.sqrt(tiniest(price)) if sized else left
    return after._replace(error=jnp.where(left > resolution(price) / 3 * after.worth, error, 0))


def _least_time_price(epochs: Epochs, price: Scalar) -> PerEpoch:
    """A lower bound on the time price. It is tight just below the threshold.

    With `earnings_decline`, the epoch's equation is a quadratic in sqrt(2 time price).
    """
    power_fraction = epochs.charging.power_fraction(epochs.threshold_action)
    surplus = jnp.maximum(epochs.threshold - price, 0) * power_fraction
    linear, square = epochs.earnings_decline
    radius = jnp.sqrt(linear * linear + 2 * (1 + square) * surplus)
    return 2 * (surplus / (linear + radius + tiniest(price))) ** 2


def _capped(log_snr: PerLink) -> OperatingPoint:
    highest = _highest_log_snr(log_snr)
    return OperatingPoint.of_log_snr(jnp.minimum(jnp.maximum(log_snr, 0), highest))


def _highest_log_snr(like: PerLink | Scalar) -> float:
    # A node of tiny weight gets a huge SNR and no time, and that SNR must stay a number.
    return -0.55 * math.log(tiniest(like))


_SAMPLE_SIZE, _LEAST_STRIDE = 4096, 8
_STEPS = 4


def first_price(epochs: Epochs) -> Scalar:
    if epochs.model.epochs < _SAMPLE_SIZE:
        return typical_price(epochs)
    sample = _sample(epochs)

    def secant_step(_: Count, state: Values) -> Values:
        # Demand is close to a power of the price. The limits tame a sample that misleads.
        price, moved, missed = state
        energy = first_response(sample, price).energy(sample)
        energy = sample.model.mean(jnp.where(sample.is_active(price), energy, 0))
        miss = jnp.clip(jnp.log(energy / sample.model.budget), -2, 2)
        elasticity = (missed - miss) / moved
        elasticity = jnp.where(jnp.isnan(elasticity), constant(0.8, miss), elasticity)
        move = miss / jnp.minimum(jnp.maximum(elasticity, 0.4), 8)
        return jnp.stack([price * jnp.exp(move), move, miss])

    price = typical_price(sample)
    start = jnp.stack([price, constant(jnp.nan, price), constant(jnp.nan, price)])
    return jax.lax.fori_loop(0, _STEPS, secant_step, start)[0]


def typical_price(epochs: Epochs) -> Scalar:
    """The mean threshold at low SNR, and a fraction of 1 / budget at high SNR."""
    return 1 / (1 / epochs.model.mean(epochs.threshold) + 2 * epochs.model.budget)


def _sample(epochs: Epochs) -> Epochs:
    """Evenly spaced, since the epochs may be sorted."""
    count = epochs.model.epochs
    stride = max(count // _SAMPLE_SIZE, _LEAST_STRIDE)
    stop = count // stride // EVEN_PARTS * EVEN_PARTS * stride
    sample = jax.tree.map(lambda v: v[..., :stop:stride] if v.shape[-1:] == (count,) else v, epochs)
    chances = sample.model.probabilities
    chances = None if chances is None else quotient_or_zero(chances, chances.sum())
    model = sample.model.replace(node_weights=epochs.model.node_weights, probabilities=chances)
    return sample._replace(model=model)
