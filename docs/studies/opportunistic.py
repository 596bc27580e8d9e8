import numpy as np

import wpcn_jax as wpcn


def opportunistic(problem, tau0=0.3):
    """Charge at the peak power in the best epochs, and let the strongest node send."""
    gains = np.asarray(problem.gains)
    affordable = int(problem.epochs * problem.p_avg / (problem.p_max * tau0))
    best_epochs = np.argsort(-gains.max(axis=1))[:affordable]
    power = np.zeros(problem.epochs)
    power[best_epochs] = problem.p_max
    tau = np.zeros_like(gains)
    tau[np.arange(problem.epochs), gains.argmax(axis=1)] = 1 - tau0
    return wpcn.Allocation(power, np.full(problem.epochs, tau0), tau)
