"""`solve_fair`, the same as a scheme, and the base of all schemes that guarantee rates."""

import abc
import functools
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from wpcn_jax.core.coefficients import Coefficients, weight_unit
from wpcn_jax.core.fields import (
    BY_NODE,
    Field,
    Numbers,
    PerNode,
    as_array,
    check_fields,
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
from wpcn_jax.kkt.optimum import Optimum
from wpcn_jax.numerics.arrays import Flag, Scalar, is_traced
from wpcn_jax.numerics.compiling import entry_point
from wpcn_jax.numerics.pytrees import with_arrays
from wpcn_jax.numerics.widening import with_float64_derivatives
from wpcn_jax.schemes.proved import PROVED, Proved
from wpcn_jax.schemes.scheme import Aim, Key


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


MIN_RATES = Field("Guaranteed rate", "Guarantee", "bit/symbol", BY_NODE, default=None)
MIN_RATES = MIN_RATES.but(broadcasts=True)


_ALPHA = Field("Fairness", r"$\alpha$", range="[0, inf]", hint="1 is proportional, inf max-min.")


class Guaranteeing(Proved):
    """A scheme that can guarantee each node a rate. Its other parameters are single numbers."""

    if TYPE_CHECKING:
        min_rates: Any
    models = PRICED_MODELS

    def __post_init__(self) -> None:
        check_fields(self)

    @abc.abstractmethod
    def _optimum(self, problem: Problem, model: Coefficients) -> Solution:
        """`_solve`, in whichever precision it is given."""

    def run_on(self, problem: Problem, key: Key = None) -> Any:
        self._require(problem)
        self._check_network(problem.nodes, problem.circuit_power, problem.harvester)
        return super().run_on(problem)

    def _check_network(self, nodes: int, circuit_power: Any, harvester: Any) -> None:
        check_fields(self, nodes=nodes)

    def _padded(self, nodes: int, padded: Problem) -> Self:
        given = {name: as_array(name, v) for name, v in vars(self).items() if v is not None}
        numpy = jnp if is_traced(given) else np
        values = {name: numpy.asarray(value, padded.dtype) for name, value in given.items()}
        if "min_rates" in values:
            by_node = numpy.broadcast_to(values["min_rates"], (nodes,))
            values["min_rates"] = numpy.pad(by_node, (0, padded.nodes - nodes))
        return with_arrays(self, values)

    def _solve(self, problem: Problem, model: Coefficients) -> Solution:
        return with_float64_derivatives(type(self)._optimum, self, problem, model)

    def _is_valid(self, problem: Problem) -> Flag:
        fields = fields_of(type(self))
        flags = (fields[name].holds(v) for name, v in vars(self).items() if v is not None)
        return functools.reduce(jnp.logical_and, flags, is_valid(problem))

    def _fairest(self, problem: Problem, model: Coefficients, alpha: Any, valid: Flag) -> Optimum:
        min_rates = None if self.min_rates is None else self.min_rates / BITS_PER_NAT
        return fair_optimum(model, alpha, min_rates, valid, weight_unit(problem))

    def _shortfall(self, summary: Summary) -> str | None:
        if not (failures := np.asarray(summary.status) == Status.INFEASIBLE).any():
            return None
        rates = np.broadcast_to(self.min_rates, np.shape(summary.node_throughput))
        met = (summary.node_throughput[rates > 0] / rates[rates > 0]).min()
        where = f" in the worst of {failures.sum()} topologies that fail" * (failures.size > 1)
        return f"only {np.floor(met * 1e4) / 100:g}% of min_rates can be met{where}"


class Fair(Guaranteeing):
    """The scheme of `solve_fair`."""

    alpha: Any = _ALPHA.declared()
    min_rates: Any = MIN_RATES.declared()

    label = "Fair"
    traits = PROVED._replace(name="fair", has_multiplier=True, calls_lapack=True)

    def objective(self, throughputs: Throughputs, weights: np.ndarray) -> np.ndarray:
        # In tables of one size, so that any number of sets share a program.
        sets, nodes = throughputs.shape
        tables = np.resize(throughputs, (-(-sets // 256), 256, nodes))
        means = [_fair_mean(table, weights, np.float64(self.alpha)) for table in tables]
        return np.concatenate(means)[:sets]

    @property
    def _aim(self) -> Aim:
        names = {1: "Proportional-fair mean", np.inf: "Max-min throughput"}
        return Aim(names.get(self.alpha, "Fair mean"))

    def run_on(self, problem: Problem, key: Key = None) -> Solution:
        self._require(problem)
        is_sum = self.min_rates is None and not is_traced(self.alpha) and self.alpha == 0
        return solve(problem) if is_sum else super().run_on(problem)

    def _optimum(self, problem: Problem, model: Coefficients) -> Solution:
        valid = self._is_valid(problem)
        return solution_of(problem, self._fairest(problem, model, self.alpha, valid), valid)


@jax.jit
@partial(jax.vmap, in_axes=(0, None, None))
def _fair_mean(throughputs: PerNode, weights: PerNode, alpha: Scalar) -> Scalar:
    """The fair mean of each row."""
    fairness = Fairness.among(throughputs > 0, weights, alpha)
    mean = jnp.where(fairness.counted.any(), jnp.exp(fairness.log_value(throughputs)), 0)
    return mean * fairness.with_unheard(weights)
