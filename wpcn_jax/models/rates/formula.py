"""A rate model's formula, as the solver and the audit call it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from wpcn_jax.core import objective
from wpcn_jax.core.allocation import AnyShares, EnergyAllocation, EnergyShares
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.fields import PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Scalar, Values, straight_through
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.matrices import identity
from wpcn_jax.numerics.precision import epsilon

Points = Float[Array, "corners epochs"]
"""The time at full power, each node's share, the rest of `tau0`, and idle time. They sum to 1."""
Matrices = Float[Array, "corners corners epochs"]


def least_share(like: Values) -> float:
    """It stands in for a share of 0, where most formulas are 0 / 0."""
    return epsilon(like) ** 2


def rates(problem: Any, shares: AnyShares) -> PerLink:
    """What the problem's formula gives for anyone's shares, in nats per symbol."""
    formula, least = problem.formula, least_share(shares.tau)
    given = shares.energy * problem.p_max, shares.tau0, shares.tau.T
    raised = map(jnp.maximum, stop_gradient(given), (0, least, least))
    allocation = EnergyAllocation(*straight_through(tuple(raised), given))
    with formula.reporting_errors():
        found = formula(problem, allocation, **problem.parameters)
    found = jnp.asarray(found, problem.dtype).T / objective.BITS_PER_NAT
    # A node with no time has no rate, unless it sends in the others' time, as under NOMA.
    return jnp.where((shares.tau <= 0) & (jnp.abs(found) < least**0.4), 0, found)


class Tangent(NamedTuple):
    """Each epoch's weighted rate at a point, and its gradient."""

    at: Points
    worth: PerEpoch
    gradient: Points

    @property
    def corners(self) -> Points:
        """Its height at each corner. A concave rate never exceeds the highest."""
        return self.gradient + (self.worth - sum_nodes(self.gradient * self.at))[None]


class Simplex(NamedTuple):
    """A problem whose epochs each choose one of `Points`.

    Attributes:
        power_fraction: The power during all of `tau0`, where it is not to be chosen.
    """

    problem: Any
    power_fraction: Scalar | None = None

    @property
    def model(self) -> Coefficients:
        return Coefficients.linear(self.problem)

    @property
    def budget(self) -> Scalar:
        """No epoch can spend more than 1, so 2 is no limit."""
        budget = self.model.budget
        return jnp.where((budget < 2) & (self.power_fraction is None), budget, 2)

    @property
    def sizes(self) -> tuple[int, int]:
        """How many corners are the nodes', and how many follow them.

        Where all nodes send together, one stands for their sum, and no time is worth sparing.
        """
        return (1, 0) if self.problem.sends_together else (self.problem.nodes, 2)

    def shares(self, points: Points) -> EnergyShares:
        slots, spare = self.sizes
        tau0 = points[0] + points[-2] if spare else points[0]
        energy = points[0] if self.power_fraction is None else self.power_fraction * tau0
        return EnergyShares(energy, tau0, points[1 : 1 + slots])

    def rates(self, points: Points) -> PerLink:
        return rates(self.problem, self.shares(points))

    def worth(self, points: Points) -> PerEpoch:
        return objective.worth(self.model, self.rates(points))

    def tangent(self, points: Points) -> Tangent:
        worth, slopes = self._slopes(points)
        return Tangent(points, worth, self._by_corners(slopes))

    def curvature(self, points: Points) -> tuple[Tangent, Matrices]:
        """The tangent, and minus the Hessian by the coordinates' relative changes."""
        (worth, slopes), along = jax.linearize(self._slopes, points)
        columns = jax.vmap(lambda one: self._by_corners(along(one * points)[1]))(identity(points))
        return Tangent(points, worth, self._by_corners(slopes)), -columns * points[None]

    def _slopes(self, points: Points) -> tuple[PerEpoch, EnergyShares]:
        found, pull_back = jax.vjp(partial(rates, self.problem), self.shares(points))
        (slopes,) = pull_back(jnp.broadcast_to(self.model.weights, found.shape))
        return objective.worth(self.model, found), slopes

    def _by_corners(self, slopes: EnergyShares) -> Points:
        """The chain rule for `shares`. Unless stored, each slope is formed anew for every row."""
        if not self.problem.concave:  # Such a rate often has a root, whose slope at 0 is 0 / 0.
            slopes = jax.tree.map(lambda each: jnp.where(jnp.isfinite(each), each, 0), slopes)
        energy, tau0, tau, _ = jax.tree.map(stored, slopes)
        tau = jnp.pad(tau, ((1, self.sizes[1]), (0, 0)))
        corners = self.shares(identity(tau)[..., 0])
        return corners.energy[:, None] * energy[None] + corners.tau0[:, None] * tau0[None] + tau
