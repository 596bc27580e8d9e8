"""Points solved without holding their epochs: the search for a price, fed by passes over blocks."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from wpcn_jax.measures import Moments, Summary, allowing_infinity, standard_error
from wpcn_jax.model import duality
from wpcn_jax.model.allocation import overspending
from wpcn_jax.model.curves import Harvester
from wpcn_jax.model.objective import BITS_PER_NAT
from wpcn_jax.model.solution import default_tolerance, gap_and_status, gap_tolerance
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, rows
from wpcn_jax.numerics.precision import resolution
from wpcn_jax.numerics.search import highest_price, newton, secant
from wpcn_jax.schemes import Budgeted, audit
from wpcn_jax.schemes.streamed import Streamed
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.results.result import Result
from wpcn_jax.studies.running.draws import (
    BLOCK_EPOCHS,
    Source,
    working_precision,
)
from wpcn_jax.studies.running.host_search import (
    Outcome,
    PerPoint,
    PointFlags,
    approach,
    mixed,
    spend,
)
from wpcn_jax.studies.running.shards import POINTS_IN_BATCH, Kernel, Request, mean_over
from wpcn_jax.studies.running.sums import Sums, Totals

_EPOCHS_PER_SAMPLED = 8
_TYPICAL_PASSES = 3

Passes = Callable[[int, bool, PerPoint, PointFlags], Sums]
"""A pass over this many epochs, measured or not, at these trials of the flagged points."""


def solve_batch(
    points: Sequence[Point], kernel: Kernel, on_progress: Callable[[float], None]
) -> list[Result]:
    """The results of a batch of streamed points, each with one price for all its epochs."""
    first, dtype = points[0], working_precision()
    source = Source.of(first, dtype).padded(kernel.layout.nodes)
    request = Request.of(points, kernel.layout, dtype)
    scheme, networks = request.scheme, request.each.network
    is_point, passes = np.arange(POINTS_IN_BATCH) < len(points), 0.0
    budget = np.where(is_point, networks.p_avg / networks.p_max, 0)

    def one_pass(epochs: int, measured: bool, trials: PerPoint, wanted: PointFlags) -> Sums:
        nonlocal passes
        before, length = passes, epochs / first.epochs
        passes += length

        def report(share: float) -> None:
            on_progress(1 - np.exp(-(before + share * length) * 2 / _TYPICAL_PASSES))

        order = np.argsort(~wanted, kind="stable")
        each = request.each._replace(trial=np.where(wanted, trials, 0).astype(dtype))
        asked = Request(scheme, rows(each, order), np.int32(wanted.sum()), np.bool_(measured))
        return rows(mean_over(epochs, kernel, source, asked, report), np.argsort(order))

    with np.errstate(divide="ignore"):
        # The backoff that gives power p_avg. It is also a fair first price.
        guess = np.maximum(1 / budget - 1, 0)
    measure = functools.partial(one_pass, first.epochs, True)
    if isinstance(scheme, Budgeted):
        has_array = bool(first.antennas)
        mean = jax.eval_shape(
            lambda n: n.mean_epoch(kernel.structure, has_array), rows(networks, 0)
        )
        outcome = _searched(first, one_pass, budget, guess, scheme._has_hidden_jumps(mean))
        outcome, nearby = _completed(first, scheme, outcome, measure, is_point)
    else:
        nearby = measure(guess, is_point).totals
        outcome = Outcome(0 * budget, nearby, np.asarray(nearby.measures.bound), is_point)
    means = (outcome.bound, outcome.totals.measures.value, outcome.totals.energy)
    verdicts = _verdicts(
        budget,
        outcome.price * scheme._prices_energy,
        *(mean.astype(dtype) for mean in means),
        outcome.ended,
        (networks.p_avg, networks.p_max),
        networks.harvester,
    )
    measured = outcome, nearby, jax.device_get(verdicts)
    return [_result(point, scheme, *rows(measured, i)) for i, point in enumerate(points)]


def _searched(
    point: Point, one_pass: Passes, budget: PerPoint, guess: PerPoint, hidden_jumps: bool
) -> Outcome:
    # Where the decision jumps, the mix splits a few epochs between two decisions.
    propose, loss = (secant, default_tolerance(budget) / 10) if hidden_jumps else (newton, 0)
    for epochs, close in _samples(point, resolution(budget), hidden_jumps):
        guess = approach(functools.partial(one_pass, epochs, False), propose, budget, guess, close)
    return spend(functools.partial(one_pass, point.epochs, True), propose, budget, guess, loss)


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


def _completed(
    point: Point,
    scheme: Budgeted,
    outcome: Outcome,
    measure: Callable[[PerPoint, PointFlags], Sums],
    is_point: PointFlags,
) -> tuple[Outcome, Totals]:
    """The outcome with a finite price, and the totals at a higher price for the error bars."""
    # With no budget, or none that the scheme can keep, the search has found no price.
    found = np.isfinite(outcome.price)
    outcome = outcome._replace(price=np.where(found, outcome.price, 0))
    if not (scheme._is_audited or point.epoch_measures):
        return outcome, outcome.totals
    # A user's rule and a count have no slope, so a second price shows how they follow the energy.
    higher = outcome.price * (1 + min(2 * point.epochs ** (-1 / 3), 0.2))
    endless = highest_price(higher) if scheme._has_multiplier else np.inf
    wanted = is_point & ((higher > 0) | ~found)
    nearby = measure(np.where(found, higher, endless), wanted).totals
    return outcome._replace(totals=mixed(found, outcome.totals, nearby)), nearby


@jax.jit
@jax.vmap
def _verdicts(
    budget: Scalar,
    price: Scalar,
    bound: Scalar,
    value: Scalar,
    energy: Scalar,
    ended: Flag,
    limits: tuple[Scalar, Scalar],
    curve: Harvester | None,
) -> tuple[Scalar, Count, dict[str, Scalar]]:
    tolerance = gap_tolerance(value, curve is None or curve.prepared(value.dtype).is_concave())
    bound += duality.raised(price) * budget
    verdict = gap_and_status(bound, value, overspending(budget, energy), ended, tolerance)
    return *verdict, audit.overspent(*limits, energy)


@allowing_infinity
def _result(
    point: Point, scheme: Streamed, outcome: Outcome, nearby: Totals, verdict: tuple[Any, ...]
) -> Result:
    price, totals, (gap, status, overspent) = outcome.price, outcome.totals, verdict
    measures, unit = totals.measures, max(point.node_weights) or 1
    weights, saved = np.full(point.nodes, point.node_weights) / unit, totals.energy - nearby.energy
    rates, nearby_rates = measures.rates[: point.nodes], nearby.measures.rates[: point.nodes]
    worth = Moments(rates @ weights, *measures.moments[:2])
    energy = Moments(totals.energy, measures.moments[2], measures.moments[2])

    def error(value: Moments, nearby_mean: Any, exchange: Any = None) -> float | None:
        if exchange is None:
            exchange = (value.mean - nearby_mean) / saved if price > 0 and saved > 0 else 0
        return standard_error(value, energy, exchange, point.epochs)

    # What a unit of energy earns: a Lagrange multiplier says so, and otherwise the slopes may.
    has_slopes = price > 0 and totals.energy_slope != 0
    exchange = totals.value_slope / totals.energy_slope if has_slopes else None
    spread = error(worth, nearby_rates @ weights, price if scheme._prices_energy else exchange)
    summary = Summary(
        throughput=worth.mean * unit * BITS_PER_NAT,
        node_throughput=rates * BITS_PER_NAT,
        average_power=totals.energy * point.peak_power,
        multiplier=float(duality.raised(price)) * unit / point.peak_power,
        gap=gap,
        status=status,
        means={name: moments.mean for name, moments in measures.by_epoch.items()},
        audit=measures.broken | overspent,
    )
    errors = {
        name: error(moments, nearby.measures.by_epoch[name].mean)
        for name, moments in measures.by_epoch.items()
    }
    return Result.of(point, summary, spread and spread * unit * BITS_PER_NAT, errors)
