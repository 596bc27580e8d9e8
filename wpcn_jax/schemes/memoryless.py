"""The base of the schemes that decide each epoch from that epoch alone."""

import abc
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from wpcn_jax.model.allocation import Allocation, Shares
from wpcn_jax.model.compatibility import model_of
from wpcn_jax.model.problem import Problem
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.compiling import jit_whole
from wpcn_jax.schemes import audit
from wpcn_jax.schemes.scheme import Key
from wpcn_jax.schemes.streamed import Streamed


class Memoryless(Streamed):
    """A scheme in JAX that decides each epoch from that epoch alone. A subclass gives `decide`.

    A study streams it over blocks of epochs, devices and hosts, so its memory stays flat.

    Example:
        >>> import jax.numpy as jnp
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> class HalfAndHalf(wpcn.schemes.Memoryless):
        ...     def decide(self, problem, key):
        ...         tau = jnp.full_like(problem.gains, 0.5 / problem.nodes)
        ...         return wpcn.Allocation(2 * problem.p_avg, tau.sum(axis=1), tau)
        >>> print(f"{wpcn.throughput(problem, HalfAndHalf().allocate(problem)):.3f}")
        1.458
    """

    @abc.abstractmethod
    def decide(self, problem: Problem, key: Key) -> Allocation:
        """The allocation of some epochs. Each one's row may depend on that epoch alone.

        Args:
            problem: Any number of epochs, with traced values.
            key: A JAX key, which is another for each block of epochs.

        Returns:
            The allocation of those epochs.
        """

    def allocate(self, problem: Problem, key: Key = None) -> Allocation:
        """Run `decide` on all the epochs, compiled.

        Args:
            problem: The network and its gains.
            key: A JAX key, for a scheme that draws at random.

        Returns:
            The allocation of all the epochs.
        """
        self._require(model_of(problem))
        return _allocation(self, problem, key)

    @property
    def _rule(self) -> Callable[..., Any]:
        return self.decide

    def _shares_at(self, problem: Problem, price: Scalar, key: Key) -> Shares:
        return audit.shares_in(problem, self.decide(problem, key))


@jit_whole
def _allocation(scheme: Memoryless, problem: Problem, key: Key) -> Allocation:
    return scheme._shares_at(problem, jnp.zeros_like(problem.p_avg), key).in_watts(problem)
