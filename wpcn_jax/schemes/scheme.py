"""What every scheme is, and all that studies and commands ask of one.

They run it with `run_on`, a stream with `decide_block`, and they plan by its `traits`.
"""

import abc
import contextlib
from collections.abc import Callable, Container
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from wpcn_jax import models as models  # So that `Model` has its members.
from wpcn_jax.core import audit
from wpcn_jax.core.allocation import Allocation, Shares
from wpcn_jax.core.measures import Summary, Throughputs, allowing_infinity
from wpcn_jax.core.models import EVERY_MODEL, Model, require
from wpcn_jax.core.problem import Problem, model_of_single
from wpcn_jax.core.solution import CAUSAL, FEASIBLE, INFEASIBLE, Solution, status_name
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.compiling import tracing_anew
from wpcn_jax.numerics.pytrees import Pytree, holds_user_code
from wpcn_jax.user_code import located, reporting_user_errors

Key = PRNGKeyArray | None

Weights = Float[np.ndarray, " nodes"]


class Traits(NamedTuple):
    """What is known of a scheme before it runs. Each base sets those of a user's scheme.

    Attributes:
        name: Of a built-in scheme, in a study and on the command line.
        note: What a command prints below a table that holds it.
        proved_in: The models in which it measures a gap to its own optimum, and earns a status.
            Elsewhere its gap is that to the joint optimum.
        is_traceable: Whether it runs under `jit` and `vmap`.
        is_sequential: Whether it takes one small step for each epoch.
        has_multiplier: Whether it puts a price on energy.
        learns_multiplier: Whether it settles on the offline optimum's, as the epochs arrive.
        treats_equal_epochs_alike: Whether one epoch can stand for all those of a static channel.
        merges_nodes: Whether nodes of equal weight and no circuit power get one SNR.
        calls_lapack: Two such calls at once can deadlock a CPU's threads.
        judged_by: The measure whose error a study's `accuracy` limits.
    """

    name: str = ""
    note: str = ""
    proved_in: Container[Model] = ()
    is_traceable: bool = False
    is_sequential: bool = False
    has_multiplier: bool = False
    learns_multiplier: bool = False
    treats_equal_epochs_alike: bool = False
    merges_nodes: bool = False
    calls_lapack: bool = False
    judged_by: str = "throughput"


class Aim(NamedTuple):
    """What the column `objective` holds."""

    name: str
    unit: str = "bit/symbol"


class Scheme(Pytree, abc.ABC):
    """A rule for the power and the time shares, which sees all epochs at once.

    A subclass gives `allocate`. Its parameters are the fields of a frozen dataclass, and the
    leaves of a pytree, except that text and fields annotated `int` or `bool` are static.

    Attributes:
        label: Its name in a figure. None is its name in the study.
        models: Each `Model` that it works with. It is refused with the others.
    """

    label: ClassVar[str | None] = None
    models: ClassVar[Container[Model]] = EVERY_MODEL
    traits: ClassVar[Traits] = Traits()

    _READ_OUTSIDE_JAX = ("label", "models")

    @abc.abstractmethod
    def allocate(self, problem: Problem, key: Key) -> Allocation:
        """Choose the power and the time shares. Studies and commands give concrete values.

        Args:
            problem: The gains and the network. NumPy, CVXPY or PyTorch may work on it.
            key: A JAX key that follows the study's seed, for a scheme that draws at random.

        Returns:
            The allocation of all the epochs.
        """

    def objective(self, throughputs: Throughputs, weights: Weights) -> Float[np.ndarray, "*sets"]:
        """What the scheme aims at, for the column `objective`. By default, the weighted sum.

        Args:
            throughputs: The nodes' mean rates in bit/symbol, in NumPy, with the nodes last.
            weights: The node weights, `(nodes,)`.

        Returns:
            One value for each set of `throughputs`.
        """
        return throughputs @ weights

    def _objective(self, throughputs: Throughputs, weights: np.ndarray, powers: np.ndarray) -> Any:
        """`objective`, where that also depends on each set's average power."""
        with reporting_user_errors(self._title, self.objective):
            return self.objective(throughputs.copy(), weights.copy())

    @property
    def _aim(self) -> Aim | None:
        return None if type(self).objective is Scheme.objective else Aim("Objective")

    def run_on(self, problem: Problem, key: Key = None) -> Solution:
        """The allocation with its rates. Its gap and status hold only where it is proved."""
        self._require(problem)
        with self._reporting_errors():
            shares, multiplier = self._shares(problem, key)
        return audit.measured(problem, shares, multiplier)

    def _shares(self, problem: Problem, key: Key) -> tuple[Shares, Scalar]:
        """The allocation without units, and its multiplier or 0."""
        # A user's scheme gets a copy, since PyTorch can write into JAX's buffers.
        is_users = holds_user_code(self)
        given = jax.device_put(problem, may_alias=False) if is_users else problem
        with tracing_anew() if is_users else contextlib.nullcontext():
            allocation = self.allocate(given, key)
        return audit.shares_in(problem, allocation), jnp.zeros_like(problem.p_avg)

    @property
    def _title(self) -> str:
        name = self.traits.name
        return f"The {name} scheme" if name else f"The scheme {type(self).__name__}"

    @property
    def _rule(self) -> Callable[..., Any]:
        """The method that the user wrote."""
        return self.allocate

    def _require(self, problem: Problem) -> None:
        require(self._title, model_of_single(problem), self.models)

    def _check_network(self, nodes: int, circuit_power: Any, harvester: Any) -> None:
        """Refuse a network that its parameters do not suit. Most schemes suit any."""

    def _reporting_errors(self) -> AbstractContextManager[None]:
        return reporting_user_errors(self._title, self._rule)

    def _shortfall(self, summary: Summary) -> str | None:
        """What is missing, where it has proved that no allocation meets its demands."""
        return None


def named(scheme: Scheme) -> str:
    """A scheme as the subject of a message. A user's comes with its file and line."""
    return located(scheme._title, scheme._rule) if holds_user_code(scheme) else scheme._title


def aim_of(scheme: Scheme) -> Aim | None:
    """A scheme's objective, or None if that is the throughput."""
    return scheme._aim


def check_network(scheme: Scheme, nodes: int, circuit_power: Any, harvester: Any) -> None:
    scheme._check_network(nodes, circuit_power, harvester)


@allowing_infinity
def objective_of(scheme: Scheme, throughputs: Throughputs, weights: Any, powers: Any) -> np.ndarray:
    """The objective of each row of throughputs, which has one of these average powers."""
    sets, nodes = throughputs.shape
    given = np.full(nodes, weights, float), np.full(sets, powers, float)
    return np.asarray(scheme._objective(throughputs, *given), float)


def verdict(scheme: Scheme, model: Model, summary: Summary) -> tuple[str, str | None]:
    """The status in a report, and the constraint that is broken, if any."""
    if broken := audit.broken_constraint(summary.faults) or scheme._shortfall(summary):
        return INFEASIBLE, broken
    if model in scheme.traits.proved_in:
        return status_name(np.max(summary.status)), None
    return CAUSAL if scheme.traits.learns_multiplier else FEASIBLE, None
