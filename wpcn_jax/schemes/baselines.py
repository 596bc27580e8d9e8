"""The schemes that the optimum is compared with. Each returns an `Allocation`."""

import jax
import jax.numpy as jnp

from wpcn_jax.core.allocation import Allocation
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.models import Model, require
from wpcn_jax.core.problem import Problem, is_valid, require_single
from wpcn_jax.kkt.demand import demand_of, shares_at
from wpcn_jax.kkt.response import respond, typical_price
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.models.antennas.problem import BeamAllocation
from wpcn_jax.numerics.arrays import Count, Scalar, nan_unless, without_derivative
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.compiling import entry_point
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.search import Demand, Search, find_price
from wpcn_jax.schemes.batteries import FixedFraction, Greedy
from wpcn_jax.schemes.beams import Isotropic, StrongestNode
from wpcn_jax.schemes.fixed_power import CommonThroughput, ConstantPower, EqualEnergy, EqualTime

__all__ = ["ProvenAllocation", "common_throughput", "constant_power", "equal_energy", "equal_time"]
__all__ += ["fixed_fraction", "greedy", "isotropic", "printed_theorem", "strongest_node"]


class ProvenAllocation(Allocation):
    """An `Allocation` with the evidence that it is the best for its scheme's own objective.

    Attributes:
        gap: The relative distance of that objective below a true upper bound.
        status: A `Status`, as an integer array.
    """

    gap: Scalar
    status: Count


class _ProvenBeamAllocation(ProvenAllocation, BeamAllocation):  # type: ignore[misc]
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
    found = CommonThroughput().run_on(problem)
    kind = _ProvenBeamAllocation if hasattr(found, "beam") else ProvenAllocation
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
        problem: A network with batteries.

    Returns:
        A causal allocation, which saves nothing for later.
    """
    return Greedy().allocate(problem)


@entry_point
def fixed_fraction(problem: Problem) -> Allocation:
    """Each node spends a fixed fraction of its level, by the rule of `schemes.FixedFraction`.

    Args:
        problem: A network with batteries.

    Returns:
        A causal allocation, with what each node spends.
    """
    return FixedFraction().allocate(problem)


@entry_point
def printed_theorem(problem: Problem) -> Allocation:
    """The paper's Theorem 2 exactly as it is printed, which is not optimal.

    It takes the printed window of active epochs, and the printed equation for `tau0`. The
    multiplier is the least that keeps the budget, so 0 where the printed equality has no root.

    Args:
        problem: The paper's model, with one node.

    Returns:
        The allocation. It has no derivative.
    """
    require("printed_theorem", require_single(problem), {Model.LINEAR})
    if problem.nodes != 1:
        fault = f"The printed Theorem 2 is for one node, and this problem has {problem.nodes}"
        raise ValueError(f"{fault}. Keep one column of the gains.")
    return without_derivative(_printed, "printed_theorem has no derivative. Use solve.")(problem)


@jax.jit
@shard_by_shard
def _printed(problem: Problem) -> Allocation:
    model = Coefficients.of(problem)
    model = model.replace(node_weights=jnp.ones_like(model.node_weights))
    gain, cost = model.gain[0], model.circuit_cost[0]
    # The printed window, -lambda p_c / 2 + sqrt((lambda p_c)^2 / 4 + lambda) < x < 1 / p_c,
    # is lambda (1 - x p_c) < x^2 with x p_c < 1: a threshold on the price, in place of ours.
    window = jnp.where(cost < 1, quotient_or_zero(gain, 1 - cost), 0)
    epochs = Epochs.of(model)._replace(threshold=window)

    def demand(price: Scalar) -> Demand:
        # The printed rule has no marginal epochs, so nothing is flexible.
        found = demand_of(epochs, respond(epochs, price))
        return found._replace(least=found.amount)

    start = Search.start(model.budget, window.max(), typical_price(epochs))
    shares = shares_at(epochs, respond(epochs, find_price(demand, start).high.price))
    return nan_unless(is_valid(problem), shares.in_watts(problem))
