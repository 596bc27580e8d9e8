"""From the numbers of a table to linear power gains, if they can be what they are taken for."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from wpcn_jax.core.fields import ABOVE_ZERO
from wpcn_jax.core.input_warnings import WarningKind, warn
from wpcn_jax.io.formats.cells import LOGICAL
from wpcn_jax.io.formats.options import Options, option
from wpcn_jax.io.formats.sheet import Matrix
from wpcn_jax.io.table import NOT_FINITE, Table
from wpcn_jax.io.units import format_power, is_decibels, is_power, parse_power, parse_ratio, watts

Unit = Literal["linear", "db", "loss-db", "amplitude"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class GainOptions(Options):
    """A table's options, and what its numbers are. See `read_channel_file` and `read_channels`."""

    unit: Unit | None = option("What the numbers are", get_args(Unit))
    tx_power: str | float | None = option(
        "Transmit power, if the numbers are received dBm",
        float,
        short="Sent",
        unit="W",
        range=ABOVE_ZERO,
    )
    normalised: bool | None = option("The gains are relative, and may exceed 1", bool)
    gain_scale: str | float | None = option(
        "Factor of every power gain", float, unit="times", range=ABOVE_ZERO
    )
    axes: str | Sequence[str] | None = option(
        "For an array's complex channels: node,antenna,epoch", list
    )

    @property
    def scale(self) -> float:
        """The factor of every power gain."""
        scale = 1.0 if self.gain_scale is None else parse_ratio(self.gain_scale)
        if not 0 < scale < math.inf:
            flag = self.flag("gain_scale")
            raise ValueError(f"{flag} is {self.gain_scale}. Give a factor above 0: 512, or 27dB.")
        return scale

    @property
    def checks_plausibility(self) -> bool:
        """Whether to judge the gains: not if the user has called them relative or linear."""
        return not self.normalised and (self.unit != "linear" or self.tx_power is not None)

    @property
    def scale_notes(self) -> list[str]:
        return [f"power gains multiplied by {self.scale:g}"] * (self.scale != 1)


def gains_of(table: Table, options: GainOptions) -> tuple[Matrix, str]:
    """The scaled gains, and what the numbers were taken for."""
    unit = _unit(table, options)
    if options.tx_power is None and unit not in ("db", "loss-db"):
        table = table.without_per_cent()
    values, is_complex = table.values, np.iscomplexobj(table.values)
    if is_complex and (unit in ("db", "loss-db") or options.tx_power is not None):
        flags = f"{table.flag('unit')} and {table.flag('tx_power')}"
        raise ValueError(f"it holds complex coefficients, not decibels. Drop {flags}.")
    with np.errstate(over="ignore"):
        if options.tx_power is not None:
            gains, meaning = _from_received_power(table, unit, parse_power(options.tx_power))
        elif is_complex or unit == "amplitude":
            kind = "complex coefficients" if is_complex else "amplitudes"
            gains, meaning = values.real**2 + values.imag**2, f"{kind} taken as |h|^2"
        elif unit == "db":
            gains, meaning = 10 ** (values / 10), "gains in dB"
        elif unit == "loss-db":
            refuse_endless_loss(table)
            gains, meaning = 10 ** (-values / 10), "path losses in dB"
        else:
            if unit is None:
                refuse_decibels(table)
            gains, meaning = values, "linear power gains"
        gains = gains if options.scale == 1 else gains * options.scale
    table.refuse(np.isinf(values) & (gains != 0), NOT_FINITE)
    others = f"{table.flag('unit', 'db')} or {table.flag('unit', 'amplitude')}"
    table.refuse(gains < 0, f"is negative, and no power is. Give {others}, or mend it")
    check = f"Check {table.flag('unit')} and {table.flag('columns')}"
    table.refuse(np.isinf(gains), f"is too large for its unit. {check}")
    if options.checks_plausibility:
        _refuse_impossible(table, gains, unit, options)
    return gains, meaning


def _unit(table: Table, options: GainOptions) -> Unit | None:
    """The given unit, or the one that the file states. An option overrules only a heading."""
    stated, own = np.array(table.units()), np.array(table.cell_units)
    table.refuse(own == LOGICAL, f"is no gain. Leave its column out with {table.flag('columns')}")
    if options.unit in ("linear", "amplitude"):
        table.refuse(own == "dB", f"is in decibels. Drop {table.flag('unit')}")
    if options.tx_power is not None or options.unit in ("db", "loss-db"):
        flags = f"{table.flag('unit')} and {table.flag('tx_power')}"
        table.refuse(own == "%", f"is a plain ratio. Drop {flags}")
    if options.tx_power is not None:
        return options.unit
    remedy = f"is a received power. Give the transmit power with {table.flag('tx_power')}"
    table.refuse(np.isin(own, [*filter(is_power, set(own))]), remedy)
    if options.unit is None:
        remedy += f", or {table.flag('unit')} if the heading is wrong and these are gains"
        table.refuse(np.isin(stated, [*filter(is_power, set(stated))]), remedy)
        # Positive decibels could be gains or losses. Negative ones are gains.
        if (stated == "dB").all() and mostly(table.values.real < 0).all():
            return "db"
        either = f"{table.flag('unit', 'loss-db')} for path losses, or {table.flag('unit', 'db')}"
        table.refuse(own == "dB", f"may be a loss or a gain. Give {either} for gains")
    return options.unit


def _from_received_power(table: Table, unit: Unit | None, sent: float) -> tuple[Matrix, str]:
    if not 0 < sent < math.inf or unit in ("amplitude", "loss-db"):
        flag = table.flag("tx_power")
        raise ValueError(f"{flag} needs a power above 0, and values in dBm or in watts.")
    usual = "W" if unit == "linear" else "dBm"

    def unit_of(stated: str, own: str) -> str:
        agrees = unit is None or is_decibels(stated) == is_decibels(usual)
        return "W" if is_power(own) else stated if is_power(stated) and agrees else usual

    units = np.array([*map(unit_of, table.units(), table.cell_units)])
    gains = np.empty_like(table.values)
    for each in (distinct := dict.fromkeys(units.tolist())):
        gains[:, units == each] = watts(table.values[:, units == each], each) / sent
    return gains, f"received {' and '.join(distinct)} from {format_power(sent)}"


def _refuse_impossible(
    table: Table, gains: Matrix, unit: Unit | None, options: GainOptions
) -> None:
    """Refuse gains of 1 or more, unless they may be normalised.

    Received powers and losses never are.
    """
    as_losses, is_physical = table.flag("unit", "loss-db"), options.normalised is False
    if options.tx_power is not None:
        sent = table.flag("tx_power")
        remedy = f"Check {sent}, or give {as_losses} in its place if these are path losses"
    elif unit == "loss-db":
        remedy = f"Give {table.flag('unit', 'db')} if these are gains"
    elif unit == "db":
        relative = table.flag("normalised", True)
        refuse_path_loss(table, f"or {relative} if they are gains far above 0 dB")
        remedy = f"Give {as_losses} if these are path losses"
        gains = gains if is_physical else gains * far_above_the_rest(gains)
    elif is_physical:
        remedy = f"Check {table.flag('unit')}, and that these are the gains with their path loss"
    else:
        return
    if options.scale != 1:
        remedy = f"Check {table.flag('gain_scale')}. {remedy}"
    refuse_gains_of_one(table, gains, remedy)


_LEAST_LOSS_DB, _MOST_LOSS_DB = 10, 300
_GAP_OCTAVES = 10
"""30 dB with no value in it. Fading leaves no such gap."""
_LEAST_MARK = 1e-5


def refuse_decibels(table: Table) -> None:
    """Refuse numbers that look like decibels, in a table whose unit was not given."""
    values, labels = table.values, [*map(table.sheet.words, table.columns), *table.cell_units]
    linear = f"{table.flag('unit', 'linear')} if they are power gains already"
    if not mostly(values < 0).any():
        refuse_path_loss(table, f"or {linear}")
    named = re.search(r"(?<![a-z])(dbm?|rssi)(?![a-z])", " ".join(labels).lower())
    if named or mostly(values < 0).any():
        raise ValueError(
            f"its values, from {values.min():g} to {values.max():g}, look like decibels. Give "
            f"{table.flag('unit', 'db')} for gains in dB, {table.flag('unit', 'loss-db')} for "
            f"path losses, {table.flag('tx_power')} for received dBm, or {linear}."
        )


def refuse_path_loss(table: Table, alternative: str) -> None:
    """Refuse a column that mostly looks like path losses, whatever else the table holds."""
    values = table.values
    in_range = (values >= _LEAST_LOSS_DB) & (values <= _MOST_LOSS_DB)
    suspects = [
        column
        for column in np.flatnonzero(mostly(in_range))
        if in_range.all() or _is_narrow(values[in_range[:, column], column])
    ]
    if not suspects:
        return
    unmarked = in_range | (values == 0) | np.isinf(values)
    suspects = [column for column in suspects if unmarked[:, column].all()] or suspects
    numbers = ",".join(str(table.columns[column] + 1) for column in suspects)
    as_loss = table.flag("unit", "loss-db")
    if len(suspects) == values.shape[1]:
        raise ValueError(
            f"its values look like path losses in dB. Give {as_loss}, with "
            f"{table.flag('columns')} if some are distances; {alternative}."
        )
    subject = f"column {numbers} looks" if len(suspects) == 1 else f"columns {numbers} look"
    raise ValueError(
        f"{subject} like a path loss in dB. Give {table.flag('columns', numbers)} {as_loss}, "
        f"pick other columns, {alternative}."
    )


def refuse_endless_loss(table: Table) -> None:
    table.refuse(
        np.isfinite(table.values) & (table.values > _MOST_LOSS_DB),
        "dB is no path loss. If the column holds something else, leave it out with "
        f"{table.flag('columns')}. If it marks a blocked link, write inf",
    )


def refuse_gains_of_one(table: Table, gains: np.ndarray, remedy: str) -> None:
    """Refuse gains of 1 or more.

    `remedy` is for whole columns. Single values are marks for a missing reading.
    """
    impossible = gains >= 1 - 1e-9
    if not impossible.any():
        return
    cause = "would mean that no less is received than was sent"
    relative = f"If the gains are normalised, give {table.flag('normalised', True)}"
    whole = mostly(impossible)
    if whole.all():
        table.refuse(impossible, f"{cause}. {remedy}. {relative}")
    table.refuse(
        impossible & whole,
        f"{cause}, as would most of this column. If it holds a frequency, a time or a distance, "
        f"pick the nodes' columns with {table.flag('columns')}. {relative}",
    )
    table.refuse(
        impossible,
        f"{cause}. If it marks a missing reading, delete its row. {relative}",
    )


def far_above_the_rest(gains: np.ndarray) -> np.ndarray:
    """The strong values, at most half of all, that a wide gap sets apart from the others."""
    octaves = np.frexp(gains)[1]
    lowest = int(octaves.min())
    present = lowest + np.flatnonzero(np.bincount(octaves[gains > 0] - lowest))
    above_gaps = present[1:][np.diff(present) > _GAP_OCTAVES]
    if not len(above_gaps):
        return np.zeros(gains.shape, bool)
    apart = (octaves >= above_gaps[-1]) & (gains >= _LEAST_MARK)
    return apart & (2 * apart.sum() <= np.count_nonzero(gains) > 4)


def warn_of_marks(table: Table, gains: np.ndarray, source: str) -> None:
    apart = far_above_the_rest(gains)
    if apart.any():
        warn(
            WarningKind.OUTLIER,
            f"{source}: {table.first(apart)} lies 30 dB or more above the rest "
            f"({apart.sum()} of {apart.size} values do). If that marks a missing reading, delete "
            "its row. If the column holds something else, leave it out with "
            f"{table.flag('columns')}.",
        )


def mostly(flags: np.ndarray) -> np.ndarray:
    """For each column, whether most of its flags are set."""
    return flags.mean(axis=0) > 0.5


def _is_narrow(values: np.ndarray) -> bool:
    """Whether values span a narrow range, as losses in dB do and fading gains do not."""
    low, high = np.percentile(values, [25, 75])
    return bool(high < 2.5 * low)
