"""The few sums that a block of epochs contributes to a point."""

from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from wpcn_jax.measures import EpochMeasures, Moments
from wpcn_jax.model import objective
from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.coefficients import Coefficients, Fades
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.shapes import EpochFlags, PerEpoch, PerLink, PerNode, sum_nodes_once
from wpcn_jax.numerics.arrays import Flag, Scalar, zeros_unless
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.reductions import sum_together
from wpcn_jax.schemes import audit
from wpcn_jax.schemes.streamed import Block, Streamed
from wpcn_jax.studies.running.draws import Links, Network


class Drawn(NamedTuple):
    """A block's draws, which all the points of a batch share.

    Attributes:
        fades: The factors on the mean gains. They are 0 in the epochs that are not `counted`.
        links: The gains as they were drawn, for users' code.
        counted: False for the epochs past the point's end.
        keys: The scheme's key for each part that was drawn separately.
    """

    fades: Fades
    links: Links
    counted: EpochFlags
    keys: jax.Array


class Measures(NamedTuple):
    """What only a search's last passes need.

    Attributes:
        value: The scheme's own objective.
        bound: The bound on it, without its term for the budget.
        moments: The means of worth^2, worth x energy and energy^2.
        by_epoch: Those of `EpochMeasures`, by name.
        broken: For a user's scheme, the share of each kind of `audit.broken_epochs`.
    """

    value: Scalar
    bound: Scalar
    rates: PerNode
    moments: tuple[Scalar, ...]
    by_epoch: dict[str, Moments]
    broken: dict[str, Scalar]


class Totals(NamedTuple):
    """Means over the epochs, in the units of `Coefficients`. Slopes are by the searched value."""

    energy: Scalar
    energy_slope: Scalar
    value_slope: Scalar
    measures: Measures


class Sums(NamedTuple):
    totals: Totals
    jump_below: Scalar
    jump_above: Scalar

    def joined(self, other: Self, numpy: ModuleType = jnp) -> Self:
        return type(self)(
            jax.tree.map(lambda a, b: a + b, self.totals, other.totals),
            numpy.maximum(self.jump_below, other.jump_below),
            numpy.minimum(self.jump_above, other.jump_above),
        )


def block_sums(
    drawn: Drawn,
    network: Network,
    mean: Coefficients,
    scheme: Streamed,
    trial: Scalar,
    measures: EpochMeasures,
    measured: Flag,
) -> Sums:
    """A block's sums at a trial price, divided by its size.

    `mean` is the network in one epoch without fading. The measures are 0 unless `measured`.
    """
    shared_snr = mean.structure.shared_snr

    def coefficients() -> Coefficients:  # Formed wherever they are read, so as not to be stored.
        return mean.faded(drawn.fades).replace(budget=jnp.zeros_like(mean.budget))

    core = coefficients()
    if shared_snr:  # These tables lie node by node, unlike a user's.
        core = core.merged(sum_nodes_once(core.gain))
    block = Block(core, drawn.counted, lambda: network.problem(drawn.links), drawn.keys)
    optimum, demand, value_slope = scheme._decide_block(block, trial)

    def measure() -> Measures:
        best = optimum()
        shares, rates = best.shares, best.rates
        if shared_snr:  # `model.split`, but with the nodes first, as the sum wants them.
            rates = coefficients().gain * quotient_or_zero(rates, core.gain)
        # They are already 0 there. After a `where`, a CPU sums stored values, which is quicker.
        rates = jnp.where(shares.tau0[None] == 0, 0, rates)

        def decision() -> tuple[Problem, Allocation]:
            tau = coefficients().split(shares.tau[0]) if shared_snr else shares.tau
            problem = block.problem()
            return problem, shares._replace(tau=tau).in_watts(problem)

        by_epoch = measures(rates * objective.BITS_PER_NAT, decision, mean.nodes)
        broken = audit.broken_epochs(block.problem(), shares) if scheme._is_audited else {}
        return Measures(
            best.value,
            best.bound,
            core.mean(rates),
            _worth_moments(core, best.rates, shares.energy),
            {name: _moments(drawn.counted, v, shares.energy) for name, v in by_epoch.items()},
            {name: flags.mean(dtype=rates.dtype) for name, flags in broken.items()},
        )

    totals = Totals(demand.amount, demand.slope, value_slope, zeros_unless(measured, measure))
    return Sums(totals, demand.jump_below, demand.jump_above)


def _moments(counted: EpochFlags, values: PerEpoch, energy: PerEpoch) -> Moments:
    values = jnp.where(counted, values, 0)
    sums = sum_together(values, values * values, values * energy)
    return Moments(*(total / len(values) for total in sums))


def _worth_moments(model: Coefficients, rates: PerLink, energy: PerEpoch) -> tuple[Scalar, ...]:
    value, share = objective.worth(model, rates), model.probability
    return sum_together(share * value * value, share * value * energy, share * energy * energy)
