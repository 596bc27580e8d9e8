"""The schemes that the optimum is compared with. Each returns an `Allocation`."""

import dataclasses

import jax

from wpcn_jax.model.allocation import Allocation, BeamAllocation
from wpcn_jax.model.problem import Problem, has_antennas
from wpcn_jax.numerics.arrays import Count, Scalar
from wpcn_jax.numerics.entry_points import entry_point
from wpcn_jax.schemes.common import CommonThroughput
from wpcn_jax.schemes.fixed_beam import Isotropic, StrongestNode
from wpcn_jax.schemes.fixed_power import ConstantPower, EqualEnergy, EqualTime
from wpcn_jax.schemes.printed import printed_theorem
from wpcn_jax.schemes.spending import FixedFraction, Greedy

__all__ = [
    "ProvenAllocation",
    "common_throughput",
    "constant_power",
    "equal_energy",
    "equal_time",
    "fixed_fraction",
    "greedy",
    "isotropic",
    "printed_theorem",
    "strongest_node",
]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ProvenAllocation(Allocation):
    """An `Allocation` with the evidence that it is the best for its scheme's own objective.

    Attributes:
        gap: The relative distance of that objective below a true upper bound.
        status: A `Status`, as an integer array.
    """

    gap: Scalar
    status: Count


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _ProvenBeamAllocation(ProvenAllocation, BeamAllocation):
    """A `ProvenAllocation` for an array, with its `beam`."""


@entry_point
def constant_power(problem: Problem) -> Allocation:
    """The paper's benchmark: power `p_avg` in every epoch, with the best time shares for it.

    It radiates only during `tau0`, so it spends less than the budget.

    Args:
        problem: The network and its gains, in any model.

    Returns:
        The allocation. Its power never exceeds `p_max`.

    Example:
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> allocation = wpcn.baselines.constant_power(problem)
        >>> print(f"{wpcn.throughput(problem, allocation):.3f}")
        1.109
    """
    return ConstantPower().allocate(problem)


@entry_point
def equal_energy(problem: Problem) -> Allocation:
    """One power for all epochs, raised until it spends the budget or reaches `p_max`.

    Args:
        problem: The network and its gains, in any model.

    Returns:
        The allocation, with the best time shares for that power.
    """
    return EqualEnergy().allocate(problem)


@entry_point
def equal_time(problem: Problem) -> Allocation:
    """Power `p_avg`, and equal time for the charging and for each node.

    Args:
        problem: The network and its gains, in any model.

    Returns:
        The allocation, in which every share is 1 / (nodes + 1).
    """
    return EqualTime().allocate(problem)


@entry_point
def common_throughput(problem: Problem) -> ProvenAllocation:
    """Power `p_avg`, and in each epoch the shares that maximise its lowest rate.

    This is the scheme of Ju and Zhang (2014): max-min in every epoch. `solve_fair(problem, inf)`
    is max-min of the long-run means, which lets nodes wait for good epochs, and is much higher.

    Args:
        problem: The network and its gains, without batteries. Node weights have no effect. An
            epoch in which a node has no gain has a common rate of 0, and stays silent.

    Returns:
        The allocation, with the `gap` of the mean of the epochs' lowest rates. With an array it
        also has a `beam`. From four nodes on, some epochs would need two beams, and the gap says
        what that costs.
    """
    found = CommonThroughput()._solution(problem)
    kind = _ProvenBeamAllocation if has_antennas(problem) else ProvenAllocation
    return kind(**vars(found.allocation), gap=found.gap, status=found.status)


@entry_point
def strongest_node(problem: Problem) -> Allocation:
    """An array's beam towards each epoch's strongest node.

    Args:
        problem: A `MultiAntennaProblem`.

    Returns:
        A `BeamAllocation`, with the best power and time shares for those beams.
    """
    return StrongestNode().allocate(problem)


@entry_point
def isotropic(problem: Problem) -> Allocation:
    """An array's equal power in all directions.

    Args:
        problem: A `MultiAntennaProblem`.

    Returns:
        The best power and time shares for that. The allocation has no beam.
    """
    return Isotropic().allocate(problem)


@entry_point
def greedy(problem: Problem) -> Allocation:
    """The most throughput in each epoch alone, with a mean power of at most `p_avg` in it.

    Args:
        problem: A `BatteryProblem`.

    Returns:
        A causal `BatteryAllocation`, which saves nothing for later.
    """
    return Greedy().allocate(problem)


@entry_point
def fixed_fraction(problem: Problem) -> Allocation:
    """Each node spends a fixed fraction of its level, by the rule of `schemes.FixedFraction`.

    Args:
        problem: A `BatteryProblem`.

    Returns:
        A causal `BatteryAllocation`.
    """
    return FixedFraction().allocate(problem)
