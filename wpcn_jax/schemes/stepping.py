"""The base of the schemes that decide each epoch from that epoch and the earlier ones."""

import abc
from collections.abc import Callable, Container
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from wpcn_jax.core import audit
from wpcn_jax.core.allocation import Allocation, AnyShares
from wpcn_jax.core.models import BUDGETED_MODELS, Model, model_of
from wpcn_jax.core.problem import Arrays, Problem, epoch_arrays, varying_arrays
from wpcn_jax.numerics.arrays import rows
from wpcn_jax.numerics.compiling import jit_whole
from wpcn_jax.numerics.devices import stepping_device
from wpcn_jax.numerics.pytrees import with_arrays
from wpcn_jax.schemes.scheme import Key, Scheme, Traits


class Causal(Scheme):
    """A scheme in JAX that meets the epochs one by one. A subclass gives `init` and `step`."""

    models: ClassVar[Container[Model]] = BUDGETED_MODELS

    @abc.abstractmethod
    def init(self, problem: Problem) -> Any:
        """Make the state before the first epoch.

        Args:
            problem: The network and its number of epochs. Whatever varies by epoch is 0 in it.

        Returns:
            Any pytree.
        """

    @abc.abstractmethod
    def step(self, state: Any, epoch: Problem, key: Key) -> tuple[Any, Allocation]:
        """Decide one epoch.

        Args:
            state: What `init` or the last step returned. Its shapes and types must not change.
            epoch: A problem of one epoch, with traced values. With batteries, it starts with
                what they have kept from the epoch before.
            key: A JAX key, which is another for each epoch.

        Returns:
            The next state, and the epoch's allocation, with or without an epoch axis of length 1.
        """

    def allocate(self, problem: Problem, key: Key = None) -> Allocation:
        """Run `step` from the first epoch to the last.

        Args:
            problem: The epochs, in the order in which they arrive.
            key: A JAX key, for a scheme that draws at random.

        Returns:
            The allocation of all the epochs.
        """
        self._require(problem)
        with jax.default_device(stepping_device((self, problem, key))):
            return _scanned(self, self._first_state(problem), problem, key)

    traits = Traits(is_traceable=True, is_sequential=True)

    def _first_state(self, problem: Problem) -> Any:
        unseen = jax.tree.map(jnp.zeros_like, varying_arrays(problem)) | {"epoch_weights": None}
        return self.init(with_arrays(problem, unseen))

    @property
    def _rule(self) -> Callable[..., Any]:
        return self.step


def carried_fields(problem: Problem, shares: AnyShares | None = None) -> Arrays:
    """The next epoch's fields that follow from one epoch's shares, or without any the first's."""
    carried = model_of(problem).carried
    return carried(problem, shares) if carried else {}


@jit_whole
def _scanned(scheme: Causal, state: Any, problem: Problem, key: Key) -> Allocation:
    def step(before: tuple[Any, Arrays], given: tuple[Arrays, Key]) -> tuple[Any, Allocation]:
        epoch = with_arrays(problem, rows(given[0], None) | before[1])
        returned = scheme.step(before[0], epoch, given[1])
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise ValueError("`step` must return two things: the state, and an allocation.")
        allocation = audit.allocation_in(returned[1])
        if allocation.tau.ndim == 1:
            allocation = rows(allocation, None)
        shares = audit.shares_in(epoch, allocation)
        return (returned[0], carried_fields(epoch, shares)), rows(shares.in_watts(epoch), 0)

    keys = None if key is None else jax.random.split(key, problem.epochs)
    return jax.lax.scan(step, (state, carried_fields(problem)), (epoch_arrays(problem), keys))[1]
