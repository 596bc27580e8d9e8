"""Whether the numbers in a file can be what they are taken for."""

import re

import numpy as np

from wpcn_jax.io.table import Table
from wpcn_jax.model.doubts import Doubt, warn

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
            Doubt.OUTLIER,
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
