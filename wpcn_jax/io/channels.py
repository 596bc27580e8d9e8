"""Complex channels of an array, from a file with three or more axes. No order is ever guessed."""

import math
import re
import sys
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex

from wpcn_jax.io.files import PathLike, printable
from wpcn_jax.io.formats import chosen, reading, variables_in
from wpcn_jax.io.gains import ChannelFile

_ROLES = {
    **dict.fromkeys(("epoch", "time", "frequency", "subcarrier", "symbol", "sample", "batch"), 0),
    **dict.fromkeys(("node", "user", "rx"), 1),
    **dict.fromkeys(("antenna", "tx_ant"), 2),
    **dict.fromkeys(("rx_ant", "tx"), None),
}
"""The axis of the result that each folds into. A node has one antenna, and there is one station."""


def read_channels(
    path: PathLike,
    axes: str | Sequence[str],
    *,
    variable: str | None = None,
    normalised: bool = False,
) -> Complex[np.ndarray, "epochs nodes antennas"]:
    """Read .mat, .npy, .npz or HDF5 for a `MultiAntennaProblem`. A summary goes to stderr.

    Args:
        path: The file. Nothing in it is conjugated.
        axes: A name for each axis, such as "node,antenna,epoch". `time`, `frequency`, `subcarrier`,
            `symbol`, `sample` and `batch` fold into epochs. `user` and `rx` are nodes, and `tx_ant`
            antennas. `rx_ant` and `tx` must have one entry. `name=2` picks an entry, from 1.
        variable: The array, where there are several.
        normalised: Whether the channels are relative, and so may have a gain of 1 or more.
    """
    found = read_array_file(path, axes=axes, variable=variable, normalised=normalised)
    print(found.summary, file=sys.stderr)
    return found.gains


def read_array_file(
    path: PathLike,
    *,
    axes: str | Sequence[str],
    variable: str | None = None,
    normalised: bool = False,
    **table_options: object,
) -> ChannelFile:
    if option := next((name for name, value in table_options.items() if value is not None), None):
        raise ValueError(
            f"--{option.replace('_', '-')} is for a table of gains. Drop it, or --axes."
        )
    with reading(path) as file:
        if (variables := variables_in(file)) is None:
            raise ValueError("a table has only two axes. Drop --axes, or save .mat, .npy or HDF5.")
        array = variables[chosen(variables, variable)].load()
        if array.dtype.kind != "c":
            raise ValueError(
                f"its array is {array.dtype}, and a beam needs phases. Save complex coefficients, "
                "as h + 0j or complex(h) if they are real."
            )
        channels = _folded(array, axes.strip(" []()").split(",") if isinstance(axes, str) else axes)
        gains = channels.real**2 + channels.imag**2
        for wrong, fault in (
            (~np.isfinite(gains), "is not a finite number. Fill it in, or drop the epoch"),
            (
                (gains >= 1) & (not normalised),
                "has a gain of 1 or more. Apply the path loss, or give --normalised",
            ),
        ):
            if wrong.any():
                epoch, node, antenna = np.argwhere(wrong)[0] + 1
                raise ValueError(f"epoch {epoch}, node {node}, antenna {antenna} {fault}.")
    level = f"{10 * math.log10(gains.mean()):.1f} dB" if gains.any() else "0"
    size = "{} epochs x {} nodes x {} antennas".format(*channels.shape)
    facts = f"{size} from shape {array.shape}, mean gain {level} for each antenna"
    return ChannelFile(channels, None, printable(f"Read {path}: {facts}."))


def _folded(array: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    if len(axes) != array.ndim or array.size == 0:
        raise ValueError(
            f"its array has shape {array.shape}, but --axes names {len(axes)}. Name each axis, "
            "in order. MATLAB drops last axes of one entry."
        )
    roles, picks = zip(*map(_role, axes, array.shape), strict=True)
    if 1 not in roles:
        raise ValueError("--axes names no node. Call that axis node, or add one of length 1.")
    array = array[picks]
    order = sorted(range(array.ndim), key=roles.__getitem__)
    sizes = [
        math.prod(n for n, role in zip(array.shape, roles, strict=True) if role == axis)
        for axis in range(3)
    ]
    return np.ascontiguousarray(array.transpose(order), complex).reshape(sizes)


def _role(text: str, size: int) -> tuple[int, slice]:
    name, _, entry = (part.strip() for part in text.partition("="))
    name = re.sub(r"^num_|s$", "", re.sub(r"[ -]", "_", name.lower()))
    if name not in _ROLES:
        raise ValueError(f"{text!r} in --axes is unknown. Give one of {', '.join(_ROLES)}.")
    role = _ROLES[name]
    if not entry and (role is not None or size == 1):
        return role or 0, slice(None)
    if not (entry.isdecimal() and 1 <= int(entry) <= size):
        raise ValueError(
            f"{name} has {size} entries. Pick one in --axes, from {name}=1 to {name}={size}."
        )
    return role or 0, slice(int(entry) - 1, int(entry))
