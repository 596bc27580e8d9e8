"""The problem of nodes that keep energy between epochs, and its allocation."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wpcn_jax.core.allocation import Allocation, Shares, real_field
from wpcn_jax.core.fields import (
    BY_NODE,
    FRACTION,
    ByNode,
    Field,
    FieldError,
    PerEpoch,
    Table,
    declare,
)
from wpcn_jax.core.problem import GAINS, Problem
from wpcn_jax.numerics.arrays import Flag, Values, bucket_length

MOST_GAINS = 10**7
"""The limit on epochs x nodes. The solver's memory grows with it."""

MOST_WORK = 2 * 10**9
"""The limit on the padded epochs x nodes^3. The solver's time grows with it."""


_LEAK = "It is the share that is kept: a leak of 2% is 0.98."
_RETENTION = Field("Retention in an epoch", "Retention", "", BY_NODE, FRACTION, 1, hint=_LEAK)
_BY_EPOCH = partial(Field, broadcasts=True)
_ARRIVALS = _BY_EPOCH("Outside energy in an epoch", "Arrivals", "J", GAINS.axes, default=0)
_DURATION = _BY_EPOCH("Epoch duration", "Epoch", "s", ("epochs",), default=1, weighs_epochs=True)


class BatteryProblem(Problem):
    """A `Problem` whose nodes store energy, over epochs that follow each other in time.

    In each epoch a battery keeps `retention` of what was left in it, and takes in the harvest and
    the arrivals. What does not fit is lost. The node may then spend any part of that level.

    The arguments that are not listed here are those of `Problem`. It takes no `epoch_weights` and
    no `harvester`.

    Args:
        capacity: The most that a battery holds, in joules, or inf. Scalar or `(nodes,)`.
        initial: Its charge before the first epoch, in joules. Scalar or `(nodes,)`.
        retention: The share that it keeps from one epoch to the next. Scalar or `(nodes,)`.
        arrivals: Energy from outside in each epoch, such as sunlight, in joules. It broadcasts
            against the gains, so one trace for all nodes is `(epochs, 1)`.
        epoch_duration: In seconds. Scalar or `(epochs,)`. Means are weighted by it.

    Raises:
        ValueError: As `Problem` does, for an initial charge above the capacity, and for more
            than 1e7 epochs x nodes or 2e9 epochs x nodes^3, with the epochs padded.

    Example:
        The node keeps part of the first epoch's harvest for the second.

        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.BatteryProblem(
        ...     [[3e-6], [1e-6]], capacity=10e-6, p_avg=1.0, p_max=5.0, noise=1e-12
        ... )
        >>> best = wpcn.solve(problem)
        >>> print(f"{best.spent[0, 0] * 1e6:.1f} of {best.level[0, 0] * 1e6:.1f} uJ")
        2.5 of 6.0 uJ
    """

    capacity: ByNode = declare("Battery capacity", "Capacity", "J", BY_NODE, range="[0, inf]")
    initial: ByNode = declare("Initial charge", "Initial", unit="J", axes=BY_NODE, default=0)
    retention: ByNode = _RETENTION.declared()
    arrivals: Values = _ARRIVALS.declared()
    epoch_duration: Float[Array, "*epochs"] = _DURATION.declared()

    @property  # type: ignore[misc]
    def epoch_weights(self) -> PerEpoch:
        """Each epoch's duration, by which the means are weighted."""
        return jnp.broadcast_to(self.epoch_duration, self.gains.shape[:1])

    @property  # type: ignore[misc]
    def harvester(self) -> None:
        return None

    @staticmethod
    def check_size(epochs: int, nodes: int) -> None:
        if epochs * nodes > MOST_GAINS or bucket_length(epochs) * nodes**3 > MOST_WORK:
            fault = f"{epochs:,} epochs of {nodes:,} nodes are too many with batteries"
            most = f"is limited to {MOST_GAINS:,}, and epochs x nodes^3 to {MOST_WORK:,}"
            counted = f"where these epochs count as {bucket_length(epochs):,}"
            remedy = "Use fewer nodes, or cut the epochs into episodes and solve each."
            raise ValueError(f"{fault}: epochs x nodes {most}, {counted}. {remedy}")

    @staticmethod
    def check_together(fields: Mapping[str, Any]) -> None:
        charge, most = np.broadcast_arrays(fields.get("initial", 0), fields.get("capacity", np.inf))
        for node in np.flatnonzero(charge > most):
            where = f" for node index {node}" * (charge.size > 1)
            fault = f"{charge.flat[node]:g} J{where}, above the capacity of {most.flat[node]:g} J"
            remedy = "A battery starts at most full: lower initial, or raise capacity."
            raise FieldError(f"initial is {fault}. {remedy}", "initial")

    def is_consistent(self) -> Flag:
        return jnp.all(self.initial <= self.capacity)


class BatteryAllocation(Allocation):
    """An `Allocation` that also says what each node spends, for a `BatteryProblem`.

    There, a node spends all that it has under a plain `Allocation`.

    Attributes:
        spent: What each node takes from its battery in each epoch, for its signal and its
            circuit, in joules, `(epochs, nodes)`.
    """

    spent: Table = declare("`spent`", axes=GAINS.axes, hint="each node spends all that it has")

    def completed(self, problem: Problem, shares: Shares) -> Shares:
        spent = real_field(problem, self, "spent", problem.epochs, problem.nodes)
        if not isinstance(problem, BatteryProblem):
            fault = "The allocation has `spent`, which needs batteries"
            raise ValueError(f"{fault}. Give their capacity.")
        return shares._replace(extra=spent.T)
