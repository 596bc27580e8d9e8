"""One action for each epoch, where the best one jumps as the prices move.

The fair optimum then lies on such a jump in some epochs, and needs a mix of both sides. Each epoch
keeps a few actions as options, which the descent mixes. Whenever a better action turns up, two
like options are joined to make room for it. In the end, all are joined.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from wpcn_jax.core.duality import OperatingPoint
from wpcn_jax.core.fields import PerEpoch, PerLink, sum_nodes
from wpcn_jax.fair.descent import MOST_STEPS, Descent, advance, descend
from wpcn_jax.fair.dual import least_softness
from wpcn_jax.fair.objective import Fairness
from wpcn_jax.kkt.charging import Action, Choice, profit_of
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, Tree, rows, select
from wpcn_jax.numerics.precision import quotient_or_zero

_FEW_EPOCHS = 1024
"""Up to this many epochs, the actions are optimised again until progress stalls."""
_PATIENCE = 16
"""With a free choice, more steps than this at one softness are a sign that actions jump."""
_VERY_FEW_EPOCHS = 64
"""These keep an option for each node, since all nodes may tie in one epoch."""
_LEAST_OPTIONS, _MOST_OPTIONS = 3, 9
_STEPS_BETWEEN_SEARCHES = 12
_ROUGH_SOFTNESS = 1e-4
"""Among many epochs, a free choice ends here. After joining, the path starts again here."""
_LEAST_LEAD = 0.03
"""An action becomes an option if it earns this much more, in widths of a kink."""


class _Option(NamedTuple):
    """An action, with the time for which it charges, and its SNRs and time price."""

    action: Action
    time: PerEpoch
    point: OperatingPoint
    time_price: PerEpoch


class _Mix(NamedTuple):
    """Each epoch's options on a first axis, best first, with the values that the best one sees."""

    options: _Option
    values: PerLink
    price: Scalar

    @classmethod
    def of(cls, base: Epochs, fairness: Fairness, actions: Action, descent: Descent) -> Self:
        point, weights = descent.point, fairness.weights(descent.point.prices)

        def apart(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], -1, base.model.epochs), -2, 0)

        time, snrs = point.used * point.response.tau0, point.response.point
        options = jax.tree.map(apart, _Option(actions, time, snrs, point.ratio * point.width))
        options = _options_at(options, jnp.argsort(-options.time_price, axis=0))
        return cls(options, weights[:-1, None] * options.point.energy_value[0], weights[-1])

    def joined(self, charging: Choice, first: _Option, second: _Option) -> _Option:
        time = first.time + second.time
        share = 1 - quotient_or_zero(second.time, time)
        action = charging.joined(first.action, second.action, share, self.values, self.price)
        return first._replace(action=select(share == 1, first.action, action), time=time)

    def with_action(self, charging: Choice, action: Action) -> _Option:
        """The options with one more action, for which the two most alike are joined."""
        earlier, later = rows(self.options, slice(-1)), rows(self.options, slice(1, None))
        gains = charging.gain(earlier.action) - charging.gain(later.action)
        distance = (self.values[None] * jnp.abs(gains)).sum(axis=1)
        loss = jnp.minimum(earlier.time, later.time) * distance * distance
        # On a tie, as among silent options, the worst pair goes.
        last = (len(loss) - 1 - loss[::-1].argmin(axis=0))[None]
        pair = (rows(_options_at(side, last), 0) for side in (earlier, later))
        new = rows(self.options, 0)._replace(action=action), self.joined(charging, *pair)
        places = range(len(loss) + 1)
        options = [select(last[0] + 1 == i, new[1], rows(self.options, i)) for i in places]
        return _one_after_another([select(last[0] == i, new[0], v) for i, v in enumerate(options)])


_Round = tuple[Action, Descent, _Mix, Flag]


def mixed_actions(base: Epochs, fairness: Fairness, first: Descent) -> tuple[Any, Descent, Count]:
    """The actions, a descent to go on from with them fixed, and the steps so far.

    That descent starts at the best prices known for the bound.
    """
    is_few = base.model.epochs <= _FEW_EPOCHS
    rough = descend(base, fairness, first, _PATIENCE, floor=0 if is_few else _ROUGH_SOFTNESS / 2)
    model, charging, response = base.model, base.choice, rough.point.response

    wanted = len(model.gain) + 1 if model.epochs <= _VERY_FEW_EPOCHS else 0
    count = min(max(wanted, _LEAST_OPTIONS), _MOST_OPTIONS)
    snrs = _one_after_another([base.threshold_point] * count)
    copies = base._replace(model=model.repeated(count), threshold_point=snrs)

    def next_round(state: _Round) -> _Round:
        actions, before, *_ = state
        epochs = copies.fixed(actions)

        def goes_on(now: Descent) -> Flag:
            steps, is_centred = now.steps - before.steps, now.done | (now.steps_here == 0)
            return (steps == 0) | (~is_centred & (steps < _STEPS_BETWEEN_SEARCHES))

        descent = jax.lax.while_loop(goes_on, lambda d: advance(epochs, count, fairness, d), before)
        return _renewed(base, _Mix.of(base, fairness, actions, descent), actions, descent)

    fixed = response._replace(action=None)
    copied = _one_after_another([fixed._replace(price=None)] * count)._replace(price=fixed.price)  # type: ignore[arg-type]
    start = Descent.at(rough.point.prices, rough.point.softness, copied, rough.done)
    actions = _one_after_another([*[response.action] * (count - 1), charging.broad_action()])
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_Mix.of, base, fairness, actions, start))
    first_round = actions, start, blank, rough.done
    _, descent, mix, _ = jax.lax.while_loop(lambda state: ~state[-1], next_round, first_round)
    option = partial(rows, mix.options)
    best = jax.lax.fori_loop(1, count, lambda i, b: mix.joined(charging, b, option(i)), option(0))
    action = select(rough.done, response.action, charging.nearest(best.action, mix.values))
    shared = (mix.options.time[:, None] * charging.gain(mix.options.action)).sum(axis=0)
    # Joining moves the throughputs by about this much, which a sharper path could not follow.
    shift = mix.values * jnp.abs(best.time[None] * charging.gain(action) - shared)
    least = jnp.where(rough.done, rough.softness, _ROUGH_SOFTNESS)
    softness = jnp.clip(model.mean(sum_nodes(shift)), least, 1)
    snrs = select(rough.done, response.point, best.point)
    onward = Descent.at(descent.point.prices, softness, fixed._replace(point=snrs), rough.done)
    return action, onward, rough.steps + descent.steps


def _renewed(base: Epochs, mix: _Mix, actions: Action, descent: Descent) -> _Round:
    """The options with each epoch's best action among them, and whether the mix is good enough."""
    model, charging, point = base.model, base.choice, descent.point

    first = rows(mix.options, 0)
    found = charging.best_action(mix.values, mix.price, first.action)
    best, known = (profit_of(charging, a, mix.values, mix.price) for a in (found, first.action))
    lead = jnp.maximum(best - jnp.maximum(known, 0), 0)
    missed, behind = model.mean(lead), first.time_price[None] - mix.options.time_price
    wasted = model.mean(sum_nodes(mix.options.time * behind))

    renews = lead > _LEAST_LEAD * point.width
    is_complete = ((missed <= point.softness) & (point.bound >= 0)) | ~renews.any()
    is_close = missed + wasted + point.softness**2 < least_softness(missed)
    finished = (is_complete & descent.done) | (is_close & descent.sharpens)
    finished |= (point.bound + missed < 0) | (descent.steps >= MOST_STEPS)

    new, is_new = mix.with_action(charging, found), jnp.tile(renews, len(mix.options.time))
    actions, snrs = select(is_new, (new.action, new.point), (actions, point.response.point))
    # A new option changes the dual, so the move that was planned holds only if little is missed.
    keeps_move = (is_complete & descent.sharpens) | ~renews.any()
    length = jnp.where(keeps_move, descent.length, 0)
    softness = jnp.where(keeps_move & ~finished, descent.softness, point.softness)
    point = point._replace(response=point.response._replace(point=snrs))
    return actions, descent._replace(point=point, length=length, softness=softness), mix, finished


def _options_at(options: _Option, index: Int[Array, "rows epochs"]) -> _Option:
    take = partial(jnp.take_along_axis, axis=0)
    return jax.tree.map(lambda v: take(v, index if v.ndim == 2 else index[:, None]), options)


def _one_after_another(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), *trees)
