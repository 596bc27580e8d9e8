"""Episodes that Python drives step by step, with NumPy arrays going in and out."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from wpcn_jax.channels.draws import key_from
from wpcn_jax.core.input_warnings import WarningKind, ignoring
from wpcn_jax.core.objective import average_power
from wpcn_jax.core.problem import varying_arrays
from wpcn_jax.env import dynamics
from wpcn_jax.env.dynamics import checked
from wpcn_jax.env.params import Params
from wpcn_jax.models.batteries.problem import BatteryAllocation, BatteryProblem
from wpcn_jax.numerics.arrays import rows
from wpcn_jax.numerics.compiling import KERNELS_IN_TURN, jit_whole
from wpcn_jax.numerics.devices import fetched, stepping_device
from wpcn_jax.numerics.pytrees import Packing, packed

Seeds = UInt32[np.ndarray, "*episodes 2"]
Observations = Float[np.ndarray, "*episodes 3*nodes+2"]
Rewards = Float[np.ndarray, "*episodes"]
Row = Float[Array, "*episodes size"]
"""All that a step gives: the reward, the observation, the allocation, and then the state."""


class Episodes:
    """One episode or a batch in lockstep, from their first epoch to their last.

    A call to JAX costs microseconds for each array that it takes or gives. So a step gives
    a single array, and takes the last one in place of a state.
    """

    def __init__(self, params: Params, seeds: Seeds) -> None:
        device = stepping_device(params, side_by_side=math.prod(seeds.shape[:-1]))
        self._params, self._seeds = params, jax.device_put(seeds, device)  # Each call follows them.
        self._action_shape = *seeds.shape[:-1], params.action_size
        self._observed, self._epochs = slice(1, 1 + params.observation_size), params.epochs
        self._decided = slice(self._observed.stop, self._observed.stop + 2 + 2 * params.nodes)
        self._packing = Packing.of(params)
        self._settings, self._row = _reset(params, self._seeds)
        self._decisions: list[np.ndarray] = []
        self.first_observation = np.asarray(self._row)[..., self._observed]
        self.have_ended = False

    def step(self, action: Any) -> tuple[Observations, Rewards]:
        """Run one epoch, and return the observations and the rewards as read-only arrays."""
        shape = self._action_shape
        # A full check would take a third of the step. NaN shows in the reward.
        if type(action) is not np.ndarray or action.shape != shape or action.dtype.kind != "f":
            action = checked(action, shape)
        row = _step(self._packing, self._settings, self._seeds, self._row, action)
        values = fetched(row)
        reward = values.T[0]
        if math.isnan(reward.sum() if reward.ndim else reward):
            checked(action, shape)
        self._row = row
        self._decisions.append(values[..., self._decided].copy())
        self.have_ended = len(self._decisions) == self._epochs
        return values[..., self._observed], reward

    def allocation(self, index: int | tuple[()] = ()) -> BatteryAllocation:
        """The allocation of one episode so far. A batch needs the episode's index."""
        table = np.stack([row[index] for row in self._decisions])
        tables = table[:, 0], table[:, 1], *np.split(table[:, 2:], 2, axis=1)
        return BatteryAllocation(*map(jnp.asarray, tables))

    def so_far(self, index: int | tuple[()] = ()) -> tuple[BatteryProblem, BatteryAllocation]:
        """The problem of the epochs so far, with a budget that covers what they used."""
        if not self._decisions:
            raise ValueError("The episode has no epoch yet. Take a step first.")
        allocation = self.allocation(index)
        problem = dynamics.episode_problem(key_from(np.asarray(self._seeds)[index]), self._params)
        if self.have_ended:
            return problem, allocation
        with ignoring(*WarningKind):
            problem = problem.replace(**rows(varying_arrays(problem), slice(len(self._decisions))))
        used = average_power(problem, allocation)
        return problem.replace(p_avg=jnp.maximum(problem.p_avg, used)), allocation


def seeds_from(generator: np.random.Generator, *shape: int) -> Seeds:
    return generator.integers(2**32, size=(*shape, 2), dtype=np.uint32)


@functools.partial(jit_whole, anew=False)
def _reset(params: Params, seeds: Array) -> tuple[Array, Row]:
    def one(seed: Array) -> Row:
        observation, state = dynamics.reset(key_from(seed), params)
        zero = 0 * state.kept
        return packed((zero[0], observation, zero[0], zero[0], zero, zero, _in_floats(state)))

    return packed(params), (jax.vmap(one) if seeds.ndim > 1 else one)(seeds)


@functools.partial(jax.jit, static_argnums=0, compiler_options=KERNELS_IN_TURN)
def _step(packing: Packing, settings: Array, seeds: Array, before: Row, actions: Array) -> Row:
    params = packing.unpacked(settings)

    def one(seed: Array, before: Row, action: Array) -> Row:
        key = key_from(seed)
        state = Packing.of(_in_floats(dynamics.reset(key, params)[1])).unpacked(before)
        state = state._replace(time=state.time.astype(jnp.int32), seed=seed)
        _, state, reward, _, _, info = dynamics.step(key, state, action, params)
        shown = [info[name] for name in ("final_observation", "power", "tau0", "tau", "spent")]
        return packed((reward, shown, _in_floats(state)))

    return (jax.vmap(one) if seeds.ndim > 1 else one)(seeds, before, actions)


def _in_floats(state: Any) -> Any:
    """The state in floats, without its seed. The limit on the epochs keeps the time exact."""
    return state._replace(time=state.time.astype(state.kept.dtype), seed=None)
