"""Offloading as a study sees it: shares in place of modes, and rates for each hertz."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from wpcn_jax.core import audit
from wpcn_jax.core.allocation import Allocation, AnyShares
from wpcn_jax.core.duality import relative_gap
from wpcn_jax.core.objective import Outcome, carries
from wpcn_jax.core.solution import Solution
from wpcn_jax.models.offloading import entry
from wpcn_jax.models.offloading.problem import DROO, Coefficients, Problem, droo_weights
from wpcn_jax.numerics.arrays import constant
from wpcn_jax.numerics.elementary import cbrt
from wpcn_jax.numerics.precision import quotient, tiniest
from wpcn_jax.numerics.pytrees import with_arrays


def implied_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """DROO's constants, and the station's one power as both of its limits."""
    by_node = {name: (value,) for name, value in DROO.items() if Problem.FIELDS[name].axes}
    if "nodes" in settings:
        by_node["node_weights"] = tuple(droo_weights(settings["nodes"]).tolist())
    power = settings.get("power", DROO["power"])
    return DROO | by_node | {"p_avg": power, "p_max": power or 1.0}


def outcome(problem: Problem, shares: AnyShares) -> Outcome:
    """The rates under any shares. A node with a share sends, and one without computes."""
    model, _ = Coefficients.of(with_arrays(problem, {"node_weights": None}))
    energy, tau = audit.radiated(shares)[None], shares.tau
    snr = quotient(model.gain * energy, jnp.where(carries(tau), tau, 1))
    rates = jnp.where(tau > 0, tau * jnp.log1p(snr), model.local * cbrt(energy))
    return Outcome(rates / problem.overhead, {})


def allocation_for(problem: Problem, modes: Any) -> Allocation:
    """The best shares for the modes that a scheme returned."""
    modes = modes.mode if isinstance(modes, entry.Solution) else audit.returned_array("mode", modes)
    return _allocation(problem, entry.allocate(problem, modes))


def solve(problem: Problem, _: Any) -> Solution:
    return measured(problem, entry.solve(problem))


@jax.jit
def measured(problem: Any, found: entry.Solution) -> Solution:
    """The epochs' answers as one, with the gap of their mean and the worst status."""
    zero = jnp.zeros_like(problem.noise)
    solution = audit.measured(problem, audit.shares_in(problem, _allocation(problem, found)), zero)
    gap = relative_gap((found.rate / (1 - found.gap)).mean(), found.rate.mean())
    return Solution(**vars(solution) | {"gap": gap, "status": found.status.max()})


def _allocation(problem: Problem, found: entry.Solution) -> Allocation:
    # A sender with nothing to gain has no share, and would pass for a node that computes.
    least = jnp.where(found.mode == 1, constant(tiniest(found.tau), found.tau), 0)
    power = jnp.broadcast_to(problem.power, found.tau0.shape)
    return Allocation(power, found.tau0, jnp.maximum(found.tau, least))
