"""The problem of nodes that keep energy between epochs, in the user's units."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wpcn_jax.model.fields import Numbers
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.shapes import PerEpoch
from wpcn_jax.model.validation import FieldError, Rule
from wpcn_jax.numerics.arrays import Flag, is_traced
from wpcn_jax.numerics.padding import bucket_length

MOST_GAINS = 10**7
"""The limit on epochs x nodes. The solver's memory grows with it."""

MOST_WORK = 2 * 10**9
"""The limit on the padded epochs x nodes^3. The solver's time grows with it."""

_JOULES = (
    "Give an energy in joules, {}. A cell of Q mAh at V volts holds 3.6 Q V joules, and a "
    "capacitor of C farads holds C V^2 / 2."
)
_BY_NODE = Rule(("nodes",), _JOULES.format("finite and 0 or more"), may_be_scalar=True)
BATTERY_RULES = {
    "capacity": _BY_NODE._replace(
        remedy=_JOULES.format("0 or more, or inf for no limit"), may_be_infinite=True
    ),
    "initial": _BY_NODE,
    "retention": _BY_NODE._replace(
        remedy="Give the share of its energy that a battery keeps from one epoch to the next, "
        "from 0 to 1: a leak of 2% is 0.98.",
        most=1,
    ),
    "arrivals": _BY_NODE._replace(axes=("epochs", "nodes"), broadcasts=True),
    "epoch_duration": Rule(
        ("epochs",),
        "Give a finite time in seconds, 0 or more.",
        may_be_scalar=True,
        broadcasts=True,
        weighs_epochs=True,
    ),
}


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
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

    capacity: Float[Array, "*nodes"]
    initial: Float[Array, "*nodes"]
    retention: Float[Array, "*nodes"]
    arrivals: Float[Array, "..."]
    epoch_duration: Float[Array, "*epochs"]

    RULES: ClassVar = {n: Problem.RULES[n] for n in Problem.FIELDS[:-2]} | BATTERY_RULES
    FIELDS: ClassVar = tuple(RULES)

    def __init__(
        self,
        gains: Numbers,
        *,
        capacity: Numbers,
        p_avg: Numbers,
        p_max: Numbers,
        noise: Numbers,
        initial: Numbers = 0,
        retention: Numbers = 1,
        arrivals: Numbers = 0,
        epoch_duration: Numbers = 1,
        circuit_power: Numbers = 0,
        efficiency: Numbers = 1,
        uplink_gains: Numbers | None = None,
        node_weights: Numbers | None = None,
    ) -> None:
        network = gains, p_avg, p_max, noise, circuit_power, efficiency, uplink_gains, node_weights
        self._build(*network, capacity, initial, retention, arrivals, epoch_duration)

    @property  # type: ignore[misc]
    def epoch_weights(self) -> PerEpoch:
        """Each epoch's duration, by which the means are weighted."""
        return jnp.broadcast_to(self.epoch_duration, self.gains.shape[:1])

    @property  # type: ignore[misc]
    def harvester(self) -> None:
        return None

    def _set(self, given: dict[str, Any]) -> dict[str, Any]:
        gains = self.RULES["gains"].as_array("gains", given["gains"])
        if gains.ndim == 2:
            check_size(*gains.shape)
        fields = super(Problem, self)._set(given | {"gains": gains})
        if not (is_traced(self.initial) or is_traced(self.capacity)):
            check_initial(self.initial, self.capacity)
        return fields

    def _is_consistent(self) -> Flag:
        return jnp.all(self.initial <= self.capacity)


def check_size(epochs: int, nodes: int, most_work: float = MOST_WORK) -> None:
    if epochs * nodes > MOST_GAINS or bucket_length(epochs) * nodes**3 > most_work:
        raise ValueError(
            f"{epochs:,} epochs of {nodes:,} nodes are too many with batteries: epochs x nodes "
            f"is limited to {MOST_GAINS:,}, and epochs x nodes^3 to {MOST_WORK:,}, where these "
            f"epochs count as {bucket_length(epochs):,}. Use fewer nodes, or cut the epochs into "
            "episodes and solve each."
        )


def check_initial(initial: Numbers | jax.Array, capacity: Numbers | jax.Array) -> None:
    charge, most = np.broadcast_arrays(np.asarray(initial), np.asarray(capacity))
    if (above := np.flatnonzero(charge > most)).size:
        node = above[0]
        where = f" for node index {node}" * (charge.size > 1)
        raise FieldError(
            f"initial is {charge.flat[node]:g} J{where}, above the capacity of {most.flat[node]:g} "
            "J. A battery starts at most full: lower initial, or raise capacity.",
            "initial",
        )
