"""The environment as a researcher would write it for Gymnasium, in NumPy."""

import gymnasium
import numpy as np


class NumpyEnvironment(gymnasium.Env):
    """Reciprocal Rayleigh fading, equal weights and epochs of a second. Only a reset draws."""

    def __init__(self, epochs, nodes, path_loss_db, p_avg, p_max, noise, circuit_power, capacity):
        self.epochs, self.nodes, self.mean_gain = epochs, nodes, 10 ** (-path_loss_db / 10)
        self.p_max, self.noise, self.circuit_power = p_max, noise, circuit_power
        self.capacity, self.budget = capacity, epochs * p_avg / p_max
        self.observation_space = gymnasium.spaces.Box(0, 100, (3 * nodes + 2,))
        self.action_space = gymnasium.spaces.Box(-1, 1, (2 * nodes + 1,))

    def reset(self, *, seed=None, options=None):
        """`options` may hold the episode's `gains`."""
        super().reset(seed=seed)
        self.gains = self.np_random.exponential(self.mean_gain, (self.epochs + 1, self.nodes))
        if options:
            self.gains[:-1] = options["gains"]
        self.seen = np.log2(1 + self.gains / self.mean_gain)
        self.time, self.budget_left, self.kept = 0, self.budget, np.zeros(self.nodes)
        return self.observation(), {}

    def step(self, action):
        wanted = (np.minimum(np.maximum(action, -1), 1, dtype=float) + 1) / 2
        sending, fractions = wanted[1 : self.nodes + 1], wanted[self.nodes + 1 :]
        charging, airtime, gains = float(wanted[0]), float(sending.sum()), self.gains[self.time]
        tau0 = min(charging / max(charging + airtime, 1), self.budget_left)
        tau = sending * ((1 - tau0) / airtime) if airtime > 1 - tau0 else sending
        level = np.minimum(self.kept + gains * (self.p_max * tau0), self.capacity)
        spent = fractions * level
        snr = gains / self.noise * (spent / np.maximum(tau, 1e-30) - self.circuit_power)
        reward = float(tau @ np.log2(1 + np.maximum(snr, 0)))
        if reward != reward:
            raise ValueError("The action holds NaN.")
        self.time, self.kept = self.time + 1, level - spent
        self.budget_left -= tau0
        return self.observation(), reward, self.time == self.epochs, False, {}

    def observation(self):
        seen = self.seen[self.time]
        left = 1 - self.time / self.epochs, self.budget_left / self.budget
        return np.concatenate([seen, seen, self.kept / self.capacity, left], dtype=np.float32)
