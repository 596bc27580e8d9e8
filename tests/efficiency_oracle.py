"""The most efficiency and the least power in the paper's model, from a conic solver."""

import warnings

import cvxpy
import numpy as np


def conic(problem, static_power=None, amplifier_efficiency=1, min_rates=0):
    """The efficiency in bit/symbol/W, or with no `static_power` the least power in watts.

    The first is one cone program, with every variable times `scale` (Charnes and Cooper).
    """
    gains, p_max = np.asarray(problem.gains), float(problem.p_max)
    (epochs, nodes), snr = gains.shape, gains / float(problem.noise)
    gain, cost = gains * snr * p_max, float(problem.circuit_power) * snr
    energy = cvxpy.Variable((epochs, 1), nonneg=True)
    tau, scale = cvxpy.Variable((epochs, nodes), nonneg=True), cvxpy.Variable(nonneg=True)
    sent = cvxpy.multiply(gain, energy @ np.ones((1, nodes))) + cvxpy.multiply(1 - cost, tau)
    rates = cvxpy.sum(-cvxpy.rel_entr(tau, sent), axis=0) / epochs / np.log(2)
    power = p_max * cvxpy.sum(energy) / epochs
    limits = [
        energy[:, 0] + cvxpy.sum(tau, axis=1) <= scale,
        power <= float(problem.p_avg) * scale,
        *[rates >= np.full(nodes, min_rates) * scale] * bool(np.any(min_rates)),
    ]
    if static_power is None:
        program = cvxpy.Problem(cvxpy.Minimize(power), [*limits, scale == 1])
    else:
        drawn = power / amplifier_efficiency + static_power * scale
        weights = np.ones(nodes) if problem.node_weights is None else problem.node_weights
        program = cvxpy.Problem(cvxpy.Maximize(np.asarray(weights) @ rates), [*limits, drawn == 1])
    with warnings.catch_warnings(action="ignore"):
        return program.solve(cvxpy.CLARABEL)
