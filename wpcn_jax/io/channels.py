"""Complex channels of an array, from a file with three or more axes. No order is ever guessed."""

import math
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex

from wpcn_jax.io.files import PathLike
from wpcn_jax.io.formats import reading
from wpcn_jax.io.formats.variables import chosen
from wpcn_jax.io.gain_units import GainOptions
from wpcn_jax.io.gains import ChannelFile, mean_gain
from wpcn_jax.io.table import summary, tell

Axes = list[tuple[str, str]]
"""Each axis's name, and the entry that is picked from it, if any."""

_EPOCH, _NODE, _ANTENNA, _PATH, _PART, _SINGLE = range(6)
_EPOCHS = "epoch", "time", "time_step", "frequency", "subcarrier", "symbol", "sample", "batch"
_ROLES = dict.fromkeys(_EPOCHS, _EPOCH) | dict.fromkeys(("node", "user", "rx"), _NODE)
_ROLES |= {"antenna": _ANTENNA, "tx_ant": _ANTENNA, "path": _PATH, "re_im": _PART, "complex": _PART}
_ROLES |= dict.fromkeys(("node_antenna", "rx_ant", "station", "tx"), _SINGLE)
"""What each axis folds into. A node has a single antenna, and there is a single station."""
_IN_AN_UPLINK = {"rx": "station", "rx_ant": "antenna", "tx": "node", "tx_ant": "node_antenna"}
_FOR_TABLES = ("columns", "rows", "layout", "unit", "tx_power", "node_column")


def read_channels(
    path: PathLike,
    axes: str | Sequence[str],
    *,
    variable: str | None = None,
    normalised: bool = False,
    gain_scale: str | float | None = None,
) -> Complex[np.ndarray, "epochs nodes antennas"]:
    """Read .mat, .npy, .npz or HDF5 for a `MultiAntennaProblem`. A summary goes to stderr.

    Args:
        path: The file. Nothing in it is conjugated.
        axes: A name for each axis, such as "node,antenna,epoch". `time`, `frequency`, `subcarrier`,
            `symbol`, `sample` and `batch` fold into epochs. `user` and `rx` are nodes, and `tx_ant`
            antennas. `node_antenna` or `rx_ant`, and `station` or `tx`, must have one entry.
            `path` is summed, and `re_im` holds the real and imaginary parts. `name=2` picks an
            entry, from 1.
        variable: The array, where there are several. `H{2}` is an entry of a cell.
        normalised: Whether the channels are relative, and so may have a gain of 1 or more.
        gain_scale: A factor for every power gain, such as 512 or "27 dB".

    Returns:
        Complex coefficients in NumPy, `(epochs, nodes, antennas)`.
    """
    how = GainOptions(axes=axes, variable=variable, normalised=normalised, gain_scale=gain_scale)
    channels, _, text = read_array(path, how)
    tell(text)
    return channels


def read_array(path: PathLike, options: GainOptions) -> ChannelFile:
    with reading(path, options) as file:
        options.refuse(_FOR_TABLES, "is for a table of gains. Drop it, or `axes`")
        if file.variables is None:
            raise ValueError("a table has only two axes. Drop `axes`, or save .mat, .npy or HDF5.")
        array, axes = chosen(file.variables, options.variable)[1].load(), options.axes or ()
        texts = axes.strip(" []()").split(",") if isinstance(axes, str) else axes
        channels = _folded(array, named := [*map(_name_and_entry, texts)])
        channels = channels if options.scale == 1 else channels * math.sqrt(options.scale)
        gains = channels.real**2 + channels.imag**2
        remedy = "Apply the path loss" if options.scale == 1 else "Check `gain_scale`"
        _refuse(~np.isfinite(gains), "is not a finite number. Fill it in, or drop the epoch")
        if not options.normalised:
            _refuse(gains >= 1, f"has a gain of 1 or more. {remedy}, or give `normalised=true`")
    size = "{} epochs x {} nodes x {} antennas".format(*channels.shape)
    facts = f"{size} from shape {array.shape}, {mean_gain(gains)} for each antenna"
    notes = options.scale_notes + ["its paths are summed"] * (("path", "") in named)
    if options.gain_scale is None and {"user", "subcarrier"} <= dict(named).keys():
        fact = "if DeepMIMO made it, its powers are divided by its number of subcarriers"
        notes.append(options.spelt(f"{fact}, which `gain_scale=512` undoes for the default"))
    return ChannelFile(channels, None, summary(path, facts, notes))


def _refuse(wrong: np.ndarray, fault: str) -> None:
    for epoch, node, antenna in np.argwhere(wrong) + 1:
        raise ValueError(f"epoch {epoch}, node {node}, antenna {antenna} {fault}.")


def _name_and_entry(text: str) -> tuple[str, str]:
    name, _, entry = (part.strip() for part in text.partition("="))
    return re.sub(r"^num_|s$", "", re.sub(r"[ -]", "_", name.lower())), entry


def _folded(array: np.ndarray, axes: Axes) -> Complex[np.ndarray, "epochs nodes antennas"]:
    names, stored = [name for name, _ in axes], f"its array is {array.dtype} of shape {array.shape}"
    if unknown := [name for name in names if name not in _ROLES]:
        raise ValueError(f"{unknown[0]!r} in `axes` is unknown. Give one of {', '.join(_ROLES)}.")
    roles = [_ROLES[name] for name in names]
    parts = [size for size, role in zip(array.shape, roles, strict=False) if role == _PART]
    if parts and (parts != [2] or array.dtype.kind not in "iuf"):
        raise ValueError(f"{stored}. re_im is one axis of length 2 in a real array. Move it.")
    if not parts and array.dtype.kind != "c":
        remedy = "Save complex coefficients, as re + 1j * im, or as complex(h) if they are real"
        if 2 in array.shape and array.ndim == len(names) + 1:
            names.insert(array.ndim - 1 - array.shape[::-1].index(2), "re_im")
            remedy = f"If an axis holds the real and imaginary parts, give `axes={','.join(names)}`"
        raise ValueError(f"{stored}, and a beam needs phases. {remedy}.")
    if len(axes) != array.ndim or array.size == 0:
        fault = f"its array has shape {array.shape}, but `axes` names {len(axes)}"
        raise ValueError(f"{fault}. Name each axis, in order. MATLAB drops last axes of one entry.")
    array = array[tuple(_pick(axes, axis, size) for axis, size in enumerate(array.shape))]
    if _NODE not in roles:
        raise ValueError("`axes` names no node. Call that axis node, or add one of length 1.")
    sizes = [np.prod(array.shape, where=np.equal(roles, role)) for role in range(_PART)]
    array = array.transpose(np.argsort(roles, kind="stable")).reshape(*sizes, -1)
    array = np.ascontiguousarray(array, float).view(complex) if parts else array
    return array.sum(axis=(3, 4), dtype=complex)


def _pick(axes: Axes, axis: int, size: int) -> slice:
    name, entry = axes[axis]
    if _ROLES[name] == _PART or not (entry or (_ROLES[name] == _SINGLE and size > 1)):
        return slice(None)
    if entry.isdecimal() and 1 <= int(entry) <= size:
        return slice(int(entry) - 1, int(entry))
    remedy = f"Pick one in `axes`, from {name}=1 to {name}={size}."
    if not entry and name in _IN_AN_UPLINK:
        by_role = ",".join(f"{_IN_AN_UPLINK.get(n, n)}={e}".rstrip("=") for n, e in axes)
        remedy += f" If this is an uplink, where the nodes transmit, give `axes={by_role}`."
    raise ValueError(f"{name} has {size} entries. {remedy}")
