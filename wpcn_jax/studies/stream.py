"""Points solved without holding their epochs. All the replicates of one share its price."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from wpcn_jax.channels.draws import BLOCK_EPOCHS
from wpcn_jax.channels.sobol import REPLICATES
from wpcn_jax.core import audit, duality
from wpcn_jax.core.allocation import overspending
from wpcn_jax.core.coefficients import Structure
from wpcn_jax.core.measures import Summary, allowing_infinity
from wpcn_jax.core.objective import BITS_PER_NAT
from wpcn_jax.core.solution import default_tolerance, gap_and_status, gap_tolerance
from wpcn_jax.numerics.arrays import Flag, Scalar, rows
from wpcn_jax.numerics.precision import resolution, working_precision
from wpcn_jax.numerics.search import highest_price, mixed, newton, secant
from wpcn_jax.schemes import Budgeted
from wpcn_jax.studies.network import Network, source_of
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.pricing import Passes, PerPoint, PointFlags, Pricing, Settlement
from wpcn_jax.studies.replicates import Estimate, OnProgress, Replicates, with_one_part
from wpcn_jax.studies.shards import POINTS_IN_BATCH, Kernel, Request, Sums, Totals, mean_over

FIRST_SAMPLE = 2**13
_EPOCHS_PER_SAMPLED = 64, 8
_TYPICAL_PASSES = 3
_MOST_EXACT_EPOCHS = 2**17
"""Up to here the one epoch whose circuit sets the price is found nearly as soon as a mix."""
_ACTIVE_EPOCHS = 1024
"""Enough to show how the measures follow the energy."""
_FEWEST_PARTS = 8


class Parts(NamedTuple):
    """What each replicate adds to a point's means, in the units of `Coefficients`."""

    energy: Float[np.ndarray, "*points 1 replicates"]
    price: Float[np.ndarray, "*points 1 replicates"]
    rates: Float[np.ndarray, "*points nodes replicates"]
    by_epoch: dict[str, Float[np.ndarray, "*points 1 replicates"]]

    @classmethod
    def of(cls, totals: Totals, price: Any, shares: Any = 1 / REPLICATES) -> "Parts":
        found: Any = totals.measures
        prices = np.broadcast_to(np.asarray(price)[..., None, None] * shares, found.energy.shape)
        return cls(found.energy, prices, found.rates, found.by_epoch)

    def means(self) -> "Parts":
        return jax.tree.map(lambda parts: parts.sum(axis=-1, keepdims=True), self)


class Stream:
    """A batch of streamed points. What one size has shown of their prices serves the next.

    Attributes:
        guess: Each point's best price so far, from `known` epochs.
        slopes: How each mean follows the energy as the price moves, from `sampled` epochs.
    """

    def __init__(self, points: Sequence[Point], kernel: Kernel) -> None:
        self.kernel, self.dtype = kernel, working_precision()
        self.source = source_of(points[0], self.dtype).padded(kernel.shape.nodes)
        self.request = Request.of(points, kernel.shape, self.dtype)
        networks, scheme = self.request.each.network, self.request.scheme
        self.budget = networks.fields["p_avg"] / networks.fields["p_max"]
        with np.errstate(divide="ignore"):
            # The backoff that gives power p_avg. It is also a fair first price.
            self.guess = np.maximum(1 / self.budget - 1, 0)
        self.known, self.sampled = np.zeros((2, POINTS_IN_BATCH), int)
        self.slopes: Any = None
        self.hidden_jumps = False
        if isinstance(scheme, Budgeted):
            shapes = _mean_epoch.eval_shape(rows(networks, 0), kernel.structure)
            self.hidden_jumps = scheme.has_hidden_jumps(shapes)

    def __call__(self, points: Mapping[int, Point], on_progress: OnProgress) -> list[Estimate]:
        first, wanted = next(iter(points.values())), np.isin(np.arange(POINTS_IN_BATCH), [*points])
        budget, one_pass = np.where(wanted, self.budget, 0), self._passes(first, on_progress)
        if isinstance(self.request.scheme, Budgeted):
            outcome = self._searched(first, one_pass, wanted)
            self._sample_slopes(first, one_pass, outcome)
        else:
            totals = one_pass(first.epochs, True, self.guess, wanted).totals
            outcome = Settlement(0 * budget, totals, np.asarray(totals.measures.bound), wanted)
        means = outcome.bound, outcome.totals.measures.value, outcome.totals.energy
        terms = budget, outcome.price * _prices_energy(first), *map(self.dtype.type, means)
        verdicts = _verdicts(self.request.each.network, outcome.ended, terms)
        measured = outcome, self.slopes, jax.device_get(verdicts)
        return [_estimate(point, *rows(measured, i)) for i, point in points.items()]

    def _passes(self, point: Point, on_progress: OnProgress) -> Passes:
        source, passes = self.source._replace(seed=np.uint32(point.seed)), 0.0

        def one_pass(epochs: int, measured: bool, trials: PerPoint, wanted: PointFlags) -> Sums:
            nonlocal passes
            before, length = passes, epochs / point.epochs
            passes += length

            def report(share: float) -> None:
                on_progress(1 - np.exp(-(before + share * length) * 2 / _TYPICAL_PASSES))

            order = np.argsort(~wanted, kind="stable")
            each = self.request.each._replace(trial=np.where(wanted, trials, 0).astype(self.dtype))
            count = np.int32(wanted.sum())
            asked = Request(self.request.scheme, rows(each, order), count, np.bool_(measured))
            return rows(mean_over(epochs, self.kernel, source, asked, report), np.argsort(order))

        return one_pass

    def _searched(self, point: Point, one_pass: Passes, wanted: PointFlags) -> Settlement:
        """The outcome with a finite price."""
        budget, guess = np.where(wanted, self.budget, 0), self.guess
        pricing = Pricing(budget, one_pass, secant if self.hidden_jumps else newton)
        jumps = self.hidden_jumps or (_prices_energy(point) and any(point.circuit_power))
        for epochs, close in _samples(point.epochs, self.known[wanted].min()):
            guess = pricing.approach(epochs, guess, close)
        if point.epochs >= FIRST_SAMPLE and not self.hidden_jumps:
            # A Newton step about squares the miss, unless it crosses jumps.
            close = 0.05 if jumps else resolution(budget) ** 0.5
            guess = pricing.approach(point.epochs, guess, close)
        # Where the decision jumps, the mix splits a few epochs between two decisions.
        # Its loss bounds the gap if the problem is convex, and otherwise only adds to it.
        mixes = jumps and (bool(point.accuracy) or point.epochs > _MOST_EXACT_EPOCHS)
        loss = default_tolerance(budget) * (0.1 if self.hidden_jumps else 0.9 * mixes)
        outcome = pricing.spend(point.epochs, guess, loss)
        # With no budget, or none that the scheme can keep, the search has found no price.
        found = np.isfinite(outcome.price)
        self.guess, self.known[wanted] = np.where(found, outcome.price, self.guess), point.epochs
        outcome = outcome._replace(price=np.where(found, outcome.price, 0))
        if found[wanted].all():
            return outcome
        endless = highest_price(budget) if point.chosen_scheme.traits.has_multiplier else np.inf
        silent = one_pass(point.epochs, True, np.full_like(budget, endless), wanted & ~found).totals
        return outcome._replace(totals=mixed(found, outcome.totals, silent, np))

    @allowing_infinity
    def _sample_slopes(self, point: Point, one_pass: Passes, outcome: Settlement) -> None:
        """Find the `slopes` from a lower and a higher price, since a rule or a count shows none."""
        price = outcome.price
        if self.slopes is None:
            self.slopes = jax.tree.map(np.zeros_like, Parts.of(outcome.totals, price).means())
        enough = FIRST_SAMPLE * np.ceil(_ACTIVE_EPOCHS / FIRST_SAMPLE / (self.budget + 1e-30))
        if point.fading.dimensions is None:  # Its epochs may all be alike within a block.
            enough = np.maximum(enough, REPLICATES * BLOCK_EPOCHS)
        samples = np.where(price > 0, np.minimum(enough, point.epochs), 0).astype(int)
        for epochs in np.unique(samples[samples > self.sampled]).tolist():
            wanted = (samples == epochs) & (samples > self.sampled)
            step = 1 + min(epochs ** (-1 / 3), 0.1)
            beside = price / step, price * step
            passes = ((one_pass(epochs, True, at, wanted), at) for at in beside)
            lower, higher = (Parts.of(sums.totals, trial).means() for sums, trial in passes)
            saved = np.where(lower.energy > higher.energy, lower.energy - higher.energy, np.inf)
            slopes = jax.tree.map(lambda a, b, saved=saved: (a - b) / saved, lower, higher)
            self.slopes, self.sampled[wanted] = mixed(wanted, slopes, self.slopes, np), epochs


def _samples(epochs: int, known: int) -> Iterator[tuple[int, float]]:
    """Growing samples beyond `known` epochs, each with the miss that its own error makes enough."""
    blocks = (epochs // (share * BLOCK_EPOCHS) for share in _EPOCHS_PER_SAMPLED)
    sizes = FIRST_SAMPLE, *(count * BLOCK_EPOCHS for count in blocks)
    return ((size, size**-0.25 / 2) for size in sizes if known < size < epochs / 2)


_mean_epoch = jax.jit(Network.mean_epoch, static_argnums=1)  # Its shapes are then traced once.


@jax.jit
@jax.vmap
def _verdicts(network: Network, ended: Flag, terms: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
    """A point's gap, its status, and how far it overspends."""
    budget, price, bound, value, energy = terms
    tolerance = gap_tolerance(value, network.mean_epoch(Structure()).is_convex)
    bound += duality.raised(price) * budget
    verdict = gap_and_status(bound, value, overspending(budget, energy), ended, tolerance)
    return *verdict, audit.overspent(network.fields["p_avg"], network.fields["p_max"], energy)


@allowing_infinity
def _estimate(point: Point, outcome: Settlement, slopes: Parts | None, verdict: tuple) -> Estimate:
    (gap, status, overspent), price = verdict, float(outcome.price)
    unit, shares = max(point.node_weights) or 1, _shares_of_replicates(point)
    parts = Parts.of(outcome.totals, price, shares)
    weights = np.pad(np.full(point.nodes, point.node_weights), (0, len(parts.rates) - point.nodes))
    faults = audit.named_faults(point.network_model, outcome.totals.measures.broken, overspent)

    def summary(means: Parts) -> Summary:
        """That of one set of means, or of several on their last axis."""
        rates = weights @ means.rates * BITS_PER_NAT, means.rates[: point.nodes].T * BITS_PER_NAT
        multiplier = duality.raised(means.price[0].astype(gap.dtype)) * unit / point.peak_power
        power, own = means.energy[0] * point.peak_power, rows(means.by_epoch, 0)
        return Summary(*rates, power, multiplier, gap, status, own, faults)

    means, count = parts.means(), int(np.count_nonzero(shares))
    own = summary(jax.tree.map(lambda column: column[:, 0], means))
    # A few active epochs would set the price, and leave no spread at that price to be seen.
    if count < _FEWEST_PARTS or 0 < np.count_nonzero(parts.energy) < count:
        return Estimate(own)
    moved = jax.tree.map(lambda sums: with_one_part(sums, shares)[:, :count], parts)
    if slopes is not None and price > 0:
        if _prices_energy(point) and (worth := weights @ means.rates) > 0:
            # A Lagrange multiplier says exactly what a unit of energy earns.
            unexplained = (price * unit - weights @ slopes.rates) / worth
            slopes = slopes._replace(rates=slopes.rates + unexplained * means.rates)
        # A replicate that takes more energy leaves less for the others.
        excess = moved.energy - means.energy
        moved = jax.tree.map(lambda values, slope: values - slope * excess, moved, slopes)
    return Estimate(own, Replicates.of_parts(summary(moved), count))


def _shares_of_replicates(point: Point) -> Float[np.ndarray, " replicates"]:
    """Each one's share of the epochs, as `Drawn.by_replicate` deals them out."""
    at_a_time = BLOCK_EPOCHS if point.fading.dimensions is None else 1
    rounds, rest = divmod(point.epochs, at_a_time * REPLICATES)
    in_last = np.clip(rest - at_a_time * np.arange(REPLICATES), 0, at_a_time)
    return (rounds * at_a_time + in_last) / point.epochs


def _prices_energy(point: Point) -> bool:
    """Whether the trial is a Lagrange multiplier, which enters the bound and the error bars."""
    return point.is_proved and point.chosen_scheme.traits.has_multiplier
