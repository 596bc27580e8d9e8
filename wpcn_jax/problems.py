"""The class of problem for each model, for code that builds one from a user's settings."""

from collections.abc import Callable

from wpcn_jax.batteries import BatteryProblem
from wpcn_jax.model.compatibility import Model
from wpcn_jax.model.multi_antenna import MultiAntennaProblem
from wpcn_jax.model.problem import Problem

PROBLEM_CLASSES: dict[Model, Callable[..., Problem]] = {
    Model.LINEAR: Problem,
    Model.HARVESTER: Problem,
    Model.ANTENNAS: MultiAntennaProblem,
    Model.BATTERIES: BatteryProblem,
}
