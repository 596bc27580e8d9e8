"""What the built-in schemes share that are the proved optimum of their own problem."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from wpcn_jax.measures import Summary
from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.compatibility import model_of
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.solution import Solution, status_name
from wpcn_jax.model.structure import Structure
from wpcn_jax.schemes.scheme import Key, Scheme

Solve = Callable[[Problem], Solution]
Call = Callable[..., Any]


class Proved(Scheme):
    """A scheme whose solver measures a gap and earns a status, so that it needs no audit."""

    _is_audited = False
    _is_traceable = True
    _treats_equal_epochs_alike = True

    @abc.abstractmethod
    def _solve(self, problem: Problem, structure: Structure) -> Solution:
        """The solution of a traced problem whose structure is known."""

    def allocate(self, problem: Problem, key: Key = None) -> Allocation:
        self._require(model_of(problem))
        return _allocation(self, problem, Structure.of(problem))

    def _solution(self, problem: Problem, key: Key = None) -> Solution:
        self._require(model_of(problem))
        return _solution(self, problem, Structure.of(problem))

    def _from_optimum(self, problem: Problem, solve: Solve, call: Call) -> Solution | None:
        """The solution by way of `solve`, if there is one. It spares a command some compiling.

        `call(function, *arguments)` runs any JAX function that is needed between the solves.
        """
        return None

    def _verdict(self, summary: Summary) -> tuple[str, None]:
        return status_name(np.max(summary.status)), None


@functools.partial(jax.jit, static_argnums=2)
def _solution(scheme: Proved, problem: Problem, structure: Structure) -> Solution:
    return scheme._solve(problem, structure)


@functools.partial(jax.jit, static_argnums=2)
def _allocation(scheme: Proved, problem: Problem, structure: Structure) -> Allocation:
    return _solution(scheme, problem, structure).allocation
