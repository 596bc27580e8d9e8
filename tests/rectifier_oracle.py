"""Independent checks for real harvesters, in NumPy and CVXPY. Nothing here imports the library."""

import cvxpy as cp
import numpy as np

from tests.fair_oracle import ConicRates, mean_rates, most_throughput, repaired
from tests.oracle import _reply


def harvest(kind, parameters, x):
    if kind == "logistic":
        saturation, steepness, midpoint = parameters
        with np.errstate(over="ignore"):
            return saturation * -np.expm1(-steepness * x) / (1 + np.exp(steepness * (midpoint - x)))
    if kind == "linear":
        return x
    if kind == "rational":
        return parameters[0] * x / (x + parameters[1])
    if kind == "exponential":
        return -parameters[0] * np.expm1(-x / parameters[0])
    if kind == "tanh":
        return parameters[0] * np.tanh(x / parameters[0])
    if kind == "clipped":
        return np.clip(x, *parameters) - parameters[0]
    order = np.argsort(parameters[0])
    return np.interp(x, *(np.append(0, np.asarray(p)[order]) for p in parameters))


class Network:
    """`fields` are the arguments of a Problem, without its harvester."""

    def __init__(self, fields, kind, parameters):
        self.kind, self.parameters = kind, parameters
        self.gains = np.asarray(fields["gains"], float)
        snr = np.asarray(fields.get("uplink_gains", self.gains)) / fields["noise"]
        self.per_watt = snr * fields.get("efficiency", 1)
        self.cost = snr * fields.get("circuit_power", 0)
        self.weights = np.ones_like(snr) * fields.get("node_weights", 1)
        chances = np.asarray(fields.get("epoch_weights", np.ones(len(snr))), float)
        self.chances = chances / chances.sum()
        self.p_avg, self.p_max = float(fields["p_avg"]), float(fields["p_max"])

    def gain(self, power):
        """`power` is (..., epochs)."""
        return self.per_watt * harvest(self.kind, self.parameters, self.gains * power[..., None])

    def node_throughput(self, power, tau0, tau):
        return mean_rates(self.gain(power) * tau0[:, None], self.cost, tau, self.chances)

    def throughput(self, power, tau0, tau):
        return self.node_throughput(power, tau0, tau) @ self.weights[0]

    def violation(self, power, tau0, tau):
        spent = self.chances @ (power * tau0) / (self.p_avg or 1) - bool(self.p_avg)
        least = min(power.min(), tau0.min(), tau.min())
        return max(spent, power.max() / self.p_max - 1, (tau0 + tau.sum(-1)).max() - 1, -least)

    def dense_levels(self, count):
        """Evenly spaced in their logarithm, with each level that puts a node on a corner."""
        levels = np.geomspace(1e-7, 1, count)[:, None] * np.full(len(self.gains), self.p_max)
        corners = {"clipped": self.parameters, "measured": self.parameters[0]}.get(self.kind, [])
        with np.errstate(divide="ignore", invalid="ignore"):
            on_corner = [np.fmin(corner / self.gains.T, self.p_max) for corner in corners]
        return np.concatenate([levels, *on_corner])

    def dual(self, multiplier, count=4000):
        """The dual function in bit/symbol, with the best of dense levels. It is never too high."""
        levels = self.dense_levels(count)
        gain = self.gain(levels)

        def profit(time_price):
            with np.errstate(divide="ignore", invalid="ignore"):
                value = np.where(self.weights > 0, time_price[:, None] / self.weights, 0)
            values = self.weights * np.exp(-_reply(self.cost, np.minimum(value, 500)))
            return ((gain * values).sum(-1) - multiplier * levels).max(0)

        low, high = np.full(len(self.gains), -80.0), np.full(len(self.gains), 20.0)
        for _ in range(52):
            middle = (low + high) / 2
            above = profit(np.exp(middle)) > np.exp(middle)
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        return (multiplier * self.p_avg + self.chances @ np.exp(low)) / np.log(2)

    def best_single_level(self, count=3000):
        """One epoch's highest throughput among dense levels, by bisection on the price of time."""
        levels = np.maximum(self.dense_levels(count), 1e-300)
        gain = self.gain(levels) * (self.weights > 0)
        longest, divisors = self.p_avg / levels, np.where(self.weights > 0, self.weights, 1)
        low, high = np.full(levels.shape, -70.0), np.full(levels.shape, 20.0)
        for _ in range(52):
            middle = (low + high) / 2
            u = _reply(self.cost, np.minimum(np.exp(middle)[..., None] / divisors, 500))
            airtime = gain / (np.expm1(u) + self.cost)
            tau0 = 1 / (1 + airtime.sum(-1))
            above = ((self.weights * gain * np.exp(-u)).sum(-1) > np.exp(middle)) & (tau0 < longest)
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        return (np.minimum(tau0, longest) * (self.weights * airtime * u).sum(-1)).max() / np.log(2)

    def conic(self):
        """The optimum for a rational curve or concave straight lines, in bit/symbol."""
        return most_throughput(self.conic_rates(), self.weights[0], len(self.gains))

    def conic_rates(self):
        """With a curve that is not concave, each epoch shares its time among 30 levels or so."""
        (epochs, nodes), times = self.gains.shape, None
        energy, tau0 = cp.Variable(epochs, nonneg=True), cp.Variable(epochs, nonneg=True)
        tau, stored = (cp.Variable((epochs, nodes), nonneg=True) for _ in range(2))
        spread = cp.vstack([tau0] * nodes).T
        received = cp.multiply(self.gains * self.p_max, cp.vstack([energy] * nodes).T)
        if self.kind == "rational":
            unit, half = self.parameters
            # The product of what is short of either limit is at least the square of the harvest.
            first, second = (cp.vec(v - stored, order="C") for v in (received / half, spread))
            curve = [
                cp.SOC(first + second, cp.vstack([2 * cp.vec(stored, order="C"), first - second]))
            ]
        elif self.kind == "linear":
            unit = self.gains.max() * self.p_max or 1
            stored, curve = received / unit, []
        elif self.kind == "measured" and _is_concave(*self.parameters):
            x, y = (np.append(0, p) for p in self.parameters)
            unit, slopes = y.max(), np.append(np.diff(y) / np.diff(x), 0)
            lines = zip(x, y, slopes, strict=True)
            curve = [stored <= ((b - s * a) * spread + s * received) / unit for a, b, s in lines]
        else:
            levels = self.dense_levels(30) ** 0.5 * self.p_max**0.5
            outputs = harvest(self.kind, self.parameters, self.gains * levels[..., None])
            unit, times = outputs.max() or 1, cp.Variable(levels.shape, nonneg=True)
            by_node = [
                cp.sum(cp.multiply(each / unit, times), axis=0)
                for each in outputs.transpose(2, 0, 1)
            ]
            curve = [
                stored <= cp.vstack(by_node).T,
                cp.sum(times, axis=0) <= tau0,
                cp.sum(cp.multiply(levels / self.p_max, times), axis=0) <= energy,
            ]
        scale = 1 + self.per_watt * unit + self.cost
        sent = cp.multiply(self.per_watt * unit / scale, stored) + cp.multiply(
            (1 - self.cost) / scale, tau
        )
        rates = cp.multiply(np.log(scale), tau) - cp.rel_entr(tau, sent)
        chances = self.chances * epochs
        limits = [
            chances @ energy <= epochs * self.p_avg / self.p_max,
            energy <= tau0,
            tau0 + cp.sum(tau, axis=1) <= 1,
        ]

        def earned():
            limit = self.chances, self.p_avg / self.p_max
            if times is None:
                kept, charging, sending = repaired(energy.value, tau0.value, tau.value, *limit)
                level = self.p_max * kept / np.maximum(charging, 1e-300)
                signal = self.gain(level) * charging[:, None]
            else:
                by_level = np.maximum(times.value, 1e-300)
                spent = (levels / self.p_max * by_level).sum(axis=0)
                kept, _, sending = repaired(spent, by_level.sum(axis=0), tau.value, *limit)
                signal = (self.gain(levels) * (by_level * kept / spent)[..., None]).sum(axis=0)
            return mean_rates(signal, self.cost, sending, self.chances)

        return ConicRates(self.chances @ rates / np.log(2), limits + curve, earned)


def _is_concave(received, harvested):
    slopes = np.diff(harvested, prepend=0) / np.diff(received, prepend=0)
    return np.all(np.diff(received) > 0) and np.all(np.diff(slopes, append=0) <= 0)


def random_concave_lines(rng):
    """Five points of a rational curve, as the parameters of a measured one."""
    saturation, half_input = random_curve(rng, "rational")
    received = half_input * np.sort(10 ** rng.uniform(-1.5, 1, 5))
    return received, harvest("rational", (saturation, half_input), received)


def random_curve(rng, kind):
    scale = 10 ** rng.uniform(-4, -2)
    if kind == "logistic":
        return (
            scale * rng.uniform(0.2, 2),
            10 ** rng.uniform(-1, 2) / scale,
            scale * rng.choice([0, 1, 1, 1, 1]),
        )
    if kind == "rational":
        return scale * rng.uniform(0.1, 1), scale
    if kind == "clipped":
        return scale * rng.choice([0, 0.01, 0.3, 0.9]), scale
    received = scale * 10 ** rng.uniform(-1.5, 1, 5)
    return received, received * rng.uniform(0, 1, 5) * (rng.uniform(size=5) < 0.85)


def random_long_curve(rng, points=60):
    """An S-curve's points, with noise of 0 to 30%, and at times a dead start or a falling end."""
    received = np.sort(10 ** (rng.uniform(-4, -2) + rng.uniform(-1.5, 1.5, points)))
    relative = received / np.median(received)
    efficiency = 0.6 / (1 + relative ** -rng.uniform(0, 4)) / (1 + relative ** rng.uniform(0, 2))
    efficiency *= 1 + rng.choice([0, 0.01, 0.3]) * rng.uniform(-1, 1, points)
    return received, received * efficiency * (np.arange(points) >= rng.choice([0, 10]))


def random_fields(rng, epochs=6, nodes=3):
    """Over several decades, with zeros and ties."""

    def sometimes_zero(values):
        return values * (rng.uniform(size=np.shape(values)) < 0.9)

    gains = sometimes_zero(10 ** (rng.uniform(-4.5, -2) + rng.normal(0, 0.6, (epochs, nodes))))
    gains[:] = gains[0] if rng.uniform() < 0.1 else gains
    p_max = 10 ** rng.uniform(0, 2)
    return {
        "gains": np.minimum(gains, 0.5),
        "p_avg": p_max * 10 ** rng.uniform(-3.5, 0.1),
        "p_max": p_max,
        "noise": 10 ** rng.uniform(-12, -6.1),
        "circuit_power": sometimes_zero(10 ** rng.uniform(-7, -3, nodes)) * rng.integers(2),
        "efficiency": rng.uniform(0.2, 1, nodes),
        "uplink_gains": 10 ** rng.uniform(-5, -2, (epochs, nodes)),
        "node_weights": sometimes_zero(10 ** rng.uniform(-1, 1, nodes)),
        "epoch_weights": np.append(1, sometimes_zero(rng.uniform(0.5, 2, epochs - 1))),
    }
