"""One point of a study: every setting that its result depends on."""

import dataclasses
import functools
import hashlib
import json
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wpcn_jax.channels import gains
from wpcn_jax.channels.fadings import Fading
from wpcn_jax.channels.variates import RANDOM, SOBOL
from wpcn_jax.core.fields import Part, fields_of
from wpcn_jax.core.measures import EpochMeasures
from wpcn_jax.core.models import Model, model_with
from wpcn_jax.keys import (
    CHOICES,
    FILES,
    USER_TABLES,
    all_settings,
    drawing_keys,
    field_of,
    keys_where,
)
from wpcn_jax.schemes import Scheme
from wpcn_jax.schemes.streamed import Streamed
from wpcn_jax.studies.user_tables import UserValue

DEFAULT_PEAK_RATIO = 5.0
_MOST_EQUAL_EPOCHS = 4096


@dataclasses.dataclass(frozen=True)
class Point:
    """A study's settings at one point, and the values that they choose. Each key is an attribute.

    Under `accuracy`, a result's point also has the `epochs` and the `runs` that it took.

    Attributes:
        changed: The settings that differ from the defaults, so that a new key renames no point.
    """

    changed: tuple[tuple[str, Any], ...]
    user_values: tuple[UserValue, ...] = ()

    if TYPE_CHECKING:

        def __getattr__(self, key: str) -> Any: ...

    def __post_init__(self) -> None:
        vars(self).update({key: each.default for key, each in all_settings().items()})
        vars(self).update(self.changed)

    def but(self, user_values: Sequence[UserValue] | None = None, **changes: Any) -> "Point":
        """A copy with other settings, which are not checked."""
        known, settings = all_settings(), dict(self.changed) | changes
        changed = ((k, settings[k]) for k in sorted(settings) if settings[k] != known[k].default)
        users = self.user_values if user_values is None else tuple(user_values)
        return Point(tuple(changed), users)

    def with_scheme(self, name: str) -> "Point":
        """The same network and draws under one of our schemes that needs no parameter."""
        others = [each for each in self.user_values if each.table != "schemes"]
        sampling = RANDOM if self.accuracy and not self.is_sobol else self.sampling
        unset = dict.fromkeys(keys_where(chooser="scheme"))
        return self.but(others, scheme=name, sampling=sampling, **unset)

    @property
    def links(self) -> int:
        return self.nodes * (self.antennas or 1)

    @functools.cached_property
    def network_model(self) -> Model:
        return model_with(dict(self.changed))

    @property
    def chosen_scheme(self) -> Scheme:
        return self._chosen("scheme")

    @property
    def is_proved(self) -> bool:
        """Whether its scheme measures its own gap. Otherwise the joint optimum gives one."""
        return self.network_model in self.chosen_scheme.traits.proved_in

    @property
    def fading(self) -> Fading:
        return self._chosen("model", lambda value: np.full(self.nodes, value))

    @property
    def parts(self) -> dict[str, Part]:
        """The problem's fields that are chosen by name, such as its harvester."""
        keys = (key for key in CHOICES if key in self.network_model.problem.FIELDS)
        return {key: part for key in keys if (part := self._chosen(key)) is not None}

    @property
    def traces(self) -> dict[str, str]:
        """The network's fields that a file gives for each epoch, with that file."""
        paths = {name: getattr(self, kind.prefix + "file") for name, kind in FILES.items()}
        return {n: path for n, path in paths.items() if path and "epochs" in field_of(n).axes}

    @property
    def epoch_measures(self) -> EpochMeasures:
        return EpochMeasures(self.outage_rate, {n: v.value for n, v in self.own_measures.items()})

    @property
    def own_measures(self) -> dict[str, UserValue]:
        return {each.name: each for each in self.user_values if each.table == "measures"}

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters of the user's own code."""
        return {name: value for each in self.user_values for name, value in each.columns.items()}

    @property
    def dependent_because(self) -> str | None:
        """The setting that makes its epochs depend on each other, if any."""
        if not self.network_model.has_independent_epochs:
            return self.network_model.key
        return "correlation" if self.correlation else None

    @property
    def is_random(self) -> bool:
        return self.fading.is_random or self.is_in_disc

    @property
    def is_in_disc(self) -> bool:
        """Whether each topology places its nodes at random."""
        return self.placement == "disc"

    @property
    def distances(self) -> tuple[float, ...] | None:
        """The nodes' distances, where they are fixed. On a line, they are evenly spaced."""
        if self.placement != "line":
            return self.distance
        return tuple(self.radius * j / self.nodes for j in range(1, self.nodes + 1))

    @property
    def independent_because(self) -> str | None:
        """The setting that rules out Sobol points, mostly since their order is none in time."""
        if self.chosen_scheme.traits.is_sequential:
            return f'scheme = "{self.scheme}"'
        if self.fading.dimensions is None:
            return f'model = "{self.model}"'
        return "file" if self.file else self.dependent_because

    @property
    def is_sobol(self) -> bool:
        if self.sampling is None:
            return bool(self.accuracy) and not self.independent_because
        return self.sampling == SOBOL

    @property
    def in_memory_because(self) -> str | None:
        """The setting that keeps its epochs in memory. None if they are streamed."""
        if self.dependent_because or not self.network_model.responds_to_price:
            return self.dependent_because or self.network_model.key
        if not isinstance(self.chosen_scheme, Streamed):
            return f'scheme = "{self.scheme}"'
        if not self.fading.is_random:
            return f'model = "{self.model}"'
        if self.is_in_disc:
            return "placement"
        return next((key for key in ("file", "runs") if getattr(self, key)), None)

    @property
    def distinct_epochs(self) -> int:
        """How many epochs to solve: one without fading, if the scheme treats them alike."""
        treats_alike = self.chosen_scheme.traits.treats_equal_epochs_alike
        if self.fading.is_random or not treats_alike or self.dependent_because:
            return self.epochs
        # Unless the harvest is linear, equal epochs may do better at two power levels than at one.
        return 1 if self.network_model.is_linear_in_power else min(self.epochs, _MOST_EQUAL_EPOCHS)

    @property
    def path_loss_law(self) -> dict[str, float]:
        """The arguments of `channels.distance_loss_db`."""
        loss = gains.REFERENCE_LOSS_DB if self.reference_loss_db is None else self.reference_loss_db
        return {"exponent": self.path_loss_exponent or gains.EXPONENT, "reference_loss_db": loss}

    @property
    def peak_power(self) -> float:
        return self.p_max or self.p_avg * (self.peak_ratio or DEFAULT_PEAK_RATIO)

    @property
    def name(self) -> str:
        return hashlib.sha256(json.dumps(self.settings(), sort_keys=True).encode()).hexdigest()[:24]

    def settings(self) -> dict[str, Any]:
        """What its name is made of."""
        code: dict = {"code": [v.identity() for v in self.user_values]} if self.user_values else {}
        # A point under any accuracy has one name, so that a tighter one can use its folder.
        code |= {"accuracy": True} if self.accuracy else {}
        return {name: _without_infinity(value) for name, value in self.changed} | code

    def brief_settings(self) -> dict[str, Any]:
        """The settings, with one value where all nodes share it."""
        listed = {key: getattr(self, key) for key, each in all_settings().items() if each.table}
        return _brief(listed | self.parameters)

    def used_settings(self) -> dict[str, Any]:
        """The study's own keys with the defaults that were used, and None where without effect."""
        used = {key: getattr(self, key) for key in all_settings()} | {"p_max": self.peak_power}
        used["sampling"] = None if self.file else SOBOL if self.is_sobol else RANDOM
        used["topologies"], used["distance"] = self.runs or self.topologies, self.distances
        if self.p_max is None:
            used["peak_ratio"] = self.peak_ratio or DEFAULT_PEAK_RATIO
        if self.distance or self.placement:
            used["path_loss_exponent"], used["reference_loss_db"] = self.path_loss_law.values()
        has_direct_path = self.antennas and self.fading.array_k_factor is not None
        if has_direct_path and not (self.angle_deg or self.is_in_disc):
            used["angle_deg"] = tuple(gains.spread_angles(self.nodes).tolist())
        if not any(each.table == "schemes" for each in self.user_values):
            used |= vars(self.chosen_scheme)
        idle = [key for key, each in all_settings().items() if not each.applies(used)]
        idle += [key for key in drawing_keys() if key != "antennas"] if self.file else []
        return _brief(used) | dict.fromkeys(idle)

    def _chosen(self, key: str, convert: Callable[[Any], Any] = lambda value: value) -> Any:
        """The value that a key of `CHOICES` names, with the parameters that are set."""
        for each in self.user_values:
            if USER_TABLES[each.table] == key:
                return each.value
        if (kind := CHOICES[key].kinds[getattr(self, key)]) is None:
            return None
        given = {name: getattr(self, name) for name in fields_of(kind)}
        return kind(**{name: convert(value) for name, value in given.items() if value is not None})


def _brief(settings: dict[str, Any]) -> dict[str, Any]:
    return {k: v[0] if isinstance(v, tuple) and len(v) == 1 else v for k, v in settings.items()}


def _without_infinity(value: Any) -> Any:
    """The value with infinity as text, since JSON has none."""
    if isinstance(value, tuple):
        return tuple(map(_without_infinity, value))
    return "inf" if value == math.inf else value
