"""The base of the schemes that decide each epoch from that epoch and the earlier ones."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.compatibility import model_of
from wpcn_jax.model.problem import Problem, epoch_arrays, with_arrays
from wpcn_jax.schemes import audit
from wpcn_jax.schemes.scheme import Key, Scheme


class Causal(Scheme):
    """A scheme in JAX that meets the epochs one by one. A subclass gives `init` and `step`."""

    @abc.abstractmethod
    def init(self, problem: Problem) -> Any:
        """The state before the first epoch, as any pytree.

        Args:
            problem: The network and its number of epochs. All its gains are 0.
        """

    @abc.abstractmethod
    def step(self, state: Any, epoch: Problem, key: Key) -> tuple[Any, Allocation]:
        """The next state, and one epoch's allocation, with or without an epoch axis of length 1.

        Args:
            state: What `init` or the last step returned. Its shapes and types must not change.
            epoch: A problem of one epoch, with traced values.
            key: A JAX key, which is another for each epoch.
        """

    def allocate(self, problem: Problem, key: Key = None) -> Allocation:
        """The allocations of `step`, from the first epoch to the last."""
        self._require(model_of(problem))
        unseen = jax.tree.map(jnp.zeros_like, epoch_arrays(problem)) | {"epoch_weights": None}
        return _scanned(self, self.init(with_arrays(problem, unseen)), problem, key)

    _is_traceable = True

    @property
    def _rule(self) -> Callable[..., Any]:
        return self.step


@jax.jit
def _scanned(scheme: Causal, state: Any, problem: Problem, key: Key) -> Allocation:
    def step(state: Any, given: tuple[dict[str, Array], Key]) -> tuple[Any, Allocation]:
        epoch = with_arrays(problem, jax.tree.map(lambda values: values[None], given[0]))
        returned = scheme.step(state, epoch, given[1])
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise ValueError("`step` must return two things: the state, and an allocation.")
        allocation = audit.allocation_in(returned[1])
        if allocation.tau.ndim == 1:
            allocation = jax.tree.map(lambda values: values[None], allocation)
        allocation = audit.shares_in(epoch, allocation).in_watts(epoch)
        return returned[0], jax.tree.map(lambda values: values[0], allocation)

    keys = None if key is None else jax.random.split(key, problem.epochs)
    return jax.lax.scan(step, state, (epoch_arrays(problem), keys))[1]
