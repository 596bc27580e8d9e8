"""The flags that follow from declared fields, and the values that were typed for them."""

import inspect
import math
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import typer

from wpcn_jax import offloading
from wpcn_jax.cli.output import note
from wpcn_jax.core.fields import Field, fields_of
from wpcn_jax.core.measures import NEEDED_SETTINGS, STATION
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
    keys_where,
    typed_fields,
    typed_value,
)

Flags = dict[str, Any]
"""The values that were given, by their flags' names with underscores."""

_BY_UNIT = {
    "W": ("POWER", "1, 500mW, -90dBm"),
    "J": ("ENERGY", "10uJ, 2mWh"),
    "s": ("TIME", "1, 10ms"),
    "Hz": ("HZ", "1MHz"),
    "W/Hz": ("DENSITY", "-160dBm/Hz"),
    "times": ("FACTOR", "512, 27dB"),
}
"""The placeholder and the examples in --help."""
_SHOWN = 3
"""How many flags of a further file have a row in --help. More would cut their names short."""

_NOISE_KEYS = ("noise_density", "snr_gap")
_TABLE, _GAINS = fields_of(Options), fields_of(GainOptions)

_FURTHER_FILES = {
    "uplink_gains": ("uplink", "Other gains for the uplink", "Their file, if not FILE"),
    "epoch_weights": ("weights", "Epoch weights", "Their file, if not FILE"),
    "allocation": ("allocation", "Your allocation", "Judge this allocation instead"),
    "modes": ("modes", "Your modes", "Score your own modes, of 0 and 1"),
}
"""Those that are no setting of a point: their options' prefix, their title, and their help."""


class Flag(NamedTuple):
    """A flag, with the title that --help shows it under. `text` follows its field's own help."""

    field: Field
    panel: str | None
    text: str = ""
    is_hidden: bool = False

    def parameter(self, name: str) -> inspect.Parameter:
        """The flag as Typer takes it."""
        field, flag = self.field, flag_of(name)
        is_word = isinstance(field.kind, tuple)
        metavar, examples = _BY_UNIT.get(
            field.unit, ("NUMBER" if field.kind is float else "TEXT", "")
        )
        examples = ", ".join(field.kind) if is_word else examples
        by_axis = f"One, or one for each {field.axes[-1][:-1]}." if field.axes else ""
        parts = field.label + f": {examples}" * bool(examples) + ".", by_axis, field.hint, self.text
        option = typer.Option(
            f"{flag}/--no-{flag[2:]}" if field.kind is bool else flag,
            help=" ".join(filter(None, parts)),
            metavar=None if field.kind is bool else metavar,
            rich_help_panel=self.panel,
            hidden=self.is_hidden,
        )
        kind: Any = {bool: bool, dict: list[str]}.get(field.kind, str)
        parameter = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
        return parameter.replace(annotation=Annotated[kind | None, option])


def flags_of(command: str) -> dict[str, Flag]:
    """The flags of `solve`, `check` or `offload` that describe its problem and its files."""
    reading = {name: Flag(field, "Reading FILE") for name, field in _GAINS.items()}
    if command == "offload":
        _, *constants = offloading.Problem.FIELDS.items()
        panel = "Constants (those of DROO, if not given)"
        flags = {name: Flag(field, panel) for name, field in constants}
        flags |= {name: Flag(field_of(name), panel) for name in _NOISE_KEYS}
        return reading | flags | _further_file("modes")
    flags = {}
    problems = [model.problem for model in Model if model.has_budget]
    for name in (name for problem in problems for name in typed_fields(problem)):
        owner = all_settings()[name].model or model_with([name])
        panel = f"With {owner.noun}" if owner.key else "The network"
        flags[name] = Flag(field_of(name), panel, FILES[name].help if name in FILES else "")
        flags |= _options(name, FILES[name].options, panel) if name in FILES else {}
    flags |= {name: Flag(field_of(name), "The network") for name in ("bandwidth", *_NOISE_KEYS)}
    flags["concave"] = Flag(Field("Your rate is concave", kind=bool), flags["rate_model"].panel)
    flags |= reading | _further_file("uplink_gains", _GAINS) | _further_file("epoch_weights")
    if command == "check":
        return flags | _further_file("allocation")
    own = *keys_where(chooser="scheme"), *NEEDED_SETTINGS.values(), *STATION
    return {name: Flag(field_of(name), None) for name in own} | flags


def _further_file(name: str, options: Mapping[str, Field] = _TABLE) -> dict[str, Flag]:
    prefix, panel, label = _FURTHER_FILES[name]
    return {name: Flag(Field(label, kind=str), panel)} | _options(prefix, options, panel)


def _options(prefix: str, options: Mapping[str, Field], panel: str) -> dict[str, Flag]:
    """The flags of a further file. In --help, the last of those that are shown lists the rest."""
    shared = [name for name, field in options.items() if _GAINS.get(name) is field]
    rest = ", ".join(flag_of(f"{prefix}_{name}") for name in shared[_SHOWN:])
    return {
        f"{prefix}_{name}": Flag(
            field.but(label=f"As --{name}, for this file") if name in shared else field,
            panel,
            f"Likewise {rest}." * (name == shared[_SHOWN - 1]),
            name in shared[_SHOWN:],
        )
        for name, field in options.items()
    }


def typed_flags(command: str, given: Flags) -> Flags:
    """The flags that were given, as the settings of a study would hold them."""
    settings, flags = Flags(), flags_of(command)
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
