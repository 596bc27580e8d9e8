"""The options with which any table is read, and their names in a message."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, get_args

from wpcn_jax.core.fields import declare, fields_of

Columns = str | Sequence[str | int]
Rows = str | Mapping[str | int, Any]
Decimal = Literal["point", "comma"]
Layout = Literal["epochs-by-nodes", "nodes-by-epochs", "transposed"]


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
    columns: Columns | None = option("By name or position from 1: h1,h2 or 2-4", list)
    rows: Rows | None = option("Only those with this value: Freq=900", dict)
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

    def spelt(self, message: str) -> str:
        """The message with each `option` or `option=value` as the user would type it."""
        names = "|".join(fields_of(type(self)))
        return re.sub(f"`({names})(?:=([^`]*))?`", lambda m: self._typed(*m.groups("")), message)

    def _typed(self, name: str, value: str) -> str:
        key, is_switch = f"{self.prefix}_{name}".lstrip("_"), value in ("true", "false")
        if self.in_study:
            return key + (f" = {value}" if is_switch else f' = "{value}"') * bool(value)
        flag = f"--{'no-' * (value == 'false')}{key.replace('_', '-')}"
        shown = f'"{value}"' if set(value) & set(" ({") else value
        return flag if is_switch or not value else f"{flag} {shown}"

    def answer(self, name: str, fault: str, one: str, other: str) -> Any:
        """The value of an option for a file that has two readings."""
        if self.if_unclear.get(name) is None:
            raise ValueError(f"{fault}. Give `{name}={one}` or `{name}={other}`.")
        return self.if_unclear[name]

    def refuse(self, names: Sequence[str], reason: str) -> None:
        """Refuse any of these options, which do not apply."""
        if given := [name for name in names if getattr(self, name) is not None]:
            raise ValueError(f"`{given[0]}` {reason}.")

    def assuming(self, **answers: Any) -> Self:
        """A copy with values for `if_unclear` that the kind of file makes certain."""
        return dataclasses.replace(self, if_unclear={**self.if_unclear, **answers})
