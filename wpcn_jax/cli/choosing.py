"""The scheme that the flags of `wpcn solve` choose."""

import dataclasses
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from wpcn_jax.cli.arguments import by_node
from wpcn_jax.io.files import naming
from wpcn_jax.io.units import as_word, parse_number, parse_parameter
from wpcn_jax.schemes import Scheme
from wpcn_jax.schemes.catalogue import OPTIMUM, SCHEMES, scheme_from
from wpcn_jax.user_code.loading import load


class Choice(NamedTuple):
    """A scheme, with the name and the parameters that a report gives it."""

    name: str
    parameters: dict[str, Any]
    scheme: Scheme

    @classmethod
    def of(
        cls,
        name: str | None,
        parameters: Sequence[str],
        alpha: float | None,
        min_rates: str | None,
        online: bool,
        memory: float | None,
    ) -> Self:
        """The scheme that the flags choose.

        `--online` is short for `--scheme`, and the other flags for `--parameter`.
        """
        flags = {"--scheme": name, "--alpha": alpha, "--min-rates": min_rates}
        if online and (other := next((f for f, value in flags.items() if value is not None), None)):
            raise ValueError(f"--online and {other} are different schemes. Give one.")
        if memory is not None and not online and name is None:
            raise ValueError("--memory belongs to --online. Give both, or neither.")
        with naming("--min-rates"):
            rates = None if min_rates is None else by_node("min_rates", min_rates, parse_number)
        if name is None:
            name = "online" if online else OPTIMUM if alpha is None and rates is None else "fair"
            alpha = 0 if alpha is None and rates is not None else alpha
        short = [("alpha", alpha), ("min_rates", rates), ("memory", memory)]
        short = [(key, value) for key, value in short if value is not None]
        given = dict(pairs := [*short, *map(_parameter, parameters)])
        if len(given) < len(pairs):
            raise ValueError("A parameter is given twice. Give each once, or sweep it in a study.")
        if ":" in name:
            target, entry, _ = load(name, Path.cwd(), {})
            return cls(entry, given, scheme_from(f"The scheme {entry}", target, given))
        scheme = _built_in(name, given)
        return cls(scheme._name, given, scheme)


def _built_in(name: str, given: dict[str, Any]) -> Scheme:
    kind = SCHEMES.get(as_word(name))
    if kind is None:
        raise ValueError(
            f"--scheme is {name!r}. Give one of {', '.join(SCHEMES)}, or your own as "
            "mine.py:my_scheme."
        )
    fields = {field.name: field.default for field in dataclasses.fields(kind)}
    for key, value in (fields | given).items():
        if key not in fields:
            raise ValueError(f"The {kind._name} scheme has no parameter {key}. Drop it.")
        # A parameter that is None unless it is given may have a value for each node.
        numbers = value if fields[key] is None and isinstance(value, list | tuple) else [value]
        if value is not None and not all(isinstance(each, int | float) for each in numbers):
            raise ValueError(f"The {kind._name} scheme needs a number: --parameter {key}=NUMBER.")
    return kind(**given)


def _parameter(text: str) -> tuple[str, Any]:
    """The two parts of NAME=VALUE. The value is as in a study, but text needs no quotes."""
    name, _, written = (part.strip() for part in text.partition("="))
    if not name.isidentifier() or not written:
        raise ValueError(f"--parameter is {text!r}. Give NAME=VALUE, as in threshold=0.5.")
    try:
        value = tomllib.loads(f"value = {written}")["value"]
    except tomllib.TOMLDecodeError:
        value = {"True": True, "False": False}.get(written, written)
    return name, parse_parameter(name, value)
