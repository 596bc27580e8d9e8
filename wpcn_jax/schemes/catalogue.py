"""The built-in schemes by name, and users' code as a scheme."""

from collections.abc import Callable, Mapping
from typing import Any

from wpcn_jax.core.allocation import Allocation
from wpcn_jax.core.models import Model
from wpcn_jax.core.problem import Problem
from wpcn_jax.models.antennas import ANTENNAS
from wpcn_jax.schemes.batteries import FixedFraction, Greedy
from wpcn_jax.schemes.beams import Isotropic, StrongestNode
from wpcn_jax.schemes.causal import Online
from wpcn_jax.schemes.efficiency import EnergyEfficient, LeastPower
from wpcn_jax.schemes.fairness import Fair
from wpcn_jax.schemes.fixed_power import CommonThroughput, ConstantPower, EqualEnergy, EqualTime
from wpcn_jax.schemes.modes import AllLocal, AllOffload
from wpcn_jax.schemes.proved import Joint
from wpcn_jax.schemes.scheme import Key, Scheme
from wpcn_jax.user_code import UserFunction, function_of, instance_of, takes_key

# A new scheme takes one name here. It goes last, since the order also sets the colours in figures.
_KINDS: tuple[Any, ...] = Joint, ConstantPower, EqualEnergy, EqualTime, CommonThroughput, Fair
_KINDS += Online, StrongestNode, Isotropic, Greedy, FixedFraction, EnergyEfficient, LeastPower
_KINDS += AllLocal, AllOffload
SCHEMES: dict[str, type[Scheme]] = {kind.traits.name: kind for kind in _KINDS}

RESERVED_NAMES = tuple(SCHEMES)[:9]
"""A user's scheme may take any later name, so that a new scheme of ours breaks no study."""

OPTIMUM = "joint"
"""The default, and the scheme that a user's is measured against."""


def baselines_for(model: Model) -> tuple[str, ...]:
    """What `wpcn solve` compares with."""
    beams = "strongest-node", "isotropic"
    return beams if model is ANTENNAS else ("constant-power", "equal-energy")


class _PlainFunction(Scheme):
    """A user's function of a problem."""

    function: UserFunction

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
