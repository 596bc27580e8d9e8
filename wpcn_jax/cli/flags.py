"""The flags that follow from declared fields, and the values that were typed for them."""

import enum
import inspect
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from wpcn_jax.cli.output import note
from wpcn_jax.core.fields import Field, fields_of
from wpcn_jax.core.models import Model, flag_of, model_with
from wpcn_jax.io.files import naming
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.gain_units import GainOptions
from wpcn_jax.io.units import PARSERS, split_list, unit_of
from wpcn_jax.keys import (
    FILES,
    all_settings,
    field_of,
    key_for,
    typed_fields,
    typed_value,
)

Flags = dict[str, Any]
"""The values that were given, by their flags' names with underscores."""


def option(text: str, metavar: str | None = None, *names: str, panel: str | None = None) -> Any:
    """A flag of a command's own."""
    shown: dict[str, Any] = {"help": text, "metavar": metavar, "rich_help_panel": panel}
    return typer.Option(*names, case_sensitive=False, **shown)


def _keyword(name: str, kind: Any, default: Any = None) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)


_Precision = enum.StrEnum("_Precision", ["float64", "float32"])
PRECISION = _keyword("precision", Annotated[_Precision, option("The type of float.")], "float64")
GAINS_FILE = "Channel gains, a row for each epoch: text, .mat, .npy, .npz, HDF5 or .xlsx."
GainsPath = Annotated[Path, typer.Argument(help=GAINS_FILE, metavar="FILE")]
Json = Annotated[bool, option("Print one JSON object instead.", None, "--json")]
_OF_USERS_CODE = "Of the scheme or the rate model. Repeat it for several."
Parameters = Annotated[list[str] | None, option(_OF_USERS_CODE, "NAME=VALUE")]

_BY_UNIT = {"W": ("POWER", "1, 500mW, -90dBm"), "J": ("ENERGY", "10uJ, 2mWh")}
_BY_UNIT |= {"s": ("TIME", "1, 10ms"), "Hz": ("HZ", "1MHz")}
_BY_UNIT |= {"W/Hz": ("DENSITY", "-160dBm/Hz"), "times": ("FACTOR", "512, 27dB")}
"""The placeholder and the examples in --help."""
_SHOWN = 3
"""How many flags of a further file have a row in --help. More would cut their names short."""

NOISE_KEYS = ("noise_density", "snr_gap")
_TABLE, _GAINS = fields_of(Options), fields_of(GainOptions)


class Flag(NamedTuple):
    """A flag, with the title that --help shows it under. `text` follows its field's own help."""

    field: Field
    panel: str | None
    text: str = ""
    is_hidden: bool = False

    def parameter(self, name: str) -> inspect.Parameter:
        """The flag as Typer takes it."""
        field, flag, is_switch = self.field, flag_of(name), self.field.kind is bool
        plain = "NUMBER" if field.kind is float else "TEXT"
        metavar, examples = _BY_UNIT.get(field.unit, (plain, ""))
        examples = ", ".join(field.kind) if isinstance(field.kind, tuple) else examples
        by_axis = f"One, or one for each {field.axes[-1][:-1]}." if field.axes else ""
        parts = field.label + f": {examples}" * bool(examples) + ".", by_axis, field.hint, self.text
        names = (None, f"{flag}/--no-{flag[2:]}") if is_switch else (metavar, flag)
        made = option(" ".join(filter(None, parts)), *names, panel=self.panel)
        made.hidden = self.is_hidden
        kind: Any = {bool: bool, dict: list[str]}.get(field.kind, str)
        return _keyword(name, Annotated[kind | None, made])


READING = {name: Flag(field, "Reading FILE") for name, field in _GAINS.items()}


def network_flags() -> dict[str, Flag]:
    """The flags that describe a problem with a budget, and its files."""
    flags, problems = {}, [model.problem for model in Model if model.has_budget]
    for name in (name for problem in problems for name in typed_fields(problem)):
        owner = all_settings()[name].model or model_with([name])
        panel = f"With {owner.noun}" if owner.key else "The network"
        flags[name] = Flag(field_of(name), panel, FILES[name].help if name in FILES else "")
        flags |= _options(name, FILES[name].options, panel) if name in FILES else {}
    flags |= key_flags(["bandwidth", *NOISE_KEYS], "The network")
    flags["concave"] = Flag(Field("Your rate is concave", kind=bool), flags["rate_model"].panel)
    flags |= READING | further_file("uplink_gains", "uplink", "The uplink's gains", options=_GAINS)
    return flags | further_file("epoch_weights", "weights", "Epoch weights")


def key_flags(keys: Iterable[str], panel: str | None) -> dict[str, Flag]:
    return {key: Flag(field_of(key), panel) for key in keys}


def further_file(
    name: str, prefix: str, panel: str, text: str = "Their file, if not FILE", options: Any = _TABLE
) -> dict[str, Flag]:
    """The flags of a file that is no setting of a point. Its options' names have this prefix."""
    return {name: Flag(Field(text, kind=str), panel)} | _options(prefix, options, panel)


def _options(prefix: str, options: Mapping[str, Field], panel: str) -> dict[str, Flag]:
    """The flags of a further file. In --help, the last of those that are shown lists the rest."""
    shared = [name for name, field in options.items() if _GAINS.get(name) is field]
    rest, flags = ", ".join(flag_of(f"{prefix}_{name}") for name in shared[_SHOWN:]), {}
    for name, field in options.items():
        field = field.but(label=f"As --{name}, for this file") if name in shared else field
        text = f"Likewise {rest}." * (name == shared[_SHOWN - 1])
        flags[f"{prefix}_{name}"] = Flag(field, panel, text, name in shared[_SHOWN:])
    return flags


def typed_flags(flags: Mapping[str, Flag], given: Flags) -> Flags:
    """The flags that were given, as the settings of a study would hold them."""
    settings = Flags()
    for name, text in given.items():
        if text is not None and text != []:
            with naming(f"{flag_of(name)} is {text}"):
                name = key_for(name, text)
                meaning = FILES[name].meaning_of(text, in_study=False) if name in FILES else None
                settings |= meaning or {name: _value(name, flags[name].field, text)}
    return settings


def _value(name: str, field: Field, text: Any) -> Any:
    if field.kind in (str, list, bool, dict):
        return ";".join(text) if field.kind is dict else text
    if not field.axes:
        value = typed_value(field, text)
        if "," in text and field.unit == "W":
            note(f"{flag_of(name)} {text} is read as one power, {value:g} W, with a decimal comma.")
        return value
    items = split_list(text)
    values = tuple(typed_value(field.but(axes=(), weighs_epochs=False), item) for item in items)
    has_unit = [bool(unit_of(item)) for item in items]
    needs_one = any(0 < v < math.inf and not u for v, u in zip(values, has_unit, strict=True))
    if field.unit in PARSERS and needs_one and any(has_unit):
        raise ValueError(f"in {text!r}, give every value its unit, and use a decimal point.")
    return values


def file_options(flags: Flags, prefix: str, file_flag: str, is_given: Any) -> dict[str, Any]:
    """The options that were typed for one file, as its reader's keywords."""
    names = {*_GAINS, *(name for kind in FILES.values() for name in kind.options)}
    options = {name: flags[prefix + name] for name in sorted(names) if prefix + name in flags}
    for name in () if is_given else options:
        raise ValueError(f"{flag_of(prefix + name)} is for a file. Give {file_flag}, or drop it.")
    return options
