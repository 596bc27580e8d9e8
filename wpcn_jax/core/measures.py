"""What is measured of an allocation, for studies and commands alike."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.typing import ArrayLike
from jaxtyping import Float

from wpcn_jax.core import audit
from wpcn_jax.core.allocation import Allocation
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.fields import Field, Numbers, PerEpoch, PerLink
from wpcn_jax.core.problem import Problem
from wpcn_jax.core.solution import Solution
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.pytrees import Pytree
from wpcn_jax.user_code import UserFunction

Throughputs = Float[np.ndarray, "*sets nodes"]

Decided = Callable[[], tuple[Problem, Allocation]]

# A user's scheme or measure may give infinity. The result then says so, and NumPy need not.
allowing_infinity = np.errstate(invalid="ignore", over="ignore")


MEASURES = {
    "throughput": Field("Sum throughput", "Sum", "bit/symbol"),
    "objective": Field("Own objective", "Objective", "bit/symbol"),
    "min_node_throughput": Field("Lowest node throughput", "Lowest node", "bit/symbol"),
    "node_throughput": Field("Node throughput", unit="bit/symbol"),
    "jain_index": Field("Jain's fairness index", "Jain's index"),
    "outage": Field("Outage probability", "Outage"),
    "bit_rate": Field("Sum throughput", "Unweighted sum", "bit/s"),
    "bits_per_joule": Field("Energy efficiency", unit="bit/J"),
    "average_power": Field("Average radiated power", unit="W"),
    "multiplier": Field("Multiplier", unit="nats/W"),
}

NEEDED_SETTINGS = {"outage": "outage_rate", "bit_rate": "bandwidth", "bits_per_joule": "bandwidth"}
"""Without these, a measure is not taken."""

_SILENCE, _RADIATED = "The station draws it even in silence.", "It is the fraction that is radiated"
_AMPLIFIER = Field("Amplifier efficiency", "Amplifier", range="(0, 1]", default=1.0)
STATION = {"static_power": Field("Static power", "$P_s$", "W", default=0.0, hint=_SILENCE)}
STATION["amplifier_efficiency"] = _AMPLIFIER.but(hint=f"{_RADIATED}: 40% is 0.4.")
"""What the base station draws beyond the power that it radiates."""


def drawn_power(station: Any, average_power: Any) -> Any:
    """What a station draws. It has the fields of `STATION`."""
    return average_power / station.amplifier_efficiency + station.static_power


class EpochMeasures(Pytree):
    """The measures that are means of one value for each epoch: the outage, and users' own."""

    outage_rate: Any = None
    functions: dict[str, UserFunction] = dataclasses.field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.outage_rate is not None or bool(self.functions)

    def __call__(self, rates: PerLink, decision: Decided, nodes: Any) -> dict[str, PerEpoch]:
        """Each measure's values, from rates in bit/symbol. Only users' measures call `decision`.

        The rows of `rates` past the first `nodes` are padding, and hold 0.
        """
        values = {}
        if self.outage_rate is not None:
            short = (rates < self.outage_rate).sum(axis=0, dtype=rates.dtype)
            values["outage"] = (short - (len(rates) - nodes)) / nodes
        for name, function in self.functions.items():
            problem, allocation = decision()
            with function.reporting_errors():
                values[name] = jnp.asarray(function(problem, allocation)).astype(rates.dtype)
                if (shape := values[name].shape) != (problem.epochs,):
                    remedy = f"Return one value for each epoch, {(problem.epochs,)}"
                    remedy += ": the study takes their mean."
                    raise ValueError(f"It returns shape {shape}. {remedy}")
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
        spent, means = mean(solution.power * solution.tau0), jax.tree.map(mean, by_epoch)
        verdict = solution.multiplier, solution.gap, solution.status
        faults = audit.faults(problem, shares)
        return cls(solution.throughput, mean(rates), spent, *verdict, means, faults)


@allowing_infinity
def of_nodes(table: Throughputs) -> dict[str, Any]:
    """The measures that follow from the nodes' throughputs, with a value for each set."""
    index = _jain(table, table.max(axis=1, keepdims=True))
    return {"jain_index": index, "min_node_throughput": table.min(axis=1)}


@allowing_infinity
def of_bandwidth(bandwidth: float | None, throughputs: Numbers, powers: Numbers) -> dict[str, Any]:
    """The unweighted sum in bit/s, and that for each joule of these powers.

    The second is a ratio of means. Each set gets what it adds to that ratio, to first order.
    """
    if not bandwidth:
        return {}
    rates, power = bandwidth * np.sum(throughputs, axis=-1), np.mean(powers)
    if not power:
        return {"bit_rate": rates}
    ratio = rates.mean() / power
    return {"bit_rate": rates, "bits_per_joule": ratio + (rates - ratio * np.array(powers)) / power}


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
    return _jain(values, stop_gradient(values).max())


def half_interval(std_error: float, replicates: int | None) -> float:
    """Half the width of the 95% interval, by Student's t. None stands for very many replicates."""
    from scipy.special import stdtrit  # No solve needs SciPy.

    return float(std_error * stdtrit((replicates or 1e9) - 1, 0.975))


def _jain(values: Any, largest: Any) -> Any:
    all_zero = (largest == 0).astype(values.dtype)
    relative = (values + all_zero) / (largest + all_zero)
    return relative.mean(axis=-1) ** 2 / (relative**2).mean(axis=-1)
