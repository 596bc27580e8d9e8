"""Points solved without holding their epochs: the multiplier search, fed by passes over blocks."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from wpcn_jax.model import duality
from wpcn_jax.model.objective import BITS_PER_NAT
from wpcn_jax.model.solution import default_tolerance, earned_status, status_name
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.arrays import select
from wpcn_jax.numerics.search import MOST_STEPS, Demand, Search, newton
from wpcn_jax.studies.draws import Fading, Network, Source, working_precision
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.result import Result, standard_error
from wpcn_jax.studies.shards import Kernel, mean_over
from wpcn_jax.studies.sums import Sums, Totals

_MOST_POINTS_IN_BATCH = 32
_GAINS_IN_BATCH = 2**21
"""In one block of all the batch's points. It bounds the memory."""
_WORK_IN_BATCH = 2**28
"""In all blocks. It bounds what a killed run loses."""
_BLOCKS_TOGETHER_ON_ACCELERATOR = 8
_TYPICAL_PASSES = 5


def batches(points: Iterable[Point]) -> Iterator[list[Point]]:
    """Group the points that share their compiled code and their draws."""
    groups: dict[object, list[Point]] = {}
    for point in points:
        draws = (point.seed, point.epochs, point.k_factor, point.m, point.shadowing_db)
        groups.setdefault((kernel_for(point), point.scheme, draws), []).append(point)
    for group in groups.values():
        first = group[0]
        room = min(
            _MOST_POINTS_IN_BATCH,
            _GAINS_IN_BATCH // (Fading.of(first).block_epochs * first.nodes),
            _WORK_IN_BATCH // (first.epochs * first.nodes),
        )
        count = -(-len(group) // max(room, 1))
        size = -(-len(group) // count)
        yield from (group[start : start + size] for start in range(0, len(group), size))


def kernel_for(point: Point, backend: str | None = None) -> Kernel:
    has_circuit = any(point.circuit_power)
    structure = Structure(not has_circuit and len(set(point.node_weights)) == 1, has_circuit)
    together = 1 if (backend or jax.default_backend()) == "cpu" else _BLOCKS_TOGETHER_ON_ACCELERATOR
    return Kernel(Fading.of(point), structure, point.scheme == "joint", together)


def solve_batch(points: Sequence[Point], on_progress: Callable[[float], None]) -> list[Result]:
    """One multiplier for all the epochs of each point, found by the search that `solve` uses."""
    first, dtype = points[0], working_precision()
    # Repeating the last point keeps the batch sizes, and so the compilations, few.
    size = len(points) if len(points) < 3 else -(-len(points) // 4) * 4
    padded = [*points, *[points[-1]] * (size - len(points))]
    networks = jax.tree.map(lambda *v: np.stack(v), *(Network.of(p, dtype) for p in padded))
    kernel, budget = kernel_for(first), networks.p_avg / networks.p_max

    def measure(epochs: int, trials: np.ndarray, passes: int | None) -> Sums:
        def report(share: float) -> None:
            if passes is not None:
                on_progress(1 - np.exp(-(passes + share) * 2 / _TYPICAL_PASSES))

        return mean_over(epochs, kernel, Source.of(first, dtype), networks, trials, report)

    with np.errstate(divide="ignore"):
        # The backoff that gives power p_avg. It is also a fair first price.
        guess = np.maximum(1 / budget - 1, 0)
    if first.scheme == "constant-power":
        totals = measure(first.epochs, guess, _TYPICAL_PASSES).totals
        outcome = _Outcome(0 * budget, totals, totals.bound, np.ones_like(budget, bool))
    else:
        if first.epochs > 2 * kernel.fading.block_epochs:
            pilot = functools.partial(measure, kernel.fading.block_epochs)
            guess = _search(lambda trials, _: pilot(trials, None), budget, guess).price
        outcome = _search(functools.partial(measure, first.epochs), budget, guess)
    return [_result(p, jax.tree.map(operator.itemgetter(i), outcome)) for i, p in enumerate(points)]


class _Outcome(NamedTuple):
    """The price, the totals of the mix that spends the budget, and the bound at that price."""

    price: Any
    totals: Totals
    bound: Any
    ended: Any


def _search(
    measure: Callable[[np.ndarray, int], Sums], budget: np.ndarray, guess: np.ndarray
) -> _Outcome:
    search = _start(budget, np.full_like(budget, np.inf), guess)
    for passes in range(MOST_STEPS):
        trial = np.where(search.done, np.nan, search.trial)
        totals, *jumps = measure(np.nan_to_num(trial), passes)
        demand = Demand(
            totals.energy, totals.energy, totals.energy_slope, 0 * totals.energy, *jumps
        )
        search = _observe(search, jax.tree.map(lambda a: a.astype(budget.dtype), demand))
        if passes == 0:
            low = high = jax.tree.map(np.zeros_like, totals)
        low = _mixed(
            np.asarray(search.has_low) & (np.asarray(search.low.price) == trial), totals, low
        )
        high = _mixed(np.asarray(search.high.price) == trial, totals, high)
        if np.all(np.asarray(search.done)):
            break
    mix = _mixed(np.asarray(search.fraction, float), low, high)
    return _Outcome(np.asarray(search.high.price), mix, high.bound, np.asarray(search.done))


_start = jax.jit(jax.vmap(Search.start))


@jax.jit
@jax.vmap
def _observe(search: Search, demand: Demand) -> Search:
    return select(search.done, search, search.observe(demand, newton))


def _mixed(weight: np.ndarray, first: Totals, second: Totals) -> Totals:
    return jax.tree.map(lambda a, b: (weight * a.T + (1 - weight) * b.T).T, first, second)


def _result(point: Point, outcome: _Outcome) -> Result:
    price, totals, bound, ended = outcome
    dtype, budget = price.dtype, point.p_avg / point.peak_power
    is_joint = point.scheme == "joint" and budget > 0
    if is_joint:
        bound += float(duality.raised(price)) * budget
    gap = duality.relative_gap(dtype.type(bound), dtype.type(totals.value))
    overspent = max(float(totals.energy) - budget, 0) / (budget or 1)
    status = earned_status(gap, dtype.type(overspent), ended, default_tolerance(gap))

    # An epoch that takes more energy leaves less for the others, at this rate of exchange.
    exchange = float(price) if is_joint else 0.0
    if point.scheme == "equal-energy" and price > 0 and totals.energy_slope != 0:
        exchange = float(totals.value_slope / totals.energy_slope)
    value_value, value_energy, energy_energy = totals.moments
    square = value_value - 2 * exchange * value_energy + exchange**2 * energy_energy
    variance = square - (totals.value - exchange * totals.energy) ** 2

    unit = max(point.node_weights) or 1
    return Result(
        point=point,
        throughput=float(totals.value * unit * BITS_PER_NAT),
        std_error=standard_error(float(variance) * (unit * BITS_PER_NAT) ** 2, point.epochs),
        average_power=float(totals.energy * point.peak_power),
        multiplier=float(duality.raised(price)) * unit / point.peak_power if is_joint else None,
        gap=float(gap),
        status=status_name(status),
        node_throughput=tuple(float(rate * BITS_PER_NAT) for rate in totals.rates),
    )
