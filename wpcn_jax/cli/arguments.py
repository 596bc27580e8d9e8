"""Reading and checking the values of flags, as several commands do."""

import contextlib
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from wpcn_jax.cli.flags import FileFlags
from wpcn_jax.io import units
from wpcn_jax.model.doubts import LEAST_NORMALISED_NOISE, Doubt, ignoring
from wpcn_jax.model.validation import FieldError

_READING = ("unit", "layout", "tx_power", "header", "decimal")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def by_node(name: str, text: str, parse: Callable[[str], float]) -> list[float] | float:
    items = units.split_list(text)
    values = list(map(parse, items))
    bare = [bool(re.search(r"[\d.]$", item)) for item in items]
    in_watts = any(value and plain for value, plain in zip(values, bare, strict=True))
    if parse is units.parse_power and in_watts and not all(bare):
        raise ValueError(f"in {text!r}, give every value its unit, and use a decimal point.")
    return values if len(values) > 1 or name == "node_weights" else values[0]


def columns(text: str | None) -> list[str] | None:
    return None if text is None else text.split(",")


def reading_options(flags: FileFlags, noise: float) -> dict[str, Any]:
    normalised = bool(flags.normalised) or noise >= LEAST_NORMALISED_NOISE
    return {name: getattr(flags, name) for name in _READING} | {"normalised": normalised}


@contextlib.contextmanager
def as_flags(flags: FileFlags) -> Iterator[None]:
    """A block that builds a problem. A field that it refuses is named by its flag."""
    # The reader has asked about the layout, and the user may have vouched for the gains.
    with ignoring(Doubt.TRANSPOSED, *[Doubt.GAINS_ABOVE_ONE] * bool(flags.normalised)):
        try:
            yield
        except FieldError as error:
            name = flag(error.field) if hasattr(flags, error.field) else error.field
            raise ValueError(name + str(error).removeprefix(error.field)) from None


def check_output(path: Path | None, suffixes: Collection[str], inputs: list[Path | None]) -> None:
    """Refuse before the work starts what would fail, or do harm, after it."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path} has no known suffix. End it in one of {', '.join(suffixes)}.")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{path} is not a file in a folder that exists. Give another path.")
    if path.exists() and any(p is not None and p.exists() and path.samefile(p) for p in inputs):
        raise ValueError(f"{path} is an input, and would be lost. Give another path.")
