"""Independent checks in NumPy, SciPy and mpmath. Nothing here imports the library."""

from typing import NamedTuple

import mpmath
import numpy as np
from scipy.optimize import brentq
from scipy.special import lambertw

LN2 = np.log(np.longdouble(2))


class Audit(NamedTuple):
    throughput: np.ndarray
    gap: np.ndarray
    violation: np.ndarray


def audit(fields, power, tau0, tau, multiplier):
    """Judge an allocation in extended precision. Any leading axes are a batch.

    `fields` holds the arguments of a Problem. The multiplier only picks where the dual function
    is evaluated: a wrong one widens the gap and can never hide one.
    """

    def wide(value):
        return np.asarray(value, np.longdouble)

    def by_node(name, default):
        value = wide(default if fields.get(name) is None else fields[name])
        return value[..., None, :] if value.ndim else value

    gains = wide(fields["gains"])
    uplink = gains if fields.get("uplink_gains") is None else wide(fields["uplink_gains"])
    p_avg, p_max, noise = (wide(fields[name]) for name in ("p_avg", "p_max", "noise"))
    x = uplink / noise[..., None, None]
    a, c = by_node("efficiency", 1) * gains * x, by_node("circuit_power", 0) * x
    w = by_node("node_weights", 1) * np.ones_like(a)
    chance = fields.get("epoch_weights")
    chance = np.ones(gains.shape[:-1], np.longdouble) if chance is None else wide(chance)
    chance = chance / chance.sum(-1, keepdims=True)
    power, tau0, tau, price = wide(power), wide(tau0), wide(tau), wide(multiplier)[..., None]

    energy = power * tau0
    with np.errstate(divide="ignore", invalid="ignore"):
        snr = np.where(tau > 0, a * energy[..., None] / tau - c, 0)
    earned = (w * tau * np.log1p(np.maximum(snr, 0))).sum(-1)
    value = (chance * earned).sum(-1)

    # Each node's reply to a price of time a hair above what its epoch earns.
    time_price = np.maximum(earned - price * energy, 0) * (1 + 1e-11) + 1e-12 * value[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):
        u = _reply(c, np.where(w > 0, np.minimum(time_price[..., None] / w, 2000), 0))
    u = np.maximum(u - 1e-14 * np.minimum(u, 1) - 1e-18, 0)
    listening = (w * (_bend(u) - c * np.exp(-u))).max(-1)
    charging = p_max[..., None] * ((w * a * np.exp(-u)).sum(-1) - price)
    per_epoch = np.maximum(np.maximum(listening, charging), 0)
    bound = price[..., 0] * p_avg + (chance * per_epoch).sum(-1)

    spent = (chance * energy).sum(-1)
    violation = np.max(
        [
            (spent - p_avg) / np.where(p_avg > 0, p_avg, 1),
            power.max(-1) / p_max - 1,
            np.abs(tau0 + tau.sum(-1) - 1).max(-1),
            -np.minimum(power / p_max[..., None], np.minimum(tau0, tau.min(-1))).min(-1),
        ],
        axis=0,
    )
    gap = (bound - value) / np.where(bound > 0, bound, 1)
    return Audit((value / LN2).astype(float), gap.astype(float), violation.astype(float))


def _bend(u):
    return np.where(u < 1e-4, u * u * (1 / 2 - u / 6 + u * u / 24 - u**3 / 120), u + np.expm1(-u))


def _reply(c, m):
    """The root of u - 1 + (1 - c) exp(-u) = m, by plain Newton steps from a safe side."""
    u = np.where(c <= 1, m + np.sqrt(2 * (c + m)), np.maximum(m, np.log1p(c) / 2))
    for _ in range(40):
        slope = -np.expm1(-u) + c * np.exp(-u)
        move = (_bend(u) - c * np.exp(-u) - m) / np.where(slope > 0, slope, 1)
        u = u - move
        if np.all(np.abs(move) <= 1e-11 * u):
            break
    return u


def closed_form(gains, *, p_avg, p_max, noise):
    """Theorem 1 by Lambert's W inside Brent's method: throughput, multiplier, tau0 and tau."""
    a = gains**2 / noise
    b = a.sum(axis=1)
    peak = b * p_max

    def charging(price):
        active = peak > price
        excess = peak[active] - 1
        growth = excess / lambertw(excess * np.exp(price - 1)).real
        tau0 = np.zeros_like(peak)
        tau0[active] = (growth - 1) / (growth + excess)
        return tau0

    def overspend(price):
        return charging(price).mean() * p_max - p_avg

    # tau0 <= 1 / price in every epoch, which bounds the root.
    ceiling = min(peak.max(), p_max / p_avg)
    price = brentq(overspend, 0, ceiling, xtol=1e-14) if overspend(0) > 0 else 0.0
    tau0 = charging(price)
    rates = (1 - tau0) * np.log2(1 + peak * tau0 / (1 - tau0))
    return rates.mean(), price / p_max, tau0, a * ((1 - tau0) / b)[:, None]


def lone_epoch(gain, cost, price):
    """(tau0, tau) of one active node in 60 digits, for gain = a p_max and price = lambda p_max."""
    with mpmath.workdps(60):
        gain, cost, price = map(mpmath.mpf, (gain, cost, price))
        low, high = mpmath.mpf(0), mpmath.mpf(200)
        for _ in range(220):
            u = (low + high) / 2
            if u + price - 1 > (gain + cost - 1) * mpmath.exp(-u):
                high = u
            else:
                low = u
        draw = mpmath.expm1(u) + cost
        return float(draw / (draw + gain)), float(gain / (draw + gain))


def exact_dual(fields, multiplier):
    """One problem's dual function in 40 digits and bit/symbol. Slow, but never loose."""

    def root(rising, high):
        low, high = mpmath.mpf(0), mpmath.mpf(high)
        for _ in range(130):
            middle = (low + high) / 2
            low, high = (low, middle) if rising(middle) >= 0 else (middle, high)
        return high

    def time_price(links):
        def reply(w, c, mu):
            return root(lambda u: w * (u - 1 + (1 - c) * mpmath.exp(-u)) - mu, 2 + c + mu / w)

        def shortfall(mu):
            earned = sum(w * a * mpmath.exp(-reply(w, c, mu)) for w, a, c in links if w > 0)
            return price + mu / p_max - earned

        return root(shortfall, p_max * sum(w * a for w, a, _ in links))

    with mpmath.workdps(40):
        exact = np.vectorize(mpmath.mpf, otypes=[object])
        gains, price, p_max = exact(fields["gains"]), mpmath.mpf(multiplier), fields["p_max"]
        x = exact(fields["uplink_gains"]) / fields["noise"]
        a, c = gains * x * fields["efficiency"], x * fields.get("circuit_power", 0)
        w = np.broadcast_to(fields.get("node_weights", 1), a.shape).tolist()
        prices = [time_price(list(zip(*row, strict=True))) for row in zip(w, a, c, strict=True)]
        mean = np.dot(prices, fields["epoch_weights"]) / fields["epoch_weights"].sum()
        return float((price * fields["p_avg"] + mean) / mpmath.log(2))


def random_fields(rng, count, epochs, nodes):
    """A batch of problems with every field drawn over many decades, with zeros and ties."""

    def decades(low, high, *shape):
        return 10 ** rng.uniform(low, high, (count, *shape))

    def sometimes(chance, *shape):
        return rng.random((count, *shape)) < chance

    def with_zeros(values):
        return np.where(rng.random(values.shape) < 0.1, 0, values)

    def fading():
        spread = decades(-1, 1, epochs, nodes) ** rng.uniform(0, 3, (count, 1, 1))
        gains = with_zeros(level * spread)
        return np.where(tied, gains[:, :1], gains)

    noise, p_max = decades(-21, -9), decades(-2, 3)
    level = np.sqrt(decades(-8, 8) * noise / p_max)[:, None, None]
    tied = sometimes(0.25, epochs, 1)
    gains = fading()
    circuit = (
        with_zeros(decades(-6, 4, 1) * decades(-1, 1, nodes)) * (noise / level.T[0, 0])[:, None]
    )
    weights = with_zeros(decades(-3, 3, epochs))
    weights[:, 0] += weights.sum(axis=1) == 0
    return {
        "gains": gains,
        "uplink_gains": np.where(sometimes(0.5, 1, 1), gains, fading()),
        "p_avg": np.where(sometimes(0.02), 0, p_max * decades(-1, 0.1) ** decades(0, 0.8)),
        "p_max": p_max,
        "noise": noise,
        "circuit_power": np.where(sometimes(0.3, 1), 0, circuit),
        "efficiency": np.where(sometimes(0.02, nodes), 0, decades(-2, 0, nodes)),
        "node_weights": np.where(sometimes(0.3, 1), 1, with_zeros(decades(-2, 2, nodes))),
        "epoch_weights": np.where(sometimes(0.3, 1), 1, weights),
    }
