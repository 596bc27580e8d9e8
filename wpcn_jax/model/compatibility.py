"""The models, and the one refusal of whatever does not work with one."""

import enum
from collections.abc import Collection

from wpcn_jax.model.problem import Problem, has_antennas, has_batteries, require_single


class Model(enum.Enum):
    """The kinds of network that a scheme can declare in its `models`.

    Attributes:
        LINEAR: The paper's: one antenna, a linear harvester and no battery.
        HARVESTER: A `Problem` with a `harvester`.
        ANTENNAS: A `MultiAntennaProblem`.
        BATTERIES: A `BatteryProblem`.
    """

    LINEAR = "the paper's"
    HARVESTER = "harvester"
    ANTENNAS = "antennas"
    BATTERIES = "batteries"


EVERY_MODEL = frozenset(Model)
ONE_ANTENNA = EVERY_MODEL - {Model.ANTENNAS}
WITHOUT_BATTERIES = EVERY_MODEL - {Model.BATTERIES}

WORKS_WITH: dict[str, Collection[Model]] = {
    "printed_theorem": {Model.LINEAR},
    "allocate": WITHOUT_BATTERIES,
}
"""The table of what works with what. The catalogue of schemes enters their rows."""

_REFUSALS = {
    Model.LINEAR: "does not work with the paper's model. Give it a harvester or antennas.",
    Model.HARVESTER: "does not work with a harvester. Drop it, or use the joint optimum.",
    Model.ANTENNAS: "does not work with many antennas. Drop the antennas, or fix the beams first "
    "with problem.along(beam).",
    Model.BATTERIES: "does not work with batteries. Drop it, or drop the batteries' capacity.",
}
_NEEDS = {
    frozenset({Model.ANTENNAS}): "needs antennas. Give a MultiAntennaProblem, `antennas` in a "
    "study, or --axes.",
    frozenset({Model.BATTERIES}): "needs batteries. Give a BatteryProblem, `capacity` in a study, "
    "or --capacity.",
}


def model_with(harvester: bool, antennas: bool, batteries: bool = False) -> Model:
    if batteries:
        if harvester or antennas:
            require("A harvester" if harvester else "An array of antennas", Model.BATTERIES, ())
        return Model.BATTERIES
    if harvester and antennas:
        raise ValueError(
            "An array of antennas does not work with a harvester. Drop one of them, or fix the "
            "beams first: problem.along(beam).replace(harvester=...)."
        )
    return Model.HARVESTER if harvester else Model.ANTENNAS if antennas else Model.LINEAR


def model_of(problem: Problem) -> Model:
    require_single(problem)
    return model_with(problem.harvester is not None, has_antennas(problem), has_batteries(problem))


def require(feature: str, model: Model, models: Collection[Model] | None = None) -> None:
    """Refuse a pair that does not work. `models` is the row of a feature outside the table."""
    models = WORKS_WITH[feature] if models is None else models
    if model not in models:
        raise ValueError(f"{feature} {_NEEDS.get(frozenset(models), _REFUSALS[model])}")
