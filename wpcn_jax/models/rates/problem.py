"""The problems whose rate is a formula: a user's, or NOMA's."""

import dataclasses
from collections.abc import Mapping
from inspect import signature
from typing import Any, Self

import numpy as np

from wpcn_jax.core.fields import Field, FieldError, Part, declare
from wpcn_jax.core.problem import Problem, converted
from wpcn_jax.models.rates import checks
from wpcn_jax.models.rates.noma import noma_rates
from wpcn_jax.numerics.arrays import Flag, is_traced
from wpcn_jax.user_code import UserFunction, entry_of, function_of

MOST_NODES = 32
"""Each epoch's Newton step takes nodes^3 operations."""

NOMA = "noma"
_NOMA_FORMULA = UserFunction("NOMA", noma_rates)
_ARGUMENTS = "problem", "allocation"
_PARAMETER = Field("Parameter", range="[-inf, inf]")

_WHICH = "It is tdma, noma, or yours: mine.py:rates."


class CustomProblem(Problem):
    """A `Problem` whose rates follow your own formula.

    The arguments that are not listed here are those of `Problem`. It takes no `harvester`.

    Args:
        rate_model: A function `(problem, allocation, **parameters)` in JAX, or "noma". From an
            `EnergyAllocation` it gives the rates in bit/symbol, `(epochs, nodes)`. Each row may
            depend on its own epoch alone.
        concave: Whether their weighted sum is concave in the allocation. Only then does `solve`
            prove an optimum. Otherwise it finds a local one, with the status `FEASIBLE`.
        parameters: The formula's further arguments by name. Numbers are differentiable, and new
            ones need no compiling. Text, truth values and arguments annotated `int` are constants.

    Raises:
        ValueError: As `Problem` does, and for more than 32 nodes. Also for a formula that gives
            another shape, or that on a sample of allocations gives NaN, mixes epochs, or is not
            concave as declared. With traced values, that sample gives `Status.INVALID_INPUT`.

    Example:
        >>> import jax.numpy as jnp
        >>> import wpcn_jax as wpcn
        >>> def with_gap(problem, allocation, gap):
        ...     return allocation.tau * jnp.log2(1 + wpcn.snr(problem, allocation) / gap)
        >>> problem = wpcn.CustomProblem(
        ...     [[1e-6], [3e-6]], rate_model=with_gap, concave=True, parameters={"gap": 2.0},
        ...     p_avg=1.0, p_max=5.0, noise=1e-12,
        ... )
        >>> print(f"{wpcn.solve(problem).throughput:.2f}")
        1.38
    """

    rate_model: Any = declare("Rate model", "Rates", kind=Part, hint=_WHICH)
    concave: bool = declare("Concave", kind=object, default=False)
    parameters: Any = declare("Parameters", kind=object, default=None)

    @property
    def formula(self) -> UserFunction:
        return _NOMA_FORMULA if self.sends_together else self.rate_model

    @property
    def sends_together(self) -> bool:
        """Whether only the sum of the nodes' shares matters."""
        return self.rate_model == NOMA

    @staticmethod
    def check_size(epochs: int, nodes: int) -> None:
        if nodes > MOST_NODES:
            fault = f"{nodes:,} nodes are too many with a rate model, whose limit is {MOST_NODES}"
            raise ValueError(f"{fault}. Use fewer nodes.")

    @staticmethod
    def check_together(fields: Mapping[str, Any]) -> None:
        if fields.get("rate_model") == NOMA and np.asarray(fields.get("circuit_power", 0)).any():
            fault = "circuit_power does not work with NOMA"
            raise FieldError(f"{fault}. Make it 0, or use TDMA.", "circuit_power")

    def is_consistent(self) -> Flag | bool:
        return not self.sends_together or (self.circuit_power == 0).all()

    def _validated(self) -> dict[str, Any]:
        given, chosen = super()._validated(), self.rate_model
        if not isinstance(chosen, RateModel):
            chosen = RateModel(chosen, self.concave, self.parameters)
        fields = chosen.as_fields(self.dtype)
        vars(self).update({name: fields[name] for name in fields.keys() & self.FIELDS})
        if not self.sends_together:
            checks.check_formula(self)
        elif not is_traced(self.circuit_power):
            self.check_together({"rate_model": NOMA, "circuit_power": given["circuit_power"]})
        return given


class NomaProblem(CustomProblem):
    """A `Problem` whose nodes all send together, while the station cancels their signals in turn.

    This is the model of Diamantoulakis, Pappi, Ding and Karagiannidis (arXiv:1511.01291). The
    heaviest node is decoded last, and among equal weights the epoch's strongest is decoded first.
    Only the sum of `tau` matters, and `solve` splits it equally. The arguments are those of
    `Problem`, with no `circuit_power` and no `harvester`.

    Example:
        >>> import wpcn_jax as wpcn
        >>> network = {"p_avg": 1.0, "p_max": 5.0, "noise": 1e-12, "node_weights": [1, 3]}
        >>> for kind in (wpcn.Problem, wpcn.NomaProblem):
        ...     print(f"{wpcn.solve(kind([[3e-6, 1e-6]], **network)).throughput:.2f}")
        4.03
        4.88
    """

    rate_model = property(lambda _: NOMA)
    concave = property(lambda _: True)
    parameters = property(lambda _: {})


class RateModel(Part):
    """The three arguments of `CustomProblem` as one value, which a study chooses by name."""

    rate_model: Any = NOMA
    concave: Any = False
    parameters: Any = None

    @classmethod
    def of_user(cls, what: str, target: Any, table: Mapping[str, Any]) -> Self:
        parameters = {name: value for name, value in table.items() if name != "concave"}
        formula = function_of(what, target, parameters, _ARGUMENTS)
        return cls(formula, table.get("concave", False))

    def as_fields(self, dtype: np.dtype) -> dict[str, Any]:
        """The arguments, checked, with the numbers as arrays and the constants in the formula."""
        formula, given = self.rate_model, {} if self.parameters is None else self.parameters
        if not isinstance(self.concave, bool | np.bool_):
            raise ValueError(f"concave is {self.concave!r}. Give true or false, without quotes.")
        if not isinstance(given, Mapping):
            raise ValueError(f"parameters is {given!r}. Give a dictionary of values by name.")
        if not callable(formula):
            if str(formula).lower() != NOMA or given:
                fault = f'rate_model is {formula!r}. Give a function, or "noma" with no parameters'
                raise ValueError(f"{fault}. For TDMA, use the paper's problem.")
            return {"rate_model": NOMA, "concave": True, "parameters": {}}
        if not isinstance(formula, UserFunction):
            formula = UserFunction(f"The rate model {entry_of(formula)}", formula)
        given = dict(formula.parameters) | dict(given)
        formula = function_of(formula.what, formula.target, given, _ARGUMENTS)
        known = signature(formula.target).parameters.values()
        counts = {each.name for each in known if each.annotation in (int, "int")}
        constants, numbers = {}, {}
        for name, value in formula.parameters:
            if isinstance(value, str | bool | None) or name in counts:
                constants[name] = value
            else:
                numbers[name] = converted(name, _PARAMETER, _PARAMETER.as_array(name, value), dtype)
        formula = dataclasses.replace(formula, parameters=tuple(sorted(constants.items())))
        return {"rate_model": formula, "concave": bool(self.concave), "parameters": numbers}

    @staticmethod
    def _is_static(field: dataclasses.Field) -> bool:
        return True
