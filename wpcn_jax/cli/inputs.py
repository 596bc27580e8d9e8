"""From a command's flags and files to a study of one point, and to that point's problem."""

import contextlib
import inspect
import math
import tomllib
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wpcn_jax import channels, io
from wpcn_jax.channels.draws import fixed_draws, key_of, total_gains
from wpcn_jax.cli.flags import Flags, file_options
from wpcn_jax.cli.output import note
from wpcn_jax.core.fields import Field, FieldError, Table, fields_of
from wpcn_jax.core.input_warnings import WarningKind, ignoring
from wpcn_jax.core.models import Model, flag_of, require
from wpcn_jax.core.problem import Problem
from wpcn_jax.file_kinds import Contents
from wpcn_jax.io import files
from wpcn_jax.io.files import is_same_file, known_suffix, naming
from wpcn_jax.io.units import as_word
from wpcn_jax.keys import (
    CHOICES,
    FILES,
    all_settings,
    field_of,
    keys_where,
    noise_from_density,
    typed_value,
)
from wpcn_jax.numerics.precision import working_precision
from wpcn_jax.schemes.catalogue import OPTIMUM, SCHEMES
from wpcn_jax.studies.data_files import DataFiles, unclear_options
from wpcn_jax.studies.expansion import point_of, refuse_conflicts, refuse_idle_station
from wpcn_jax.studies.network import Network, links_of
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.user_tables import UserValue, parse_parameter
from wpcn_jax.user_code import load

_PICKING = ("variable", "columns", "rows")
_PAPERS_SETTING = {"p_avg": 1.0, "noise": 1e-12, "circuit_power": (10e-6,), "path_loss_db": (60.0,)}


class Inputs(NamedTuple):
    """What a command works on. `names` are the nodes', if the file has them."""

    point: Point
    problem: Problem
    names: list[str] | None


def read_inputs(file: Path | None, flags: Flags, **chosen: Any) -> Inputs:
    """The inputs that the flags and these further settings give. No file is the paper's setting."""
    settings = {key: value for key, value in flags.items() if key in all_settings()}
    settings = {k: v for k, v in settings.items() if all_settings()[k].chooser != "scheme"} | chosen
    settings = settings | {"file": str(file)} if file else _PAPERS_SETTING | settings
    for name, kind in FILES.items():
        flag = f"{flag_of(name)} FILE" if kind.prefix else "a FILE of gains"
        file_options(flags, kind.prefix, flag, f"{kind.prefix}file" in settings)
    given = flags.keys() | noise_from_density(flags)
    missing = [flag_of(name) for name in ("p_avg", "p_max", "noise") if name not in given]
    if "noise_density" in flags:
        settings.pop("noise", None)  # The paper's.
    if file and missing:
        raise ValueError(f"Give {', '.join(missing)}, as in: --p-avg 1 --p-max 5 --noise=-90dBm")
    if "axes" in flags and any(name.startswith("uplink_") for name in flags):
        # Beside an array's channels, the flags for a table are those of the uplink gains.
        settings = {k: v for k, v in settings.items() if k not in ("layout", "unit", "tx_power")}
    data_files = DataFiles(in_study=False)
    with as_flags(flags):
        point = point_of(settings, data_files)
        for summary in data_files.summaries:
            note(summary)
        refuse_conflicts(point)
        refuse_idle_station([point])
        names = data_files.contents(FILES["gains"], vars(point)).names if file else None
        gains = links_of(point, data_files)[0] if file else _papers_gains(point)
        network = Network.of(point, working_precision(), data_files)
        if (weights := _epoch_weights(file, flags)) is not None:
            having = [model for model in Model if "epoch_weights" in model.problem.FIELDS]
            require("--epoch-weights", network.model, having)
            network.fields["epoch_weights"] = weights
        uplink = _uplink_gains(file, flags | {"noise": point.noise}, names)
        problem = network.problem((gains, uplink), ignored=())
    note_slack_budget(point.p_avg, point.peak_power)
    return Inputs(point, problem, names)


def input_paths(file: Path, flags: Flags) -> list[Path]:
    keys = "uplink_gains", "epoch_weights", *(f"{kind.prefix}file" for kind in FILES.values())
    return [file, *(Path(flags[key]) for key in keys if key in flags)]


def _papers_gains(point: Point) -> Table:
    size = point.epochs, point.nodes
    files.check_size(8 * math.prod(size), "a table of {} epochs x {} nodes".format(*size))
    with fixed_draws():
        return channels.rayleigh(key_of(0), *size)


def _further_file(file: Path | None, flags: Flags, name: str, prefix: str) -> tuple[Any, Flags]:
    """A further table's path, or None, and its options. It may be a part of FILE."""
    if file is None and name in flags:
        raise ValueError(f"{flag_of(name)} needs a FILE of gains. Give one, or drop the flag.")
    is_in_file = name not in flags and file and any(prefix + option in flags for option in _PICKING)
    own = file_options(flags, prefix, f"{flag_of(name)} FILE", is_in_file or name in flags)
    if not is_in_file:
        return flags.get(name), own
    # Another variable has its own rows.
    inherited = "header", "decimal", *(() if "variable" in own else ("variable", "rows"))
    return file, {option: flags.get(option) for option in inherited} | own


def _epoch_weights(file: Path | None, flags: Flags) -> np.ndarray | None:
    path, options = _further_file(file, flags, "epoch_weights", "weights_")
    return io.read_weights(path, **options, if_unclear=unclear_options(flags)) if path else None


def _uplink_gains(file: Path | None, flags: Flags, names: list[str] | None) -> Any:
    """The uplink gains or None, read like the downlink's except where their own flags differ."""
    path, own = _further_file(file, flags, "uplink_gains", "uplink_")
    if path is None:
        return None
    shared = ["header", "decimal", "normalised", "gain_scale", *["layout"] * ("axes" not in own)]
    is_same_table = path == file and not flags.keys() & {"uplink_axes", "uplink_variable"}
    shared += ["node_column"] * is_same_table
    shared += [] if own.keys() & {"axes", "unit", "tx_power"} else ["unit", "tx_power"]
    options = {name: flags.get(name) for name in (*shared, "noise")} | own
    # The base station combines its antennas.
    return total_gains(read_gains(path, options, names, "uplink").values)


def read_gains(path: Any, settings: Flags, names: Any = None, prefix: str = "") -> Contents:
    """A file of gains that is no setting of a point. `settings` has its options and the noise."""
    kind = FILES["gains"]
    found = kind.read(path, names, **kind.options_in(settings), prefix=prefix)
    note(found.summary)
    return found


@contextlib.contextmanager
def as_flags(flags: Flags) -> Iterator[None]:
    """A block that builds a problem. A field that it refuses is named by its flag."""
    # The reader has asked about the layout, and the user may have vouched for the gains.
    vouched = any(value for name, value in flags.items() if name.endswith("normalised"))
    with ignoring(WarningKind.TRANSPOSED, *[WarningKind.GAINS_ABOVE_ONE] * vouched):
        try:
            yield
        except FieldError as error:
            name = flag_of(error.field) if error.field in flags else error.field
            raise ValueError(name + str(error).removeprefix(error.field)) from None


def with_rate_model(flags: Flags, texts: Sequence[str] | None) -> tuple[Flags, Flags]:
    """The flags with the rate model as a study has it, and the parameters that are not its own."""
    flags, parameters = dict(flags), _once([*map(_parameter, texts or ())])
    name, concave = flags.pop("rate_model", None), flags.pop("concave", False)
    if name and ":" in name:
        target, entry, sha256 = load(name, Path.cwd(), {})
        known = inspect.signature(target).parameters if callable(target) else ()
        own = {key: parameters.pop(key) for key in known if key in parameters}
        pairs = *own.items(), ("concave", concave)
        flags["rate_model"] = UserValue("rate_models", entry, entry, sha256, pairs, target)
    elif name:
        with naming(f"--rate-model is {name!r}, and no function such as mine.py:rates"):
            words = Field("Rate model", kind=tuple(CHOICES["rate_model"].kinds))
            flags["rate_model"] = typed_value(words, name)
    elif concave:
        raise ValueError("--concave is for your own --rate-model. Give both, or neither.")
    return flags, parameters


def scheme_settings(flags: Flags, name: Any, parameters: Flags, online: bool, seed: int) -> Flags:
    """The settings that choose the scheme. `--online` and its parameters' flags are shorthand."""
    given = {key: flags[key] for key in keys_where(chooser="scheme") if key in flags}
    owners = {all_settings()[key].choices[0]: flag_of(key) for key in given}
    if online and (other := "--scheme" if name else owners.get("fair")):
        raise ValueError(f"--online and {other} are different schemes. Give one.")
    if "online" in owners and not online and name is None:
        raise ValueError(f"{owners['online']} belongs to --online. Give both, or neither.")
    if name is None:
        name = "online" if online else next(iter(owners), OPTIMUM)
        given = {"alpha": 0.0} | given if "min_rates" in given else given
    both = _once([*given.items(), *parameters.items()])
    with naming(f"--seed is {seed}"):
        seeded = {"seed": typed_value(field_of("seed"), seed)}
    if ":" in name:
        target, entry, sha256 = load(name, Path.cwd(), {})
        both |= {key: value[0] for key, value in given.items() if np.shape(value) == (1,)}
        scheme = UserValue("schemes", entry, entry, sha256, tuple(both.items()), target)
        return seeded | {"scheme": scheme}
    if (kind := SCHEMES.get(name := as_word(name))) is None:
        remedy = f"Give one of {', '.join(SCHEMES)}, or your own as mine.py:my_scheme."
        raise ValueError(f"--scheme is {name!r}. {remedy}")
    for key in both.keys() - fields_of(kind):
        raise ValueError(f"The {name} scheme has no parameter {key}. Drop it.")
    for key, field in fields_of(kind).items():
        if field.is_required and key not in both:
            raise ValueError(f"The {name} scheme needs a number: --parameter {key}=NUMBER.")
        with naming(f"--parameter {key}"):
            both |= {key: typed_value(field, both[key])} if key in both else {}
    return seeded | {"scheme": name, **both}


def check_output(path: Path | None, suffixes: Collection[str], inputs: Sequence[Any]) -> None:
    """Refuse before the work starts what would fail, or do harm, after it."""
    if path is None:
        return
    known_suffix(path, suffixes)
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{path} is not a file in a folder that exists. Give another path.")
    if any(is_same_file(path, other) for other in filter(None, inputs)):
        raise ValueError(f"{path} is an input, and would be lost. Give another path.")


def note_slack_budget(p_avg: float, p_max: float) -> None:
    if p_avg > p_max:
        fault = f"Warning: p_avg is {p_avg:g} W, above the peak of {p_max:g} W, and limits nothing"
        note(f"{fault}. If you meant dBm, write {p_avg:g}dBm.")


def _once(pairs: Sequence[tuple[str, Any]]) -> Flags:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("A parameter is given twice. Give each once, or sweep it in a study.")
    return dict(pairs)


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
