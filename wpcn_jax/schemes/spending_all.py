"""A baseline that knows of no batteries, in a network that has them."""

import dataclasses

from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.problem import Problem
from wpcn_jax.schemes.scheme import Key, Scheme


@dataclasses.dataclass(frozen=True, eq=False)
class SpendingAll(Scheme):
    """The baseline's own allocation, under which each node spends all that it has.

    Its proof holds only without batteries, so it is audited and measured like a user's scheme.
    """

    baseline: Scheme

    _is_traceable = True

    def allocate(self, problem: Problem, key: Key = None) -> Allocation:
        return self.baseline.allocate(problem, key)

    @property
    def _title(self) -> str:
        return self.baseline._title
