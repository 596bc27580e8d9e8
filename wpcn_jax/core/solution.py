"""What a solver returns, and how its status is earned."""

import enum
from typing import Any, SupportsInt

import jax.numpy as jnp
import numpy as np

from wpcn_jax.core.allocation import Allocation
from wpcn_jax.core.duality import relative_gap
from wpcn_jax.core.fields import Table
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, constant
from wpcn_jax.numerics.precision import resolution
from wpcn_jax.numerics.pytrees import Pytree


class Status(enum.IntEnum):
    """The verdict on a solution. A `Solution` holds it as an integer array, so that `jit` works.

    Attributes:
        OPTIMAL: The allocation is feasible, and its measured gap is within the tolerance.
        INACCURATE: The search ended, but the gap or a constraint's violation is too large.
        MAX_STEPS: The solver ran out of steps first.
        INVALID_INPUT: A traced value is out of range. The numbers are NaN.
        INFEASIBLE: No allocation gives all of `min_rates`, as a bound proves.
        FEASIBLE: The constraints hold, and no optimum is claimed. The gap is true, or infinite.

    Example:
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> wpcn.Status(int(wpcn.solve(problem).status)).name
        'OPTIMAL'
    """

    OPTIMAL = 0
    INACCURATE = 1
    MAX_STEPS = 2
    INVALID_INPUT = 3
    INFEASIBLE = 4
    FEASIBLE = 5

    @property
    def message(self) -> str:
        """What the status means, and what to try next."""
        return _MESSAGES[self]


# The statuses in reports of schemes that make no claim to be optimal: online, and users' own.
CAUSAL, FEASIBLE, INFEASIBLE = "causal", "feasible", "infeasible"


def status_name(status: SupportsInt) -> str:
    return Status(int(status)).name.lower()


_X64 = "call jax.config.update('jax_enable_x64', True) and give float64 gains"
_USE_FLOAT64 = f"In float32, {_X64}, or drop --precision float32."
_MESSAGES = {
    Status.OPTIMAL: "The allocation is feasible, and its measured gap is within the tolerance.",
    Status.INACCURATE: "The search ended, but the gap or a constraint's violation is too large. "
    f"{_USE_FLOAT64} Otherwise, `gap` says how far from the optimum the result may be. "
    "With a harvester or an array, splitting an epoch between two power levels or beams could "
    "gain up to that.",
    Status.MAX_STEPS: "The solver ran out of steps. With `solve`, raise the solver's `max_steps` "
    f"or use Newton(). {_USE_FLOAT64}",
    Status.INVALID_INPUT: "A traced value is negative, infinite, NaN or out of range. "
    "Build this Problem outside jit and vmap to see which.",
    Status.INFEASIBLE: "No allocation gives all of min_rates. This one gives every node the "
    "largest fraction of them that can be met. Lower the rates, or raise p_avg.",
    Status.FEASIBLE: "The constraints hold, but another allocation may earn more. A proof needs a "
    "solver other than Smoothed, and a rate that is concave and declared so.",
}


class Solution(Pytree):
    """An allocation, with the evidence for how good it is.

    The allocation's fields are its attributes too, such as the `beam` of an array.

    Attributes:
        allocation: The power and the time shares.
        power: The base station's power while it radiates, in watts, `(epochs,)`.
        tau0: The share of each epoch in which the base station radiates, `(epochs,)`.
        tau: Each node's share of each epoch, `(epochs, nodes)`.
        rates: Each node's rate in each epoch in bit/symbol, unweighted, `(epochs, nodes)`.
        throughput: The weighted sum of the mean rates, in bit/symbol.
        multiplier: The Lagrange multiplier of the average power limit, in nats per watt.
        gap: (bound - throughput) / bound, for a bound that no feasible allocation exceeds.
        status: A `Status`, as an integer array.
        steps: The solver's passes over the epochs.
    """

    allocation: Allocation
    rates: Table
    throughput: Scalar
    multiplier: Scalar
    gap: Scalar
    status: Count
    steps: Count

    power = property(lambda self: self.allocation.power, doc="The allocation's power, in watts.")
    tau0 = property(lambda self: self.allocation.tau0, doc="The allocation's charging shares.")
    tau = property(lambda self: self.allocation.tau, doc="The allocation's uplink shares.")

    def __getattr__(self, name: str) -> Any:
        """A field that only some models' allocations have."""
        if name not in (fields := getattr(vars(self).get("allocation"), "__dict__", {})):
            raise AttributeError(f"This {type(self).__name__} has no {name}.")
        return fields[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *vars(self.allocation)]

    def __repr__(self) -> str:
        try:
            *batch, epochs, nodes = self.rates.shape
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            statuses = [Status(code) for code in codes]
        except (AttributeError, TypeError, ValueError):  # Tracers, tangents or bare shapes.
            return f"Solution(throughput={self.throughput!r}, ...)"
        size = f"{epochs} epochs x {nodes} nodes"
        if batch:
            tally = ", ".join(f"{n} {s.name}" for s, n in zip(statuses, counts, strict=True))
            return f"Solution(batch {tuple(batch)} of {size}: {tally})"
        advice = "" if statuses[0] is Status.OPTIMAL else f"\n{statuses[0].message}"
        found = f"throughput={self.throughput:.6g} bit/symbol, multiplier={self.multiplier:.6g}"
        proof = f"gap={self.gap:.1e}, steps={self.steps}"
        return f"Solution({statuses[0].name}, {size}, {found}, {proof}){advice}"


def default_tolerance(like: Scalar | np.ndarray) -> float:
    return 1e-9 if like.dtype == jnp.float64 else 1e-4


def gap_tolerance(like: Scalar, is_convex: Flag | bool) -> Scalar | float:
    """The largest gap that counts as optimal.

    Where the problem is not convex, even its optimum may lie a little below the bound.
    """
    tolerance = default_tolerance(like)
    if is_convex is True:
        return tolerance
    return jnp.where(is_convex, constant(tolerance, like), constant(max(tolerance, 1e-6), like))


def earned_status(gap: Scalar, violation: Scalar, ended: Flag, tolerance: Scalar | float) -> Count:
    """The status: OPTIMAL from the measurements alone. How the loop ended names a failure."""
    # A gap well below 0 means that the bound itself was lost to rounding.
    closed = (gap <= tolerance) & ((gap >= -tolerance) | (gap >= -resolution(gap)))
    failure = jnp.where(ended, Status.INACCURATE.value, Status.MAX_STEPS.value)
    feasible = violation <= default_tolerance(gap)
    return jnp.where(closed & feasible, Status.OPTIMAL.value, failure).astype(jnp.int32)


def gap_and_status(bound: Scalar, value: Scalar, *evidence: Any) -> tuple[Scalar, Count]:
    """The relative distance of a value below its bound, and `earned_status` with that gap."""
    return (gap := relative_gap(bound, value)), earned_status(gap, *evidence)
