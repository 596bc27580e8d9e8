"""A solver for training, whose epochs fade in around their thresholds.

With circuit power an epoch switches on with a finite energy. The optimum's derivative sees no such
switch, although in a mean over many epochs they are most of the slope.
"""

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from wpcn_jax.core.allocation import Shares, violations, worst
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.duality import raised
from wpcn_jax.core.fields import Extra, PerEpoch, PerLink, sum_nodes
from wpcn_jax.core.objective import worth
from wpcn_jax.core.solution import Status, gap_and_status
from wpcn_jax.kkt.charging import Action, charging_of
from wpcn_jax.kkt.demand import energy_slope, shares_at, weighed_error
from wpcn_jax.kkt.derivative import with_derivatives
from wpcn_jax.kkt.node import threshold_point
from wpcn_jax.kkt.optimum import Candidate, Optimum
from wpcn_jax.kkt.response import Response, first_price, first_response, improve
from wpcn_jax.kkt.solvers import Solver
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.elementary import log
from wpcn_jax.numerics.kernels import stored, while_loop
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero, resolution, tiniest
from wpcn_jax.numerics.reductions import sum_together
from wpcn_jax.numerics.search import Demand, Search, at_root, newton, secant

_MOST_WIDTHS = 30
"""Further from its threshold, an epoch is on or off. A smaller share would underflow."""


@dataclasses.dataclass(frozen=True)
class Smoothed(Solver):
    """A solver for training, whose gradient also sees the epochs that switch on or off.

    Each epoch's shares are multiplied by `sigmoid(log(threshold / multiplier) / width)`, and one
    that would be silent starts from the shares at its threshold. The allocation is feasible, and
    its gap is measured. The status is `FEASIBLE`, unless that gap is within the tolerance.

    Attributes:
        width: How gradually an epoch fades in. A wider one gives a less noisy gradient, and
            loses more throughput: about 0.3% at 0.05, and 4% at 0.2.
        tolerance: The largest gap that counts as optimal, as for `Newton`.
        max_steps: The cap on passes over the epochs.
    """

    width: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.width < math.inf:
            raise ValueError(f"width is {self.width}. Give a finite number above 0, such as 0.05.")

    def find(self, model: Coefficients) -> Candidate:
        """The price that spends the budget, and the shares before they fade."""
        epochs, width = Epochs.of(model), self._width(model.budget)
        least = first_response(epochs, model.budget, epochs.threshold_point).energy(epochs)
        jumps = least > epsilon(least) ** 0.5 * jnp.minimum(model.budget, 1)
        least = stored(jnp.where(jumps, least, 0))

        def advance(state: tuple[Search, Response]) -> tuple[Search, Response]:
            search, response = state[0], improve(epochs, state[1], price := state[0].trial)
            active, used = epochs.is_active(price), _used(width, epochs.threshold, raised(price))
            energy = used * jnp.where(active, response.energy(epochs), least)
            slope = used * jnp.where(active, energy_slope(epochs, response), 0)
            slope -= quotient_or_zero(energy * (1 - used), price * width)
            # A level that still moves hides some error.
            error = weighed_error(model.probability, response.error)
            error *= 30 if epochs.has_choice else 1
            sums = sum_together(model.probability * energy, model.probability * slope, error)
            propose = secant if epochs.action_may_jump else newton
            return search.observe(Demand.smooth(*sums), propose), response

        ceiling = epochs.threshold.max() * math.exp(_MOST_WIDTHS * min(width, 1))
        search = Search.start(model.budget, ceiling, first_price(epochs))
        start = search, first_response(epochs, search.trial)
        search, response = while_loop(lambda state: self._unfinished(state[0]), advance, start)
        response = response.with_silent_at_threshold(epochs).formed_again(epochs)
        shares = shares_at(epochs, response._replace(price=jnp.where(jumps, 0, response.price)))
        found = Candidate.of(epochs, response, shares, search.steps, search.done)
        return found._replace(marginal=jnp.zeros_like(jumps))

    def differentiated(self, model: Coefficients, _: Scalar | None, found: Optimum) -> Optimum:
        # Waiting for the search lets XLA reuse its buffers.
        model = model.replace(circuit_cost=model.circuit_cost + 0 * found.price)
        threshold = stored(_threshold(model, *_threshold_action(model)))
        price, (shares, rates, value) = at_root(self._faded, (model, found, threshold), found.price)
        verdict = stop_gradient((found.bound, value, worst(violations(model, shares))))
        ended = found.steps < self.max_steps
        gap, status = gap_and_status(*verdict, ended, self.tolerance_for(model))
        is_feasible = gap_and_status(*verdict, ended, math.inf)[1] == Status.OPTIMAL
        status = jnp.where(is_feasible & (status == Status.INACCURATE), Status.FEASIBLE, status)
        changes = {"price": price, "value": value, "gap": gap, "status": status}
        return found._replace(shares=shares, rates=rates, **changes)

    def _faded(self, data: tuple[Coefficients, Optimum, PerEpoch], price: Scalar) -> tuple:
        """The shares, the rates and the throughput at a price, and what they overspend."""
        model, found, threshold = data
        own = jnp.minimum(price, threshold)  # A silent epoch answers its own threshold.
        profit = stop_gradient(worth(model, found.rates) - own * found.shares.energy)
        whole = with_derivatives(model, own, found._replace(price=own, value=profit))
        used, (level, tau0, tau, extra) = _used(self._width(price), threshold, price), whole.shares
        spent = model.mean(stored(used * whole.shares.energy))
        used *= stop_gradient(model.affordable(spent))  # Where no price is exactly right.
        shares = Shares(jnp.where(used > 0, level, 0), used * tau0, used[None] * tau, extra)
        value = model.mean(stored(used * (whole.value + own * whole.shares.energy)))
        return (shares, used[None] * whole.rates, value), spent - model.budget

    def _width(self, like: Scalar) -> float:
        """The width, if the precision can resolve it."""
        return min(max(float(self.width), 100 * resolution(like)), 1 / resolution(like))


@partial(jax.custom_jvp, nondiff_argnums=[0])
def _used(width: float, threshold: PerEpoch, price: Scalar) -> PerEpoch:
    """The part of its shares that each epoch keeps."""
    logs = [log(jnp.maximum(each, tiniest(price) ** 0.8)) for each in (threshold, price)]
    widths = (logs[0] - logs[1]) * (1 / width)
    return jnp.where(widths > -_MOST_WIDTHS, 1, 0 * price) / (1 + jnp.exp(-widths))


@_used.defjvp
def _used_jvp(width: float, primals: tuple, tangents: tuple) -> tuple[PerEpoch, PerEpoch]:
    used, (rise, fall) = _used(width, *primals), map(quotient_or_zero, tangents, primals)
    return used, used * (1 - used) * (1 / width) * (rise - fall)


def _threshold(model: Coefficients, level: PerEpoch, extra: Extra) -> PerEpoch:
    """What a joule earns under this action where time is free."""
    charging = charging_of(model)
    action = charging.action_of(level, extra)
    return sum_nodes(_values(model) * charging.gain(action)) / charging.power_fraction(action)


def _values(model: Coefficients) -> PerLink:
    return model.weights * threshold_point(model.circuit_cost).energy_value


@jax.custom_jvp
@shard_by_shard
def _threshold_action(model: Coefficients) -> tuple[PerEpoch, Extra]:
    """The level and the rest of the action that earns the most for each joule."""
    return _in_shares(model, charging_of(model).action_at_threshold(_values(model)))


@_threshold_action.defjvp
def _threshold_action_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    def following(model: Coefficients) -> tuple[PerEpoch, Extra]:
        charging, terms = charging_of(model), (_values(model), _threshold(model, *best))
        return _in_shares(model, charging.following(charging.action_of(*best), *terms))

    return (best := _threshold_action(*primals)), jax.jvp(following, primals, tangents)[1]


def _in_shares(model: Coefficients, action: Action) -> tuple[PerEpoch, Extra]:
    charging = charging_of(model)
    return jnp.zeros_like(model.gain[0]) + charging.power_fraction(action), charging.extra(action)
