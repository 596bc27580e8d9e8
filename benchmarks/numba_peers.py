"""The loops that a capable user would write in Numba."""

import numba
import numpy as np

_PARTS = 64


@numba.njit(parallel=True, fastmath=True)
def _price(peak, budget, price, high, u, tau0):
    """Theorem 1 by Newton's method on both levels. `u` keeps each root for the next price."""
    epochs, low = len(peak), 0.0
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
    return price


@numba.njit(parallel=True, fastmath=True)
def _peaks(gains, scale):
    """Each epoch's summed gain, and a first guess at its root."""
    peak, u = np.empty(len(gains)), np.empty(len(gains))
    for i in numba.prange(len(gains)):
        total = 0.0
        for j in range(gains.shape[1]):
            total += gains[i, j] ** 2
        peak[i] = total * scale
        u[i] = 0.6 * np.log1p(peak[i])
    return peak, u


@numba.njit(parallel=True, fastmath=True)
def curve(gains, powers, peak_ratio, noise, counts=None):
    """Each node's throughput at each average power. A point continues the last few.

    `counts` are the epochs that each point takes, and never rise. None is all.
    """
    (epochs, nodes), budget = gains.shape, 1 / peak_ratio
    peak, u = _peaks(gains, peak_ratio * powers[0] / noise)
    tau0, earlier = np.empty(epochs), np.empty(epochs)
    throughputs = np.zeros((len(powers), nodes))
    price, rise, bend = min(peak.max(), peak_ratio) / 3, 1.0, 1.0
    for point in range(len(powers)):
        if counts is not None:
            epochs = counts[point]
        if point:
            growth = powers[point] / powers[point - 1]
            for i in numba.prange(epochs):
                peak[i] *= growth
                ahead = 2 * u[i] - earlier[i] if point > 1 else u[i]
                earlier[i], u[i] = u[i], max(ahead, u[i] / 2)
        last, price = price, _price(peak[:epochs], budget, price * rise * bend, peak_ratio, u, tau0)
        bend = price / last / rise if point > 1 else 1.0
        rise = price / last if point else 1.0
        parts = np.zeros((_PARTS, 8 + nodes))  # Apart in the cache.
        for part in numba.prange(_PARTS):
            for i in range(part * epochs // _PARTS, (part + 1) * epochs // _PARTS):
                if tau0[i] > 0:
                    share = (1 - tau0[i]) * u[i] / peak[i]
                    for j in range(nodes):
                        parts[part, j] += share * gains[i, j] ** 2
        scale = peak_ratio * powers[point] / noise / epochs / np.log(2)
        throughputs[point] = parts.sum(axis=0)[:nodes] * scale
    return throughputs


@numba.njit(parallel=True, fastmath=True)
def solution(gains, p_avg, p_max, noise):
    """The throughput and the allocation of the paper's problem."""
    (epochs, nodes), budget = gains.shape, p_avg / p_max
    (peak, u), tau0 = _peaks(gains, p_max / noise), np.empty(epochs)
    high = min(peak.max(), 1 / budget)
    _price(peak, budget, high / 3, high, u, tau0)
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
def general(gains, p_avg, p_max, noise, circuit_power, weights):
    """Circuit power and weights: Newton's method in each epoch, from the last price's roots.

    The price is found by a bracketed secant. It ends within one epoch's energy of the budget.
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
    low, high = 0.0, threshold.max()
    price = 1 / (1 / threshold.mean() + 2 * budget)
    last_price, last_miss = 0.0, 0.0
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
        if abs(energy - budget * epochs) <= energy / max(active, 1):
            break
        low, high = (price, high) if miss > 0 else (low, price)
        slope = (miss - last_miss) / np.log(price / last_price) if step else -0.8
        last_price, last_miss = price, miss
        price *= np.exp(-miss / min(slope, -1e-3))
        if not low < price < high:
            price = (low + high) / 2

    power, tau, rates = np.empty(epochs), np.empty((epochs, nodes)), np.empty((epochs, nodes))
    value = 0.0
    for i in numba.prange(epochs):
        power[i] = p_max if tau0[i] > 0 else 0.0
        for j in range(nodes):
            steepness = 1 - (1 - cost[i, j]) * decay[i, j]
            tau[i, j] = tau0[i] * gain[i, j] * decay[i, j] / steepness
            rates[i, j] = tau[i, j] * u[i, j] / np.log(2)
            value += weights[j] * rates[i, j]
    return value / epochs, power, tau0, tau, rates
