"""Finding the best response to a price: a first guess, and the step that improves it."""

import math

import jax.numpy as jnp

from wpcn_jax.epochs import node
from wpcn_jax.epochs.charging import Action, Choice
from wpcn_jax.epochs.response import Response
from wpcn_jax.epochs.thresholds import Epochs
from wpcn_jax.model.operating_point import OperatingPoint
from wpcn_jax.model.shapes import PerEpoch, PerLink, max_nodes
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, select
from wpcn_jax.numerics.elementary import log1p
from wpcn_jax.numerics.kernels import computed_once, while_loop
from wpcn_jax.numerics.precision import epsilon, resolution, tiniest

_MOST_STEPS = 100


def respond(epochs: Epochs, price: Scalar, start: Response | None = None) -> Response:
    """The best response to a price, to full precision. `start` may be for other weights."""

    def advance(state: tuple[Response, Flag, Count]) -> tuple[Response, Flag, Count]:
        response = improve(epochs, state[0], price)
        return response, response.error.sum() > 0, state[2] + 1

    if start is None:
        first = first_response(epochs, price, repairs=2)
    else:
        first = Response.of(epochs, price, start.action, start.point)
    response, unsettled, _ = while_loop(
        lambda state: state[1] & (state[2] < _MOST_STEPS),
        advance,
        (first, first.error[0] > 0, jnp.int32(0)),
    )
    response = response._replace(price=price).formed_again(epochs)
    return response._replace(error=response.error * unsettled.astype(price.dtype))


def first_response(
    epochs: Epochs, price: Scalar, start: OperatingPoint | None = None, repairs: int = 1
) -> Response:
    """The response with the SNRs of `start`, or else a guess.

    With 2 repairs, one step takes a lone node from that guess to full precision.
    """
    action = epochs.threshold_action
    if start is not None:
        return Response.of(epochs, price, action, start)
    if isinstance(choice := epochs.charging, Choice):
        return _first_with_choice(epochs, choice, price)
    if epochs.is_lone:
        charging_price = epochs.charging_price(action, price)
        snr = node.rough_snr(
            epochs.charging.gain(action), epochs.model.circuit_cost, charging_price, repairs
        )
        return Response.of(epochs, price, action, OperatingPoint.of_snr(snr))
    # Lift each node as a lone node would rise, with this threshold, a typical weight and no
    # circuit. Near the threshold, u goes as the inverse square root of the weight.
    threshold, (linear, _) = epochs.threshold, epochs.earnings_decline
    power_fraction = epochs.charging.power_fraction(action)
    root_weight = jnp.where(threshold > 0, threshold * power_fraction / linear, 1)
    scale = power_fraction / (root_weight * root_weight)
    lift = log1p(node.rough_snr(threshold * scale, jnp.zeros_like(price), price * scale))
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


def improve(epochs: Epochs, response: Response, price: Scalar) -> Response:
    """One step from a response to any price, towards the best response to this one."""
    response = (_lone_step if epochs.is_lone else _joint_step)(epochs, response, price)
    return response._replace(error=jnp.where(epochs.is_active(price), response.error, 0))


def _lone_step(epochs: Epochs, before: Response, price: Scalar) -> Response:
    """A Newton step for a single node, whose own equation and the epoch's are one."""
    action = before.action
    charging_price = epochs.charging_price(action, price)
    rise = node.step(
        before.point, epochs.charging.gain(action), epochs.model.circuit_cost, charging_price
    )
    point = OperatingPoint.of_log_snr(jnp.maximum(before.point.log_snr + rise, 0))
    after = Response.of(epochs, price, action, point)
    # The step is cubic, and its error grows with the inverse of the equation's slope.
    inverse_slope = jnp.maximum((1 + point.snr) * after.tau_per_gain(epochs), 1)
    relative = (jnp.abs(rise) ** 3 * inverse_slope**2 / 2)[0]
    error = relative * (after.tau0 + relative)
    return after._replace(error=jnp.where(relative > 4 * epsilon(price), error, 0))


def _joint_step(epochs: Epochs, before: Response, price: Scalar) -> Response:
    """Price time at the present profit, and move each node towards its best reply to that."""
    model, profit = epochs.model, before.profit(epochs, price)
    least = _least_time_price(epochs, price)
    if epochs.has_choice:  # Tighter, except within rounding of the threshold, where it may be 0.
        least = jnp.maximum(least, _least_time_price(epochs.fixed(before.action), price))
    time_price = computed_once(jnp.maximum(profit, least))
    time_value = jnp.minimum(time_price[None] / epochs.weights, _highest_log_snr(price) - 1)
    rise = node.step(before.point, jnp.zeros_like(price), model.circuit_cost, -time_value)
    point = _capped(before.point.log_snr + rise)
    # With no profit to hold it, a level would sink towards 0 from one pass to the next.
    start = select(profit > 0, before.action, epochs.threshold_action)
    after = Response.of(epochs, price, epochs.best_action(point, price, start), point)

    # What is left, as a time price: the next step's gain, and the nodes' cubic errors.
    moved = jnp.maximum(jnp.abs(rise) - 4 * epsilon(price) * (1 + after.point.log_snr), 0)
    left = jnp.abs(after.profit(epochs, price) - time_price)
    left += max_nodes(model.weights * moved**3) / 6
    error = -after.tau0_slope * left / after.tau0 + math.sqrt(tiniest(price))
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
