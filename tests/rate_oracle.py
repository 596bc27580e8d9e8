"""Rate models by other means: their formulas in NumPy, and their optima by CVXPY."""

import warnings

import numpy as np

DISTORTION, DUPLEX_DISTORTION, DUPLEX_SHARE = 0.05, 0.01, 0.5


def random_fields(rng, epochs=8, nodes=3, decades=3.5):
    """The path loss spans `decades` from one problem to the next, around an SNR of 10 dB."""
    gains = rng.exponential(size=(epochs, nodes)) * 10 ** rng.uniform(-0.5, 0.5, nodes)
    gains *= 10 ** (rng.uniform(-decades / 2, decades / 2) - 5.75)
    return {
        "gains": gains * (rng.uniform(size=gains.shape) > 0.05),
        "uplink_gains": gains * rng.uniform(0.5, 2, gains.shape),
        "p_avg": 10 ** rng.uniform(-2, 0.8),
        "p_max": 5.0,
        "noise": 1e-12,
        "efficiency": rng.uniform(0.3, 1, nodes),
        "node_weights": rng.uniform(0.2, 3, nodes),
        "epoch_weights": rng.uniform(0.2, 1, epochs),
    }


class Network:
    """`kind` is "tdma", "noma", "distortion" or "duplex"."""

    def __init__(self, kind, gains, p_avg, p_max, noise, **fields):
        self.kind, self.p_max, self.budget = kind, p_max, p_avg / p_max
        uplink = fields.get("uplink_gains", gains)
        self.gain = gains * uplink * fields.get("efficiency", 1) * p_max / noise
        self.weights = np.asarray(fields.get("node_weights", np.ones(gains.shape[1])), float)
        chances = np.asarray(fields.get("epoch_weights", np.ones(len(gains))), float)
        self.chances = chances / chances.sum()
        self.distortion = {"distortion": DISTORTION, "duplex": DUPLEX_DISTORTION}.get(kind, 0)
        self.beside = DUPLEX_SHARE / gains.shape[1] * (kind == "duplex")

    def rates(self, energy, tau0, tau):
        """In bit/symbol, with the energy as a share of `p_max`."""
        time = (
            tau.sum(1, keepdims=True) if self.kind == "noma" else tau + self.beside * tau0[:, None]
        )
        snr = self.gain * energy[:, None] / np.maximum(time, 1e-200)
        if self.kind != "noma":
            return time * np.log1p(snr / (1 + self.distortion * snr)) / np.log(2)
        rates = np.zeros_like(snr)
        for epoch, row in enumerate(snr):
            last_first = np.lexsort((-np.arange(len(row)), self.gain[epoch], -self.weights))
            rates[epoch, last_first] = np.diff(np.log1p(row[last_first].cumsum()), prepend=0)
        return time * rates / np.log(2)

    def throughput(self, energy, tau0, tau):
        return self.chances @ self.rates(energy, tau0, tau) @ self.weights

    def audit(self, solution):
        """A solution's throughput, and its worst violation."""
        power, tau0, tau = (np.asarray(v, float) for v in vars(solution.allocation).values())
        energy = power / self.p_max * tau0
        excess = (self.chances @ energy - self.budget) / (self.budget or 1)
        figures = excess, power.max() / self.p_max - 1, (tau0 + tau.sum(1)).max() - 1
        return self.throughput(energy, tau0, tau), max(*figures, -tau.min(), -energy.min())

    def conic_point(self, **settings):
        """Clarabel's energy, `tau0` and shares, in the fewest variables and cones."""
        import cvxpy as cp

        epochs, nodes = self.gain.shape
        energy = cp.Variable(epochs, nonneg=True)
        chances = self.chances * epochs
        limits, tau0 = [chances @ energy <= self.budget * epochs], energy
        if self.kind == "noma":
            order = np.argsort(-self.weights)
            gain, weights = self.gain[:, order].cumsum(1), -np.diff(self.weights[order], append=0)
            tau = time = cp.vstack([1 - energy] * nodes).T
            tau = tau / nodes
        else:
            gain, weights, tau = self.gain, self.weights, cp.Variable((epochs, nodes), nonneg=True)
            tau0 = 1 - cp.sum(tau, axis=1)
            time = tau + self.beside * cp.vstack([tau0] * nodes).T
            limits.append(energy <= tau0)
        signal, scale = cp.multiply(gain, cp.vstack([energy] * nodes).T), 1 + gain
        if self.distortion:  # (1 - kappa s') (1 + kappa s) >= 1, times time^2, as a rotated cone.
            clear = cp.Variable(gain.shape, nonneg=True)
            reach = 1 + self.distortion * gain
            low = cp.multiply(reach**0.5, time - self.distortion * clear)
            high = cp.multiply(reach**-0.5, time + self.distortion * signal)
            flat = [cp.vec(each, "C") for each in (low + high, 2 * time, low - high)]
            limits.append(cp.SOC(flat[0], cp.vstack(flat[1:])))
            signal, scale = clear, 1 + gain / reach
        nats = cp.multiply(np.log(scale), time) - cp.rel_entr(time, (time + signal) / scale)
        with warnings.catch_warnings(action="ignore"):
            cp.Problem(cp.Maximize(chances @ nats @ weights), limits).solve(cp.CLARABEL, **settings)
        return energy.value, tau0.value, tau.value

    def earned(self, energy, tau0, tau):
        """The throughput of a nearly feasible point, once it is made feasible."""
        energy, tau = np.clip(energy, 0, 1), np.maximum(tau, 0)
        energy = energy * min(self.budget / (self.chances @ energy), 1)
        tau0 = np.clip(tau0, energy, 1)
        tau = tau * np.minimum((1 - tau0) / np.maximum(tau.sum(1), 1e-200), 1)[:, None]
        return self.throughput(energy, tau0, tau)

    def optimum(self):
        """What a feasible allocation from Clarabel earns."""
        careful = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
        return self.earned(*self.conic_point(accept_unknown=True, max_step_fraction=0.8, **careful))
