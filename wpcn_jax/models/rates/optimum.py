"""The optimum under a rate model: its search, its proof and its derivatives."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from wpcn_jax.core import objective
from wpcn_jax.core.allocation import AnyShares, Shares, violations, worst
from wpcn_jax.core.fields import EpochFlags, PerLink, sum_nodes
from wpcn_jax.core.problem import is_valid
from wpcn_jax.core.solution import Solution, Status, default_tolerance, gap_and_status
from wpcn_jax.kkt.entry import solution_of
from wpcn_jax.kkt.optimum import Optimum
from wpcn_jax.kkt.solvers import Newton, Solver
from wpcn_jax.models.rates import barrier, checks, formula
from wpcn_jax.models.rates.formula import Points, Simplex, Tangent
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, constant, select
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.matrices import identity
from wpcn_jax.numerics.precision import epsilon, factor_within, quotient_or_zero
from wpcn_jax.numerics.pytrees import holds_user_code

_INWARDS = 0.03
"""How far a local search starts from the paper's optimum, towards the middle of the simplex."""


def solve(problem: Any, solver: Solver) -> Solution:
    simplex, valid = Simplex(problem), is_valid(problem)
    frozen = stop_gradient(simplex)
    papers = None if problem.concave else Newton().optimum(frozen.model).shares
    found, is_concave = _optimum(solver, simplex, papers), jnp.asarray(problem.concave)
    if holds_user_code(problem):
        sample = checks.sample_of(frozen.problem)
        valid &= ~sample.faults.any()
        is_concave &= ~checks.rises_above(sample.tangents, found.evidence.tangent).any()
    best = _measured(simplex, found)
    violation = worst(violations(frozen.model, best.shares))
    verdict = stop_gradient((best.bound, best.value, violation))
    gap, status = gap_and_status(*verdict, found.evidence.ended, _tolerance(solver, best.value))
    unproved = jnp.where(violation <= default_tolerance(gap), Status.FEASIBLE, Status.INACCURATE)
    gap = jnp.where(is_concave, gap, constant(jnp.inf, gap))
    status = jnp.where(is_concave, status, unproved.astype(status.dtype))
    return solution_of(problem, best._replace(gap=gap, status=status), valid)


class Formula(NamedTuple):
    """A problem's rate model, as its `Coefficients` hold it."""

    problem: Any

    def rates(self, shares: AnyShares) -> PerLink:
        return formula.rates(self.problem, shares)

    def best_shares(self, power_fraction: Scalar, papers: Shares) -> Optimum:
        simplex = Simplex(self.problem, power_fraction)
        start = None if self.problem.concave else stop_gradient(papers)
        return _measured(simplex, _optimum(Newton(), simplex, start))


def _tolerance(solver: Solver, like: Scalar) -> float:
    return max(default_tolerance(like), 1e-7) if solver.tolerance is None else solver.tolerance


class _Evidence(NamedTuple):
    """What has no derivative.

    Attributes:
        tangent: The one that gives the bound.
        earns: False for an epoch with no energy and no rate.
    """

    tangent: Tangent
    bound: Scalar
    weight: Scalar
    earns: EpochFlags
    steps: Count
    ended: Flag


class _Found(NamedTuple):
    points: Points
    price: Scalar
    value: Scalar
    evidence: _Evidence

    @property
    def safe_points(self) -> Points:
        """The points, but even ones where nothing is earned: a root would have no slope there."""
        middle = constant(1 / len(self.points), self.points)
        return jnp.where(self.evidence.earns[None], self.points, middle)


def _measured(simplex: Simplex, found: _Found) -> Optimum:
    energy, tau0, tau, _ = simplex.shares(found.points)
    rates = jnp.where(found.evidence.earns[None], simplex.rates(found.safe_points), 0)
    tau = jnp.broadcast_to(tau * (len(tau) / len(rates)), rates.shape)
    shares = Shares(quotient_or_zero(energy, tau0), tau0, tau)
    best = Optimum.of_shares(shares, rates, found.value, found.evidence.bound)
    return best._replace(price=found.price, steps=found.evidence.steps)


@partial(jax.custom_jvp, nondiff_argnums=[0])
def _optimum(solver: Solver, simplex: Simplex, papers: Shares | None) -> _Found:
    return shard_by_shard(partial(_searched, solver))(simplex, papers)


def _searched(solver: Solver, simplex: Simplex, papers: Shares | None) -> _Found:
    mean, least = simplex.model.mean, formula.least_share(simplex.budget)
    budget = jnp.maximum(simplex.budget, least)
    tolerance = min(_tolerance(solver, budget), _tolerance(Newton(), budget))
    energy, (slots, spare) = jnp.minimum(budget, 0.3), simplex.sizes
    others = [(1 - 0.1 * spare) / slots] * slots + [0.1] * spare
    middle = jnp.stack([energy, *(part * (1 - energy) for part in others)])
    start, spread = jnp.broadcast_to(middle[:, None], (len(middle), simplex.problem.epochs)), 1.0
    if papers is not None:
        idle = jnp.maximum(1 - papers.tau0 - sum_nodes(papers.tau), 0)
        papers_points = jnp.vstack([papers.energy, papers.tau, papers.tau0 - papers.energy, idle])
        start, spread = start + (1 - _INWARDS) * (papers_points - start), _INWARDS
    size = mean(jnp.abs(simplex.worth(start)))
    size = jnp.where(size > 0, size, energy)
    target = max(tolerance / 1000, 8 * epsilon(size))
    first = start, size / (2 * budget), spread * size / len(start)
    end = barrier.search(simplex, budget, first, target, solver.max_steps)

    points, spent, (tangent, price, bound) = end.best, mean(end.best[0]), end.proof
    corner, excess = identity(points), (1 - factor_within(simplex.budget, spent)) * points[0]
    points += (corner[-1] - corner[0]) * excess[None]
    points = _tidied(simplex, points, tolerance / 10 * jnp.abs(bound))
    if papers is not None:
        is_better = mean(simplex.worth(points)) >= mean(simplex.worth(papers_points))
        points = select(is_better, points, papers_points)
    rates = simplex.rates(points)
    value = mean(objective.worth(simplex.model, rates))
    # With no budget, the bound holds only what the least energy is worth.
    bound = jnp.where((simplex.budget == 0) & (bound <= 2 * price * least), value, bound)
    # The barrier leaves both the price and the unspent budget above 0. The smaller one is not.
    is_slack = (budget - spent) * jnp.abs(bound) >= price * budget**2
    earns = (simplex.shares(points).energy > 0) | (rates != 0).any(axis=0)
    evidence = _Evidence(tangent, bound, end.weight, earns, end.steps, ~end.goes_on(target))
    return _Found(points, jnp.where(is_slack, 0, price), value, evidence)


def _tidied(simplex: Simplex, points: Points, most_loss: Scalar) -> Points:
    """Each epoch silent, or else at full power with no idle time, if that costs next to nothing."""
    tau, spare = simplex.shares(points).tau, [jnp.zeros_like(points[0])] * simplex.sizes[1]
    tau = jnp.where(tau > epsilon(tau) ** 0.6 * tau.max(axis=0, keepdims=True), tau, 0)
    tau /= sum_nodes(tau)[None]
    tidier = [jnp.vstack([full, (1 - full) * tau, *spare]) for full in (points[:1], 0 * points[:1])]
    before, *after = jax.lax.map(simplex.worth, jnp.stack([points, *tidier]))
    for candidate, worth in zip(tidier, after, strict=True):
        points = select(worth >= before - most_loss, candidate, points)
    return points


@_optimum.defjvp
def _optimum_jvp(solver: Solver, primals: Any, tangents: Any) -> tuple[_Found, _Found]:
    """The value moves as the Lagrangian does, and the point so that it stays stationary."""
    simplex, found = primals[0], _optimum(solver, *primals)
    (points, price, _, evidence), safe, mean = found, found.safe_points, simplex.model.mean

    def conditions(simplex: Simplex) -> tuple[Scalar, Scalar, Points]:
        mean, (_, worth, gradient) = simplex.model.mean, simplex.tangent(safe)
        left = simplex.budget - mean(points[0])
        return mean(jnp.where(evidence.earns, worth, 0)) + price * left, left, safe * gradient

    value, left, pull = jax.jvp(conditions, (simplex,), tangents[:1])[1]
    system = safe, simplex.curvature(safe)[1], jnp.full_like(safe, evidence.weight)
    # One pull at a time, since reverse mode needs the tangent apart from what is constant.
    pulls = pull, safe * identity(safe)[0]
    steps = (safe * barrier.relative_steps(*system, each)[0] for each in pulls)
    step, by_price = (jnp.where(evidence.earns[None], each, 0) for each in steps)
    rise = quotient_or_zero(mean(step[0]) - left, jnp.where(price > 0, mean(by_price[0]), 0))
    unmoved = jax.tree.map(jax.custom_derivatives.zero_from_primal, evidence)
    return found, _Found(step - rise * by_price, rise, value, unmoved)
