"""What a model is: a kind of network, with what it has and what it does in its own way."""

import dataclasses
from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any

_REGISTERED: dict[str, "Model"] = {}


class _Registry(type):
    """Lets `Model` be read like an enumeration of the models that are registered."""

    def __iter__(cls) -> Iterator["Model"]:
        return iter(_REGISTERED.values())

    def __getattr__(cls, name: str) -> "Model":
        if name not in _REGISTERED:
            raise AttributeError(f"There is no model {name}. There are {', '.join(_REGISTERED)}.")
        return _REGISTERED[name]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model(metaclass=_Registry):
    """A kind of network, which a scheme can declare in its `models`.

    `Model.LINEAR` is the paper's: one antenna, a linear harvester and no battery. Ours also are
    `Model.HARVESTER`, `Model.ANTENNAS`, `Model.BATTERIES`, `Model.OFFLOADING` and
    `Model.RATE_MODEL`. The architecture page shows how to add one. Where a function below is None,
    the model does as the paper's does.

    Attributes:
        name: Its name as an attribute of this class.
        problem: Its class of problem, which declares the fields.
        key: The field, and the key of a study, that chooses it.
        noun: What a message calls it, after "with".
        flag: What chooses it in a command, unless that is the flag of `key`.
        otherwise: What to do about a feature that does not work with it.
        coefficients: From a problem to its `Coefficients`.
        allocation: Its subclass of `Allocation`, if it decides more than power and time.
        solution: Its subclass of `Solution`, if it has one.
        has_budget: Whether the station chooses its power, within `p_avg` and `p_max`.
        has_actions: Whether the base station chooses a power level or a beam in each epoch.
        is_linear_in_power: Whether the same energy at a lower power harvests the same.
        merges_nodes: Whether nodes of equal weight and no circuit power get one SNR.
        takes_padding: Whether it allows for added epochs and nodes that have no gain.
        implied: From a study's settings to the values of those that it may leave out.
        allocation_for: From a problem and what a scheme may return instead, to its allocation.
        outcome: From a problem and any shares to their `Outcome`.
        warn: From a problem and any shares, it warns of rates that cannot be reached.
        constraints: The limits in that outcome, each with its formula.
        solve: From a problem and a solver's settings to the optimum, if no price leads there.
        conic: From a problem to the solution of `solve_conic`.
        cones: From a problem and its links to the exponential cones that take Clarabel as long.
        carried: If an epoch depends on the last: from a problem of one epoch and its shares to the
            fields of the next that follow. Without shares, those fields for the first epoch.
    """

    name: str
    problem: Any
    key: str | None
    noun: str
    flag: str = ""
    otherwise: str = "Drop one of the two."
    coefficients: Callable[[Any], Any] | None = None
    allocation: Any = None
    solution: Any = None
    has_budget: bool = True
    has_actions: bool = False
    is_linear_in_power: bool = True
    merges_nodes: bool = False
    takes_padding: bool = True
    implied: Callable[[Mapping[str, Any]], dict[str, Any]] = lambda _: {}
    allocation_for: Callable[[Any, Any], Any] | None = None
    outcome: Callable[[Any, Any], Any] | None = None
    warn: Callable[[Any, Any], None] | None = None
    constraints: Mapping[str, str] = dataclasses.field(default_factory=dict)
    solve: Callable[[Any, Any], Any] | None = None
    conic: Callable[[Any], Any] | None = None
    cones: Callable[[Any, int], int] = lambda _, links: links
    carried: Callable[[Any, Any], dict[str, Any]] | None = None

    def __repr__(self) -> str:
        return f"Model.{self.name}"

    @property
    def responds_to_price(self) -> bool:
        """Whether a price of energy settles each epoch alone, by the paper's method."""
        return self.solve is None

    @property
    def has_independent_epochs(self) -> bool:
        return self.carried is None

    @property
    def has_phases(self) -> bool:
        """Whether its channels are complex coefficients, and not power gains."""
        return next(iter(self.problem.FIELDS.values())).kind is complex


def register(model: Model) -> Model:
    """Enter a model with the solvers, the schemes, studies and commands."""
    _REGISTERED[model.name] = model
    return model


@dataclasses.dataclass(frozen=True)
class ModelsWhere:
    """The models that pass a test, those that are registered later included."""

    test: Callable[[Model], bool]

    def __contains__(self, model: Any) -> bool:
        return self.test(model)


EVERY_MODEL = ModelsWhere(lambda _: True)
BUDGETED_MODELS = ModelsWhere(lambda model: model.has_budget)
INDEPENDENT_MODELS = ModelsWhere(lambda model: model.has_budget and model.has_independent_epochs)
PRICED_MODELS = ModelsWhere(lambda model: model.responds_to_price)


def model_with(keys: Container[str]) -> Model:
    """The model that these fields or settings choose."""
    first, *others = [model for model in Model if model.key and model.key in keys] or [Model.LINEAR]
    for other in others:
        fault = f"A model with {first.noun} does not work with {other.noun}"
        raise ValueError(f"{fault}. {first.otherwise}")
    return first


def model_of(problem: Any) -> Model:
    """The last model that a problem belongs to, since each adds to the paper's."""
    for model in reversed(_REGISTERED.values()):
        is_chosen = not model.key or getattr(problem, model.key, None) is not None
        if is_chosen and isinstance(problem, model.problem):
            return model
    remedy = "Build one with Problem(gains, p_avg=..., p_max=..., noise=...)."
    raise TypeError(f"Expected a Problem, not {type(problem).__name__}. {remedy}")


def require(feature: str, model: Model, models: Container[Model]) -> None:
    """Refuse a feature in a model that it does not work with."""
    if model in models:
        return
    only, *others = [each for each in Model if each in models] or [Model.LINEAR]
    if others or not only.key:
        raise ValueError(f"{feature} does not work with {model.noun}. {model.otherwise}")
    raise ValueError(f"{feature} {needs(only)}")


def needs(model: Model) -> str:
    """The end of a refusal of what only this model has."""
    flag, kind = model.flag or flag_of(str(model.key)), model.problem.__name__
    problem = f"its own {kind}" if kind == Model.LINEAR.problem.__name__ else f"a {kind}"
    return f"needs {model.noun}. Give {problem}, `{model.key}` in a study, or {flag}."


def flag_of(key: str) -> str:
    return "--" + key.replace("_", "-")
