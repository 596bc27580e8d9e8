"""The order of a sweep's batches, and the time that those still to come will take.

No formula knows what a scheme costs beside another. So one batch of each kind goes first, and the
clock then gives that kind's pace. Within a kind, the cost follows the size.
"""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence

from wpcn_jax.numerics.pytrees import holds_user_code
from wpcn_jax.numerics.stopwatch import TimeLeft
from wpcn_jax.studies.batches import Batch, batches, nanoseconds, structure_of
from wpcn_jax.studies.point import Point


def in_order(points: Sequence[Point]) -> Iterator[Batch]:
    """The points in batches. Our schemes come first, so they are stored even if a user's fails."""

    def turn(point: Point) -> int:
        return (not point.is_proved) + holds_user_code(point.chosen_scheme)

    for _, group in itertools.groupby(sorted(points, key=turn), turn):
        some = list(group)
        listed = [*batches([p for p in some if not p.in_memory_because])]
        listed += [Batch([p]) for p in some if p.in_memory_because]
        # The largest, since the cost may grow faster than the size.
        first: dict[Hashable, int] = {}
        for batch in sorted(listed, key=_size, reverse=True):
            first.setdefault(_kind(batch), id(batch))
        yield from sorted(listed, key=lambda batch: first[_kind(batch)] != id(batch))


@dataclasses.dataclass
class _Tally:
    """What is known of one kind of batch."""

    size_left: float = 0
    size_done: float = 0
    working: float = 0
    compiling: float = 0
    programs_left: set[Hashable] = dataclasses.field(default_factory=set)
    programs_done: int = 0

    @property
    def seconds_left(self) -> float:
        compiling = self.compiling * len(self.programs_left) / self.programs_done
        return self.working * self.size_left / self.size_done + compiling


class Pace:
    """The pace of some batches. `clock` gives the seconds of work and of compiling so far."""

    def __init__(self, listed: Sequence[Batch], clock: Callable[[], tuple[float, float]]) -> None:
        self._clock, self._times, self._share = clock, clock(), 0.0
        self._tallies = collections.defaultdict[Hashable, _Tally](_Tally)
        for batch in listed:
            tally = self._tallies[_kind(batch)]
            tally.size_left += _size(batch)
            tally.programs_left.add(_program(batch))

    def reached(self, batch: Batch, share: float) -> TimeLeft:
        """The time left, now that this share of the batch in hand is done."""
        tally, before, self._times = self._tallies[_kind(batch)], self._times, self._clock()
        tally.working += self._times[0] - before[0]
        tally.compiling += self._times[1] - before[1]
        size, self._share = _size(batch) * (share - self._share), share
        tally.size_done, tally.size_left = tally.size_done + size, max(tally.size_left - size, 0)
        tally.programs_done += _program(batch) in tally.programs_left
        tally.programs_left.discard(_program(batch))
        timed = [each.seconds_left for each in self._tallies.values() if each.size_done > 0]
        return TimeLeft(sum(timed), len(timed) == len(self._tallies))

    def finished(self, batch: Batch) -> TimeLeft:
        left, self._share = self.reached(batch, 1), 0
        return left


def _kind(batch: Batch) -> Hashable:
    point = batch.points[0]
    solver = point.scheme, point.min_rates is None, structure_of(point)
    return solver, point.network_model, point.harvester, point.rate_model, point.in_memory_because


def _size(batch: Batch) -> float:
    return sum(nanoseconds(point, point.nodes) * point.topologies for point in batch.points)


def _program(batch: Batch) -> Hashable:
    return batch.kernel or (batch.points[0].links, batch.points[0].epochs)
