"""The options with which any table is read, and their names in a message."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

Decimal = Literal["point", "comma"]
Layout = Literal["epochs-by-nodes", "nodes-by-epochs", "transposed"]


class Unclear(ValueError):
    """The error for a file that has two readings. `option` would say which is meant."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Where the numbers are in a file. `read_channel_file` describes the first six.

    Attributes:
        if_unclear: Values for `header` and `decimal`, used only where the file has two readings.
        prefix: What this file's flags start with, such as "harvester".
        in_study: Whether messages name the keys of a study in place of flags.
    """

    variable: str | None = None
    columns: str | Sequence[str | int] | None = None
    rows: str | Mapping[str | int, Any] | None = None
    header: bool | None = None
    decimal: Decimal | None = None
    layout: Layout | None = None

    if_unclear: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    prefix: str = ""
    in_study: bool = False

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            # The words of a field whose type is `Literal[...] | None`.
            choices = get_args(next(iter(get_args(field.type)), None))
            if value is not None and choices and value not in choices:
                raise ValueError(f"{field.name} is {value!r}. Give one of {choices}.")

    @property
    def column_list(self) -> list[str]:
        given = self.columns.split(",") if isinstance(self.columns, str) else self.columns
        return [] if given is None else [str(column).strip() for column in given]

    @property
    def is_transposed(self) -> bool:
        return self.layout in ("nodes-by-epochs", "transposed")

    def flag(self, name: str, value: str | bool | None = None) -> str:
        """An option of this file, as the user would type it."""
        key = f"{self.prefix}_{name}".lstrip("_")
        if self.in_study:
            text = str(value).lower() if isinstance(value, bool) else f'"{value}"'
            return key if value is None else f"{key} = {text}"
        flag = f"--{'no-' * (value is False)}{key.replace('_', '-')}"
        if not isinstance(value, str):
            return flag
        return f'{flag} "{value}"' if set(value) & set(" ({") else f"{flag} {value}"

    def assuming(self, **answers: Any) -> "Options":
        """A copy with values for `if_unclear` that the kind of file makes certain."""
        return dataclasses.replace(self, if_unclear={**self.if_unclear, **answers})
