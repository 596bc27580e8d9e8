"""The one method for error bars: the spread of a measure over independent replicates."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from wpcn_jax.core.measures import Summary, allowing_infinity
from wpcn_jax.studies.point import Point

_FEWEST_RUNS, _MOST_RUNS = 4, 16
_GAINS_IN_RUNS = 2**21

OnProgress = Callable[[float], None]
"""It hears which share of some work is done."""


class Replicates(NamedTuple):
    """Independent measurements of a point.

    Attributes:
        sets: Their summaries, stacked.
        scale: What turns their standard deviation into the point's standard error.
        groups: If given, the sets are dealt out to this many replicates, and averaged in each.
    """

    sets: Summary
    scale: float = 1
    groups: int | None = None

    @classmethod
    def of_parts(cls, sets: Summary, count: int, groups: int | None = None) -> Self | None:
        """Those of a mean over `count` parts, each as `with_one_part` gives it."""
        return cls(sets, count**0.5, groups) if count > 1 else None

    @property
    def number(self) -> int:
        return self.groups or len(self.sets.throughput)

    @allowing_infinity
    def errors(self, *measures: Float[np.ndarray, " sets"]) -> list[float]:
        """The standard errors of measures that have these values in the sets."""
        values = np.array(measures, float)
        if self.groups:
            group = np.arange(values.shape[1]) % self.groups
            sums = np.array([np.bincount(group, each) for each in values]) / len(group)
            values = with_one_part(sums, np.bincount(group) / len(group))
        # Less the first, equal values have no rounding left to pass for a spread.
        return ((values - values[:, :1]).std(axis=1, ddof=1) * self.scale).tolist()


class Estimate(NamedTuple):
    """What a point's epochs gave, with the replicates that they hold, if any."""

    summary: Summary
    replicates: Replicates | None = None
    device: jax.Device | None = None


def with_one_part(sums: Float[np.ndarray, "*rows parts"], shares: Any) -> Any:
    """A mean, moved by what each part adds to it beyond its share.

    Those moves are small, so any smooth function of such means has the spread of a mean too.
    """
    mean = sums.sum(axis=-1, keepdims=True)
    return mean + (sums - shares * mean)


def further_runs(point: Point) -> int:
    """How many further solves its error bars may take. A large point gets fewer."""
    return min(max(_GAINS_IN_RUNS // (point.epochs * point.links), _FEWEST_RUNS), _MOST_RUNS)
