"""Points solved without holding their epochs: the multiplier search, fed by passes over blocks."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from wpcn_jax.epochs import Choice, Epochs
from wpcn_jax.model import duality
from wpcn_jax.model.allocation import overspending
from wpcn_jax.model.curves import Harvester
from wpcn_jax.model.objective import BITS_PER_NAT
from wpcn_jax.model.solution import default_tolerance, earned_status, gap_tolerance, status_name
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, rows
from wpcn_jax.numerics.precision import resolution
from wpcn_jax.numerics.search import newton, secant
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.results.result import Result, node_measures, standard_error
from wpcn_jax.studies.running.batches import kernel_for
from wpcn_jax.studies.running.draws import BLOCK_EPOCHS, Network, Source, working_precision
from wpcn_jax.studies.running.host_search import Outcome, PerPoint, PointFlags, approach, spend
from wpcn_jax.studies.running.shards import MOST_POINTS, Kernel, Request, mean_over
from wpcn_jax.studies.running.sums import PRICED_SCHEMES, Sums, Totals

_EPOCHS_PER_SAMPLED = 8
_TYPICAL_PASSES = 3
_SEARCHING = (*PRICED_SCHEMES, "equal-energy")


def solve_batch(points: Sequence[Point], on_progress: Callable[[float], None]) -> list[Result]:
    """One multiplier for all the epochs of each point."""
    first, dtype = points[0], working_precision()
    kernel, source = kernel_for(first), Source.of(first, dtype)
    networks = jax.tree.map(lambda *v: np.stack(v), *(Network.of(p, dtype) for p in points))
    networks = rows(networks, np.arange(MOST_POINTS) % len(points))
    is_point, passes = np.arange(MOST_POINTS) < len(points), 0.0
    budget = np.where(is_point, networks.p_avg / networks.p_max, 0)
    targets = np.resize(np.array([point.outage_rate for point in points], dtype), MOST_POINTS)

    def one_pass(epochs: int, measured: bool, trials: PerPoint, wanted: PointFlags) -> Sums:
        nonlocal passes
        before, length = passes, epochs / first.epochs
        passes += length

        def report(share: float) -> None:
            on_progress(1 - np.exp(-(before + share * length) * 2 / _TYPICAL_PASSES))

        order = np.argsort(~wanted, kind="stable")
        trials = np.where(wanted, trials, 0)[order]
        counts = np.int32(wanted.sum()), np.bool_(measured)
        outage_rates = targets[order] if first.outage_rate else None
        request = Request(rows(networks, order), trials, *counts, outage_rates)
        return rows(mean_over(epochs, kernel, source, request, report), np.argsort(order))

    with np.errstate(divide="ignore"):
        # The backoff that gives power p_avg. It is also a fair first price.
        guess = np.maximum(1 / budget - 1, 0)
    measure = functools.partial(one_pass, first.epochs, True)
    if first.scheme not in _SEARCHING:
        totals = measure(guess, is_point).totals
        outcome = Outcome(0 * budget, totals, np.asarray(totals.measures.bound), is_point)
    else:
        # Where the best action jumps, the mix splits a few epochs between two actions.
        jumps = first.scheme == "joint" and _actions_jump(kernel, rows(networks, 0))
        propose, loss = (secant, default_tolerance(budget) / 10) if jumps else (newton, 0)
        for epochs, close in _samples(first, resolution(budget), jumps):
            sample = functools.partial(one_pass, epochs, False)
            guess = approach(sample, propose, budget, guess, close)
        outcome = spend(measure, propose, budget, guess, loss)
    price = np.where((budget > 0) & (first.scheme in PRICED_SCHEMES), outcome.price, 0)
    means = (outcome.bound, outcome.totals.measures.value, outcome.totals.energy)
    verdicts = _verdicts(
        budget, price, *(mean.astype(dtype) for mean in means), outcome.ended, networks.harvester
    )
    gaps, statuses = jax.device_get(verdicts)
    nearby = outcome.totals
    if first.outage_rate and first.scheme in _SEARCHING:
        # A count has no slope, so a second price shows how it follows the energy.
        higher = outcome.price * (1 + min(2 * first.epochs ** (-1 / 3), 0.2))
        nearby = measure(higher.astype(dtype), (budget > 0) & (outcome.price > 0)).totals
    return [
        _result(point, rows(outcome, i), rows(nearby, i), gaps[i], statuses[i])
        for i, point in enumerate(points)
    ]


def _actions_jump(kernel: Kernel, network: Network) -> bool:
    def charging_in(network: Network) -> Any:
        return Epochs.of(
            network.mean_epoch(kernel.structure, bool(kernel.fading.antennas))
        ).charging

    charging = jax.eval_shape(charging_in, network)
    return isinstance(charging, Choice) and not charging.is_smooth


def _samples(point: Point, finest_miss: float, jumps: bool) -> Iterator[tuple[int, float]]:
    """Growing samples, each with the relative miss from which one more step is good enough.

    A Newton step about squares the miss, and no sample's price is closer than its sampling error.
    """
    epochs = point.epochs
    whole_blocks = epochs // (_EPOCHS_PER_SAMPLED * BLOCK_EPOCHS) * BLOCK_EPOCHS
    for sample in sorted({BLOCK_EPOCHS, whole_blocks} - {0}):
        if 2 * sample < epochs:
            yield sample, sample**-0.25 / 2
    # If the demand jumps, as with a circuit, the last search would have to find the jump again.
    if epochs > BLOCK_EPOCHS and not (jumps or any(point.circuit_power)):
        yield epochs, finest_miss**0.5


@jax.jit
@jax.vmap
def _verdicts(
    budget: Scalar,
    price: Scalar,
    bound: Scalar,
    value: Scalar,
    energy: Scalar,
    ended: Flag,
    curve: Harvester | None,
) -> tuple[Scalar, Count]:
    gap = duality.relative_gap(bound + duality.raised(price) * budget, value)
    tolerance = gap_tolerance(gap, curve is None or curve.prepared(gap.dtype).is_concave())
    return gap, earned_status(gap, overspending(budget, energy), ended, tolerance)


def _result(point: Point, outcome: Outcome, nearby: Totals, gap: float, status: int) -> Result:
    price, (energy, energy_slope, value_slope, measures), *_ = outcome
    is_joint = point.scheme in PRICED_SCHEMES and point.p_avg > 0
    exchange = float(price) if is_joint else 0.0
    if point.scheme == "equal-energy" and price > 0 and energy_slope != 0:
        exchange = float(value_slope / energy_slope)
    unit = max(point.node_weights) or 1
    worth = measures.rates @ np.full(point.nodes, point.node_weights) / unit
    error = _error(point, outcome.totals, (worth, *measures.moments[:2]), exchange)
    return Result(
        point=point,
        throughput=float(worth * unit * BITS_PER_NAT),
        std_error=error and error * unit * BITS_PER_NAT,
        average_power=float(energy * point.peak_power),
        multiplier=float(duality.raised(price)) * unit / point.peak_power if is_joint else None,
        gap=float(gap),
        status=status_name(status),
        **node_measures(point, measures.rates * BITS_PER_NAT),
        **(_outage(point, outcome, nearby) if point.outage_rate else {}),
    )


def _outage(point: Point, outcome: Outcome, nearby: Totals) -> dict[str, Any]:
    served, saved = outcome.totals.measures.served, outcome.totals.energy - nearby.energy
    follows = point.p_avg > 0 and outcome.price > 0 and saved > 0
    exchange = (served[0] - nearby.measures.served[0]) / saved if follows else 0
    return {
        "outage": float(np.clip(1 - served[0], 0, 1)),
        "outage_std_error": _error(point, outcome.totals, served, exchange),
    }


def _error(point: Point, totals: Totals, moments: Sequence[Any], exchange: Any) -> float | None:
    """Of a mean x, from the means of x, x^2 and x times the energy.

    An epoch that takes more energy leaves less for the others, at this rate of `exchange`.
    """
    mean, square, product = moments
    square = square - 2 * exchange * product + exchange**2 * totals.measures.moments[2]
    return standard_error(float(square - (mean - exchange * totals.energy) ** 2), point.epochs)
