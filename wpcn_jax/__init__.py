"""Optimal power and time sharing in wireless powered communication networks.

Start with `Problem` and `solve`. Names load on first use, so that importing the package, and
`wpcn --help`, do not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wpcn_jax import channels as channels
    from wpcn_jax import env as env
    from wpcn_jax import gym as gym
    from wpcn_jax import harvesters as harvesters
    from wpcn_jax import io as io
    from wpcn_jax import offloading as offloading
    from wpcn_jax import plot as plot
    from wpcn_jax import schemes as schemes
    from wpcn_jax import torch as torch
    from wpcn_jax.batteries import BatteryProblem as BatteryProblem
    from wpcn_jax.measures import jain_index as jain_index
    from wpcn_jax.model.allocation import Allocation as Allocation
    from wpcn_jax.model.allocation import BatteryAllocation as BatteryAllocation
    from wpcn_jax.model.allocation import BeamAllocation as BeamAllocation
    from wpcn_jax.model.allocation import EnergyAllocation as EnergyAllocation
    from wpcn_jax.model.doubts import InputWarning as InputWarning
    from wpcn_jax.model.multi_antenna import MultiAntennaProblem as MultiAntennaProblem
    from wpcn_jax.model.objective import average_power as average_power
    from wpcn_jax.model.objective import epoch_rates as epoch_rates
    from wpcn_jax.model.objective import node_throughput as node_throughput
    from wpcn_jax.model.objective import throughput as throughput
    from wpcn_jax.model.problem import Problem as Problem
    from wpcn_jax.model.solution import Solution as Solution
    from wpcn_jax.model.solution import Status as Status
    from wpcn_jax.schemes import baselines as baselines
    from wpcn_jax.schemes import online as causal
    from wpcn_jax.schemes.certificate import Certificate as Certificate
    from wpcn_jax.schemes.certificate import certify as certify
    from wpcn_jax.schemes.fair import solve_fair as solve_fair
    from wpcn_jax.schemes.online import online as online
    from wpcn_jax.solvers import Bisection as Bisection
    from wpcn_jax.solvers import GradientAscent as GradientAscent
    from wpcn_jax.solvers import Newton as Newton
    from wpcn_jax.solvers import allocate as allocate
    from wpcn_jax.solvers import solve as solve
    from wpcn_jax.solvers import solve_conic as solve_conic
    from wpcn_jax.studies.definition.study import Study as Study
    from wpcn_jax.studies.running.environment import environment as environment
    from wpcn_jax.studies.running.sweep import sweep as sweep

__version__ = "0.3.0"

_MODULES = {
    "baselines": "schemes.baselines",
    "causal": "schemes.online",
    "channels": "channels",
    "env": "env",
    "gym": "gym",
    "harvesters": "harvesters",
    "io": "io",
    "offloading": "offloading",
    "plot": "plot",
    "schemes": "schemes",
    "torch": "torch",
}
_HOMES = {
    "Allocation": "model.allocation",
    "BatteryAllocation": "model.allocation",
    "BatteryProblem": "batteries",
    "BeamAllocation": "model.allocation",
    "Bisection": "solvers",
    "Certificate": "schemes.certificate",
    "EnergyAllocation": "model.allocation",
    "GradientAscent": "solvers",
    "InputWarning": "model.doubts",
    "MultiAntennaProblem": "model.multi_antenna",
    "Newton": "solvers",
    "Problem": "model.problem",
    "Solution": "model.solution",
    "Status": "model.solution",
    "Study": "studies.definition.study",
    "allocate": "solvers",
    "average_power": "model.objective",
    "certify": "schemes.certificate",
    "environment": "studies.running.environment",
    "epoch_rates": "model.objective",
    "jain_index": "measures",
    "node_throughput": "model.objective",
    "online": "schemes.online",
    "solve": "solvers",
    "solve_conic": "solvers",
    "solve_fair": "schemes.fair",
    "sweep": "studies.running.sweep",
    "throughput": "model.objective",
}
# A star import must neither need an extra nor shadow the standard library's `io` or a user's `env`.
__all__ = [*_HOMES, "baselines", "causal", "channels", "harvesters", "offloading", "schemes"]


def __getattr__(name: str) -> Any:
    home = _HOMES.get(name) or _MODULES.get(name)
    if home is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{home}")
    globals()[name] = module if name in _MODULES else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, "env", "io", "plot"])
