"""What is measured of an allocation, for studies and commands alike."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from wpcn_jax.core import audit
from wpcn_jax.core.allocation import Allocation
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.fields import Numbers, PerEpoch, PerLink
from wpcn_jax.core.objective import BITS_PER_NAT
from wpcn_jax.core.problem import Problem
from wpcn_jax.core.solution import Solution
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.pytrees import Pytree
from wpcn_jax.user_code import UserFunction, reporting_user_errors

Throughputs = Float[np.ndarray, "*sets nodes"]
Objective = Callable[[Throughputs, Float[np.ndarray, " nodes"]], Any]

# A user's scheme or measure may give infinity. The result then says so, and NumPy need not.
allowing_infinity = np.errstate(invalid="ignore", over="ignore")


MEASURES = {
    "throughput": "Sum throughput (bit/symbol)",
    "objective": "Own objective (bit/symbol)",
    "min_node_throughput": "Lowest node throughput (bit/symbol)",
    "node_throughput": "Node throughput (bit/symbol)",
    "jain_index": "Jain's fairness index",
    "outage": "Outage probability",
    "bit_rate": "Sum throughput (bit/s)",
    "bits_per_joule": "Energy efficiency (bit/J)",
    "average_power": "Average radiated power (W)",
    "multiplier": "Multiplier (nats/W)",
}
"""Their labels on an axis."""

NEEDED_SETTINGS = {"outage": "outage_rate", "bit_rate": "bandwidth", "bits_per_joule": "bandwidth"}
"""Without these, a measure is not taken."""


@dataclasses.dataclass(frozen=True, eq=False)
class EpochMeasures(Pytree):
    """The measures that are means of one value for each epoch: the outage, and users' own."""

    outage_rate: Any = None
    functions: dict[str, UserFunction] = dataclasses.field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.outage_rate is not None or bool(self.functions)

    def __call__(
        self,
        rates: PerLink,
        decision: Callable[[], tuple[Problem, Allocation]],
        nodes: Scalar | int,
    ) -> dict[str, PerEpoch]:
        """Each measure's values, from rates in bit/symbol. Only users' measures call `decision`.

        The rows of `rates` past the first `nodes` are padding, and hold 0.
        """
        values = {}
        if self.outage_rate is not None:
            short = (rates < self.outage_rate).sum(axis=0, dtype=rates.dtype)
            values["outage"] = (short - (len(rates) - nodes)) / nodes
        for name, function in self.functions.items():
            problem, allocation = decision()
            with reporting_user_errors(function.what, function.target):
                values[name] = jnp.asarray(function(problem, allocation)).astype(rates.dtype)
                if values[name].shape != (problem.epochs,):
                    raise ValueError(
                        f"It returns shape {values[name].shape}. Return one value for each "
                        f"epoch, {(problem.epochs,)}: the study takes their mean."
                    )
        return values


class Summary(NamedTuple):
    """The means over one set of epochs. Several sets stack on a first axis.

    Attributes:
        means: Those of `EpochMeasures`, by name.
        faults: Those of `audit.faults`.
    """

    throughput: Any
    node_throughput: Any
    average_power: Any
    multiplier: Any
    gap: Any
    status: Any
    means: dict[str, Any]
    faults: dict[str, Any]

    @classmethod
    def of(cls, problem: Problem, solution: Solution, measures: EpochMeasures) -> Self:
        rates, shares = solution.rates.T, audit.shares_in(problem, solution)
        mean = Coefficients.of(problem).mean
        by_epoch = measures(rates, lambda: (problem, solution.allocation), problem.nodes)
        return cls(
            throughput=solution.throughput,
            node_throughput=mean(rates),
            average_power=mean(solution.power * solution.tau0),
            multiplier=solution.multiplier,
            gap=solution.gap,
            status=solution.status,
            means={name: mean(values) for name, values in by_epoch.items()},
            faults=audit.faults(problem, shares),
        )


@allowing_infinity
def of_nodes(throughputs: Numbers, weights: Numbers, objective: Objective) -> dict[str, Any]:
    """The measures that follow from the nodes' throughputs. With several sets, their means."""
    table = np.atleast_2d(np.asarray(throughputs, float))
    weights = np.full(table.shape[1], weights, float)
    return {
        "node_throughput": tuple(table.mean(axis=0).tolist()),
        "jain_index": float(_jain(table, table.max(axis=1, keepdims=True)).mean()),
        "objective": float(np.mean(objective(table, weights), dtype=float)),
        "min_node_throughput": float(table.min(axis=1).mean()),
    }


def of_bandwidth(
    bandwidth: float | None, node_throughput: tuple[float, ...], average_power: float
) -> dict[str, float | None]:
    """The unweighted sum in bit/s, and that for each joule that the base station radiates."""
    bit_rate = bandwidth and bandwidth * sum(node_throughput)
    per_joule = bit_rate / average_power if bit_rate is not None and average_power else None
    return {"bit_rate": bit_rate, "bits_per_joule": per_joule}


@jax.jit
def jain_index(throughputs: ArrayLike) -> Scalar:
    """Jain's fairness index of the nodes' throughputs.

    Args:
        throughputs: Each node's mean rate in any one unit, `(nodes,)`.

    Returns:
        A scalar, which is 1 if all are equal, down to 1 / nodes if one takes all.

    Example:
        >>> import wpcn_jax as wpcn
        >>> print(f"{wpcn.jain_index([3.0, 1.0]):.2f}")
        0.80
    """
    values = jnp.asarray(throughputs)
    # Any scale gives the same index, so no derivative passes through the choice.
    return _jain(values, jax.lax.stop_gradient(values).max())


class Moments(NamedTuple):
    """The means over the epochs of a value, of its square, and of it times the energy."""

    mean: Any
    square: Any
    times_energy: Any


def standard_error(value: Moments, energy: Moments, exchange: Any, epochs: int) -> float | None:
    """The standard error of a mean over epochs that share one budget.

    An epoch that takes more energy leaves less for the others, so it adds its value less
    `exchange` times its energy. The spread of the values alone would overstate the error.
    """
    square = value.square - 2 * exchange * value.times_energy + exchange**2 * energy.square
    return _error_of_mean(float(square - (value.mean - exchange * energy.mean) ** 2), epochs)


def optimum_error(problem: Problem, solution: Solution) -> float | None:
    """The standard error of an optimal throughput, where the multiplier is the exchange rate."""
    rates, weights = np.asarray(solution.rates, float), problem.node_weights
    worth = rates.sum(axis=1) if weights is None else rates @ np.asarray(weights, float)
    energy = np.multiply(*jax.device_get((solution.power, solution.tau0)), dtype=float)
    value, cost = (Moments(v.mean(), (v * v).mean(), (v * energy).mean()) for v in (worth, energy))
    return standard_error(value, cost, float(solution.multiplier) * BITS_PER_NAT, len(worth))


@allowing_infinity
def sample_error(samples: ArrayLike) -> float | None:
    """The standard error of the mean of independent samples."""
    return _error_of_mean(float(np.var(np.asarray(samples, float))), np.size(samples))


def _error_of_mean(variance: float, samples: int) -> float | None:
    return math.sqrt(max(variance, 0) / (samples - 1)) if samples > 1 else None


def _jain(values: Any, largest: Any) -> Any:
    all_zero = (largest == 0).astype(values.dtype)
    relative = (values + all_zero) / (largest + all_zero)
    return relative.mean(axis=-1) ** 2 / (relative**2).mean(axis=-1)
