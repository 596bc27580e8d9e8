"""Warnings about input that is valid, but probably not what was meant."""

import contextlib
import contextvars
import enum
import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from wpcn_jax.core.fields import on_host_if_cheap
from wpcn_jax.numerics.arrays import is_at_hand
from wpcn_jax.numerics.compiling import assigned

LEAST_NORMALISED_NOISE = 1e-6
"""In watts. No receiver is this noisy, so the gains are then relative too."""

_SAMPLE_EPOCHS = 256


class InputWarning(UserWarning):
    """The input is valid, but probably not what was meant. Filter it if it is."""


class WarningKind(enum.Enum):
    """What a warning is about."""

    TRANSPOSED = enum.auto()
    GAINS_ABOVE_ONE = enum.auto()
    HARVESTER_RANGE = enum.auto()
    SHORT_DISTANCE = enum.auto()
    OUTLIER = enum.auto()
    NOISY_CURVE = enum.auto()
    UNREACHABLE = enum.auto()


_IGNORED = contextvars.ContextVar[tuple[WarningKind, ...]]("ignored_warnings", default=())


def ignoring(*kinds: WarningKind) -> contextlib.AbstractContextManager[Any]:
    """A block without these warnings, for a caller that has already settled them."""
    return assigned(_IGNORED, (*_IGNORED.get(), *kinds))


def warn(kind: WarningKind, message: str) -> None:
    """Give an `InputWarning` that points at the first caller outside this package."""
    if kind in _IGNORED.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "wpcn_jax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def warn_of_shape(fields: Mapping[str, Any]) -> None:
    if (gains := next(iter(fields.values()))).ndim != 2:
        return
    epochs, nodes = gains.shape
    confirmed = any(value.ndim == 1 for value in fields.values())
    if not confirmed and nodes > (100 if epochs == 1 else max(2 * epochs, 16)):
        fault = f"gains has shape {epochs, nodes}, and is read as {epochs} epochs of {nodes} nodes"
        warn(WarningKind.TRANSPOSED, f"{fault}. If each row is a node, give gains.T.")


def warn_of_values(fields: Mapping[str, Any], new: set[str]) -> None:
    noise = fields["noise"]
    for name in (next(iter(fields)), "uplink_gains"):
        gains = fields.get(name)
        if gains is not None and {name, "noise"} & new and is_at_hand(gains, noise):
            with jax.ensure_compile_time_eval():
                warn_of_gains(name, gains, float(noise))


def warn_of_gains(name: str, gains: Any, noise: float) -> None:
    """Warn of concrete gains that look like path losses. A few above 1 may be outliers."""
    sample = np.abs(sample_of_epochs(gains))
    if noise < LEAST_NORMALISED_NOISE and ((sample > 1).mean(axis=0) > 0.25).any():
        fault = f"{name} reaches {sample.max():g}, so more is received than was sent. Convert a"
        remedy = "path loss in dB with 10 ** (-loss / 10), and a linear one with 1 / loss."
        otherwise = f"If the gains are normalised, the noise of {noise:g} W should be too."
        warn(WarningKind.GAINS_ABOVE_ONE, f"{fault} {remedy} {otherwise}")


def sample_of_epochs(gains: Any) -> np.ndarray:
    return np.asarray(on_host_if_cheap(gains)[:: max(len(gains) // _SAMPLE_EPOCHS, 1)])
