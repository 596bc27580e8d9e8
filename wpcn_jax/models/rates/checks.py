"""What a sample of allocations shows of a user's formula. A bound is only as true as concavity."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from wpcn_jax.core.allocation import EnergyAllocation
from wpcn_jax.core.fields import EpochFlags, Table, sum_nodes
from wpcn_jax.core.problem import epoch_arrays
from wpcn_jax.models.rates.formula import Simplex, Tangent
from wpcn_jax.numerics.arrays import Values, brief, is_traced, select
from wpcn_jax.numerics.compiling import jit_whole, notice_edits
from wpcn_jax.numerics.matrices import eliminate, identity
from wpcn_jax.numerics.precision import epsilon, tiniest
from wpcn_jax.numerics.pytrees import with_arrays

_POINTS = 1024
"""In all. Each epoch has from 2 to 256."""

_FAULTS = (
    "It gives NaN or infinity {}. Keep what is under a root or a logarithm above 0",
    "Its row {} changes with the other epochs. Sum over the nodes alone (axis=1)",
    "It is declared concave, but is not so {}. Drop `concave`, for a local optimum",
    "Its slope is NaN or infinite {}. Keep what is under a root or a logarithm above 0",
)


class Sample(NamedTuple):
    """The tangents at some points of each epoch, by trial, and which of `_FAULTS` each has."""

    tangents: Tangent
    faults: Bool[Array, "faults trials epochs"]


def rises_above(trials: Tangent, tangent: Tangent) -> EpochFlags:
    """Whether a trial's point lies above the tangent, which no concave rate allows."""
    heights = (trials.at * tangent.corners[None]).sum(axis=1)
    rounding = _rounding(jnp.abs(heights) + jnp.abs(tangent.worth)[None])
    return (trials.worth > heights + rounding).any(axis=0)


def sample_of(problem: Any) -> Sample:
    simplex, dtype, epochs = Simplex(problem), problem.dtype, problem.epochs

    def trial(key: PRNGKeyArray) -> tuple[Any, ...]:
        draws = jax.random.uniform(key, (problem.nodes + 5, epochs), dtype, 0, 1)
        # From even shares to ones that are many decades apart.
        points = jax.nn.softmax(draws[2:] * draws[:1] * math.log(epsilon(draws)) / 2, axis=0)
        is_changed, rates = draws[1] < 0.5, simplex.rates(points)

        def weakened(values: Array) -> Array:
            return jnp.where(is_changed.reshape(-1, *[1] * (values.ndim - 1)), values / 3, values)

        others = with_arrays(problem, jax.tree.map(weakened, epoch_arrays(problem)))
        again = Simplex(others).rates(select(is_changed, points[::-1], points))
        moves = jnp.abs(again - rates) > _rounding(jnp.abs(rates).max(axis=0, keepdims=True))
        tangent, curvature = simplex.curvature(points)
        size = jnp.abs(curvature).sum(axis=(0, 1)) + sum_nodes(jnp.abs(tangent.gradient * points))
        slack = epsilon(size) ** 0.5 * size + tiniest(size) ** 0.8
        pivots = eliminate(curvature / slack[None, None] + identity(points), points)[1]
        of_any = [~jnp.isfinite(rates).all(axis=0), moves.any(axis=0) & ~is_changed]
        return tangent, of_any, (pivots <= 0).any(axis=0), ~jnp.isfinite(size)

    side_by_side = max(_POINTS // max(epochs, 4), 1)
    keys = jax.random.split(jax.random.key(0), max(side_by_side, 2))
    tangents, faults, curves_up, has_no_slope = jax.lax.map(trial, keys, batch_size=side_by_side)
    if problem.concave:
        faults += curves_up | jax.vmap(rises_above, (None, 0))(tangents, tangents), has_no_slope
    return Sample(tangents, jnp.stack(faults))


def check_formula(problem: Any) -> None:
    """Refuse a formula with a wrong shape, and in a concrete problem one with any of `_FAULTS`."""
    with problem.formula.reporting_errors():
        notice_edits(_rates, problem)
        if is_traced(problem):
            return
        with jax.core.eval_context():
            sample = jax.device_get(_sample_of(problem))
        for fault, trial, epoch in np.argwhere(sample.faults)[:1]:
            full, *tau, rest, _ = sample.tangents.at[trial, :, epoch]
            place = f"at epoch index {epoch}, with energy {full * float(problem.p_max):.2g} W"
            shares = f"tau0 {full + rest:.2g} and tau [{', '.join(f'{t:.2g}' for t in tau)}]"
            raise ValueError(_FAULTS[fault].format(f"{place}, {shares}"))


_sample_of = jit_whole(sample_of, anew=False)


@jax.jit
def _rates(problem: Any) -> Table:
    """The formula as a program of its own, whose values do not matter."""
    allocation = EnergyAllocation(problem.gains[:, 0], problem.gains[:, 0], problem.gains)
    found = problem.formula(problem, allocation, **problem.parameters)
    if getattr(found, "shape", None) != problem.gains.shape or jnp.iscomplexobj(found):
        remedy = f"Return real rates of shape {problem.gains.shape}, which is (epochs, nodes)."
        raise ValueError(f"It returns {brief(found)}. {remedy}")
    return found


def _rounding(size: Values) -> Values:
    """A formula that adds 1 to a small SNR keeps no relative precision."""
    return epsilon(size) ** 0.5 * size + 16 * epsilon(size)
