"""The options with which any table is read, and their names in a message."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

from wpcn_jax.core.fields import declare, fields_of

Decimal = Literal["point", "comma"]
Layout = Literal["epochs-by-nodes", "nodes-by-epochs", "transposed"]


class Unclear(ValueError):
    """The error for a file that has two readings. `option` would say which is meant."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


def option(label: str, kind: Any, **facts: Any) -> Any:
    """The declaration of a reader's option."""
    return declare(label, kind=kind, default=None, **facts)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Where the numbers are in a file. `read_channel_file` describes the first six.

    Attributes:
        if_unclear: Values for `header` and `decimal`, used only where the file has two readings.
        prefix: What this file's flags start with, such as "harvester".
        in_study: Whether messages name the keys of a study in place of flags.
    """

    variable: str | None = option("The array or sheet: data.h, or H{2} in a cell", str)
    columns: str | Sequence[str | int] | None = option(
        "By name or position from 1: h1,h2 or 2-4", list
    )
    rows: str | Mapping[str | int, Any] | None = option(
        "Only those with this value: Freq=900", dict
    )
    header: bool | None = option("Whether a first row of numbers is a header", bool)
    decimal: Decimal | None = option("The decimal mark, if unclear", get_args(Decimal))
    layout: Layout | None = option("Which way the table runs", get_args(Layout))

    if_unclear: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    prefix: str = ""
    in_study: bool = False

    def __post_init__(self) -> None:
        for name, field in fields_of(type(self)).items():
            if isinstance(field.kind, tuple) and getattr(self, name) not in (None, *field.kind):
                raise ValueError(f"{name} is {getattr(self, name)!r}. Give one of {field.kind}.")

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
