"""Wireless powered computing, beside solvers as they are usually written."""

import jax
import numpy as np
from scipy.special import lambertw

from benchmarks.harness import agree, duration, race, seconds
from tests.offloading_oracle import coefficients, droo_fields
from wpcn_jax import offloading

_EPOCHS = 4096


def _value(gain, local, weights, u):
    tau0 = 1 / (1 + (gain / np.expm1(u)).sum(-1))
    return tau0, local * np.cbrt(tau0) + tau0 * (weights * gain / np.expm1(u) * u).sum(-1)


def bisection(gain, local, weights, mode):
    """One epoch. Its bracket is tight, and it stops once the rate is right to about 1e-9."""
    local, gain, weights = local[~mode].sum(), gain[mode], weights[mode]
    low, high = local / 3, local + weights @ np.log1p(gain)
    while high - low > 1e-5 * high and len(gain):
        price = (low + high) / 2
        level = 1 + price / weights
        u = level + lambertw(-np.exp(-level)).real
        tau0 = 1 / (1 + (gain / np.expm1(u)).sum())
        above = local * tau0 ** (-2 / 3) / 3 + (weights * gain) @ np.exp(-u) > price
        low, high = (price, high) if above else (low, price)
    return _value(gain, local, weights, u)[1] if len(gain) else local


def coordinate_descent(gain, local, weights, rng):
    """From random modes, take the best single flip until none helps."""
    mode = rng.integers(2, size=len(gain)).astype(bool)
    value = bisection(gain, local, weights, mode)
    while True:
        flips = mode ^ np.eye(len(mode), dtype=bool)
        values = [bisection(gain, local, weights, flip) for flip in flips]
        if max(values) <= value:
            return value
        mode, value = flips[np.argmax(values)], max(values)


def vectorised(gain, local, weights, mode):
    """All epochs at once, by Newton's method on both levels, with one SNR for each weight."""
    weights, group = np.unique(weights, return_inverse=True)
    gain, local = (gain * mode) @ np.eye(len(weights))[group], (local * ~mode).sum(-1)
    price = local / 3 + 0.7 * np.log1p(gain @ weights)
    for _ in range(50):
        value = price[:, None] / weights
        u = value + 1 - np.exp(-np.sqrt(2 * value) - value / 3)
        for _ in range(3):
            u -= (u + np.expm1(-u) - value) / -np.expm1(-u)
        snr = np.expm1(u)
        airtime = (gain / snr).sum(-1)
        computed = local * np.cbrt(1 + airtime) ** 2
        marginal = computed / 3 + (gain / (1 + snr)) @ weights
        slope = (
            2 / 9 * computed / (1 + airtime) * (gain / snr * (1 + 1 / snr) ** 2 / weights).sum(-1)
        )
        move = np.log(marginal / price) / (1 + (slope + airtime) * price / marginal)
        if np.abs(move).max() < 1e-6:
            break
        price = price * np.exp(move)
    return _value(gain, local, weights, u)[1]


def given_modes(report):
    fields, few = droo_fields(_EPOCHS, 30), 100
    problem = offloading.Problem(**fields)
    weights = fields["node_weights"]
    gain, local, unit = coefficients(fields)
    mode = np.random.default_rng(0).integers(2, size=gain.shape).astype(bool)
    contestants = {
        "wpcn-jax": lambda: offloading.allocate(problem, mode),
        "NumPy, vectorised": lambda: vectorised(*coefficients(fields)[:2], weights, mode),
        "SciPy, bisection": lambda: [
            bisection(gain[i], local[i], weights, mode[i]) for i in range(few)
        ],
    }
    ours, *theirs = (run() for run in contestants.values())
    for values in theirs:
        agree({"ours": ours.rate[: len(values)].sum(), "peer": np.sum(values) * unit}, 1e-9)
    times = race(contestants, rounds=15)
    times["SciPy, bisection"] *= _EPOCHS / few
    report.ratios(f"Given modes, {_EPOCHS} epochs of 30 nodes (bisection scaled from {few})", times)


def best_modes(report):
    rows = []
    for nodes, epochs, few in ((10, _EPOCHS, 20), (30, _EPOCHS, 8), (100, 512, 1)):
        fields = droo_fields(epochs, nodes)
        problem, (gain, local, unit) = offloading.Problem(**fields), coefficients(fields)
        found = jax.device_get(offloading.solve(problem))
        rng = np.random.default_rng(0)
        descended = []

        def descend(
            gain=gain, local=local, weights=fields["node_weights"], few=few, rng=rng, kept=descended
        ):
            kept.extend(coordinate_descent(gain[i], local[i], weights, rng) for i in range(few))

        ours = race({"ours": lambda p=problem: offloading.solve(p)}, rounds=3)["ours"] / epochs
        theirs = seconds(descend) / few
        if (np.array(descended) * unit > found.rate[:few] * (1 + 1e-9)).any():
            raise SystemExit("Coordinate descent beat a proved optimum.")
        proved = f"{np.mean(found.status == 0):.2%}"
        rows.append((nodes, duration(ours), proved, duration(theirs), f"{theirs / ours:.0f}"))
    header = ("nodes", "wpcn-jax", "proved", "coordinate descent", "over wpcn-jax")
    report.table("The best modes, for each epoch", header, rows)
