"""From any action to a feasible decision, and from an allocation back to actions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wpcn_jax.batteries.epoch import Decision, Epoch
from wpcn_jax.env.params import with_batteries
from wpcn_jax.model.allocation import AnyAllocation, AnyShares, shares_of
from wpcn_jax.model.objective import outcome_of
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.validation import as_real_array
from wpcn_jax.numerics.arrays import Scalar, is_traced
from wpcn_jax.numerics.entry_points import entry_point
from wpcn_jax.numerics.pieces import clip
from wpcn_jax.numerics.precision import factor_within, quotient_or_zero
from wpcn_jax.numerics.reductions import sum_rows

Action = Float[Array, " 2*nodes+1"]
Actions = Float[Array, "epochs 2*nodes+1"]


def decision_of(action: Action, epoch: Epoch, charging_left: Scalar) -> Decision:
    """The shares and energies that an action asks for, cut back to what is allowed.

    `charging_left` is what remains of the budget, in seconds at `p_max`.
    """
    nodes = len(epoch.held)
    wanted = (clip(action, -1, 1) + 1) / 2
    charging, sending, fractions = wanted[0], wanted[1 : nodes + 1], wanted[nodes + 1 :]
    airtime = sum_rows(sending)
    tau0 = charging * factor_within(1, charging + airtime)
    tau0 *= factor_within(charging_left, tau0 * epoch.duration)
    return Decision(tau0, sending * factor_within(1 - tau0, airtime), fractions * epoch.level(tau0))


@entry_point
def actions_of(problem: Problem, allocation: AnyAllocation) -> Actions:
    """The actions that replay an allocation in the environment.

    The environment always charges at `p_max`, so a lower power becomes a shorter time.

    Args:
        problem: The episode's problem.
        allocation: A feasible allocation for it, such as the optimum's.

    Returns:
        Actions from -1 to 1 that earn the same throughput, `(epochs, 2 nodes + 1)`.
    """
    return _actions_of(with_batteries(problem), shares_of(problem, allocation))


def checked(action: Any, shape: tuple[int, ...]) -> Any:
    """The action as an array, if it has this shape and no concrete NaN."""
    action = as_real_array("The action", action)
    if action.shape != shape:
        raise ValueError(
            f"The action has shape {action.shape}, but must be {shape}: the charging time, "
            f"{shape[-1] // 2} sending times and as many fractions to spend, each from -1 to 1."
        )
    if not is_traced(action) and (is_nan := np.isnan(action)).any():
        place = ", ".join(map(str, np.argwhere(is_nan)[0]))
        raise ValueError(
            f"action[{place}] is NaN. Give numbers from -1 to 1. If a network gave it, its "
            "training has diverged: lower the learning rate."
        )
    return action


@jax.jit
def _actions_of(problem: Problem, shares: AnyShares) -> Actions:
    fractions = jnp.ones_like(shares.tau)
    if shares.spent is not None and (level := outcome_of(problem, shares).level) is not None:
        fractions = quotient_or_zero(shares.spent, level)
    wanted = jnp.concatenate([shares.energy[None], shares.tau, fractions]).T
    return clip(2 * wanted - 1, -1, 1)
