"""`solve_fair`, and the same as a scheme."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from wpcn_jax.core.allocation import Allocation
from wpcn_jax.core.coefficients import Coefficients, weight_unit
from wpcn_jax.core.fields import (
    BY_NODE,
    Numbers,
    PerNode,
    as_array,
    check_fields,
    declare,
    fields_of,
)
from wpcn_jax.core.measures import Summary, Throughputs
from wpcn_jax.core.models import PRICED_MODELS
from wpcn_jax.core.objective import BITS_PER_NAT
from wpcn_jax.core.problem import Problem, is_valid
from wpcn_jax.core.solution import Solution, Status
from wpcn_jax.fair.objective import Fairness
from wpcn_jax.fair.optimum import fair_optimum
from wpcn_jax.kkt.entry import solution_of, solve
from wpcn_jax.numerics.arrays import Scalar, is_traced
from wpcn_jax.numerics.compiling import entry_point
from wpcn_jax.numerics.widening import with_float64_derivatives
from wpcn_jax.schemes.proved import PROVED, Proved
from wpcn_jax.schemes.scheme import Key


@entry_point
def solve_fair(problem: Problem, alpha: ArrayLike, min_rates: Numbers | None = None) -> Solution:
    """Find the allocation that is alpha-fair in the nodes' long-run throughputs R.

    It maximises `sum(node_weights * R**(1 - alpha)) / (1 - alpha)`, subject to `R >= min_rates`.
    A node with weight 0 has no say. One that harvests nothing in any epoch counts with a rate of
    0, so from alpha 1 on the fair mean is 0. The others are still served fairly, and `gap` is
    theirs. For max-min within each epoch, which is much lower, see `baselines.common_throughput`.

    Args:
        problem: Any model without batteries. It works under `jit`, `vmap` and `grad`.
        alpha: 0 is the throughput, 1 is proportional fairness, and `math.inf` is max-min, where
            the weights have no effect.
        min_rates: The least throughput of each node in bit/symbol: one number, or `(nodes,)`.

    Returns:
        A solution whose `throughput` is still the weighted sum. `gap` and `multiplier` belong to
        the fair objective, written as a weighted power mean of R. The status is optimal for a gap
        of 1e-7, or 1e-6 with a curve that is not concave, or 1e-3 in float32. If it is
        `INFEASIBLE`, the allocation gives all nodes the largest fraction of `min_rates` that it
        can, and `gap` belongs to that fraction.

    Example:
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[3e-6, 1e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> print(f"{wpcn.solve_fair(problem, 0, min_rates=0.5).rates[0, 1]:.2f}")
        0.50
    """
    return Fair(alpha, min_rates).run_on(problem)


@dataclasses.dataclass(frozen=True, eq=False)
class Fair(Proved):
    """The scheme of `solve_fair`."""

    alpha: Any = declare(
        "Fairness", r"$\alpha$", range="[0, inf]", hint="1 is proportional, and inf max-min."
    )
    min_rates: Any = declare(
        "Guaranteed rate",
        "Guarantee",
        unit="bit/symbol",
        axes=BY_NODE,
        default=None,
        broadcasts=True,
    )

    label = "Fair"
    models = PRICED_MODELS
    traits = PROVED._replace(name="fair", has_multiplier=True, calls_lapack=True)

    def __post_init__(self) -> None:
        check_fields(self)

    def objective(self, throughputs: Throughputs, weights: np.ndarray) -> np.ndarray:
        # In tables of one size, so that any number of sets share a program.
        sets, nodes = throughputs.shape
        tables = np.resize(throughputs, (-(-sets // 256), 256, nodes))
        means = [_fair_mean(table, weights, np.float64(self.alpha)) for table in tables]
        return np.concatenate(means)[:sets]

    @property
    def _aim(self) -> str:
        return {1: "Proportional-fair mean", np.inf: "Max-min throughput"}.get(
            self.alpha, "Fair mean"
        )

    def allocate(self, problem: Problem, key: Key = None) -> Allocation:
        return self.run_on(problem).allocation

    def run_on(self, problem: Problem, key: Key = None) -> Solution:
        self._require(problem)
        if self.min_rates is None and not is_traced(self.alpha) and self.alpha == 0:
            return solve(problem)
        check_fields(self, nodes=problem.nodes)
        return Proved.run_on(self, problem)

    def _padded(self, nodes: int, padded: Problem) -> Self:
        if (rates := self.min_rates) is not None:
            rates = as_array("min_rates", rates)
            numpy = jnp if is_traced(rates) else np
            rates = numpy.broadcast_to(numpy.asarray(rates, padded.dtype), (nodes,))
            rates = numpy.pad(rates, (0, padded.nodes - nodes))
        return self.tree_unflatten((), [jnp.asarray(self.alpha, padded.dtype), rates])

    def _solve(self, problem: Problem, model: Coefficients) -> Solution:
        return with_float64_derivatives(Fair._optimum, self, problem, model)

    def _optimum(self, problem: Problem, model: Coefficients) -> Solution:
        valid, min_rates = is_valid(problem) & (self.alpha >= 0), self.min_rates
        if min_rates is not None:
            valid &= fields_of(Fair)["min_rates"].accepts(min_rates).all()
            min_rates = min_rates / BITS_PER_NAT
        best = fair_optimum(model, self.alpha, min_rates, valid, weight_unit(problem))
        return solution_of(problem, best, valid)

    def _shortfall(self, summary: Summary) -> str | None:
        if not (failures := np.asarray(summary.status) == Status.INFEASIBLE).any():
            return None
        rates = np.broadcast_to(self.min_rates, np.shape(summary.node_throughput))
        met = (summary.node_throughput[rates > 0] / rates[rates > 0]).min()
        where = f" in the worst of {failures.sum()} topologies that fail" * (failures.size > 1)
        return f"only {np.floor(met * 1e4) / 100:g}% of min_rates can be met{where}"


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None, None))
def _fair_mean(throughputs: PerNode, weights: PerNode, alpha: Scalar) -> Scalar:
    """The fair mean of each row."""
    fairness = Fairness.among(throughputs > 0, weights, alpha)
    mean = jnp.where(fairness.counted.any(), jnp.exp(fairness.log_value(throughputs)), 0)
    return mean * fairness.with_unheard(weights)
