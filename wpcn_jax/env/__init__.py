"""A learning environment on the battery model, in pure JAX. docs/learning.md explains it.

`reset` and `step` follow gymnax, and work under `jit`, `vmap`, `scan` and `grad`. Their `Params`
come from `wpcn.environment(...)`, or from `Params(problem)` to replay a problem's gains.
"""

from wpcn_jax.env.dynamics import State, actions_of, episode_problem, reset, step
from wpcn_jax.env.params import Params
from wpcn_jax.env.scoring import Score, allocate, score
from wpcn_jax.env.spaces import action_space, observation_space

__all__ = [
    "Params",
    "Score",
    "State",
    "action_space",
    "actions_of",
    "allocate",
    "episode_problem",
    "observation_space",
    "reset",
    "score",
    "step",
]
