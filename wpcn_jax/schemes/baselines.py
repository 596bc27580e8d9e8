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
    """An `Allocation` with the `gap` and the `status` of its scheme's own objective."""

    gap: Scalar
    status: Count


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _ProvenBeamAllocation(ProvenAllocation, BeamAllocation):
    """The same for an array, with its `beam`."""


@entry_point
def constant_power(problem: Problem) -> Allocation:
    """The paper's benchmark: power `p_avg` in every epoch, with the best time shares for it.

    It radiates only during `tau0`, so it spends less than the budget. The power never exceeds
    `p_max`.
    """
    return ConstantPower().allocate(problem)


@entry_point
def equal_energy(problem: Problem) -> Allocation:
    """One power for all epochs, raised until it spends the budget or reaches `p_max`."""
    return EqualEnergy().allocate(problem)


@entry_point
def equal_time(problem: Problem) -> Allocation:
    """Power `p_avg`, and a share of 1 / (nodes + 1) for the charging and for each node."""
    return EqualTime().allocate(problem)


@entry_point
def common_throughput(problem: Problem) -> ProvenAllocation:
    """Power `p_avg`, and in each epoch the shares that maximise its lowest rate.

    This is the scheme of Ju and Zhang (2014): max-min in every epoch. `solve_fair(problem, inf)`
    is max-min of the long-run means, which lets nodes wait for good epochs, and is much higher.

    The gap is that of the mean of the epochs' lowest rates. Node weights have no effect, and a
    node is left out of an epoch in which it has no gain. With an array, the result also has a
    `beam`. From four nodes on, some epochs would need two beams, and the gap says what that costs.
    """
    found = CommonThroughput()._solution(problem)
    kind = _ProvenBeamAllocation if has_antennas(problem) else ProvenAllocation
    return kind(**vars(found.allocation), gap=found.gap, status=found.status)


@entry_point
def strongest_node(problem: Problem) -> Allocation:
    """An array's beam towards each epoch's strongest node, with the best power and shares."""
    return StrongestNode().allocate(problem)


@entry_point
def isotropic(problem: Problem) -> Allocation:
    """An array's equal power in all directions, with the best power and shares. It has no beam."""
    return Isotropic().allocate(problem)


@entry_point
def greedy(problem: Problem) -> Allocation:
    """With batteries: the most throughput in each epoch alone, at a mean power of `p_avg` in it."""
    return Greedy().allocate(problem)


@entry_point
def fixed_fraction(problem: Problem) -> Allocation:
    """With batteries: each node spends a fixed fraction of its level, as `FixedFraction` says."""
    return FixedFraction().allocate(problem)
