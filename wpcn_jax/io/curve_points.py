"""The points of a measured curve: one curve, one output for each input, and not too many."""

import heapq
import math
import re

import numpy as np
from jaxtyping import Float

from wpcn_jax.io.columns import labels_of, listed
from wpcn_jax.io.table import Table
from wpcn_jax.io.units import format_power
from wpcn_jax.models.harvesters.built_in import MOST_CURVE_POINTS

Watts = Float[np.ndarray, " points"]

THINNING_ERROR = 1e-3
_LEAST_SCALE = 0.01
"""Of the best efficiency. An output below that is held to the same absolute error as it."""
_MOST_SPREAD = 0.1
"""Of the best efficiency, between the readings of one input."""
_LEAST_ZIGZAG = 0.2
"""Of the best efficiency. Less is taken for noise."""
_FREQUENCY = re.compile(r"\D*(?:freq|hz\b|carrier)\D*")
_LOAD = re.compile(r"(?![vip]\b)(?!.*(?:volt|curr|power))\D*(?:\b(?:r ?)?load\b|\br ?l\b|ohm|ω)\D*")


def efficiency_of(received: Watts, harvested: Watts) -> Float[np.ndarray, " points"]:
    return np.divide(harvested, received, out=np.zeros(len(received)), where=received > 0)


def refuse_stacked_curves(table: Table, received: Watts, harvested: Watts) -> None:
    """Refuse several curves in one table, by naming the column or the line that divides them.

    A column divides them if it is called a frequency or a load, or if the points zigzag together
    and are smooth for each of its values.
    """
    sheet, efficiency = table.sheet, efficiency_of(received, harvested)
    excess = _zigzag(received, efficiency) - _LEAST_ZIGZAG * efficiency.max()

    def divide(labels: list[str] | np.ndarray, by_name: bool) -> bool:
        _, index, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        # Many small groups would be smooth by chance.
        are_large = sizes.min() > 1 and len(sizes) <= 2 * math.sqrt(len(index))
        if not (_has_few_values(labels) and (by_name or are_large)):
            return False
        groups = np.split(np.argsort(index, kind="stable"), np.cumsum(sizes)[:-1])
        spans = np.array(sorted((received[rows].min(), received[rows].max()) for rows in groups))
        apart = sum(_zigzag(received[rows], efficiency[rows]) for rows in groups)
        return bool((spans[1:, 0] <= spans[:-1, 1]).any()) and (by_name or 3 * apart < excess)

    for column in sorted({*range(sheet.width)} - {*table.columns}):
        heading = sheet.words(column)
        is_frequency, is_load = _FREQUENCY.fullmatch(heading), _LOAD.fullmatch(heading)
        if not (is_frequency or is_load or excess > 0):
            continue
        labels = labels_of(sheet, column)
        if (is_frequency and _has_few_values(labels)) or divide(labels, bool(is_load)):
            name = sheet.label(column)
            fault = f"column {name!r} has the values {listed(labels)}, as several frequencies would"
            raise ValueError(f"{fault}. Pick one curve, as in `rows={name}={labels[0]}`.")
    steps = np.sign(np.diff(received))
    restarts = np.append(False, steps == (-1 if steps.sum() >= 0 else 1))
    if excess > 0 and divide(np.cumsum(restarts), False):
        remedy = "Keep one, or add a column that labels them and pick one with `rows`"
        table.refuse(restarts[:, None], f"starts another sweep, with other outputs. {remedy}")


def averaged(table: Table, received: Watts, harvested: Watts) -> tuple[Watts, Watts]:
    """The points, with the mean of the readings of each input. Those must nearly agree."""
    inputs, index, counts = np.unique(received, return_inverse=True, return_counts=True)
    efficiency = efficiency_of(received, harvested)
    order = np.lexsort((efficiency, index))
    lowest, highest = order[np.cumsum(counts) - counts], order[np.cumsum(counts) - 1]
    spread = efficiency[highest] - efficiency[lowest]
    if spread.max() > _MOST_SPREAD * efficiency.max():
        ends = sorted(rows[spread.argmax()] for rows in (lowest, highest))
        first, second = (table.sheet.place(row, table.columns[1]) for row in ends)
        shares = " and ".join(f"{share:.1%}" for share in efficiency[ends])
        fault = f"{first} and {second} give {shares} at the same {format_power(received[ends[0]])}"
        raise ValueError(f"{fault}. Delete one, or pick a curve with `rows`.")
    # Otherwise the points keep the file's order, on which a study's stored results depend.
    if (harvested == harvested[lowest][index]).all() and len(index) <= MOST_CURVE_POINTS:
        return received, harvested
    if repeated := np.count_nonzero(counts > 1):
        apart = f"up to {100 * spread.max():.2g} percentage points apart"
        table.sheet.notes.append(f"took the mean of the readings, {apart}, at {repeated} inputs")
    return inputs, np.bincount(index, harvested) / counts


def thinned(received: Watts, harvested: Watts) -> tuple[Watts, Watts, float]:
    """Some of these sorted points, and the largest relative error of the lines between them.

    The worst point is added until that is `THINNING_ERROR`, or until a curve can hold no more.
    """
    floor = _LEAST_SCALE * efficiency_of(received, harvested).max() * received
    scale = np.maximum(np.maximum(harvested, floor), np.finfo(float).tiny)

    def worst(first: int, last: int) -> tuple[float, int, int, int]:
        span, ends = slice(first, last + 1), [first, last]
        line = np.interp(received[span], received[ends], harvested[ends])
        errors = np.abs(line - harvested[span]) / scale[span]
        return -errors.max(), first, first + int(errors.argmax()), last

    kept, pieces = [0, len(received) - 1], [worst(0, len(received) - 1)]
    while -pieces[0][0] > THINNING_ERROR and len(kept) < MOST_CURVE_POINTS:
        _, first, middle, last = heapq.heappop(pieces)
        kept.append(middle)
        heapq.heappush(pieces, worst(first, middle))
        heapq.heappush(pieces, worst(middle, last))
    kept.sort()
    return received[kept], harvested[kept], -pieces[0][0]


def _has_few_values(labels: list[str] | np.ndarray) -> bool:
    """Whether a column has few distinct values, as a setting has and a measurement has not."""
    return 1 < len({*labels}) <= max(len(labels) / 2, 2)


def _zigzag(received: Watts, efficiency: Float[np.ndarray, " points"]) -> float:
    """How far the efficiency moves, beyond one rise and one fall."""
    path = efficiency[np.argsort(received, kind="stable")]
    return np.abs(np.diff(path)).sum() - (2 * path.max() - path[0] - path[-1])
