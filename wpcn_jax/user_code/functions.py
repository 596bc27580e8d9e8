"""A user's function or class, given the parameters that a study or a command sets."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from wpcn_jax.user_code.errors import blaming


@dataclasses.dataclass(frozen=True, eq=False)
class UserFunction:
    """A callable with its parameters. Equal ones share their compiled code.

    Attributes:
        what: Its name in messages, such as "The measure airtime".
    """

    what: str
    target: Callable[..., Any]
    parameters: tuple[tuple[str, Any], ...] = ()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.target(*arguments, **dict(self.parameters), **keywords)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserFunction) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[Any, ...]:
        return self.what, id(self.target), self.parameters


def instance_of(what: str, target: Any, parameters: Mapping[str, Any]) -> Any:
    """An instance of a class, or a copy of a dataclass, with these parameters."""
    with blaming(what, getattr(target, "__post_init__", None) or target.__init__):
        if not isinstance(target, type):
            _check_names(type(target), parameters)
            changes = _typed(type(target), parameters)
            return dataclasses.replace(target, **changes) if changes else target
        if missing := sorted(getattr(target, "__abstractmethods__", ())):
            raise ValueError(f"Give {target.__name__} the method {' and '.join(missing)}.")
        _check_decorated(target)
        _check_names(target, parameters)
        return target(**_typed(target, parameters))


def function_of(
    what: str, target: Any, parameters: Mapping[str, Any], arguments: Sequence[str]
) -> UserFunction:
    """The function, or an instance of the class, if it can be called with these arguments."""
    if isinstance(target, type) or dataclasses.is_dataclass(target):
        target, parameters = instance_of(what, target, parameters), {}
    with blaming(what, target):
        if not callable(target):
            raise ValueError(f"It is {type(target).__name__}. Give a function or a class.")
        _check_names(target, parameters, len(arguments))
        key = {"key": None} if takes_key(target) and "key" not in arguments else {}
        try:
            inspect.signature(target).bind(*arguments, **parameters, **key)
        except TypeError as error:
            called = ", ".join([*arguments, *key, *parameters])
            raise ValueError(f"It is called with ({called}), but: {error}.") from None
    return UserFunction(what, target, tuple(_typed(target, parameters).items()))


def takes_key(target: Callable[..., Any]) -> bool:
    return "key" in inspect.signature(target).parameters


def defaults_of(target: Any) -> dict[str, Any]:
    """The values that a function, a class or a dataclass has for its parameters by itself."""
    if dataclasses.is_dataclass(target) and not isinstance(target, type):
        return vars(target)
    parameters = inspect.signature(target).parameters.values() if callable(target) else ()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def _check_decorated(kind: type) -> None:
    """Refuse a dataclass's subclass without the decorator, which silently has no new fields."""
    if dataclasses.is_dataclass(kind) and "__dataclass_fields__" not in vars(kind):
        annotations = inspect.get_annotations(kind).values()
        if any("ClassVar" not in str(each) for each in annotations) or "__init__" in vars(kind):
            raise ValueError(
                f"Put @dataclasses.dataclass(frozen=True) above {kind.__name__}, and make its "
                "parameters annotated fields."
            )


def _check_names(target: Any, parameters: Mapping[str, Any], arguments: int = 0) -> None:
    known = list(inspect.signature(target).parameters.values())[arguments:]
    if any(each.kind is each.VAR_KEYWORD for each in known):
        return
    names = [each.name for each in known if each.name != "key"]
    for name in parameters.keys() - names:
        remedy = f"Its parameters are {', '.join(names)}." if names else "Drop it."
        raise ValueError(f"It has no parameter {name!r}. {remedy}")


def _typed(target: Any, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters, with an `int` where the target asks for one, since a range holds floats."""
    known = inspect.signature(target).parameters.values()
    counts = {p.name for p in known if p.annotation in (int, "int") or type(p.default) is int}
    return {
        name: int(value)
        if name in counts and isinstance(value, float) and value % 1 == 0
        else value
        for name, value in parameters.items()
    }
