"""Independent checks for offloading, in NumPy. Nothing here imports the library."""

import itertools

import numpy as np

from tests.oracle import _reply

DROO = {"power": 3.0, "noise": 1e-10, "efficiency": 0.7, "bandwidth": 2e6, "overhead": 1.1}
DROO |= {"cycles_per_bit": 100.0, "capacitance": 1e-26}


def rate(fields, mode, tau0, tau):
    gains, weights = np.asarray(fields["gains"]), np.asarray(fields["node_weights"])
    energy = fields["efficiency"] * fields["power"] * gains * tau0[..., None]
    local = np.cbrt(energy / fields["capacitance"]) / fields["cycles_per_bit"]
    with np.errstate(divide="ignore", invalid="ignore"):
        nats = np.where(tau > 0, tau * np.log1p(energy * gains / (tau * fields["noise"])), 0)
    return (
        np.where(mode, fields["bandwidth"] / fields["overhead"] * nats / np.log(2), local) @ weights
    )


def coefficients(fields):
    """Each node's SNR factor, its weighted local rate in nats per symbol, and the bit/s of one."""
    unit = fields["bandwidth"] / fields["overhead"] / np.log(2)
    stored = fields["efficiency"] * fields["power"] * np.asarray(fields["gains"])
    local = np.cbrt(stored / fields["capacitance"]) / fields["cycles_per_bit"] / unit
    return stored * fields["gains"] / fields["noise"], local * fields["node_weights"], unit


def best_rate(fields, mode):
    """For given modes, by bisection on the price of time. Any leading axes are a batch."""
    gain, local, _ = coefficients(fields)
    weights = np.asarray(fields["node_weights"], float)
    gain, local = gain * mode * (weights > 0), (local * (1 - mode)).sum(-1)
    low, high = np.full(local.shape, -70.0), np.full(local.shape, 20.0)
    for _ in range(45):
        middle = (low + high) / 2
        u = _reply(
            0, np.minimum(np.exp(middle)[..., None] / np.where(weights > 0, weights, 1), 300)
        )
        tau0 = 1 / (1 + (gain / np.expm1(u)).sum(-1))
        above = local * tau0 ** (-2 / 3) / 3 + (gain * np.exp(-u)) @ weights > np.exp(middle)
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return rate(fields, mode, tau0, gain / np.expm1(u) * tau0[..., None])


def enumerated(fields):
    nodes = np.shape(fields["gains"])[1]
    return best_rate(fields, np.array([*itertools.product((0, 1), repeat=nodes)])[:, None]).max(0)


def droo_fields(epochs, nodes, seed=0):
    """Rayleigh fading at 2.5 to 5.2 m, with the path loss of Huang, Bi and Zhang (2020)."""
    rng = np.random.default_rng(seed)
    mean = 4.11 * (3e8 / (4 * np.pi * 915e6 * rng.uniform(2.5, 5.2, nodes))) ** 2.8
    return DROO | {
        "gains": rng.exponential(mean, (epochs, nodes)),
        "node_weights": np.resize([1, 1.5], nodes),
    }


def random_fields(rng, epochs, nodes):
    """Over many decades, with zeros and ties."""
    gains = 10 ** (
        rng.uniform(-8.5, -3.5, (epochs, 1))
        + rng.normal(0, rng.choice([0.01, 0.5]), (epochs, nodes))
    )
    gains = np.where(rng.uniform(size=gains.shape) < 0.3, gains[:, :1], gains)
    weights = 10 ** rng.uniform(-2, 2, nodes) if rng.integers(2) else np.ones(nodes)
    return DROO | {
        "gains": gains * (rng.uniform(size=gains.shape) < 0.9),
        "capacitance": 10 ** rng.uniform(-29, -23),
        "node_weights": weights * (rng.uniform(size=nodes) < 0.9),
    }
