"""What every scheme is, and what studies and commands ask of one."""

import abc
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from wpcn_jax.measures import Summary, Throughputs
from wpcn_jax.model.allocation import Allocation, Shares
from wpcn_jax.model.compatibility import EVERY_MODEL, Model, model_of, require
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.solution import FEASIBLE, INFEASIBLE, Solution
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.compiling import is_of_user, tracing_anew
from wpcn_jax.numerics.pytrees import Parameters
from wpcn_jax.schemes import audit
from wpcn_jax.user_code.errors import blaming, located

Key = PRNGKeyArray | None


class Scheme(Parameters, abc.ABC):
    """A rule for the power and the time shares, which sees all epochs at once.

    A subclass gives `allocate`. Its parameters are the fields of a frozen dataclass, and the
    leaves of a pytree, except that text and fields annotated `int` or `bool` are static.

    Attributes:
        label: Its name in a figure. None is its name in the study.
        models: Each `Model` that it works with. It is refused with the others.
    """

    label: ClassVar[str | None] = None
    models: ClassVar[Collection[Model]] = EVERY_MODEL

    @abc.abstractmethod
    def allocate(self, problem: Problem, key: Key) -> Allocation:
        """Choose the power and the time shares. Studies and commands give concrete values.

        Args:
            problem: The gains and the network. NumPy, CVXPY or PyTorch may work on it.
            key: A JAX key that follows the study's seed, for a scheme that draws at random.

        Returns:
            The allocation of all the epochs.
        """

    def objective(
        self, throughputs: Throughputs, weights: Float[np.ndarray, " nodes"]
    ) -> Float[np.ndarray, "*sets"]:
        """What the scheme aims at, for the column `objective`. By default, the weighted sum.

        Args:
            throughputs: The nodes' mean rates in bit/symbol, in NumPy, with the nodes last.
            weights: The node weights, `(nodes,)`.

        Returns:
            One value for each set of `throughputs`.
        """
        return throughputs @ weights

    # The rest is what studies and commands ask. Its defaults suit a user's scheme.

    _name: ClassVar[str] = ""
    """Of a built-in scheme, in a study and on the command line."""
    _note: ClassVar[str] = ""
    """What a command prints below a table that holds the scheme."""
    _is_user_code: Any = property(is_of_user)
    _is_audited: ClassVar[bool] = True
    _is_traceable: ClassVar[bool] = False
    _has_multiplier: ClassVar[bool] = False
    _treats_equal_epochs_alike: ClassVar[bool] = False
    """Whether one epoch can stand for all those of a static channel."""
    _calls_lapack: ClassVar[bool] = False
    """Two such calls at once can deadlock a CPU's threads, and their program cannot be stored."""

    @property
    def _title(self) -> str:
        return f"The {self._name} scheme" if self._name else f"The scheme {type(self).__name__}"

    @property
    def _rule(self) -> Callable[..., Any]:
        """The method that the user wrote."""
        return self.allocate

    @property
    def _objective_label(self) -> str | None:
        """The objective's name on an axis, or None if it is the throughput."""
        return None if type(self).objective is Scheme.objective else "Objective"

    def _objective(self, throughputs: Throughputs, weights: np.ndarray) -> np.ndarray:
        with blaming(self._title, self.objective):
            return self.objective(throughputs.copy(), weights.copy())

    def _under(self, model: Model) -> "Scheme":
        """The scheme that studies and commands run in its place in this model."""
        return self

    def _require(self, model: Model) -> None:
        require(self._title, model, self.models)

    def _blaming(self) -> AbstractContextManager[None]:
        return blaming(self._title, self._rule)

    def _located(self) -> str:
        return located(self._title, self._rule)

    def _check(self, problem: Problem, key: Key) -> None:
        """Refuse an audited scheme that does not keep its base's promise, from a few epochs."""

    def _solution(self, problem: Problem, key: Key) -> Solution:
        """The allocation with its rates, and with its gap and status if the scheme knows them."""
        self._require(model_of(problem))
        with self._blaming():
            shares, multiplier = self._shares(problem, key)
        return audit.measured(problem, shares, multiplier)

    def _shares(self, problem: Problem, key: Key) -> tuple[Shares, Scalar]:
        """The allocation without units, and its multiplier or 0."""
        return audit.shares_in(problem, self._allocated(problem, key)), jnp.zeros_like(
            problem.p_avg
        )

    def _allocated(self, problem: Problem, key: Key) -> Allocation:
        """`allocate`. A user's code gets a copy, since PyTorch can write into JAX's buffers."""
        if not self._is_user_code:
            return self.allocate(problem, key)
        copy = jax.device_put(problem, may_alias=False)
        with tracing_anew():
            return self.allocate(copy, key)

    def _audit(self, problem: Problem, solution: Solution) -> dict[str, Scalar]:
        return audit.of_allocation(problem, solution.allocation) if self._is_audited else {}

    def _verdict(self, summary: Summary) -> tuple[str, str | None]:
        """The status in a report, and the constraint that is broken, if any."""
        broken = audit.broken_constraint(summary.audit)
        return INFEASIBLE if broken else FEASIBLE, broken

    def _std_error(self, problem: Problem) -> float | None:
        """The standard error of the throughput, if the scheme has a formula for it."""
        return None
