"""The built-in schemes by name, and users' code as a scheme."""

import dataclasses
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.compatibility import WORKS_WITH, Model
from wpcn_jax.model.problem import Problem
from wpcn_jax.schemes.scheme import Key, Scheme
from wpcn_jax.user_code.functions import UserFunction, function_of, instance_of, takes_key

# A new scheme takes one line here. It goes last, since the order also sets the colours in figures.
_HOMES = (
    "joint:Joint",
    "fixed_power:ConstantPower",
    "fixed_power:EqualEnergy",
    "fixed_power:EqualTime",
    "common:CommonThroughput",
    "fair:Fair",
    "online:Online",
    "fixed_beam:StrongestNode",
    "fixed_beam:Isotropic",
    "spending:Greedy",
    "spending:FixedFraction",
)
SCHEMES: dict[str, type[Scheme]] = {
    kind._name: kind for kind in (pkgutil.resolve_name(f"{__package__}.{home}") for home in _HOMES)
}
WORKS_WITH.update({name: kind.models for name, kind in SCHEMES.items()})

RESERVED_NAMES = tuple(SCHEMES)[:9]
"""A user's scheme may take any later name, so that a new scheme of ours breaks no study."""

OPTIMUM = "joint"
"""The default, and the scheme that a user's is measured against."""

BASELINES = {
    Model.LINEAR: ("constant-power", "equal-energy"),
    Model.HARVESTER: ("constant-power", "equal-energy"),
    Model.ANTENNAS: ("strongest-node", "isotropic"),
    Model.BATTERIES: ("constant-power", "equal-energy"),
}
"""What `wpcn solve` compares with."""


@dataclasses.dataclass(frozen=True, eq=False)
class _PlainFunction(Scheme):
    """A user's function of a problem."""

    function: UserFunction = dataclasses.field(metadata={"static": True})

    _is_user_code = True

    def allocate(self, problem: Problem, key: Key) -> Allocation:
        return self.function(problem, **{"key": key} if takes_key(self._rule) else {})

    @property
    def _title(self) -> str:
        return self.function.what

    @property
    def _rule(self) -> Callable[..., Any]:
        return self.function.target


def scheme_from(what: str, target: Any, parameters: Mapping[str, Any]) -> Scheme:
    """A user's function, subclass or instance, with these parameters."""
    if isinstance(target, Scheme) or (isinstance(target, type) and issubclass(target, Scheme)):
        return instance_of(what, target, parameters)
    return _PlainFunction(function_of(what, target, parameters, ["problem"]))
