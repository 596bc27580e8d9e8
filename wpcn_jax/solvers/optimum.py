"""What every solver hands over, and the measurements that judge it."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool

from wpcn_jax.model import duality, objective
from wpcn_jax.model.allocation import Shares, violations
from wpcn_jax.model.arrays import Count, Flag, PerLink, Scalar, computed_once
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.solution import default_tolerance, earned_status
from wpcn_jax.solvers.epochs import Epochs
from wpcn_jax.solvers.search import MOST_STEPS


class Candidate(NamedTuple):
    """An allocation, and the price that should prove it optimal.

    `idle_snr` is the SNR that each node would choose. It is read only where a node does not
    transmit, since the bound and the derivative need an SNR there too.
    """

    shares: Shares
    price: Scalar
    idle_snr: PerLink
    marginal: Bool[Array, " epochs"]
    steps: Count
    ended: Flag


class Optimum(NamedTuple):
    """A measured candidate, in the units of `Coefficients`."""

    shares: Shares
    price: Scalar
    u: PerLink
    marginal: Bool[Array, " epochs"]
    rates: PerLink
    value: Scalar
    bound: Scalar
    gap: Scalar
    status: Count
    steps: Count

    @classmethod
    def measure(cls, model: Coefficients, found: Candidate, tolerance: float) -> Self:
        shares = found.shares
        radiates = shares.energy > 0
        sends = objective.carries(shares.tau) & radiates[None]
        # One logarithm serves the rates and the bound.
        snr = jnp.where(sends, objective.achieved_snr(model, shares), found.idle_snr)
        level = duality.Level.of_snr(computed_once(snr))
        rates = jnp.where(sends, shares.tau * level.u, 0)
        # The rates are already 0 there. The `where` only makes the mean quicker.
        value = model.mean(jnp.where(radiates, objective.worth(model, rates), 0))
        bound = duality.upper_bound(model, found.price, level)
        gap = duality.relative_gap(bound, value)
        violation = violations(model, found.shares).worst()
        return cls(
            shares=found.shares,
            price=duality.raised(found.price),
            u=level.u,
            marginal=found.marginal,
            rates=rates,
            value=value,
            bound=bound,
            gap=gap,
            status=earned_status(gap, violation, found.ended, tolerance),
            steps=found.steps,
        )

    @classmethod
    def at_price(cls, epochs: Epochs, level: duality.Level, price: Scalar) -> Self:
        """The epochs' settled answer to a price. No epoch is marginal, and no budget is kept."""
        usage = epochs.usage(level.snr, price)
        shares = epochs.shares(usage, usage, jnp.zeros_like(price))
        none = jnp.zeros_like(shares.tau0, bool)
        found = Candidate(shares, price, level.snr, none, jnp.int32(0), jnp.asarray(True))
        return cls.measure(epochs.model, found, 0.0)


Find = Callable[[Coefficients, Scalar | None], Optimum]
"""The optimum at a price. With no price, the budget sets it."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver(abc.ABC):
    """The settings that all solvers share.

    Attributes:
        tolerance: The largest gap that counts as optimal. None chooses it by the precision.
        max_steps: The cap on passes over the epochs.
    """

    tolerance: float | None = None
    max_steps: int = MOST_STEPS

    def __post_init__(self) -> None:
        if self.tolerance is not None and not 0 <= self.tolerance < math.inf:
            raise ValueError(f"tolerance is {self.tolerance}. Give a relative gap, such as 1e-6.")
        if not isinstance(self.max_steps, numbers.Integral) or not 0 < self.max_steps < 2**31:
            raise ValueError(f"max_steps is {self.max_steps!r}. Give a whole number above 0.")

    def _tolerance(self, like: Scalar) -> float:
        return default_tolerance(like) if self.tolerance is None else self.tolerance

    @abc.abstractmethod
    def _find(self, model: Coefficients) -> Candidate: ...
