"""What a user's code does on the first epochs of a point.

No hash sees all that Python code depends on, so a stored point is confirmed by its behaviour.
"""

import functools
from typing import Any

import jax
import numpy as np

from wpcn_jax.channels.draws import BLOCK_EPOCHS, scheme_key
from wpcn_jax.core.allocation import Allocation, Shares, extra_fields
from wpcn_jax.core.measures import EpochMeasures
from wpcn_jax.core.models import model_of
from wpcn_jax.core.objective import epoch_rates
from wpcn_jax.core.problem import Arrays, Problem, epoch_arrays
from wpcn_jax.keys import USER_TABLES
from wpcn_jax.numerics.arrays import Scalar, rows
from wpcn_jax.numerics.compiling import Run, jit_whole
from wpcn_jax.numerics.precision import epsilon
from wpcn_jax.numerics.pytrees import holds_user_code, with_arrays
from wpcn_jax.schemes.scheme import objective_of
from wpcn_jax.schemes.streamed import Streamed
from wpcn_jax.studies.data_files import DataFiles
from wpcn_jax.studies.in_memory import solution_at
from wpcn_jax.studies.network import problem_of
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.store import Behaviour
from wpcn_jax.user_code import UserCodeError

_EPOCHS, _LEAST_ACTIVE = 256, 16


def behaviour_of(point: Point, data_files: DataFiles, run: Run) -> Behaviour | None:
    """What the point's code does on a sample, or None if it fails there."""
    run.traces.clear()
    scheme = point.chosen_scheme
    try:
        problem = sample_of(point, data_files)
        returned: list[Any] = [problem.gains]
        if point.parts:
            returned += point.parts, epoch_rates(problem, _any_allocation(problem))
        if holds_user_code(scheme):
            returned += _decided(point, data_files, problem)
            returned.append(objective_of(scheme, _spread(1, point.nodes), 1, 1))
            # A trace takes the scheme's arrays as arguments, so it does not show their values.
            if scheme.traits.is_traceable:
                returned += filter(_is_numeric, jax.tree.leaves(scheme))
        if point.epoch_measures.functions:
            returned.append(_measured(point.epoch_measures, problem, _any_allocation(problem)))
    except UserCodeError:  # The run on all the epochs says why, or may work.
        return None
    sums = [total for leaf in jax.tree.leaves(returned) for total in _checksums(leaf)]
    own = {name: repr(value) for name, value in point.parameters.items()}
    return Behaviour(sums, sorted(run.traces), own)


def check_streamed(point: Point, data_files: DataFiles) -> bool:
    """Whether a stream's parts are measured apart. Code that would depend on a block is refused."""
    scheme, measures = point.chosen_scheme, point.epoch_measures
    sample = functools.cache(lambda: sample_of(point, data_files))
    if any(USER_TABLES[each.table] in point.parts for each in point.user_values):
        sample()  # A concrete problem refuses a faulty part, where a traced one would give NaN.
    if holds_user_code(scheme) and isinstance(scheme, Streamed):
        scheme.check_blocks(sample(), scheme_key(point.seed, 0))
    if not measures.functions or point.in_memory_because:
        return True
    problem = sample()
    others, allocation = np.arange(problem.epochs)[::-1] // 2 * 2, _any_allocation(problem)
    shuffled = with_arrays(problem, rows(jax.device_get(epoch_arrays(problem)), others))
    first = jax.device_get(_measured(measures, problem, allocation))
    second = jax.device_get(_measured(measures, shuffled, rows(allocation, others)))
    for name, function in measures.functions.items():
        slack = epsilon(first[name]) ** 0.4
        noise = slack**2 * np.abs(first[name][np.isfinite(first[name])]).max(initial=0)
        if np.allclose(first[name][others], second[name], slack, noise, equal_nan=True):
            continue
        if point.epochs <= BLOCK_EPOCHS and not (point.accuracy or point.is_sobol):
            return False
        with function.reporting_errors():
            fault = "An epoch's value changes with the other epochs, or with its place among them"
            other = "or use no more epochs than that, with random sampling"
            remedy = f"Sum over the nodes alone (axis=1), {other}."
            raise ValueError(f"{fault}, but it would see only {BLOCK_EPOCHS:,} at a time. {remedy}")
    return True


def sample_of(point: Point, data_files: DataFiles, epochs: int = _EPOCHS) -> Problem:
    return problem_of(point.but(epochs=min(point.epochs, epochs)), data_files)


def _decided(point: Point, data_files: DataFiles, sample: Problem) -> tuple[Allocation, Scalar]:
    """The scheme's decisions. Without a trace, the sample grows until it has active epochs."""
    found = solution_at(point, sample)
    active = np.count_nonzero(np.multiply(*jax.device_get((found.power, found.tau0))))
    is_telling = point.chosen_scheme.traits.is_traceable or active >= _LEAST_ACTIVE
    if is_telling or sample.epochs == point.epochs:
        return found.allocation, found.multiplier
    return _decided(point, data_files, sample_of(point, data_files, 8 * sample.epochs))


@jit_whole
def _measured(measures: EpochMeasures, problem: Problem, allocation: Allocation) -> Arrays:
    return measures(allocation.tau.T, lambda: (problem, allocation), problem.nodes)


def _any_allocation(problem: Problem) -> Allocation:
    """A varied allocation with all the model's fields. The point's own would take a solve."""
    table = _spread(problem.nodes + 2, problem.epochs).astype(problem.dtype)
    shares = table[1:] / table[1:].sum(axis=0)
    extra: Any = None
    for field in extra_fields(model_of(problem)).values():
        extra = _spread(getattr(problem, field.axes[1]), problem.epochs).astype(problem.dtype)
        extra = extra * (1 + 1j if field.kind is complex else 1e-6)
    level = np.clip(3 * table[0] - 1, 0, 1)
    return jax.device_get(Shares(level, shares[0], shares[1:], extra).in_watts(problem))


def _is_numeric(leaf: Any) -> bool:
    return not jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)


def _checksums(array: Any) -> list[float]:
    """Weighted sums, which stand for an array and, unlike a hash, allow for rounding."""
    values = np.nan_to_num(np.ravel(array) + 0j, nan=-1, posinf=-2, neginf=-3).view(float)
    return (_spread(2, len(values)) @ values.astype(float)).tolist()


def _spread(*shape: int) -> np.ndarray:
    """Fixed numbers between 0 and 1 that follow no short pattern."""
    return 0.5 + 0.49 * np.sin(np.arange(np.prod(shape), dtype=float) ** 2).reshape(shape)
