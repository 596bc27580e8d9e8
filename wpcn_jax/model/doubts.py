"""Warnings about input that is valid, but probably not what was meant."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

LEAST_NORMALISED_NOISE = 1e-6
"""In watts. No receiver is this noisy, so the gains are then relative too."""

_SAMPLE_EPOCHS = 256
_BY_NODE_OR_EPOCH = ("circuit_power", "efficiency", "node_weights", "epoch_weights")


class InputWarning(UserWarning):
    """The input is valid, but probably not what was meant. Filter it if it is."""


def warn(message: str) -> None:
    """The warning points at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "wpcn_jax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def doubt_shape(fields: Mapping[str, Any]) -> None:
    epochs, nodes = fields["gains"].shape
    confirmed = any(fields[name].ndim for name in _BY_NODE_OR_EPOCH if name in fields)
    if not confirmed and nodes > (100 if epochs == 1 else max(2 * epochs, 16)):
        warn(
            f"gains has shape {(epochs, nodes)}, which is read as {epochs} epochs of {nodes} "
            "nodes. If each row is a node, give gains.T."
        )


def doubt_gains(name: str, gains: Any, noise: float) -> None:
    """For concrete values. A few gains above 1 may be outliers, but many are another unit."""
    sample = np.asarray(gains[:: max(len(gains) // _SAMPLE_EPOCHS, 1)])
    if noise < LEAST_NORMALISED_NOISE and ((sample > 1).mean(axis=0) > 0.25).any():
        warn(
            f"{name} reaches {sample.max():g}, so more is received than was sent. Convert a path "
            "loss in dB with 10 ** (-loss / 10), and a linear one with 1 / loss. If the gains "
            f"are normalised, the noise of {noise:g} W should be too."
        )
