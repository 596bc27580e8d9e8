"""What is known about a problem before compiling, and so need not be computed."""

from typing import NamedTuple, Self

import numpy as np

from wpcn_jax.model.problem import Problem, has_antennas, has_batteries
from wpcn_jax.numerics.arrays import is_traced


class Structure(NamedTuple):
    """What is known of a problem before it is compiled. The default assumes nothing.

    Attributes:
        shared_snr: Whether the nodes can be merged into one: they have equal weights and no
            circuit power. None if only run time can tell.
        has_circuit_power: False if it is known to be 0.
        same_values: Whether a joule is worth the same in every node at every price, as it is
            where they share one SNR. The best beam then never changes.
    """

    shared_snr: bool | None = False
    has_circuit_power: bool = True
    same_values: bool = False

    @classmethod
    def of(cls, problem: Problem) -> Self:
        if has_batteries(problem):  # Their solver has one program for all.
            return cls()
        return cls._of_nodes(problem).for_harvest(
            problem.harvester is not None, has_antennas(problem)
        )

    def for_harvest(self, has_harvester: bool, has_array: bool) -> Self:
        """The structure with a harvester or an array, whose nodes cannot be merged at first."""
        if not (has_harvester or has_array):
            return self
        return self._replace(shared_snr=False, same_values=has_array and bool(self.shared_snr))

    @classmethod
    def _of_nodes(cls, problem: Problem) -> Self:
        circuit = problem.circuit_power
        weights = problem.node_weights if problem.nodes > 1 else None
        has_circuit = is_traced(circuit) or bool(np.asarray(circuit).any())
        unequal = weights is not None and not is_traced(weights) and np.ptp(np.asarray(weights)) > 0
        if unequal or (has_circuit and (problem.nodes == 1 or not is_traced(circuit))):
            return cls(False, has_circuit)
        return cls(None if has_circuit or is_traced(weights) else True, has_circuit)
