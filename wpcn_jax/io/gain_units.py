"""From the numbers of a table to linear power gains, if they can be what they are taken for."""

import dataclasses
import math
import re
from collections.abc import Sequence
from functools import partial
from typing import Literal, get_args

import numpy as np

from wpcn_jax.core.fields import ABOVE_ZERO
from wpcn_jax.core.input_warnings import WarningKind, warn
from wpcn_jax.io.formats.cells import LOGICAL
from wpcn_jax.io.formats.options import Options, option
from wpcn_jax.io.formats.sheet import Matrix
from wpcn_jax.io.table import NOT_FINITE, Table
from wpcn_jax.io.units import format_power, is_decibels, is_power, parse_power, parse_ratio, watts

_LEAST_LOSS_DB, _MOST_LOSS_DB = 10, 300
_GAP_OCTAVES = 10
"""30 dB with no value in it. Fading leaves no such gap."""
_LEAST_MARK = 1e-5

Unit = Literal["linear", "db", "loss-db", "amplitude"]

_POSITIVE = partial(option, kind=float, range=ABOVE_ZERO)


@dataclasses.dataclass(frozen=True, kw_only=True)
class GainOptions(Options):
    """A table's options, and what its numbers are. See `read_channel_file` and `read_channels`."""

    unit: Unit | None = option("What the numbers are", get_args(Unit))
    tx_power: str | float | None = _POSITIVE("Power sent, for received dBm", short="Sent", unit="W")
    normalised: bool | None = option("The gains are relative, and may exceed 1", bool)
    gain_scale: str | float | None = _POSITIVE("Factor of every power gain", unit="times")
    axes: str | Sequence[str] | None = option("Of an array's channels: node,antenna,epoch", list)
    node_column: str | int | None = option("In a log with a row for each time and node", str)

    @property
    def scale(self) -> float:
        """The factor of every power gain."""
        scale = 1.0 if self.gain_scale is None else parse_ratio(self.gain_scale)
        if not 0 < scale < math.inf:
            raise ValueError(f"`gain_scale` is {scale:g}. Give a factor above 0: 512, or 27dB.")
        return scale

    @property
    def scale_notes(self) -> list[str]:
        return [f"power gains multiplied by {self.scale:g}"] * (self.scale != 1)


def gains_of(table: Table, options: GainOptions, source: str) -> tuple[Matrix, str]:
    """The scaled gains, and what the numbers were taken for. A warning names their `source`."""
    unit = _unit(table, options)
    is_ratio = options.tx_power is None and unit not in ("db", "loss-db")
    if np.iscomplexobj(table.values) and not is_ratio:
        raise ValueError("it holds complex coefficients, not decibels. Drop `unit` and `tx_power`.")
    table = table.without_per_cent() if is_ratio else table
    with np.errstate(over="ignore"):
        gains, meaning = _converted(table, unit, options.tx_power)
        gains = gains if options.scale == 1 else gains * options.scale
    table.refuse(np.isinf(table.values) & (gains != 0), NOT_FINITE)
    table.refuse(gains < 0, "is negative, and no power is. Give `unit=db` or `unit=amplitude`")
    table.refuse(np.isinf(gains), "is too large for its unit. Check `unit` and `columns`")
    # Gains that the user has called relative or linear are not judged.
    if not options.normalised and (unit != "linear" or options.tx_power is not None):
        _refuse_impossible(table, gains, unit, options)
        if (apart := _far_above_the_rest(gains)).any():
            fault = f"{table.first(apart)} lies 30 dB or more above the rest ({apart.sum()} do)"
            remedy = "If it marks a missing reading, delete its row, or else check `columns`"
            warn(WarningKind.OUTLIER, options.spelt(f"{source}: {fault}. {remedy}."))
    return gains, meaning


def _unit(table: Table, options: GainOptions) -> Unit | None:
    """The given unit, or the one that the file states. An option overrules only a heading."""
    stated, own, unit = table.units(), np.array(table.cell_units), options.unit
    table.refuse(own == LOGICAL, "is no gain. Leave its column out with `columns`")
    table.refuse((own == "dB") & (unit in ("linear", "amplitude")), "is in decibels. Drop `unit`")
    is_level = options.tx_power is not None or unit in ("db", "loss-db")
    table.refuse((own == "%") & is_level, "is a plain ratio. Drop `unit` and `tx_power`")
    if options.tx_power is None:
        remedy = "Give the transmit power with `tx_power`, or `unit` if a heading is wrong"
        table.refuse([*map(is_power, own if unit else stated)], f"is a received power. {remedy}")
    if options.tx_power is None and unit is None:
        # Positive decibels could be gains or losses. Negative ones are gains.
        if {each.lower() for each in stated} == {"db"} and _mostly(table.values.real < 0).all():
            return "db"
        table.refuse(own == "dB", "may be a loss or a gain. Give `unit=loss-db` or `unit=db`")
    return unit


def _converted(table: Table, unit: Unit | None, tx_power: str | float | None) -> tuple[Matrix, str]:
    values = table.values
    if tx_power is not None:
        return _from_received_power(table, unit, parse_power(tx_power))
    if np.iscomplexobj(values) or unit == "amplitude":
        kind = "complex coefficients" if np.iscomplexobj(values) else "amplitudes"
        return values.real**2 + values.imag**2, f"{kind} taken as |h|^2"
    if unit == "db":
        return 10 ** (values / 10), "gains in dB"
    if unit == "loss-db":
        remedy = "Leave its column out with `columns`, or write inf for a blocked link"
        table.refuse((values > _MOST_LOSS_DB) & (values < np.inf), f"dB is no path loss. {remedy}")
        return 10 ** (-values / 10), "path losses in dB"
    if unit is None:
        _refuse_decibels(table)
    return values, "linear power gains"


def _from_received_power(table: Table, unit: Unit | None, sent: float) -> tuple[Matrix, str]:
    if not 0 < sent < math.inf or unit in ("amplitude", "loss-db"):
        raise ValueError("`tx_power` needs a power above 0, and values in dBm or in watts.")
    usual = "W" if unit == "linear" else "dBm"

    def unit_of(stated: str, own: str) -> str:
        agrees = unit is None or is_decibels(stated) == is_decibels(usual)
        return "W" if is_power(own) else stated if is_power(stated) and agrees else usual

    units = [*map(unit_of, table.units(), table.cell_units)]
    gains = np.column_stack([*map(watts, table.values.T, units)]) / sent
    return gains, f"received {' and '.join(dict.fromkeys(units))} from {format_power(sent)}"


def _refuse_impossible(table: Table, gains: Matrix, unit: Unit | None, how: GainOptions) -> None:
    """Refuse gains of 1 or more, unless they may be normalised.

    Received powers and losses never are, and nor are values in dB that lie far above the rest.
    """
    impossible, remedy = gains >= 1 - 1e-9, "Check `unit`, and that the gains have their path loss"
    if how.tx_power is not None:
        remedy = "Check `tx_power`, or give `unit=loss-db` in its place if these are path losses"
    elif unit == "loss-db":
        remedy = "Give `unit=db` if these are gains"
    elif unit == "db":
        _refuse_path_loss(table, "`normalised=true` if they are gains far above 0 dB")
        remedy = "Give `unit=loss-db` if these are path losses"
        impossible &= how.normalised is False or _far_above_the_rest(gains)
    elif how.normalised is None:
        return
    cause, whole = "would mean that no less is received than was sent", _mostly(impossible)
    remedy = "Check `gain_scale`. " * (how.scale != 1) + remedy
    relative = "If the gains are normalised, give `normalised=true`"
    table.refuse(impossible & whole.all(), f"{cause}. {remedy}. {relative}")
    table.refuse(impossible & whole, f"{cause}, as would its column. Check `columns`. {relative}")
    table.refuse(impossible, f"{cause}. If it marks a missing reading, delete its row. {relative}")


def _refuse_decibels(table: Table) -> None:
    """Refuse numbers that look like decibels, in a table whose unit was not given."""
    values, linear = table.values, "`unit=linear` if they are power gains already"
    if not (is_negative := _mostly(values < 0).any()):
        _refuse_path_loss(table, linear)
    words = " ".join(map(table.sheet.words, table.columns))
    if is_negative or re.search(r"(?<![a-z])(dbm?|rssi)(?![a-z])", words):
        remedy = "Give `unit=db` for gains, `unit=loss-db` for losses, `tx_power` for received dBm"
        raise ValueError(f"its values look like decibels. {remedy}, or {linear}.")


def _refuse_path_loss(table: Table, alternative: str) -> None:
    """Refuse a column that mostly looks like path losses, whatever else the table holds."""
    values = table.values
    in_range = (values >= _LEAST_LOSS_DB) & (values <= _MOST_LOSS_DB)
    likely = np.flatnonzero(_mostly(in_range))
    if suspects := [j for j in likely if in_range.all() or _is_narrow(values[in_range[:, j], j])]:
        unmarked = (in_range | (values == 0) | np.isinf(values)).all(axis=0)
        suspects = [j for j in suspects if unmarked[j]] or suspects
        numbers = ",".join(str(table.columns[j] + 1) for j in suspects)
        subject = f"columns {numbers} look" if suspects[1:] else f"column {numbers} looks"
        picking = f"`columns={numbers}` " * (len(suspects) < values.shape[1])
        remedy = f"Give {picking}`unit=loss-db`, pick other columns, or {alternative}"
        raise ValueError(f"{subject} like a path loss in dB. {remedy}.")


def _far_above_the_rest(gains: np.ndarray) -> np.ndarray:
    """The strong values, at most half of all, that a wide gap sets apart from the others."""
    octaves = np.frexp(gains)[1]
    present = octaves.min() + np.flatnonzero(np.bincount(octaves[gains > 0] - octaves.min()))
    above_gaps = present[1:][np.diff(present) > _GAP_OCTAVES]
    apart = (octaves >= max(above_gaps, default=math.inf)) & (gains >= _LEAST_MARK)
    return apart & (2 * apart.sum() <= np.count_nonzero(gains) > 4)


def _mostly(flags: np.ndarray) -> np.ndarray:
    """For each column, whether most of its flags are set."""
    return flags.mean(axis=0) > 0.5


def _is_narrow(values: np.ndarray) -> bool:
    """Whether values span a narrow range, as losses in dB do and fading gains do not."""
    return bool(np.percentile(values, 75) < 2.5 * np.percentile(values, 25))
