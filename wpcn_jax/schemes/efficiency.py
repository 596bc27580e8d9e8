"""`solve_efficiency` and `solve_least_power`, and the same as schemes."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.fields import FieldError, Numbers, as_array
from wpcn_jax.core.measures import STATION, Throughputs, drawn_power
from wpcn_jax.core.objective import worth
from wpcn_jax.core.problem import Problem
from wpcn_jax.core.solution import Solution
from wpcn_jax.kkt.efficiency import most_efficient
from wpcn_jax.kkt.entry import solution_of
from wpcn_jax.models.harvesters.curves import Concave
from wpcn_jax.numerics.arrays import Scalar, is_traced
from wpcn_jax.numerics.compiling import entry_point
from wpcn_jax.numerics.precision import quotient, quotient_or_zero
from wpcn_jax.numerics.widening import in_float64
from wpcn_jax.schemes.fairness import MIN_RATES, Guaranteeing
from wpcn_jax.schemes.proved import PROVED
from wpcn_jax.schemes.scheme import Aim


class PowerSolution(Solution):
    """A `Solution` that need not spend the budget.

    Attributes:
        average_power: The mean radiated power, in watts.
        energy_efficiency: The throughput for each watt that the station draws, in bit/symbol/W.
    """

    average_power: Scalar
    energy_efficiency: Scalar


@entry_point
def solve_efficiency(
    problem: Problem,
    static_power: Numbers,
    amplifier_efficiency: Numbers = 1,
    min_rates: Numbers | None = None,
) -> PowerSolution:
    """Find the allocation with the most throughput for each watt that the base station draws.

    It draws `average_power / amplifier_efficiency + static_power`, and `p_avg` still limits what
    it radiates. The call works under `jit`, `vmap` and `grad`.

    Args:
        problem: Any model without batteries or a rate model.
        static_power: What the station draws even in silence, in watts. It is refused at 0 where
            less power would always be better, as it is with no circuit power and no `min_rates`.
        amplifier_efficiency: The share of the amplifier's power that is radiated.
        min_rates: The least throughput of each node in bit/symbol: one number, or `(nodes,)`.

    Returns:
        A `Solution` that also has `energy_efficiency`, in bit/symbol/W, and `average_power`. `gap`
        belongs to the efficiency, and `multiplier` is the throughput's slope by the average power.
        With `min_rates`, it works in float64, to the tolerance of `solve_fair`, and may likewise
        be `INFEASIBLE`.

    Example:
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> best = wpcn.solve_efficiency(problem, static_power=0.5, amplifier_efficiency=0.4)
        >>> print(f"{best.energy_efficiency:.3f} bit/symbol/W at {best.average_power:.3f} W")
        1.059 bit/symbol/W at 0.182 W
    """
    return EnergyEfficient(static_power, amplifier_efficiency, min_rates).run_on(problem)


@entry_point
def solve_least_power(problem: Problem, min_rates: Numbers) -> PowerSolution:
    """Find the allocation that gives each node its rate with the least average power.

    The call works under `jit`, `vmap` and `grad`.

    Args:
        problem: Any model without batteries or a rate model. Node weights have no effect.
        min_rates: The least throughput of each node in bit/symbol: one number, or `(nodes,)`.

    Returns:
        A `Solution` that also has `average_power`, in watts, to which `gap` belongs. If the rates
        need more than `p_avg`, it is `INFEASIBLE`. That and the tolerance are as in `solve_fair`
        in float64, in which it always works.

    Example:
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> print(f"{wpcn.solve_least_power(problem, min_rates=1.0).average_power:.3f} W")
        0.178 W
    """
    return LeastPower(min_rates).run_on(problem)


class _WeighingPower(Guaranteeing):
    def _solve(self, problem: Problem, model: Coefficients) -> Solution:
        if self.min_rates is None:
            return super()._solve(problem, model)
        # The power follows from differences of prices that float32 often cannot resolve.
        return in_float64(type(self)._optimum, self, problem, model)


class EnergyEfficient(_WeighingPower):
    """The scheme of `solve_efficiency`."""

    static_power: Any = STATION["static_power"].declared()
    amplifier_efficiency: Any = STATION["amplifier_efficiency"].declared()
    min_rates: Any = MIN_RATES.declared()

    label = "Energy-efficient"
    traits = PROVED._replace(name="energy-efficient", has_multiplier=True, calls_lapack=True)
    _aim = property(lambda _: Aim("Energy efficiency", "bit/symbol/W"))

    def _check_network(self, nodes: int, circuit_power: Any, harvester: Any) -> None:
        super()._check_network(nodes, circuit_power, harvester)
        if self._may_guarantee or is_traced(self.static_power, circuit_power):
            return
        if not (np.any(self.static_power) or _needs_power(np.asarray(circuit_power), harvester)):
            fault = "static_power is 0, so the efficiency is highest as the power goes to 0"
            other = "Circuit power in each node will do too, but for a smooth concave harvester"
            raise FieldError(f"{fault}. Give static_power or min_rates. {other}.", "static_power")

    @property
    def _may_guarantee(self) -> bool:
        rates = as_array("min_rates", 0 if self.min_rates is None else self.min_rates)
        return is_traced(rates) or bool(np.asarray(rates).any())

    def _padded(self, nodes: int, padded: Problem) -> Self:
        quickest = self if self._may_guarantee else dataclasses.replace(self, min_rates=None)
        return Guaranteeing._padded(quickest, nodes, padded)

    def _objective(self, throughputs: Throughputs, weights: np.ndarray, powers: np.ndarray) -> Any:
        drawn = drawn_power(self, powers)
        return throughputs @ weights / np.where(drawn > 0, drawn, np.inf)

    def _optimum(self, problem: Problem, model: Coefficients) -> Solution:
        has_optimum = _needs_power(problem.circuit_power, problem.harvester)
        has_optimum |= self.static_power > 0
        has_optimum |= self.min_rates is not None and (self.min_rates > 0).any()
        valid = self._is_valid(problem) & has_optimum
        static_power = quotient(self.static_power * self.amplifier_efficiency, problem.p_max)
        model = model.replace(static_power=jnp.where(valid, static_power, 1))
        if self.min_rates is None:
            best = most_efficient(model.if_valid(valid))
        else:
            best = self._fairest(problem, model, jnp.zeros_like(static_power), valid)
        return _with_power(self, model, solution_of(problem, best, valid))


class LeastPower(_WeighingPower):
    """The scheme of `solve_least_power`."""

    min_rates: Any = MIN_RATES.declared()

    label = "Least power"
    traits = PROVED._replace(name="least-power", calls_lapack=True, judged_by="average_power")
    _aim = property(lambda _: Aim("Least average power", "W"))

    def __post_init__(self) -> None:
        if self.min_rates is None:
            raise ValueError("The least-power scheme needs min_rates, in bit/symbol. Give them.")
        super().__post_init__()

    def _objective(self, throughputs: Throughputs, weights: np.ndarray, powers: np.ndarray) -> Any:
        return powers

    def _optimum(self, problem: Problem, model: Coefficients) -> Solution:
        # Where no rate is worth anything, the most efficient point is the one of least power.
        zero, valid = jnp.zeros_like(model.budget), self._is_valid(problem)
        worthless = model.replace(node_weights=0 * model.node_weights, static_power=zero)
        best = self._fairest(problem, worthless, zero, valid)
        best = best._replace(value=model.mean(worth(model, best.rates)))
        return _with_power(EnergyEfficient(), model, solution_of(problem, best, valid))


def _needs_power(circuit_power: Any, harvester: Any) -> Any:
    """Whether the nodes alone keep the most efficient power above 0."""
    return (circuit_power > 0).all() & (not isinstance(harvester, Concave))


def _with_power(station: EnergyEfficient, model: Coefficients, found: Solution) -> PowerSolution:
    power = model.mean(found.power * found.tau0)
    efficiency = quotient_or_zero(found.throughput, drawn_power(station, power))
    return PowerSolution(**vars(found), average_power=power, energy_efficiency=efficiency)
