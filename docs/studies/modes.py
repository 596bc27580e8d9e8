import numpy as np


def strong_nodes_offload(problem):
    gains = np.asarray(problem.gains)
    return gains > np.median(gains, axis=1, keepdims=True)
