"""What the built-in schemes share that are the proved optimum of their own problem."""

import abc
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from wpcn_jax.measures import Summary
from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.compatibility import model_of
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.shared_sizes import at_shared_size
from wpcn_jax.model.solution import Solution, status_name
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.compiling import jit_whole
from wpcn_jax.schemes.scheme import Key, Scheme

Solve = Callable[[Problem], Solution]
Call = Callable[..., Any]


class Proved(Scheme):
    """A scheme whose solver measures a gap and earns a status, so that it needs no audit."""

    _is_audited = False
    _is_traceable = True
    _treats_equal_epochs_alike = True

    @abc.abstractmethod
    def _solve(self, problem: Problem, model: Coefficients) -> Solution:
        """The solution of a traced problem, from its coefficients. Both may be padded."""

    def allocate(self, problem: Problem, key: Key = None) -> Allocation:
        return self._solution(problem).allocation

    def _solution(self, problem: Problem, key: Key = None) -> Solution:
        self._require(model_of(problem))

        def compiled(padded: Problem, nodes: Scalar | None) -> Solution:
            scheme = self._padded(problem.nodes, padded)
            return _solution(scheme, Structure.of(problem), padded, nodes)

        return at_shared_size(compiled, problem)

    def _padded(self, nodes: int, padded: Problem) -> Self:
        """The scheme for a padded problem, in types and shapes that share its program."""
        return self

    def _from_optimum(self, problem: Problem, solve: Solve, call: Call) -> Solution | None:
        """The solution by way of `solve`, if there is one. It spares a command some compiling.

        `call(function, *arguments)` runs any JAX function that is needed between the solves.
        """
        return None

    def _located(self) -> str:
        return self._title

    def _verdict(self, summary: Summary) -> tuple[str, str | None]:
        if self._is_audited:
            return super()._verdict(summary)
        return status_name(np.max(summary.status)), None


@functools.partial(jit_whole, static_argnums=[1], anew=False)
def _solution(
    scheme: Proved, structure: Structure, problem: Problem, nodes: Scalar | None
) -> Solution:
    return scheme._solve(problem, Coefficients.of(problem, structure, nodes))
