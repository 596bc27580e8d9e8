"""Points solved without holding their epochs: the search for a price, fed by passes over blocks."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from wpcn_jax.channels.draws import BLOCK_EPOCHS
from wpcn_jax.core import audit, duality
from wpcn_jax.core.allocation import overspending
from wpcn_jax.core.coefficients import Structure
from wpcn_jax.core.measures import Moments, Summary, allowing_infinity, standard_error
from wpcn_jax.core.objective import BITS_PER_NAT
from wpcn_jax.core.solution import default_tolerance, gap_and_status, gap_tolerance
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, rows, select
from wpcn_jax.numerics.precision import resolution, working_precision
from wpcn_jax.numerics.search import (
    MOST_STEPS,
    Demand,
    Proposal,
    Search,
    highest_price,
    mixed,
    newton,
    secant,
)
from wpcn_jax.schemes import Budgeted
from wpcn_jax.studies.network import Network, source_of
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.result import Result
from wpcn_jax.studies.shards import POINTS_IN_BATCH, Kernel, Request, Sums, Totals, mean_over

PerPoint = Float[np.ndarray, "*points"]
PointFlags = Bool[np.ndarray, "*points"]
Pass = Callable[[PerPoint, PointFlags], Sums]
"""The sums at these trials. They are 0 for the points that are not flagged."""


class Settlement(NamedTuple):
    """The price, the totals of the mix that spends the budget, and the bound at that price.

    The price is infinite if none was found to keep the budget.
    """

    price: PerPoint
    totals: Totals
    bound: PerPoint
    ended: PointFlags


def approach(
    demand: Pass, propose: Proposal, budget: PerPoint, guess: PerPoint, close: float
) -> PerPoint:
    """A better guess: the step after a probe whose relative miss is `close`."""
    search = _start(budget, guess)
    for _ in range(MOST_STEPS):
        wanted = ~search.done & ~(search.least_miss <= close * budget)
        if not wanted.any():
            break
        search = _observe(
            search, demand(np.asarray(search.trial), np.asarray(wanted)), wanted, propose
        )
    return np.where(search.done, np.minimum(search.high.price, highest_price(budget)), search.trial)


def spend(
    measure: Pass, propose: Proposal, budget: PerPoint, guess: PerPoint, loss: float
) -> Settlement:
    """The whole search, or until a mix of its ends loses less than `loss`.

    A poor guess costs it passes, and nothing else.
    """
    search = _start(budget, guess)
    for passes in range(MOST_STEPS):
        trial, wanted = np.asarray(search.trial), ~np.asarray(search.done)
        sums = measure(trial, wanted)
        search = _observe(search, sums, wanted, propose)
        if passes == 0:
            low = high = jax.tree.map(np.zeros_like, sums.totals)
        has_low, fraction, loss_of_mix = jax.device_get(_mix_of(search))
        search = search._replace(done=search.done | (loss_of_mix < loss))
        low = mixed(wanted & has_low & (search.low.price == trial), sums.totals, low, np)
        high = mixed(wanted & (search.high.price == trial), sums.totals, high, np)
        if search.done.all():
            break
    mix = mixed(fraction.astype(float), low, high, np)
    low_is_nearer = (fraction > 0.5) & (loss > 0) & np.isfinite(search.high.price)
    price = np.where(low_is_nearer, search.low.price, search.high.price)
    bound = np.where(low_is_nearer, low.measures.bound, high.measures.bound)
    return Settlement(price, mix, bound, np.asarray(search.done))


def _start(budget: PerPoint, guess: PerPoint) -> Search:
    return jax.device_get(_started(budget, np.full_like(budget, np.inf), guess))


def _observe(search: Search, sums: Sums, wanted: PointFlags | Flag, propose: Proposal) -> Search:
    totals, *jumps = sums
    demand = Demand(totals.energy, totals.energy, totals.energy_slope, 0 * totals.energy, *jumps)
    demand = jax.tree.map(lambda values: values.astype(search.budget.dtype), demand)
    search = jax.device_get(_observed(propose, search, demand, wanted))
    return search._replace(done=search.done | search.is_hopeless)


_started = jax.jit(jax.vmap(Search.start))
_mix_of = jax.jit(lambda search: (search.has_low, search.fraction, search.loss_of_mix))


@functools.partial(jax.jit, static_argnums=0)
def _observed(propose: Proposal, searches: Search, demands: Demand, wanted: Flag) -> Search:
    return select(
        wanted,
        jax.vmap(lambda search, demand: search.observe(demand, propose))(searches, demands),
        searches,
    )


_EPOCHS_PER_SAMPLED = 8
_TYPICAL_PASSES = 3

Passes = Callable[[int, bool, PerPoint, PointFlags], Sums]
"""A pass over this many epochs, measured or not, at these trials of the flagged points."""


def solve_batch(
    points: Sequence[Point], kernel: Kernel, on_progress: Callable[[float], None]
) -> list[Result]:
    """The results of a batch of streamed points, each with one price for all its epochs."""
    first, dtype = points[0], working_precision()
    source = source_of(first, dtype).padded(kernel.shape.nodes)
    request = Request.of(points, kernel.shape, dtype)
    scheme, networks = request.scheme, request.each.network
    p_avg, p_max = networks.fields["p_avg"], networks.fields["p_max"]
    is_point, passes = np.arange(POINTS_IN_BATCH) < len(points), 0.0
    budget = np.where(is_point, p_avg / p_max, 0)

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
        mean = jax.eval_shape(lambda n: n.mean_epoch(kernel.structure), rows(networks, 0))
        outcome = _searched(first, one_pass, budget, guess, scheme.has_hidden_jumps(mean))
        outcome, nearby = _completed(first, scheme, outcome, measure, is_point)
    else:
        nearby = measure(guess, is_point).totals
        outcome = Settlement(0 * budget, nearby, np.asarray(nearby.measures.bound), is_point)
    means = (outcome.bound, outcome.totals.measures.value, outcome.totals.energy)
    verdicts = _verdicts(
        budget,
        outcome.price * _prices_energy(first),
        *(mean.astype(dtype) for mean in means),
        outcome.ended,
        networks,
    )
    measured = outcome, nearby, jax.device_get(verdicts)
    return [_result(point, *rows(measured, i)) for i, point in enumerate(points)]


def _searched(
    point: Point, one_pass: Passes, budget: PerPoint, guess: PerPoint, hidden_jumps: bool
) -> Settlement:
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
    outcome: Settlement,
    measure: Callable[[PerPoint, PointFlags], Sums],
    is_point: PointFlags,
) -> tuple[Settlement, Totals]:
    """The outcome with a finite price, and the totals at a higher price for the error bars."""
    # With no budget, or none that the scheme can keep, the search has found no price.
    found = np.isfinite(outcome.price)
    outcome = outcome._replace(price=np.where(found, outcome.price, 0))
    if point.is_proved and not point.epoch_measures:
        return outcome, outcome.totals
    # A user's rule and a count have no slope, so a second price shows how they follow the energy.
    higher = outcome.price * (1 + min(2 * point.epochs ** (-1 / 3), 0.2))
    endless = highest_price(higher) if scheme.traits.has_multiplier else np.inf
    wanted = is_point & ((higher > 0) | ~found)
    nearby = measure(np.where(found, higher, endless), wanted).totals
    return outcome._replace(totals=mixed(found, outcome.totals, nearby, np)), nearby


@jax.jit
@jax.vmap
def _verdicts(
    budget: Scalar,
    price: Scalar,
    bound: Scalar,
    value: Scalar,
    energy: Scalar,
    ended: Flag,
    network: Network,
) -> tuple[Scalar, Count, Scalar]:
    tolerance = gap_tolerance(value, network.mean_epoch(Structure()).is_convex)
    bound += duality.raised(price) * budget
    verdict = gap_and_status(bound, value, overspending(budget, energy), ended, tolerance)
    return *verdict, audit.overspent(network.fields["p_avg"], network.fields["p_max"], energy)


@allowing_infinity
def _result(point: Point, outcome: Settlement, nearby: Totals, verdict: tuple[Any, ...]) -> Result:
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
    spread = error(worth, nearby_rates @ weights, price if _prices_energy(point) else exchange)
    summary = Summary(
        throughput=worth.mean * unit * BITS_PER_NAT,
        node_throughput=rates * BITS_PER_NAT,
        average_power=totals.energy * point.peak_power,
        multiplier=float(duality.raised(price)) * unit / point.peak_power,
        gap=gap,
        status=status,
        means={name: moments.mean for name, moments in measures.by_epoch.items()},
        faults=audit.named_faults(point.network_model, measures.broken, overspent),
    )
    errors = {
        name: error(moments, nearby.measures.by_epoch[name].mean)
        for name, moments in measures.by_epoch.items()
    }
    return Result.of(point, summary, spread and spread * unit * BITS_PER_NAT, errors)


def _prices_energy(point: Point) -> bool:
    """Whether the trial is a Lagrange multiplier, which enters the bound and the error bars."""
    return point.is_proved and point.chosen_scheme.traits.has_multiplier
