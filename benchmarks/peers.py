"""What a capable user would write instead. SciPy's closed form is in `tests/oracle.py`."""

import functools
import warnings

import cvxpy
import jax
import numba
import numpy as np
from scipy.optimize import brentq
from scipy.special import lambertw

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
    program, _ = cone_program(gain, cost, p_avg / p_max)
    with warnings.catch_warnings(action="ignore"):
        program.solve(cvxpy.CLARABEL, accept_unknown=True)
    return program.solution.opt_val / len(gains) / np.log(2)


def cone_program(gain, cost, budget):
    epochs, nodes = gain.shape
    energy, tau = cvxpy.Variable(epochs, nonneg=True), cvxpy.Variable((epochs, nodes), nonneg=True)
    harvest = cvxpy.multiply(gain, cvxpy.vstack([energy] * nodes).T)
    rates = -cvxpy.rel_entr(tau, harvest + cvxpy.multiply(1 - cost, tau))
    limits = [cvxpy.sum(energy) <= epochs * budget, energy + cvxpy.sum(tau, axis=1) <= 1]
    return cvxpy.Problem(cvxpy.Maximize(cvxpy.sum(rates)), limits), (energy, tau)


@numba.njit(parallel=True, fastmath=True)
def numba_solution(gains, p_avg, p_max, noise):
    """Theorem 1 by Newton's method on both levels, with each root kept for the next price."""
    epochs, nodes = gains.shape
    peak, u, tau0 = np.empty(epochs), np.empty(epochs), np.empty(epochs)
    for i in numba.prange(epochs):
        total = 0.0
        for j in range(nodes):
            total += gains[i, j] ** 2
        peak[i] = total * p_max / noise
        u[i] = 0.6 * np.log1p(peak[i])

    budget = p_avg / p_max
    low, high = 0.0, min(peak.max(), 1 / budget)
    price = high / 3
    for _ in range(100):
        energy, slope = 0.0, 0.0
        for i in numba.prange(epochs):
            tau0[i] = 0.0
            if peak[i] > price:
                root, decay, steepness = u[i], 1.0, 1.0
                for _ in range(50):
                    decay = np.exp(-root)
                    steepness = 1 + (peak[i] - 1) * decay
                    move = (root + price - steepness) / steepness
                    root = max(root - move, 0.0)
                    if abs(move) < 1e-7:
                        decay *= 1 + move
                        steepness = 1 + (peak[i] - 1) * decay
                        break
                u[i], tau0[i] = root, (1 - decay) / steepness
                energy += tau0[i]
                slope += peak[i] * decay / steepness**3
        energy, slope = energy / epochs, slope / epochs
        if abs(energy - budget) < 1e-11 * budget:
            break
        low, high = (price, high) if energy > budget else (low, price)
        price += (energy - budget) * energy / budget / slope
        if not low < price < high:
            price = (low + high) / 2

    power, tau, rates = np.empty(epochs), np.empty((epochs, nodes)), np.empty((epochs, nodes))
    value = 0.0
    for i in numba.prange(epochs):
        bits = u[i] / np.log(2) if tau0[i] > 0 else 0.0
        power[i] = p_max if tau0[i] > 0 else 0.0
        share = (1 - tau0[i]) * p_max / (noise * peak[i])
        for j in range(nodes):
            tau[i, j] = share * gains[i, j] ** 2
            rates[i, j] = tau[i, j] * bits
        value += (1 - tau0[i]) * bits
    return value / epochs, power, tau0, tau, rates


@numba.njit(fastmath=True, inline="always")
def _node_root(u, cost, time_value):
    """Solve u - 1 + (1 - cost) exp(-u) = time_value by Newton's method. Returns exp(-u) too."""
    decay = 1.0
    for _ in range(50):
        decay = np.exp(-u)
        move = (u - 1 + (1 - cost) * decay - time_value) / (1 - (1 - cost) * decay)
        u -= move
        if abs(move) < 1e-6:
            decay *= 1 + move + move * move / 2
            break
    return u, decay


@numba.njit(parallel=True, fastmath=True)
def numba_general(gains, p_avg, p_max, noise, circuit_power, weights):
    """Circuit power and weights: Newton's method in each epoch, from the last price's roots.

    The price is found by a bracketed secant. It ends when one epoch is left between the two
    ends, and that epoch takes what remains of the budget.
    """
    epochs, nodes = gains.shape
    gain, cost = np.empty((epochs, nodes)), np.empty((epochs, nodes))
    u, decay = np.empty((epochs, nodes)), np.empty((epochs, nodes))
    threshold, time_price, tau0 = np.empty(epochs), np.zeros(epochs), np.empty(epochs)
    for i in numba.prange(epochs):
        total = 0.0
        for j in range(nodes):
            gain[i, j] = gains[i, j] ** 2 * p_max / noise
            cost[i, j] = gains[i, j] * circuit_power / noise
            start = np.log(1 + np.sqrt(2 * cost[i, j]) + 0.25 * cost[i, j])
            u[i, j], decay[i, j] = _node_root(start, cost[i, j], 0.0)
            total += weights[j] * gain[i, j] * decay[i, j]
        threshold[i] = total

    budget = p_avg / p_max
    low, high, active_low, active_high = 0.0, threshold.max(), epochs + 2, 0
    price = 1 / (1 / threshold.mean() + 2 * budget)
    last_price, last_miss, energy, marginal = 0.0, 0.0, 0.0, -1
    for step in range(100):
        energy, active = 0.0, 0
        for i in numba.prange(epochs):
            tau0[i] = 0.0
            if threshold[i] >= price:
                mu, total = time_price[i], 1.0
                for _ in range(50):
                    earned, total = 0.0, 1.0
                    for j in range(nodes):
                        steepness = 1 - (1 - cost[i, j]) * decay[i, j]
                        earned += weights[j] * gain[i, j] * decay[i, j]
                        total += gain[i, j] * decay[i, j] / steepness
                    move = max((earned - price - mu) / total, -mu)
                    if abs(move) < 1e-10:
                        break
                    mu += move
                    for j in range(nodes):
                        steepness = 1 - (1 - cost[i, j]) * decay[i, j]
                        start = u[i, j] + min(max(move / weights[j] / steepness, -u[i, j] / 2), 2)
                        u[i, j], decay[i, j] = _node_root(start, cost[i, j], mu / weights[j])
                time_price[i], tau0[i] = mu, 1 / total
                energy += tau0[i]
                active += 1
        miss = np.log(max(energy, 1e-300) / epochs / budget)
        if abs(miss) < 1e-11 or (
            marginal >= 0 and miss > 0 and energy - tau0[marginal] <= budget * epochs
        ):
            break
        if miss > 0:
            low, active_low = price, active
        else:
            high, active_high = price, active
        slope = (miss - last_miss) / np.log(price / last_price) if step else -0.8
        last_price, last_miss = price, miss
        price *= np.exp(-miss / min(slope, -1e-3))
        if not low < price < high:
            price = (low + high) / 2
        tried_it, marginal = marginal >= 0, -1
        if active_low - active_high == 1 and not tried_it:
            marginal = np.argmin(np.where(threshold >= low, threshold, np.inf))
            price = threshold[marginal]

    power, tau, rates = np.empty(epochs), np.empty((epochs, nodes)), np.empty((epochs, nodes))
    value = 0.0
    for i in numba.prange(epochs):
        used = 1 - (energy - budget * epochs) / tau0[i] if i == marginal else 1.0
        power[i] = p_max * used if tau0[i] > 0 else 0.0
        for j in range(nodes):
            steepness = 1 - (1 - cost[i, j]) * decay[i, j]
            tau[i, j] = used * tau0[i] * gain[i, j] * decay[i, j] / steepness
            rates[i, j] = tau[i, j] * u[i, j] / np.log(2)
            value += weights[j] * rates[i, j]
    return value / epochs, power, tau0, tau, rates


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
