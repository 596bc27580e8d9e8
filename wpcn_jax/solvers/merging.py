"""Solving for one merged node where all nodes share one SNR."""

import jax
import jax.numpy as jnp

from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.shapes import sum_nodes
from wpcn_jax.numerics import padding
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.batching import in_every_instance
from wpcn_jax.numerics.kernels import by_rows, computed_once
from wpcn_jax.solvers.derivative import differentiable
from wpcn_jax.solvers.optimum import Find, Optimum


def find_simplified(find: Find, model: Coefficients, price: Scalar | None) -> Optimum:
    """`find(model, price)` with exact derivatives, on the quickest model that is equivalent."""
    shared_snr, has_circuit_power, _ = model.structure

    def padded(model: Coefficients, price: Scalar | None) -> Optimum:
        longer, dilution = model.padded()
        best = padding.cut(find(longer, price), model.epochs)
        return best._replace(value=best.value / dilution, bound=best.bound / dilution)

    if shared_snr:  # The circuits and the weights are constants, so the derivative merges too.
        return _split(model, differentiable(padded, model.merged(), price))

    def merged(model: Coefficients, price: Scalar | None) -> Optimum:
        return _split(model, padded(model.merged(), price))

    def general(model: Coefficients, price: Scalar | None) -> Optimum:
        gain, cost = by_rows((computed_once(model.gain), computed_once(model.circuit_cost)))
        cost = cost if has_circuit_power else jnp.zeros_like(cost)
        harvest = jax.tree.map(
            lambda v: by_rows(computed_once(v)) if v.ndim == 2 else v, model.harvest
        )
        return by_rows(padded(model.replace(gain=gain, circuit_cost=cost, harvest=harvest), price))

    def either(model: Coefficients, price: Scalar | None) -> Optimum:
        equal_weights = model.node_weights.min() == model.node_weights.max()
        shared = equal_weights & (sum_nodes(model.circuit_cost).max() == 0)
        return jax.lax.cond(in_every_instance(shared), merged, general, model, price)

    return differentiable(either if shared_snr is None else general, model, price)


def _split(model: Coefficients, merged: Optimum) -> Optimum:
    tau = model.split(merged.shares.tau[0])
    return merged._replace(
        shares=merged.shares._replace(tau=tau),
        log_snr=jnp.broadcast_to(merged.log_snr, tau.shape),
        rates=model.split(merged.rates[0]),
    )
