"""The base of the schemes that decide each epoch from that epoch alone."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from wpcn_jax.model.allocation import Allocation, Shares
from wpcn_jax.model.compatibility import model_of
from wpcn_jax.model.problem import Problem
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.schemes import audit
from wpcn_jax.schemes.scheme import Key
from wpcn_jax.schemes.streamed import Streamed


class Memoryless(Streamed):
    """A scheme in JAX that decides each epoch from that epoch alone. A subclass gives `decide`.

    A study streams it over blocks of epochs, devices and hosts, so its memory stays flat.
    """

    @abc.abstractmethod
    def decide(self, problem: Problem, key: Key) -> Allocation:
        """The allocation of some epochs. Each one's row may depend on that epoch alone.

        Args:
            problem: Any number of epochs, with traced values.
            key: A JAX key, which is another for each block of epochs.
        """

    def allocate(self, problem: Problem, key: Key = None) -> Allocation:
        """The result of `decide` on all the epochs, compiled."""
        self._require(model_of(problem))
        return _allocation(self, problem, key)

    @property
    def _rule(self) -> Callable[..., Any]:
        return self.decide

    def _shares_at(self, problem: Problem, price: Scalar, key: Key) -> Shares:
        return audit.shares_in(problem, self.decide(problem, key))


@jax.jit
def _allocation(scheme: Memoryless, problem: Problem, key: Key) -> Allocation:
    return scheme._shares_at(problem, jnp.zeros_like(problem.p_avg), key).in_watts(problem)
