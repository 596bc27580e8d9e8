"""The direct optimum, by gradient ascent on the convex form of the problem.

It is a cross-check, so it uses no threshold, no root and no start from the KKT solver.

An epoch is a point on a simplex: the charging time, the idle time, and the nodes' shares. The
ascent is entropic: it steps in their logarithms. The objective is a cone with its tip at a silent
epoch, where a Euclidean step would bounce. A multiplicative one only slides along a ray.

Where an epoch also has an action, that moves along its own gradient. Its step grows while the
gradient keeps its direction and halves when it turns, so a level also settles on a corner.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.core import duality, objective
from wpcn_jax.core.allocation import Shares
from wpcn_jax.core.coefficients import Coefficients, Settings, Structure
from wpcn_jax.core.duality import OperatingPoint
from wpcn_jax.core.fields import Extra, PerEpoch, PerLink, max_nodes, sum_nodes
from wpcn_jax.core.problem import Problem, require_single
from wpcn_jax.kkt.charging import charging_of
from wpcn_jax.kkt.optimum import Candidate
from wpcn_jax.kkt.solvers import Solver
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, select
from wpcn_jax.numerics.compiling import entry_point
from wpcn_jax.numerics.matrices import unit_columns
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero, tiniest

_LONGEST_STEP = 0.1
_GROWTH, _SHRINKAGE = 1.1, 0.5


class Steering(NamedTuple):
    """The settings of each epoch's action, with the direction and the length of their last step."""

    settings: Settings
    direction: Settings
    length: PerEpoch

    @classmethod
    def first(cls, model: Coefficients) -> Self:
        settings = model.gain[:0] if model.harvest is None else model.harvest.first_settings()
        return cls(settings, 0 * settings, jnp.full_like(model.gain[0], _LONGEST_STEP))

    def decision(self, model: Coefficients, settled: bool = False) -> tuple[PerEpoch, Extra]:
        """The power level and the rest. If `settled`, one that hovers about a corner takes it."""
        if model.harvest is None:
            return jnp.ones_like(self.length), None
        reach = jnp.minimum(2 * self.length, 1e-4) if settled else None
        return model.harvest.decision(self.settings, reach)

    def gain(self, model: Coefficients) -> PerLink:
        """Each link's gain for a unit of charging time, under the present action."""
        return model.gain if model.harvest is None else model.harvest.gain(*self.decision(model))

    def log_growth(self, model: Coefficients, before: "Steering") -> PerLink | float:
        """How far the logarithm of each link's gain has risen, up to 1 either way."""
        if model.harvest is None:
            return 0.0
        ratio = quotient_or_zero(self.gain(model), before.gain(model))
        return jnp.where(ratio > 0, jnp.clip(jnp.log(ratio), -1, 1), 0)

    def moved(self, model: Coefficients, profit: Callable[["Steering"], Scalar]) -> Self:
        """One step up `profit`, which is a sum over the epochs."""
        if model.harvest is None:
            return self
        slopes = jax.grad(lambda settings: profit(self._replace(settings=settings)))(self.settings)
        direction = unit_columns(slopes)
        turns = sum_nodes(direction * self.direction) < 0
        length = self.length * jnp.where(turns, _SHRINKAGE, jnp.full_like(self.length, _GROWTH))
        length = jnp.clip(length, epsilon(length) ** model.harvest.shortest_step, _LONGEST_STEP)
        settings = model.harvest.bounded(self.settings + length[None] * direction, model.budget)
        return type(self)(settings, direction, length)


Simplex = Float[Array, "parts epochs"]
"""Row 0 is the charging time, row 1 the idle time, and the others are the nodes' shares."""

_DEPTH = 30.0
"""A part stays within exp(-30) of the others, so that it can still come back."""
_FULL_STEPS = 500
"""After these the learning rate falls, which ends any cycle that the momentum has fallen into."""
_STALLED_STEPS = 500
"""With a curve that is not concave, it stops at a local peak after this many steps on it."""


class History(NamedTuple):
    """The course of a gradient ascent.

    Attributes:
        throughput: Before each step, in bit/symbol, `(steps,)`.
        gap: The measured gap before each step, `(steps,)`.
    """

    throughput: Float[Array, " steps"]
    gap: Float[Array, " steps"]


class _State(NamedTuple):
    logits: Simplex
    steering: Steering
    optimizer: Any
    price: Scalar
    done: Flag
    steps: Count
    history: History


@dataclasses.dataclass(frozen=True, kw_only=True)
class GradientAscent(Solver):
    """The direct optimum of the convex reformulation, by `jax.grad` and optax.

    With a harvester that is not concave it may stop at a local peak, which its gap then shows.

    Attributes:
        tolerance: The measured gap at which it stops, and counts as optimal. None is 1e-6 in
            float64 and 1e-4 in float32.
        max_steps: The cap on gradient steps.
        optimizer: Any optax optimiser that needs only gradients. They arrive projected on the
            constraints and scaled by the curvature, so a learning rate near 1 suits. None is
            Nesterov momentum. It moves the time shares, and not a level or a beam.
    """

    max_steps: int = 20_000
    optimizer: Any = None

    takes_padding = False  # It gives every node some time.
    is_exact = False

    @entry_point
    def history(self, problem: Problem) -> History:
        """Run the ascent that `solve` runs, and record its course.

        Args:
            problem: The network and its gains, with concrete values.

        Returns:
            The `throughput` and the `gap` at each step, for `plot.convergence`.
        """
        require_single(problem)
        steps, history = _history(problem, self, bool(Structure.of(problem).shared_snr))
        return History(*(values[: int(steps)] for values in history))

    def tolerance_for(self, model: Coefficients) -> float:
        default = 1e-6 if model.budget.dtype == jnp.float64 else 1e-4
        return default if self.tolerance is None else self.tolerance

    def find(self, model: Coefficients) -> Candidate:
        end = self._climb(model)
        return _candidate(model, end, end.steps < self.max_steps)

    def _climb(self, model: Coefficients) -> _State:
        import optax

        def learning_rate(steps: Count) -> Scalar:
            return 0.5 / jnp.maximum((steps + 1).astype(model.budget.dtype) / _FULL_STEPS, 1)

        optimizer = self.optimizer or optax.sgd(learning_rate, momentum=0.95, nesterov=True)

        def step(state: _State) -> _State:
            slope = _Slope.at(model, state.logits, state.steering)
            direction, price = slope.projected(model)
            state = state._replace(price=price)
            value, gap = now = _value_and_gap(model, _candidate(model, state, jnp.asarray(False)))
            updates, memory = optimizer.update(-direction, state.optimizer, state.logits)
            logits = _bounded(model, state.logits + jnp.clip(updates, -1, 1))
            steering = state.steering.moved(model, partial(slope.profit, model, price))
            logits = logits.at[2:].add(steering.log_growth(model, state.steering))  # To keep SNRs.
            logits = _within_budget(model, logits, steering, slope, price)
            history = jax.tree.map(lambda v, new: v.at[state.steps].set(new), state.history, now)
            tolerance, steps = self.tolerance_for(model), state.steps + 1
            earlier = history.throughput[jnp.maximum(steps - _STALLED_STEPS, 0)]
            stalled = (steps > _STALLED_STEPS) & ~jnp.asarray(model.is_convex)
            stalled &= jnp.abs(value - earlier) <= 1e-3 * tolerance * value
            done = ~(gap > tolerance) | (steps == self.max_steps) | stalled
            # The point that was just measured is the answer, so it must not move on.
            logits, steering = select(done, (state.logits, state.steering), (logits, steering))
            return _State(logits, steering, memory, price, done, steps, history)

        nodes, epochs = model.gain.shape
        zero, steering = jnp.zeros_like(model.budget), Steering.first(model)
        energy = jnp.log(jnp.clip(model.budget, tiniest(zero), 0.5) * nodes)
        # An epoch with no gain has no gradient either, so it would keep its starting energy.
        worth = objective.worth(model, steering.gain(model))
        energy = jnp.where(worth > 0, energy, energy - _DEPTH)
        logits = jnp.zeros((nodes + 2, epochs), zero.dtype).at[0].set(energy).at[1].set(-2)
        blank = jnp.full(self.max_steps, jnp.nan, zero.dtype)
        price = objective.worth(model, model.gain).max()
        done = ~(model.budget > 0)  # With no budget there is nothing to choose.
        course = done, jnp.int32(0), History(blank, blank)
        start = _State(logits, steering, optimizer.init(logits), price, *course)
        return jax.lax.while_loop(lambda state: ~state.done, step, start)


class _Slope(NamedTuple):
    """The objective's gradient, and a step length for each part of each epoch."""

    level: PerEpoch
    ray: Simplex
    parts: Simplex
    gradient: Simplex
    length: Simplex

    @classmethod
    def at(cls, model: Coefficients, logits: Simplex, steering: Steering) -> Self:
        parts, (level, _) = _normalised(logits), steering.decision(model)
        model = model.replace(gain=steering.gain(model))
        # The gradient is the same all along a ray, and here no part underflows.
        ray = jnp.exp(logits - jnp.maximum(logits[0], max_nodes(logits[2:]))[None])
        # The objective is homogeneous, so the pull of the energy on each gradient is also that
        # part's own curvature, in the logarithms.
        along_energy = jnp.zeros_like(ray).at[0].set(ray[0])
        gradient, pull = jax.jvp(jax.grad(partial(_total_worth, model)), (ray,), (along_energy,))
        scale = jnp.abs(pull) + 0.3 * jnp.abs(gradient)
        floor = 0.3 * parts[0] * gradient[0] + 0.1 * sum_nodes(parts * scale)
        length = quotient_or_zero(jnp.ones_like(scale), scale + floor[None])
        return cls(level, ray, parts, gradient, length)

    def profit(self, model: Coefficients, price: Scalar, steering: Steering) -> Scalar:
        """What these shares earn with other levels or beams, beyond the cost of their energy."""
        cost = price * (steering.decision(model)[0] * self.ray[0]).sum()
        return _total_worth(model.replace(gain=steering.gain(model)), self.ray) - cost

    def along_simplex(self, gradient: Simplex) -> Simplex:
        """The step for a gradient, projected so that each epoch's parts keep their sum."""
        metric = self.parts * self.length
        mean = quotient_or_zero(sum_nodes(metric * gradient), sum_nodes(metric))
        return self.length * (gradient - mean[None])

    @property
    def spending(self) -> Simplex:
        """The step that a gradient of 1 on the energy would cause."""
        return self.along_simplex(jnp.zeros_like(self.parts).at[0].set(self.level))

    def projected(self, model: Coefficients) -> tuple[Simplex, Scalar]:
        """The step that also keeps the budget, and the price that this takes."""
        free, energy = self.along_simplex(self.gradient), self.parts[0] * self.level
        excess = model.mean(energy * (1 + free[0])) - model.budget
        price = jnp.maximum(quotient_or_zero(excess, model.mean(energy * self.spending[0])), 0)
        step = free - price * self.spending
        return step / jnp.maximum(max_nodes(jnp.abs(step)), 1)[None], price


def _total_worth(model: Coefficients, parts: Simplex) -> Scalar:
    tau = parts[2:]
    snr = objective.net_snr(model, parts[0], tau)
    # Continued by its tangent below SNR 0. That keeps it concave, and leaves the optimum alone.
    nats = jnp.where(snr < 0, snr, jnp.log1p(jnp.maximum(snr, 0)))
    return objective.worth(model, tau * nats).sum()


def _normalised(logits: Simplex) -> Simplex:
    parts = jnp.exp(logits - max_nodes(logits)[None])
    return parts / sum_nodes(parts)[None]


def _bounded(model: Coefficients, logits: Simplex) -> Simplex:
    logits -= jnp.maximum(logits[0], max_nodes(logits[2:]))[None]
    depth = _DEPTH - jnp.log(jnp.clip(model.budget, 1e-6, 1))
    return jnp.clip(logits, -depth, depth)


def _within_budget(
    model: Coefficients, logits: Simplex, steering: Steering, slope: _Slope, price: Scalar
) -> Simplex:
    """Undo what momentum and curvature spent beyond the budget, or short of a priced one."""
    level, spending = steering.decision(model)[0], slope.spending
    moved, shift = logits, jnp.zeros_like(price)
    for _ in range(2):  # A step moves the spending further than one line reaches.
        energy = _normalised(moved)[0] * level
        excess = (spent := model.mean(energy)) * jnp.log(spent / model.budget)
        shift += quotient_or_zero(excess, model.mean(energy * spending[0]))
        shift = jnp.maximum(shift, -price)
        moved = logits - jnp.clip(shift * spending, -1, 1)
    return moved


def _candidate(model: Coefficients, state: _State, ended: Flag) -> Candidate:
    """The iterate as a feasible allocation: any last excess is taken off every epoch alike."""
    parts, (level, extra) = _normalised(state.logits), state.steering.decision(model, True)
    spent = model.mean(parts[0] * level)
    keep = model.affordable(spent)
    charging, idle = parts[0] * keep, parts[1] + (1 - keep) * (1 - parts[1])
    shares, used = Shares(level, charging, parts[2:] * keep, extra), charging / (charging + idle)
    if model.is_linear_in_power:
        shares = shares._replace(power_fraction=used, tau0=charging + idle)
    # No share is ever exactly 0 or 1 here, so a marginal epoch is one that is clearly neither.
    marginal = (used > 1e-3) & (used < 1 - 1e-3) & (shares.energy > 1e-3 * spent)
    point = OperatingPoint.of_snr(objective.achieved_snr(model, shares))
    action = charging_of(model).action_of(level, extra)
    return Candidate(shares, marginal, state.price, point, state.steps, ended, action)


def _value_and_gap(model: Coefficients, found: Candidate) -> History:
    """An iterate's throughput and gap. It is feasible, so its constraints are not measured."""
    worth = objective.worth(model, found.shares.tau * found.point.log_snr)
    value = model.mean(jnp.where(found.shares.energy > 0, worth, 0))
    most_profit = partial(charging_of(model).most_profit, start=found.action)
    bound = duality.upper_bound(model, found.price, found.point, most_profit)
    return History(value, duality.relative_gap(bound, value))


@partial(jax.jit, static_argnums=(1, 2))
def _history(problem: Problem, solver: GradientAscent, merged: bool) -> tuple[Count, History]:
    model = Coefficients.of(problem)
    model, dilution = (model.merged() if merged else model).padded()
    end = solver._climb(model)
    throughput = objective.in_bits(problem, end.history.throughput / dilution)
    return end.steps, History(throughput, end.history.gap)
