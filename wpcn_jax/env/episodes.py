"""Episodes that Python drives step by step, with NumPy arrays going in and out."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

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
Flags = Bool[np.ndarray, "*episodes"]
Rewards = Float[np.ndarray, "*episodes"]

Played = tuple[BatteryProblem, BatteryAllocation]
Row = Float[Array, "*episodes size"]
"""All that a step gives: the reward, the observation, the allocation, and then the state."""


class Episodes:
    """The episodes of one network or of a batch, each at its own epoch.

    A call to JAX costs microseconds for each array that it takes or gives. So a step gives
    a single array, and takes the last one in place of a state.

    Attributes:
        times: How many epochs of its present episode each network has run.
    """

    def __init__(self, params: Params, seeds: Seeds) -> None:
        batch, self._params = seeds.shape[:-1], params
        self._device = stepping_device(params, side_by_side=math.prod(batch))
        self._action_shape, self._packing = (*batch, params.action_size), Packing.of(params)
        self._observed, self._each = slice(1, 1 + params.observation_size), [*np.indices(batch)]
        self._decided = slice(self._observed.stop, self._observed.stop + 2 + 2 * params.nodes)
        # A network's present episode lies on one side, and the one before it on the other.
        self._side, self.times, self._times_before = np.zeros((3, *batch), int)
        self._kept_seeds = np.stack([seeds, seeds])
        shape = 2, params.epochs, *batch, 2 + 2 * params.nodes
        self._decisions = np.zeros(shape, params.problem.dtype)
        self._values: Any = 0
        self.restart(seeds, np.ones(batch, bool))

    @property
    def observations(self) -> Observations:
        return self._values[..., self._observed]

    def restart(self, seeds: Seeds, which: Flags) -> None:
        """Give these networks new episodes."""
        finished = which & (self.times > 0)
        self._times_before = np.where(finished, self.times, self._times_before)
        self._side, self.times = self._side ^ finished, self.times * ~which
        present = self._side, *self._each
        self._kept_seeds[present] = np.where(which[..., None], seeds, self._kept_seeds[present])
        self._seeds = jax.device_put(self._kept_seeds[present], self._device)
        self._settings, fresh = _reset(self._params, self._seeds)
        self._values = np.where(which[..., None], fresh, self._values)
        self._row = jax.device_put(self._values, self._device)

    def step(self, action: Any, waiting: Flags | None = None) -> Rewards:
        """Run one epoch in all but the `waiting` networks."""
        shape = self._action_shape
        # A full check would take a third of the step. NaN shows in the reward.
        if type(action) is not np.ndarray or action.shape != shape or action.dtype.kind != "f":
            action = checked(action, shape)
        row = _step(self._packing, self._settings, self._seeds, self._row, action)
        values = fetched(row)
        if waiting is not None:
            values = np.where(waiting[..., None], self._values, values)
            row = jax.device_put(values, self._device)
        reward = values.T[0]
        if math.isnan(reward.sum() if reward.ndim else reward):
            checked(action, shape)
        self._decisions[self._side, self.times, *self._each] = values[..., self._decided]
        self._row, self._values = row, values
        self.times = self.times + (1 if waiting is None else ~waiting)
        return reward

    def allocation(self, *index: int, before: bool = False) -> BatteryAllocation:
        """A network's decisions in its present episode so far, or in the one before."""
        count = (self._times_before if before else self.times)[index]
        if not count:
            raise ValueError("No such episode has an epoch yet. Take a step first, or finish one.")
        table = self._decisions[self._side[index] ^ before, :count, *index]
        tables = table[:, 0], table[:, 1], *np.split(table[:, 2:], 2, axis=1)
        return BatteryAllocation(*map(jnp.array, tables))

    def episode(self, *index: int, before: bool = False) -> Played:
        """The problem of that allocation, with a budget that covers it, and the allocation."""
        allocation = self.allocation(*index, before=before)
        key = key_from(self._kept_seeds[self._side[index] ^ before, *index].copy())
        problem = dynamics.episode_problem(key, self._params)
        if (count := jnp.size(allocation.tau0)) == problem.epochs:
            return problem, allocation
        with ignoring(*WarningKind):
            problem = problem.replace(**rows(varying_arrays(problem), slice(count)))
        used = average_power(problem, allocation)
        return problem.replace(p_avg=jnp.maximum(problem.p_avg, used)), allocation


def seeds_from(generator: np.random.Generator, *shape: int) -> Seeds:
    return generator.integers(2**32, size=(*shape, 2), dtype=np.uint32)


@partial(jit_whole, anew=False)
def _reset(params: Params, seeds: Array) -> tuple[Array, Row]:
    def one(seed: Array) -> Row:
        observation, state = dynamics.reset(key_from(seed), params)
        zero = 0 * state.kept
        return packed((zero[0], observation, zero[0], zero[0], zero, zero, _in_floats(state)))

    return packed(params), (jax.vmap(one) if seeds.ndim > 1 else one)(seeds)


@partial(jax.jit, static_argnums=0, compiler_options=KERNELS_IN_TURN)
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
