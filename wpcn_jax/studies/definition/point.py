"""One point of a study: every setting that its result depends on."""

import hashlib
import json
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from pydantic import Field, SkipValidation

from wpcn_jax.channels import gains
from wpcn_jax.channels.fadings import Fading
from wpcn_jax.measures import EpochMeasures
from wpcn_jax.model.compatibility import Model, model_with
from wpcn_jax.model.curves import Harvester
from wpcn_jax.schemes import Scheme
from wpcn_jax.schemes.catalogue import OPTIMUM
from wpcn_jax.schemes.streamed import Streamed
from wpcn_jax.studies.definition.keys import (
    CHOICES,
    DRAWING_KEYS,
    HASHES,
    ONLY_FOR,
    USER_TABLES,
    parameters_of,
)
from wpcn_jax.studies.definition.settings import Settings
from wpcn_jax.studies.definition.user_tables import UserValue

DEFAULT_PEAK_RATIO = 5.0
_MOST_EQUAL_EPOCHS = 4096


class Point(Settings):
    """A study's settings at one point, and the values that they choose."""

    user_values: SkipValidation[tuple[UserValue, ...]] = Field(default=(), exclude=True)

    @property
    def links(self) -> int:
        return self.nodes * (self.antennas or 1)

    @property
    def chosen_scheme(self) -> Scheme:
        return self._chosen("scheme")._under(self.network_model)

    @property
    def curve(self) -> Harvester | None:
        return None if self.harvester == "linear" else self._chosen("harvester")

    @property
    def fading(self) -> Fading:
        return self._chosen("model", lambda value: np.full(self.nodes, value))

    @property
    def epoch_measures(self) -> EpochMeasures:
        own = tuple(
            (each.name, each.value) for each in self.user_values if each.table == "measures"
        )
        return EpochMeasures(self.outage_rate, own)

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters of the user's own code."""
        return {name: value for each in self.user_values for name, value in each.columns.items()}

    def at_optimum(self) -> Self:
        """The same network and draws under the optimal scheme."""
        others = tuple(each for each in self.user_values if each.table != "schemes")
        unset: dict[str, Any] = {
            name: None for name, (key, _) in ONLY_FOR.items() if key == "scheme"
        }
        return self.model_copy(update=unset | {"scheme": OPTIMUM, "user_values": others})

    @property
    def network_model(self) -> Model:
        return model_with(
            self.harvester != "linear", bool(self.antennas or self.axes), bool(self.capacity)
        )

    @property
    def dependent_because(self) -> str | None:
        """The setting that makes its epochs depend on each other, if any."""
        return "capacity" if self.capacity else "correlation" if self.correlation else None

    @property
    def in_memory_because(self) -> str | None:
        """The setting that keeps its epochs in memory. None if they are streamed."""
        if self.dependent_because:
            return self.dependent_because
        if not isinstance(self.chosen_scheme, Streamed):
            return f'scheme = "{self.scheme}"'
        if not self.fading.is_random:
            return f'model = "{self.model}"'
        return "placement" if self.placement else "file" if self.file else None

    @property
    def distinct_epochs(self) -> int:
        """How many epochs to solve: one without fading, if the scheme treats them alike."""
        is_enough = not self.fading.is_random and self.chosen_scheme._treats_equal_epochs_alike
        if not is_enough or self.dependent_because:
            return self.epochs
        # With a rectifier, equal epochs may do better at two power levels than at one.
        return 1 if self.harvester == "linear" else min(self.epochs, _MOST_EQUAL_EPOCHS)

    @property
    def path_loss_law(self) -> dict[str, float]:
        """The arguments of `channels.distance_loss_db`."""
        loss = self.reference_loss_db
        return {
            "exponent": self.path_loss_exponent or gains.PATH_LOSS_EXPONENT,
            "reference_loss_db": gains.REFERENCE_LOSS_DB if loss is None else loss,
        }

    @property
    def peak_power(self) -> float:
        return self.p_max or self.p_avg * (self.peak_ratio or DEFAULT_PEAK_RATIO)

    def settings(self) -> dict[str, Any]:
        """The settings that differ from the defaults, so that a new one keeps old points' names."""
        changed = self.model_dump(exclude_defaults=True)
        if self.user_values:
            changed["code"] = [each.identity() for each in self.user_values]
        return {name: _without_infinity(value) for name, value in changed.items()}

    def brief_settings(self) -> dict[str, Any]:
        """The settings, with one value where all nodes share it."""
        listed = {name: getattr(self, name) for name in Settings.model_fields if name not in HASHES}
        return _brief(listed | self.parameters)

    def used_settings(self) -> dict[str, Any]:
        """The study's own keys with the defaults that were used, and None where without effect."""
        used = {name: getattr(self, name) for name in Settings.model_fields}
        used["p_max"] = self.peak_power
        if self.p_max is None:
            used["peak_ratio"] = self.peak_ratio or DEFAULT_PEAK_RATIO
        if self.distance or self.placement:
            used["path_loss_exponent"], used["reference_loss_db"] = self.path_loss_law.values()
        has_direct_path = self.antennas and self.fading.array_k_factor is not None
        if has_direct_path and not (self.angle_deg or self.placement):
            used["angle_deg"] = tuple(gains.spread_angles(self.nodes).tolist())
        if not any(each.table == "schemes" for each in self.user_values):
            used |= vars(self._chosen("scheme"))
        idle = [name for name, (key, choices) in ONLY_FOR.items() if used[key] not in choices]
        return _brief(used) | dict.fromkeys(
            [*idle, *(set(DRAWING_KEYS) - {"antennas"} if self.file else ())]
        )

    @property
    def name(self) -> str:
        return hashlib.sha256(json.dumps(self.settings(), sort_keys=True).encode()).hexdigest()[:24]

    def _chosen(self, key: str, convert: Callable[[Any], Any] = lambda value: value) -> Any:
        """The value that a key of `CHOICES` names, with the parameters that are set."""
        for each in self.user_values:
            if USER_TABLES[each.table] == key:
                return each.value
        kind = CHOICES[key][getattr(self, key)]
        given = {name: getattr(self, name) for name in parameters_of(kind)}
        return kind(**{name: convert(value) for name, value in given.items() if value is not None})


def _brief(settings: dict[str, Any]) -> dict[str, Any]:
    return {k: v[0] if isinstance(v, tuple) and len(v) == 1 else v for k, v in settings.items()}


def _without_infinity(value: Any) -> Any:
    """The value with infinity as text, since JSON has none."""
    if isinstance(value, tuple):
        return tuple(map(_without_infinity, value))
    return "inf" if value == math.inf else value
