"""Independent checks for energy beams, in NumPy and CVXPY. Nothing here imports the library."""

import cvxpy as cp
import numpy as np

from tests.fair_oracle import ConicRates, mean_rates, most_throughput, repaired
from tests.oracle import _reply


def coefficients(
    channels,
    *,
    noise,
    circuit_power=0,
    efficiency=1,
    uplink_gains=None,
    node_weights=1,
    epoch_weights=None,
    **_,
):
    snr = (np.sum(np.abs(channels) ** 2, axis=-1) if uplink_gains is None else uplink_gains) / noise
    chances = np.ones(len(snr)) if epoch_weights is None else np.asarray(epoch_weights, float)
    return (
        snr * efficiency,
        snr * circuit_power,
        np.ones_like(snr) * node_weights,
        chances / chances.sum(),
    )


def node_throughput(channels, power, tau0, tau, beam, **fields):
    per_watt, cost, _, chances = coefficients(channels, **fields)
    energy = (power * tau0)[:, None] * np.abs(np.einsum("ijn,in->ij", channels, beam)) ** 2
    return mean_rates(per_watt * energy, cost, tau, chances)


def throughput(channels, **fields):
    return node_throughput(channels, **fields) @ coefficients(channels, **fields)[2][0]


def dual(channels, multiplier, **fields):
    """The dual function in bit/symbol, by `eigvalsh` inside a bisection on the price of time."""
    per_watt, cost, weights, chances = coefficients(channels, **fields)
    low, high = np.full(len(cost), -80.0), np.full(len(cost), 20.0)
    for _ in range(56):
        middle = (low + high) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            value = np.where(weights > 0, np.exp(middle)[:, None] / weights, 0)
        worth = per_watt * weights * np.exp(-_reply(cost, np.minimum(value, 500)))
        matrix = np.einsum("ij,ijm,ijn->imn", worth, channels.conj(), channels)
        above = fields["p_max"] * (np.linalg.eigvalsh(matrix)[:, -1] - multiplier) > np.exp(middle)
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return (multiplier * fields["p_avg"] + chances @ np.exp(low)) / np.log(2)


def semidefinite(channels, **fields):
    """The optimum over covariances of any rank, in bit/symbol."""
    weights = coefficients(channels, **fields)[2][0]
    # Half of what its callers allow, so that a timed call need not solve twice.
    return most_throughput(conic_rates(channels, **fields), weights, scale=10, close=5e-6)


def conic_rates(channels, **fields):
    per_watt, cost, _, chances = coefficients(channels, **fields)
    epochs, nodes, antennas = channels.shape
    covariances = [cp.Variable((antennas, antennas), hermitian=True) for _ in range(epochs)]
    tau = cp.Variable((epochs, nodes), nonneg=True)
    energy = cp.hstack([cp.real(cp.trace(covariance)) for covariance in covariances])
    rows = channels * np.sqrt(per_watt * fields["p_max"])[..., None]
    scale = 1 + np.sum(np.abs(rows) ** 2, axis=-1) + cost
    rows /= np.sqrt(scale)[..., None]
    harvest = cp.vstack(
        [
            cp.real(cp.sum(cp.multiply(h @ s, h.conj()), axis=1))
            for h, s in zip(rows, covariances, strict=True)
        ]
    )
    rates = cp.multiply(np.log(scale), tau) - cp.rel_entr(
        tau, harvest + cp.multiply((1 - cost) / scale, tau)
    )
    budget = fields["p_avg"] / fields["p_max"]
    limits = [epochs * chances @ energy <= epochs * budget, energy + cp.sum(tau, axis=1) <= 1]

    def earned():
        powers, beams = np.linalg.eigh([covariance.value for covariance in covariances])
        powers = np.maximum(powers, 1e-300)
        total = powers.sum(axis=1)
        kept, _, times = repaired(total, total, tau.value, chances, budget)
        by_beam = np.abs(rows @ beams) ** 2 * (powers * (kept / total)[:, None])[:, None]
        return mean_rates(scale * by_beam.sum(axis=-1), cost, times, chances)

    return ConicRates(chances @ rates / np.log(2), limits + [s >> 0 for s in covariances], earned)


def random_fields(rng, epochs=4, nodes=3, antennas=4):
    """Over several decades, with orthogonal, identical and zero channels."""
    channels = rng.normal(size=(epochs, nodes, antennas, 2)).view(complex)[..., 0]
    kind = rng.integers(6)
    if kind == 0 and nodes <= antennas:
        channels = np.linalg.qr(channels.swapaxes(1, 2))[0].swapaxes(1, 2)
    channels = channels[:, :1] * np.ones((nodes, 1)) if kind == 1 else channels
    channels = channels * 10 ** (rng.uniform(-4, -2) + rng.normal(0, 0.2, (epochs, nodes, 1)))
    channels = channels * (rng.uniform(size=(epochs, nodes, 1)) < 0.9)
    channels[:] = channels[0] if rng.uniform() < 0.15 else channels
    return {
        "channels": channels,
        "p_avg": 5 * 10 ** rng.uniform(-3, 0.1),
        "p_max": 5.0,
        "noise": 1e-12,
        "circuit_power": 10 ** rng.uniform(-7, -4, nodes) * rng.integers(2),
        "efficiency": rng.uniform(0.2, 1, nodes),
        "node_weights": 10 ** rng.uniform(-0.7, 0.7, nodes) * (rng.uniform(size=nodes) < 0.9),
    }
