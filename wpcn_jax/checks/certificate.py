"""Judging anyone's allocation against the constraints and a true upper bound."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.core import audit
from wpcn_jax.core.allocation import (
    AnyAllocation,
    AnyShares,
    Violations,
    audit_tolerance,
    constraints,
    shares_of,
    worst,
)
from wpcn_jax.core.duality import relative_gap
from wpcn_jax.core.objective import means_and_rates
from wpcn_jax.core.problem import Problem, require_single
from wpcn_jax.core.solution import Solution, default_tolerance
from wpcn_jax.kkt.entry import solve
from wpcn_jax.numerics.arrays import Flag, Scalar, is_traced
from wpcn_jax.numerics.compiling import entry_point
from wpcn_jax.numerics.pytrees import Pytree


class Certificate(Pytree):
    """The result of `certify`: whether an allocation is feasible, and how far from optimal.

    A constraint's figure is 0 where it holds, and NaN fails. Printing names the worst failure.

    Attributes:
        throughput: The allocation's own, in bit/symbol.
        upper_bound: No feasible allocation exceeds this, by weak duality. In bit/symbol.
        gap: (upper_bound - throughput) / upper_bound. Below 0 only if a constraint is broken.
            Both are infinite for a rate model that is not declared concave.
        violation: The worst of the figures below.
        feasible: Whether `violation` is within the tolerance, and `throughput` within the bound.
        figures: Those of the problem's constraints, by the names below.
        average_power: The mean power's excess over `p_avg`, relative to it. A negative power
            counts as 0.
        peak_power: Each epoch's excess over `p_max`, relative to it, `(epochs,)`. For an
            `EnergyAllocation`, the excess of energy / p_max over `tau0`.
        time_sum: The excess of each epoch's shares over a sum of 1, `(epochs,)`. Unused time is
            feasible.
        negativity: The size of each epoch's most negative share, or of a negative power relative
            to the mean power that is spent, `(epochs,)`.
        stored_energy: With batteries, how far what a node spends lies outside 0 to its level,
            `(epochs, nodes)`. It is relative to that level, but at least to the lesser of the
            node's mean income in an epoch and what it can hold. Otherwise None.
    """

    throughput: Scalar
    upper_bound: Scalar
    gap: Scalar
    violation: Scalar
    feasible: Flag
    figures: Violations

    def __getattr__(self, name: str) -> Any:
        if name not in constraints():
            raise AttributeError(f"A Certificate has no {name}.")
        return self.figures.get(name)

    def __repr__(self) -> str:
        if is_traced(self.gap) or jnp.ndim(self.gap) > 0:
            return f"Certificate(gap={self.gap!r}, feasible={self.feasible!r}, ...)"
        earned = f"throughput={self.throughput:.6g} of at most {self.upper_bound:.6g} bit/symbol"
        figures = f"{earned}, gap={self.gap:.1e}, violation={self.violation:.1e}"
        verdict, fault = ("feasible", "") if self.feasible else ("infeasible", f"\n{self._worst()}")
        return f"Certificate({verdict}, {figures}){fault}"

    def _worst(self) -> str:
        figures = {n: np.asarray(self.figures[n]) for n in constraints() if n in self.figures}
        # NaN wins, and the mean is only NaN because some epoch is.
        name = max(reversed(figures), key=lambda n: np.nan_to_num(figures[n].max(), nan=np.inf))
        place = np.unravel_index(figures[name].argmax(), figures[name].shape)
        where = "".join(map(str.format, (" at epoch index {}", ", node index {}"), place))
        return f"{constraints()[name]} fails by {figures[name].max():.1e}{where}: see `{name}`."


@entry_point
def certify(
    problem: Problem, allocation: AnyAllocation, tolerance: float | None = None
) -> Certificate:
    """Measure an allocation's feasibility, and its distance below the optimum.

    Our solver only chooses where the bound is taken. If it were wrong, the bound would be loose,
    but still true.

    Args:
        problem: The network and its gains.
        allocation: Anyone's power and time shares for the same epochs and nodes.
        tolerance: The relative violation that still counts as feasible. None is 1e-9 in float64
            and 1e-4 in float32.

    Returns:
        The `Certificate`, with the gap and a figure for each constraint.

    Example:
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> halves = wpcn.Allocation(power=2.0, tau0=[0.5, 0.5], tau=[[0.5], [0.5]])
        >>> found = wpcn.certify(problem, halves)
        >>> print(bool(found.feasible), f"{found.gap:.1%}")
        True 23.8%
    """
    if tolerance is not None and not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance is {tolerance}. Give a relative violation, such as 1e-6.")
    require_single(problem)
    shares = shares_of(problem, allocation)
    figures, violation = _measure(problem, shares)
    bound, value = upper_bound_of(best := solve(problem)), means_and_rates(problem, shares)[0]
    tolerance = default_tolerance(value) if tolerance is None else tolerance
    most, slack = jnp.maximum(bound, best.throughput), max(tolerance, audit_tolerance(value))
    feasible = (violation <= tolerance) & ~audit.exceeds(value, most, slack)
    gap = jnp.where(jnp.isinf(bound), bound, relative_gap(bound, value))
    return Certificate(value, bound, gap, violation, feasible, figures)


def upper_bound_of(best: Solution) -> Scalar:
    """The bound that gave the gap. A rate model's may be negative."""
    gap = jnp.where((best.throughput < 0) & (best.gap < 1), -best.gap, best.gap)
    return jnp.where((gap == 1) | jnp.isinf(gap), jnp.inf, best.throughput / (1 - gap))


def worst_violation(problem: Problem, allocation: AnyAllocation) -> Scalar:
    """The certificate's `violation` alone, which needs no solve."""
    return _measure(problem, shares_of(problem, allocation))[1]


@jax.jit
def _measure(problem: Problem, shares: AnyShares) -> tuple[Violations, Scalar]:
    return (figures := audit.figures(problem, shares)), worst(figures)
