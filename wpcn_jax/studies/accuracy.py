"""How many epochs, or runs of them, a point takes to reach its `accuracy`."""

import math
import warnings
from collections.abc import Sequence

from wpcn_jax.channels.draws import BLOCK_EPOCHS
from wpcn_jax.channels.sobol import REPLICATES
from wpcn_jax.numerics.pytrees import holds_user_code
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.result import Result
from wpcn_jax.studies.stream import FIRST_SAMPLE

MOST_EPOCHS, MOST_RUNS = 2**30, 2**19
_SHORTEST_RUN, _MOST_GAINS_IN_RUN = 2**10, 2**22


def first_sizes(points: Sequence[Point]) -> dict[Point, Point]:
    """Each point with the epochs and the runs that it starts from."""
    # One length for all runs, so that the points of a curve share their draws and their program.
    budget = min((p.p_avg / p.peak_power for p in points if p.p_avg), default=1)
    return {point: _first_size(point, min(budget, 1)) for point in points}


def _first_size(point: Point, budget: float) -> Point:
    if not (point.accuracy and point.is_random):
        return point
    if not (point.in_memory_because or point.epochs):
        epochs = _power_of_two_from(likely_epochs(point) / 2)
        return point.but(epochs=min(max(epochs, FIRST_SAMPLE), BLOCK_EPOCHS))
    runs = max(REPLICATES, point.topologies)
    return point.but(epochs=point.epochs or _run_length(point, budget), runs=runs)


def likely_epochs(point: Point) -> int:
    """A streamed point's epochs, or about as many as its accuracy takes with a few nodes."""
    if not point.accuracy:
        return point.epochs
    return min(round(point.accuracy ** (-1.2 if point.is_sobol else -2)), MOST_EPOCHS)


def _run_length(point: Point, budget: float) -> int:
    """Enough epochs that fitting a price to each run moves the mean by less than the accuracy.

    That bias is about the variance of a run's energy, and only the share `budget` of it radiates.
    """
    # A user's rule may round to whole epochs.
    is_spread = point.is_sobol and not holds_user_code(point.chosen_scheme)
    memory = 1 / (1 - max(point.correlation or [0]))
    epochs = point.accuracy ** (-2 / 3 if is_spread else -1) * memory / max(budget, 1e-12)
    return _power_of_two_from(min(max(epochs, _SHORTEST_RUN), _MOST_GAINS_IN_RUN / point.links))


def larger(point: Point, value: float, error: float | None) -> Point | None:
    """The size to try after this outcome. None if the accuracy is reached, or the cap."""
    if not (point.accuracy and point.is_random and 0 < value < math.inf):
        return None
    excess = 2 if error is None else error / (point.accuracy * value)
    # The error falls with the square root of the size, and under Sobol points about with itself.
    is_spread = point.is_sobol and (point.is_in_disc or not point.runs)
    size = "runs" if point.runs else "epochs"
    most = min(MOST_RUNS, MOST_EPOCHS // point.epochs) if point.runs else MOST_EPOCHS
    if not excess > 1 or getattr(point, size) >= most:
        return None
    growth = _power_of_two_from(min(excess ** (0.8 if is_spread else 2), most))
    return point.but(None, **{size: min(getattr(point, size) * growth, most)})


def falls_short(point: Point, stored: Result) -> bool:
    """Whether a result from another accuracy has too large an error, or too short runs."""
    is_short = stored.point.runs and stored.point.epochs < first_sizes([point])[point].epochs
    return bool(is_short or larger(stored.point, *_judged(stored)))


def warn_of_caps(results: Sequence[Result]) -> None:
    if short := [r for r in results if r.point.accuracy and not _is_reached(r)]:
        worst = max((error or math.inf) / value for value, error in map(_judged, short))
        fault = f"{len(short)} of {len(results)} points stopped short of accuracy"
        fault += f" = {short[0].point.accuracy:g}"
        cap = f"{MOST_EPOCHS:,} epochs or {MOST_RUNS:,}"
        remedy = f"The worst has {worst:.2g}. For more, give epochs in place of accuracy."
        warnings.warn(f"{fault}, at the cap of {cap} runs. {remedy}", RuntimeWarning, stacklevel=4)


def _is_reached(result: Result) -> bool:
    point, (value, error) = result.point, _judged(result)
    is_measurable = point.is_random and 0 < value < math.inf
    return not is_measurable or (error is not None and error <= point.accuracy * value)


def _judged(result: Result) -> tuple[float, float | None]:
    """The measure that the accuracy is about, and its error."""
    measure = result.point.chosen_scheme.traits.judged_by
    error = result.std_error if measure == "throughput" else result.std_errors.get(measure)
    return getattr(result, measure), error


def _power_of_two_from(count: float) -> int:
    return 1 << math.ceil(math.log2(count))
