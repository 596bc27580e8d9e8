"""The scheme of the common throughput, with its bound."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.epochs import charging_of
from wpcn_jax.measures import Throughputs
from wpcn_jax.model import objective
from wpcn_jax.model.allocation import Shares
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.compatibility import WITHOUT_BATTERIES
from wpcn_jax.model.problem import Problem, has_antennas
from wpcn_jax.model.shapes import max_nodes, sum_nodes
from wpcn_jax.model.solution import Solution
from wpcn_jax.numerics.arrays import Scalar, constant
from wpcn_jax.numerics.precision import quotient_or_zero, resolution
from wpcn_jax.numerics.widening import with_float64_derivatives
from wpcn_jax.schemes.common.balance import balance, common_rate, is_heard
from wpcn_jax.schemes.common.beam import best_beam
from wpcn_jax.schemes.fair import Fair
from wpcn_jax.schemes.fixed_power import AtAveragePower
from wpcn_jax.solvers import Optimum


class CommonThroughput(AtAveragePower):
    """The scheme of Ju and Zhang (2014): max-min in every epoch, at the power `p_avg`."""

    label = "Common throughput"
    models = WITHOUT_BATTERIES
    _name = "common-throughput"
    _note = (
        "common-throughput is max-min in each epoch, at constant power. For max-min of the "
        'mean rates, which is higher, use scheme = "fair" with alpha = inf.'
    )

    def objective(self, throughputs: Throughputs, weights: np.ndarray) -> np.ndarray:
        return Fair(math.inf).objective(throughputs, np.ones_like(weights))

    @property
    def _objective_label(self) -> str:
        return "Lowest throughput"

    def _solve(self, problem: Problem, model: Coefficients) -> Solution:
        if not has_antennas(problem):
            return super()._solve(problem, model)
        # Float32 finds an array's beam only roughly, since the common rate is flat around it.
        return with_float64_derivatives(super()._solve, problem, model)

    def _divide_time(self, model: Coefficients, power_fraction: Scalar) -> Optimum:
        """The shares for the best mean common rate, which is 0 wherever a node has no gain."""
        model = model.at_power(power_fraction)
        beam, beams_bound = (None, math.inf) if model.harvest is None else best_beam(model)
        heard = is_heard(model)
        heard &= (heard | (model.is_node == 0)).all(axis=0, keepdims=True)
        found = balance(model.linear_for(jnp.ones_like(model.gain[0]), beam))
        rate, sending = common_rate(heard, found)
        any_heard = heard.any(axis=0)
        tau = jnp.where(any_heard[None], rate[None] * sending, model.is_node / model.nodes)
        shares = Shares(jnp.ones_like(rate), rate * found.charging, tau, beam)

        rates = objective.rates(model, shares)
        lowest = -max_nodes(jnp.where(heard, -rates, constant(-jnp.inf, rates)))
        value = model.mean(jnp.where(any_heard, lowest, 0))
        frozen, (_, log_snr, time_value) = jax.lax.stop_gradient((model, found))
        weights = jnp.where(heard, 1 / time_value, 0)
        earnings = charging_of(frozen).most_profit(weights * jnp.exp(-log_snr), 0 * frozen.budget)
        bound = quotient_or_zero(
            jnp.maximum(earnings, 1) * (1 + resolution(rate)), sum_nodes(weights)
        )
        shares = shares._replace(power_fraction=jnp.full_like(rate, power_fraction))
        return Optimum.of_shares(shares, rates, value, frozen.mean(jnp.fmin(bound, beams_bound)))
