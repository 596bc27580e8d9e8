"""What a capable user would write instead. SciPy's closed form is in `tests/oracle.py`."""

import warnings

import cvxpy
import jax
import numba
import numpy as np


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
