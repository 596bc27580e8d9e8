"""What a capable user would write instead, in NumPy or CVXPY. `tests/oracle.py` has SciPy's."""

import functools
import warnings

import cvxpy
import jax
import numpy as np
from scipy.optimize import brentq
from scipy.special import lambertw

from tests.fair_oracle import linear_rates
from tests.oracle import closed_form


@jax.jit
def floor(gains):
    """One compiled pass that reads the gains and writes outputs of a solution's size."""
    total = sum(gains[:, node] for node in range(gains.shape[1]))
    return total * 2, total * 3, gains * 2, gains * 3


def cvxpy_throughput(gains, *, p_avg, p_max, noise, circuit_power=0):
    """The exponential-cone program, reduced to one node where all share their SNR."""
    gain, cost = gains**2 / noise * p_max, circuit_power * gains / noise
    if not circuit_power:
        gain, cost = gain.sum(axis=1, keepdims=True), cost[:, :1]
    program, (energy, tau) = cone_program(gain, cost, p_avg / p_max)
    with warnings.catch_warnings(action="ignore"):
        program.solve(cvxpy.CLARABEL, accept_unknown=True)
    return linear_rates(gain, cost, energy.value, tau.value, p_avg / p_max).sum()


def cone_program(gain, cost, budget):
    epochs, nodes = gain.shape
    energy, tau = cvxpy.Variable(epochs, nonneg=True), cvxpy.Variable((epochs, nodes), nonneg=True)
    harvest = cvxpy.multiply(gain, cvxpy.vstack([energy] * nodes).T)
    rates = -cvxpy.rel_entr(tau, harvest + cvxpy.multiply(1 - cost, tau))
    limits = [cvxpy.sum(energy) <= epochs * budget, energy + cvxpy.sum(tau, axis=1) <= 1]
    return cvxpy.Problem(cvxpy.Maximize(cvxpy.sum(rates)), limits), (energy, tau)


def eigh_throughput(channels, *, p_avg, p_max, noise, circuit_power=0, node_weights=1):
    """Beams by `eigh` on the nodes' Gram matrices: once for like nodes, or else in turns."""
    overlaps = channels @ channels.conj().swapaxes(1, 2)
    snr = np.einsum("ijj->ij", overlaps).real / noise

    def beam_gains(values):
        scale = np.sqrt(values * snr)
        top, vectors = np.linalg.eigh(overlaps * scale[:, :, None] * scale[:, None])
        return top[:, -1:] * np.abs(vectors[..., -1]) ** 2 / values

    if not circuit_power and np.ptp(node_weights) == 0:
        merged = np.sqrt(beam_gains(1.0).sum(axis=1, keepdims=True) * noise)
        return closed_form(merged, p_avg=p_avg, p_max=p_max, noise=noise)[0]

    cost, weights = circuit_power * snr, np.asarray(node_weights)

    def log_snr(time_price):
        level = 1 + time_price[:, None] / weights
        return level + lambertw((cost - 1) * np.exp(-level)).real

    def polished(u, time_price):
        for _ in range(2):
            rest = (1 - cost) * np.exp(-u)
            u = u - (u - 1 + rest - time_price[:, None] / weights) / (1 - rest)
        return u

    def respond(gain, u, price):
        """One Newton step on each epoch's price of time."""
        ratio = gain / (np.expm1(u) + cost)
        tau0 = 1 / (1 + ratio.sum(axis=1))
        return tau0, tau0 * ((ratio * u) @ weights - price)

    u = least = log_snr(np.zeros(len(cost)))
    price, value = p_max / p_avg / 3, 0.0
    for turn in range(50):
        gain = p_max * beam_gains(weights * np.exp(-u))
        threshold = (gain * np.exp(-least)) @ weights

        @functools.cache  # Each call warms the next, and a bracket's ends must keep their signs.
        def overspend(trial, gain=gain, threshold=threshold, exact=turn == 0):
            nonlocal u
            for _ in range(2):
                time_price = np.maximum(respond(gain, u, trial)[1], 0)
                u = log_snr(time_price) if exact else polished(np.maximum(u, least), time_price)
            return np.mean(respond(gain, u, trial)[0] * (threshold > trial)) - p_avg / p_max

        spends_more = overspend(price) > 0
        factor = (1 + 2 * 0.1**turn) ** (1 if spends_more else -1)
        while (overspend(price * factor) > 0) == spends_more:
            price, factor = price * factor, factor**2
        price = brentq(overspend, price, price * factor, rtol=1e-2 if turn == 0 else 1e-7)
        dual = price * p_avg / p_max + np.maximum(respond(gain, u, price)[1], 0).mean()
        if abs(dual - value) < 1e-9 * dual:
            break
        value = dual
    return dual / np.log(2)
