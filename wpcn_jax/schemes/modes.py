"""The offloading schemes that give every node the same mode, with the best time shares for it."""

from typing import Any, ClassVar

import numpy as np

from wpcn_jax.core.solution import Solution
from wpcn_jax.models.offloading import OFFLOADING, entry, in_studies
from wpcn_jax.schemes.proved import PROVED, Solving
from wpcn_jax.schemes.scheme import Key


class _OneMode(Solving):
    models = frozenset({OFFLOADING})
    _offloads: ClassVar[bool]

    def run_on(self, problem: Any, key: Key = None) -> Solution:
        self._require(problem)
        modes = np.full(problem.nodes, self._offloads)
        return in_studies.measured(problem, entry.allocate(problem, modes))


class AllLocal(_OneMode):
    """The scheme in which every node computes."""

    label = "All local"
    traits = PROVED._replace(name="all-local", proved_in=_OneMode.models)
    _offloads = False


class AllOffload(_OneMode):
    """The scheme in which every node sends its task."""

    label = "All offload"
    traits = AllLocal.traits._replace(name="all-offload")
    _offloads = True
