"""Complex channels of an array, from a file with three or more axes. No order is ever guessed."""

import math
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex

from wpcn_jax.core.fields import fields_of
from wpcn_jax.core.input_warnings import LEAST_NORMALISED_NOISE
from wpcn_jax.io.files import PathLike
from wpcn_jax.io.formats import reading, variables_in
from wpcn_jax.io.formats.variables import chosen
from wpcn_jax.io.gain_units import GainOptions
from wpcn_jax.io.gains import ChannelFile, mean_gain, read_gain_table
from wpcn_jax.io.table import Contents, FileKind, Record, summary

_EPOCH, _NODE, _ANTENNA, _PART = range(4)
_ROLES = {
    **dict.fromkeys(("epoch", "time", "frequency", "subcarrier", "symbol", "sample"), _EPOCH),
    "batch": _EPOCH,
    **dict.fromkeys(("node", "user", "rx"), _NODE),
    **dict.fromkeys(("antenna", "tx_ant"), _ANTENNA),
    **dict.fromkeys(("node_antenna", "rx_ant", "station", "tx"), None),
    **dict.fromkeys(("re_im", "complex"), _PART),
}
"""The axis of the result that each folds into. A node has one antenna, and there is one station."""
_IN_AN_UPLINK = {"rx": "station", "rx_ant": "antenna", "tx": "node", "tx_ant": "node_antenna"}
_FOR_TABLES = ("columns", "rows", "layout", "unit", "tx_power")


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
            `re_im` holds the real and imaginary parts. `name=2` picks an entry, from 1.
        variable: The array, where there are several. `H{2}` is an entry of a cell.
        normalised: Whether the channels are relative, and so may have a gain of 1 or more.
        gain_scale: A factor for every power gain, such as 512 or "27 dB".

    Returns:
        Complex coefficients in NumPy, `(epochs, nodes, antennas)`.
    """
    options = GainOptions(
        axes=axes, variable=variable, normalised=normalised, gain_scale=gain_scale
    )
    found = _read_array(path, options)
    print(found.summary, file=sys.stderr)
    return found.gains


def read_gains_or_channels(
    path: PathLike, options: GainOptions, nodes: Sequence[str] | None = None
) -> ChannelFile:
    """An array's channels if the options name axes, and otherwise a table of gains."""
    return _read_array(path, options) if options.axes else read_gain_table(path, options, nodes)


def _read_array(path: PathLike, options: GainOptions) -> ChannelFile:
    flag, axes = options.flag("axes"), options.axes or ()
    if name := next((name for name in _FOR_TABLES if getattr(options, name) is not None), None):
        raise ValueError(f"{options.flag(name)} is for a table of gains. Drop it, or {flag}.")
    with reading(path) as file:
        if (variables := variables_in(file)) is None:
            raise ValueError(f"a table has only two axes. Drop {flag}, or save .mat, .npy or HDF5.")
        array = chosen(variables, options)[1].load()
        texts = axes.strip(" []()").split(",") if isinstance(axes, str) else list(axes)
        named = list(map(_name_and_entry, texts))
        channels = _folded(array, named, options)
        if options.scale != 1:
            channels = channels * math.sqrt(options.scale)
        gains = channels.real**2 + channels.imag**2
        lowered = (
            "Apply the path loss" if options.scale == 1 else f"Check {options.flag('gain_scale')}"
        )
        for wrong, fault in (
            (~np.isfinite(gains), "is not a finite number. Fill it in, or drop the epoch"),
            (
                (gains >= 1) & (not options.normalised),
                f"has a gain of 1 or more. {lowered}, or give {options.flag('normalised', True)}",
            ),
        ):
            if wrong.any():
                epoch, node, antenna = np.argwhere(wrong)[0] + 1
                raise ValueError(f"epoch {epoch}, node {node}, antenna {antenna} {fault}.")
    size = "{} epochs x {} nodes x {} antennas".format(*channels.shape)
    facts = f"{size} from shape {array.shape}, {mean_gain(gains)} for each antenna"
    notes = options.scale_notes
    if options.gain_scale is None and {"user", "subcarrier"} <= dict(named).keys():
        notes.append(
            "if DeepMIMO made it, its powers are divided by its number of subcarriers, "
            f"which {options.flag('gain_scale', '512')} undoes for the default"
        )
    return ChannelFile(channels, None, summary(path, facts, notes))


def _name_and_entry(text: str) -> tuple[str, str]:
    name, _, entry = (part.strip() for part in text.partition("="))
    return re.sub(r"^num_|s$", "", re.sub(r"[ -]", "_", name.lower())), entry


def _folded(
    array: np.ndarray, axes: list[tuple[str, str]], options: GainOptions
) -> Complex[np.ndarray, "epochs nodes antennas"]:
    flag, names = options.flag("axes"), [name for name, _ in axes]
    if unknown := [name for name in names if name not in _ROLES]:
        raise ValueError(f"{unknown[0]!r} in {flag} is unknown. Give one of {', '.join(_ROLES)}.")
    _check_parts(array, names, options)
    if len(axes) != array.ndim or array.size == 0:
        raise ValueError(
            f"its array has shape {array.shape}, but {flag} names {len(axes)}. Name each axis, "
            "in order. MATLAB drops last axes of one entry."
        )
    array = array[tuple(_pick(axes, axis, size, options) for axis, size in enumerate(array.shape))]
    roles = [_ROLES[name] or _EPOCH for name in names]
    if _NODE not in roles:
        raise ValueError(f"{flag} names no node. Call that axis node, or add one of length 1.")
    sizes = [
        math.prod(n for n, role in zip(array.shape, roles, strict=True) if role == axis)
        for axis in (_EPOCH, _NODE, _ANTENNA)
    ]
    array = array.transpose(sorted(range(array.ndim), key=roles.__getitem__))
    if _PART in roles:
        array = np.ascontiguousarray(array, float).view(complex)
    return np.ascontiguousarray(array, complex).reshape(sizes)


def _check_parts(array: np.ndarray, names: list[str], options: GainOptions) -> None:
    """Refuse an array that is neither complex nor has an axis for its two parts."""
    parts = [n for n, name in zip(array.shape, names, strict=False) if _ROLES[name] == _PART]
    if parts and (parts != [2] or array.dtype.kind not in "iuf"):
        raise ValueError(
            f"its array is {array.dtype} of shape {array.shape}. In {options.flag('axes')}, re_im "
            "is one axis of length 2 in a real array. Move it, or drop it."
        )
    if parts or array.dtype.kind == "c":
        return
    remedy = "Save complex coefficients, as re + 1j * im, or as complex(h) if they are real."
    if 2 in array.shape and array.ndim == len(names) + 1:
        last = array.ndim - 1 - array.shape[::-1].index(2)
        example = options.flag("axes", ",".join([*names[:last], "re_im", *names[last:]]))
        remedy = f"If an axis holds the real and imaginary parts, call it re_im: {example}."
    raise ValueError(
        f"its array is {array.dtype} of shape {array.shape}, and a beam needs phases. {remedy}"
    )


def _pick(axes: list[tuple[str, str]], axis: int, size: int, options: GainOptions) -> slice:
    name, entry = axes[axis]
    if _ROLES[name] == _PART or not (entry or (_ROLES[name] is None and size > 1)):
        return slice(None)
    if entry.isdecimal() and 1 <= int(entry) <= size:
        return slice(int(entry) - 1, int(entry))
    choice = f"one in {options.flag('axes')}, from {name}=1 to {name}={size}."
    if entry or name not in _IN_AN_UPLINK:
        raise ValueError(f"{name} has {size} entries. Pick {choice}")
    by_role = ",".join(f"{_IN_AN_UPLINK.get(n, n)}={e}".rstrip("=") for n, e in axes)
    raise ValueError(
        f"{name} has {size} entries. If this is an uplink, where the nodes transmit, name the axes "
        f"by their roles: {options.flag('axes', by_role)}. If it is a downlink, pick {choice}"
    )


class GainsFile(FileKind):
    prefix, options = "", fields_of(GainOptions)

    def options_in(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """A high noise shows that the gains are relative."""
        is_relative = settings.get("normalised") or settings["noise"] >= LEAST_NORMALISED_NOISE
        return super().options_in(settings) | {"normalised": bool(is_relative)}

    def read(self, path: Path, names: list[str] | None, **options: Any) -> Contents:
        gains, names, text = read_gains_or_channels(path, GainOptions(**options), names)
        sizes = dict(zip(("epochs", "nodes", "antennas"), gains.shape, strict=False))
        return Contents(gains, sizes, text, names)

    def settled(self, settings: dict[str, Any], record: Record, in_study: bool) -> dict[str, Any]:
        sizes = {key: record[key] for key in ("epochs", "nodes", "antennas") if key in record}
        settled = sizes | settings
        if settled["epochs"] > sizes.pop("epochs") or not sizes.items() <= settled.items():
            raise ValueError(
                f"{settings['file']} has {record['epochs']:,} epochs of {record['nodes']} nodes. "
                "Leave out its sizes. A smaller epochs takes the first rows, and columns picks "
                "nodes."
            )
        return settled
