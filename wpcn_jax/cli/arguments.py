"""Reading and checking the values of flags, as several commands do."""

import contextlib
import math
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from wpcn_jax.cli.flags import GainFlags, OffloadFlags, ProblemFlags, TableFlags
from wpcn_jax.cli.output import note
from wpcn_jax.io import units
from wpcn_jax.io.files import is_same_file, naming
from wpcn_jax.io.gain_units import GainOptions
from wpcn_jax.model.doubts import LEAST_NORMALISED_NOISE, Doubt, ignoring
from wpcn_jax.model.validation import FieldError


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def by_node(name: str, text: str, parse: Callable[[str], float]) -> list[float] | float:
    items = units.split_list(text)
    values = list(map(parse, items))
    has_unit = [bool(units.unit_of(item)) for item in items]
    needs_one = any(0 < abs(v) < math.inf and not u for v, u in zip(values, has_unit, strict=True))
    if parse is not units.parse_number and needs_one and any(has_unit):
        raise ValueError(f"in {text!r}, give every value its unit, and use a decimal point.")
    return values if len(values) > 1 or name == "node_weights" else values[0]


def gain_options(flags: GainFlags, noise: float, **more: Any) -> GainOptions:
    """How to read gains under this noise, which may show that they are relative."""
    given = flags.given() | more
    given["normalised"] = bool(given.get("normalised")) or noise >= LEAST_NORMALISED_NOISE
    options = GainOptions(**given)
    if isinstance(options.tx_power, str):
        with naming(options.flag("tx_power")):
            power(options.flag("tx_power"), options.tx_power)
    return options


def table_options(own: TableFlags, gains: GainFlags) -> dict[str, Any]:
    """How to read a further file. Where its own flags leave it unclear, the gains' decide."""
    return own.given() | {"if_unclear": {"header": gains.header, "decimal": gains.decimal}}


def refuse_without_file(prefix: str, given: Collection[str], file_flag: str) -> None:
    for name in given:
        raise ValueError(
            f"{flag(f'{prefix}_{name}')} is for a file. Give {file_flag} FILE, or drop it."
        )


def power(typed_as: str, text: str) -> float:
    watts = units.parse_power(text)
    if "," in text:
        note(f"{typed_as} {text} is read as one power, {watts:g} W, with a decimal comma.")
    return watts


@contextlib.contextmanager
def as_flags(flags: ProblemFlags | OffloadFlags) -> Iterator[None]:
    """A block that builds a problem. A field that it refuses is named by its flag."""
    # The reader has asked about the layout, and the user may have vouched for the gains.
    vouched = any(getattr(group, "normalised", None) for group in vars(flags).values())
    with ignoring(Doubt.TRANSPOSED, *[Doubt.GAINS_ABOVE_ONE] * vouched):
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
    if any(is_same_file(path, other) for other in filter(None, inputs)):
        raise ValueError(f"{path} is an input, and would be lost. Give another path.")
