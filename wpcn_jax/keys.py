"""The settings of studies and commands: where each stands, when it applies, and how it is typed.

Those of a model, a scheme, a fading, a harvester or a reader come from its own declarations.
"""

import functools
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from wpcn_jax.channels.fadings import FADINGS, fading_from
from wpcn_jax.channels.gains import PARAMETERS
from wpcn_jax.channels.variates import SAMPLINGS
from wpcn_jax.core.fields import ABOVE_ZERO, ANY_NUMBER, BY_NODE, Field, fields_of
from wpcn_jax.core.measures import STATION
from wpcn_jax.core.models import Model
from wpcn_jax.core.problem import GAINS, BaseProblem, Problem
from wpcn_jax.file_kinds import ArrivalsFile, CurveFile, FileKind, GainsFile
from wpcn_jax.io.columns import conditions_in
from wpcn_jax.io.files import printable
from wpcn_jax.io.units import as_word, parser_of, unit_of
from wpcn_jax.models.harvesters.built_in import HARVESTERS, harvester_from
from wpcn_jax.models.rates.problem import NOMA, RateModel
from wpcn_jax.schemes.catalogue import OPTIMUM, RESERVED_NAMES, SCHEMES, scheme_from

MOST_NODES = 256
MOST_ARRAY_LINKS = 1024
"""Nodes times antennas."""

_RELATIVE = "It is the standard error over the throughput, such as 1e-4."
_OPTIONAL = partial(Field, range=ABOVE_ZERO, default=None)
"""The declaration of a number above 0 that may be left out."""
_TOP = {
    "seed": Field("Seed", kind=int, range=f"[0, {2**32 - 1}]", default=0),
    "epochs": Field("Epochs", kind=int, range="[1, 1e12]"),
    "accuracy": _OPTIONAL("Accuracy", range="[1e-8, 1)", hint=_RELATIVE),
    "sampling": Field("Sampling", kind=SAMPLINGS, default=None),
    "topologies": Field("Topologies", kind=int, range="[1, 1e6]", default=1),
}
_DRAWING = {
    "model": Field("Fading", kind=str, default="rayleigh"),
    "path_loss_db": PARAMETERS["path_loss_db"].but(range="[0, 300]"),
    "distance": Field("Distance", unit="m", axes=BY_NODE, range=ABOVE_ZERO, default=None),
    "path_loss_exponent": Field("Path-loss exponent", "Exponent", range=ABOVE_ZERO, default=None),
    "reference_loss_db": Field("Path loss at 1 m", "Loss at 1 m", "dB", (), ANY_NUMBER, None),
    "shadowing_db": PARAMETERS["shadowing_db"].but(range="[0, 50]"),
    "reciprocal": Field("Reciprocal", kind=bool, default=True),
    "placement": Field("Placement", kind=("disc", "line"), default=None),
    "radius": Field("Radius", "Radius", "m", range=ABOVE_ZERO),
    "min_distance": Field("Least distance", unit="m", range=ABOVE_ZERO, default=1.0),
    "antennas": _OPTIONAL("Number of antennas", "$N$", kind=int, range=f"[1, {MOST_ARRAY_LINKS}]"),
    "angle_deg": PARAMETERS["angle_deg"].but(range="[-360, 360]"),
}
_DIVIDES = "It divides every SNR. For decibels, write 9.8dB."
_NETWORK = {
    "scheme": Field("Scheme", kind=str, default=OPTIMUM),
    "nodes": Field("Number of nodes", "$K$", kind=int, range=f"[1, {MOST_NODES}]"),
    "peak_ratio": _OPTIONAL(r"Peak ratio $P_\mathrm{max}/P_\mathrm{avg}$", "Peak ratio"),
    "outage_rate": _OPTIONAL("Target rate", "Target", "bit/symbol", hint="It adds the outage."),
    "bandwidth": _OPTIONAL("Bandwidth", unit="Hz", range="(0, 1e15)", hint="Adds bit/s and bit/J."),
    "noise_density": _OPTIONAL("Noise density", "$N_0$", "W/Hz", hint="It needs bandwidth."),
    "snr_gap": Field("SNR gap", r"$\Gamma$", "times", range="[1, inf)", default=1.0, hint=_DIVIDES),
    **STATION,
}
_DEFAULTS = {"p_max": None, "circuit_power": (0.0,), "efficiency": (1.0,), "node_weights": (1.0,)}
_IN_A_STUDY: dict[str, dict[str, Any]] = {key: {"default": v} for key, v in _DEFAULTS.items()}
_IN_A_STUDY["harvester"] = {"default": "linear", "kind": str}
_IN_A_STUDY["rate_model"] = {"default": "tdma", "kind": str}
"""How a study's keys differ from a problem's fields. The defaults are left out of points' names."""


class Choices(NamedTuple):
    """The values that a key chooses by name. Their fields are keys too.

    Attributes:
        table: That of the user's own code, as in [schemes.NAME].
        kinds: Ours. None is the absence of one.
        of_user: Makes one from its name in messages, the user's object and its parameters.
        reserved: How many of our names a user's may not take. None is all.
        of_file: The one whose fields a file may give.
        label: Turns one of our names into that in a figure.
    """

    table: str
    kinds: Mapping[str, Any]
    of_user: Callable[[str, Any, Mapping[str, Any]], Any]
    reserved: int | None = None
    of_file: str | None = None
    label: Callable[[str], str] = str.capitalize


_HARVESTERS, _RATES = {"linear": None} | HARVESTERS, {"tdma": None, NOMA: RateModel}
CHOICES = {
    "scheme": Choices("schemes", SCHEMES, scheme_from, len(RESERVED_NAMES)),
    "model": Choices("fadings", FADINGS, fading_from),
    "harvester": Choices("harvesters", _HARVESTERS, harvester_from, of_file="measured"),
    "rate_model": Choices("rate_models", _RATES, RateModel.of_user, label=str.upper),
}

USER_TABLES = {**{choices.table: key for key, choices in CHOICES.items()}, "measures": None}
"""The tables of the user's own code, and the key that chooses among them."""

_KINDS: tuple[FileKind, ...] = GainsFile(), CurveFile(), ArrivalsFile()
FILES = {kind.prefix[:-1] or "gains": kind for kind in _KINDS}
"""By the field that each gives."""


class Setting(NamedTuple):
    """A key of a study.

    Attributes:
        table: Where it stands: "channel", "network", "top", or "" if the library fills it in.
        chooser: A key that decides whether it applies: only where that is one of `choices`.
        is_needed: Whether it must be given wherever it applies.
        model: The one model that has it, if not all do.
    """

    field: Field
    table: str
    is_needed: bool = False
    chooser: str | None = None
    choices: tuple[str, ...] = ()
    model: Model | None = None

    @property
    def default(self) -> Any:
        return None if self.field.is_required else self.field.default

    @property
    def home(self) -> str:
        """Where it belongs, for a message."""
        is_top = self.table == "top"
        return "at the top, above the first table" if is_top else f"in [{self.table}] or [grid]"

    def applies(self, settings: Mapping[str, Any]) -> bool:
        key = self.chooser
        return key is None or settings.get(key, all_settings()[key].default) in self.choices


def all_settings() -> Mapping[str, Setting]:
    return _settings_of(*Model)


@functools.cache
def _settings_of(*models: Model) -> dict[str, Setting]:
    found: dict[str, Setting] = {}
    for table, fields in (("top", _TOP), ("network", _NETWORK), ("channel", _DRAWING)):
        found |= {name: Setting(field, table, field.is_required) for name, field in fields.items()}
    found["runs"] = Setting(Field("Runs", kind=int, default=None), "")
    found["radius"] = found["radius"]._replace(chooser="placement", choices=("disc", "line"))
    for name in ("min_distance", "topologies"):
        found[name] = found[name]._replace(chooser="placement", choices=("disc",))
    for model in models:
        for name, field in typed_fields(model.problem).items():
            field = field.but(**_IN_A_STUDY.get(name, {}))
            if name in Problem.FIELDS or name in CHOICES:
                found[name] = Setting(field, "network", field.is_required)
            found.setdefault(name, _parameter(field, "network")._replace(model=model))
        if model.key:  # Where no field chooses a model, a switch does.
            switch = Field(model.noun.capitalize(), kind=bool, default=False)
            found.setdefault(model.key, Setting(switch, "network"))
    for key, choices in CHOICES.items():
        for choice, kind in choices.kinds.items():
            for name, field in fields_of(kind).items() if kind else ():
                known = found.get(name, _parameter(field, found[key].table))
                if name not in _NETWORK:
                    found[name] = known._replace(chooser=key, choices=(*known.choices, choice))
    for name, file in FILES.items():
        like = found.get(name, Setting(GAINS, "channel"))
        if name in CHOICES:
            like = like._replace(chooser=name, choices=(str(CHOICES[name].of_file),))
        found |= {key: like._replace(field=field) for key, field in file.keys.items()}
        if file.is_hashed:
            found[file.hash_key] = Setting(Field("Hash", kind=str, default=None), "")
    return found


def _parameter(field: Field, table: str) -> Setting:
    """The key for a field that only some points have. Its own class supplies the default."""
    return Setting(field.but(default=None), table, field.is_required)


def typed_fields(problem: type[BaseProblem]) -> dict[str, Field]:
    """The fields of a problem that can be typed: all but its tables and Python's objects."""
    fields = ((name, field) for name, field in problem.FIELDS.items() if field.kind is not object)
    return {name: f for name, f in fields if f.may_be_scalar or "epochs" not in f.axes}


def field_of(key: str) -> Field:
    """A setting's declaration. Any other name, such as a user's parameter, gets a plain one."""
    if key in all_settings():
        return all_settings()[key].field
    return plain_field(key.removesuffix("_db")).but(unit="dB" * key.endswith("_db"))


def plain_field(key: str) -> Field:
    """The declaration of a name that a user chose."""
    if key == "tau0":
        return Field("Charging share", r"$\tau_0$")
    return Field(printable(key).replace("$", r"\$").replace("_", " ").capitalize())


def keys_where(**facts: Any) -> list[str]:
    """The keys whose `Setting` has these attributes."""
    settings = all_settings().items()
    return [key for key, each in settings if all(getattr(each, n) == v for n, v in facts.items())]


def drawing_keys() -> list[str]:
    """The keys that say how gains are drawn, where no file gives them."""
    return [key for key in keys_where(table="channel") if key not in FILES["gains"].keys]


def as_key(name: Any) -> str:
    """A key in any case, with spaces or dashes, as `path_loss_db`."""
    return "_".join(str(name).lower().replace("-", " ").split())


def key_for(key: str, given: Any) -> str:
    """The key that values belong to: a noise that is typed for each hertz is its density."""
    return "noise_density" if key == "noise" and "/" in str(given) else key


def noise_from_density(settings: Mapping[str, Any], bandwidth: Any = None) -> dict[str, float]:
    """The noise that a density among these settings gives, if any. `bandwidth` is a default."""
    if "noise_density" not in settings:
        return {}
    if "noise" in settings or not (bandwidth := settings.get("bandwidth", bandwidth)):
        fault = "A noise density needs a bandwidth, and takes the place of noise"
        remedy = 'Give both, as in "-160 dBm/Hz" and "1 MHz", or a noise power alone.'
        raise ValueError(f"{fault}. {remedy}")
    return {"noise": float(f"{settings['noise_density'] * bandwidth:.15g}")}


_TRUTHS = {"true": True, "false": False, "yes": True, "no": False, "on": True, "off": False}
_TRUTHS |= {"1": True, "0": False}
_POSITION = Field("Column", kind=int, range=ANY_NUMBER)


def typed_value(field: Field, value: Any) -> Any:
    """A value as people type it, in SI units. One for each node or point is a tuple.

    Raises:
        ValueError: With the reason alone.
    """
    items = tuple(value) if isinstance(value, list | tuple) else (value,)
    if field.kind is dict:  # One text, so that a point can be hashed and shown in a legend.
        return ";".join(f"{column}={wanted}" for column, wanted in conditions_in(value).items())
    if any(isinstance(item, Mapping) for item in items):
        raise ValueError("a range belongs in [grid], and not inside a list")
    if field.kind is list:
        names = tuple(map(str.strip, value.split(","))) if isinstance(value, str) else items
        return tuple(name if isinstance(name, str) else _number(_POSITION, name) for name in names)
    if field.axes not in ((), ("epochs",)):
        if not items:
            raise ValueError("the list is empty")
        return tuple(_number(field, item) for item in items)
    if isinstance(value, list | tuple):
        raise ValueError("it takes one value here. To sweep over several, list them in [grid]")
    if field.kind is str and not isinstance(value, str):
        raise ValueError("it should be text in quotes")
    if field.kind is bool or isinstance(field.kind, tuple):
        words = _TRUTHS if field.kind is bool else {word: word for word in field.kind}
        if as_word(str(value)) not in words:
            raise ValueError(f"it should be one of {', '.join(map(repr, words))}")
        return words[as_word(str(value))]
    return value if field.kind is str else _number(field, value)


def _number(field: Field, given: Any) -> float:
    value = given
    if isinstance(given, str):
        value = math.inf if as_word(given) in ("inf", "infinity") else parser_of(field)(given)
    is_number = isinstance(value, float) or (type(value) is int and abs(value) < 1e300)
    field = field.but(range=ABOVE_ZERO) if field.weighs_epochs else field
    if is_number and field.accepts(value) and (field.kind is not int or value % 1 == 0):
        return field.kind(value)
    if is_number and value < 0 and field.unit in ("W", "W/Hz") and not unit_of(given):
        per = field.unit[1:]
        raise ValueError(f"no power in watts is negative. For dBm{per}, write {value:g}dBm{per}.")
    raise ValueError(f"it should be {field.allowed}. {field.hint}".strip())
