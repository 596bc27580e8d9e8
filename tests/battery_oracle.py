"""An audit of battery allocations in SI units and long doubles. It shares no code with ours."""

from typing import NamedTuple

import numpy as np


class Audit(NamedTuple):
    throughput: float
    level: np.ndarray
    violation: float


class Network:
    def __init__(self, fields):
        given = {k: np.asarray(v, np.longdouble) for k, v in fields.items() if v is not None}
        vars(self).update(given)
        gains = given["gains"]
        self.harvest = gains * given["efficiency"]
        self.snr_per_watt = given.get("uplink_gains", gains) / given["noise"]
        self.weights = given.get("node_weights", 1)
        self.seconds = given["epoch_duration"] * np.ones(len(gains))
        self.outside = given["arrivals"] + np.zeros_like(gains)
        self.outside[0] += given["initial"]


def run(fields, power, tau0, tau, spent=None):
    """The batteries, epoch by epoch. A node gets no more than it has."""
    net = Network(fields)
    power, tau0, tau = (np.asarray(v, np.longdouble) for v in (power, tau0, tau))
    wanted = np.full_like(tau, np.inf) if spent is None else np.asarray(spent, np.longdouble)
    inflow = net.harvest * (power * tau0 * net.seconds)[:, None] + net.outside
    level, left = np.zeros_like(tau), 0
    for epoch in range(len(tau)):
        level[epoch] = np.minimum(net.capacity, net.retention * left + inflow[epoch])
        left = np.maximum(level[epoch] - wanted[epoch], 0)
    time = tau * net.seconds[:, None]
    watts = np.minimum(wanted, level) / np.where(time > 0, time, 1) - net.circuit_power
    nats = time * np.log1p(np.maximum(net.snr_per_watt * watts, 0))
    mean_power = (power * tau0) @ net.seconds / net.seconds.sum()
    excess = [
        mean_power / net.p_avg - 1 if net.p_avg else mean_power,
        power.max() / net.p_max - 1,
        (tau0 + tau.sum(axis=1)).max() - 1,
        -min(power.min(), tau0.min(), tau.min(), wanted.min()),
    ]
    if spent is not None:
        excess.append(((wanted - level) / np.maximum(level.max(axis=0), 1e-300)).max())
    throughput = (net.weights * nats).sum() / net.seconds.sum() / np.log(2)
    return Audit(float(throughput), level.astype(float), float(max(*excess, 0)))


def upper_bound(fields, income_price, storage_price, multiplier, margin=1e-11):
    """The dual function in bit/symbol. It is a true bound at any prices of 0 or more.

    The margin raises the prices clear of the rounding that they came with.
    """
    net = Network(fields)
    pi, sigma, price = (
        np.maximum(np.asarray(v, np.longdouble), 0) * (1 + margin)
        for v in (income_price, storage_price, multiplier)
    )
    price *= 1 + margin
    first_joule = net.weights * net.snr_per_watt
    nu = np.maximum(pi + sigma, net.retention * np.vstack([pi[1:], np.zeros_like(pi[:1])]))
    nu = np.maximum(nu, 1e-30 * first_joule)  # A price may have underflowed.
    u = np.log(np.maximum(first_joule / np.where(nu > 0, nu, 1), 1))
    curve = np.where(u < 1e-4, u**2 / 2 - u**3 / 6 + u**4 / 24, u + np.expm1(-u))
    sending = (net.weights * curve - nu * net.circuit_power).max(axis=1)
    charging = net.p_max * ((pi * net.harvest).sum(axis=1) - price)
    mu = np.maximum(np.maximum(sending, charging), 0)
    radiated = min(net.p_avg, net.p_max) * net.seconds.sum()
    ever = net.outside.sum(axis=0) + net.harvest.max(axis=0) * radiated
    stored = (pi * net.outside + np.minimum(net.capacity, ever) * (nu - pi)).sum()
    return float((price * net.p_avg + (mu @ net.seconds + stored) / net.seconds.sum()) / np.log(2))
