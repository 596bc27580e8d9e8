"""One point of a study: every setting that its result depends on."""

import hashlib
import json
import math
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from wpcn_jax import channels
from wpcn_jax.io.formats import Decimal
from wpcn_jax.io.gains import Layout, Unit
from wpcn_jax.model.curves import Harvester
from wpcn_jax.model.harvesters import HARVESTERS
from wpcn_jax.schemes.fixed_beam import RULES
from wpcn_jax.schemes.fixed_power import SHARES
from wpcn_jax.studies.definition.conflicts import MOST_ARRAY_LINKS, refuse_conflicts
from wpcn_jax.studies.definition.keys import CURVE_KEYS, DRAWING_KEYS, ONLY_FOR
from wpcn_jax.studies.definition.values import (
    ByNode,
    Hertz,
    Listed,
    Names,
    Number,
    PerWatt,
    Unbounded,
    Watts,
    Whole,
    Word,
)

MOST_NODES = 256
MOST_EPOCHS = 10**12
MOST_TOPOLOGIES = 10**6

DEFAULT_PEAK_RATIO = 5.0
UNSTREAMED_SCHEMES = ("fair", "online")
FAIR_SCHEMES = ("fair", "common-throughput")
SCHEMES = ("joint", *SHARES, *UNSTREAMED_SCHEMES, *RULES)

Fading = Literal["rayleigh", "rician", "nakagami", "lognormal", "static"]


class Point(BaseModel):
    """The settings of docs/sweeps.md, validated, with powers in watts."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    epochs: Annotated[Whole, Field(ge=1, le=MOST_EPOCHS)]

    model: Word[Fading] = "rayleigh"
    path_loss_db: ByNode[Annotated[Number, Field(ge=0, le=300)]] | None = None
    distance: ByNode[Annotated[Number, Field(gt=0)]] | None = None
    path_loss_exponent: Annotated[Number, Field(gt=0)] | None = None
    reference_loss_db: Number | None = None
    k_factor: ByNode[Annotated[Number, Field(ge=0)]] | None = None
    m: ByNode[Annotated[Number, Field(ge=0.5)]] | None = None
    shadowing_db: ByNode[Annotated[Number, Field(ge=0, le=50)]] = (0.0,)
    reciprocal: bool = True

    scheme: Word[Literal[*SCHEMES]] = "joint"  # type: ignore[valid-type]
    nodes: Annotated[Whole, Field(ge=1, le=MOST_NODES)]
    p_avg: Annotated[Watts, Field(ge=0)]
    p_max: Annotated[Watts, Field(gt=0)] | None = None
    peak_ratio: Annotated[Number, Field(gt=0)] | None = None
    noise: Annotated[Watts, Field(gt=0)]
    circuit_power: ByNode[Annotated[Watts, Field(ge=0)]] = (0.0,)
    efficiency: ByNode[Annotated[Number, Field(ge=0, le=1)]] = (1.0,)
    node_weights: ByNode[Annotated[Number, Field(ge=0)]] = (1.0,)
    alpha: Annotated[Unbounded, Field(ge=0)] | None = None
    memory: Annotated[Unbounded, Field(ge=1)] | None = None

    # New settings go last, since this is also the order of the columns of results.csv.
    topologies: Annotated[Whole, Field(ge=1, le=MOST_TOPOLOGIES)] = 1
    placement: Word[Literal["disc"]] | None = None
    radius: Annotated[Number, Field(gt=0)] | None = None
    min_distance: Annotated[Number, Field(gt=0)] = 1.0

    file: str | None = None
    file_sha256: str | None = None
    variable: str | None = None
    unit: Word[Unit] | None = None
    layout: Word[Layout] | None = None
    columns: Names[int | str] | None = None
    tx_power: Annotated[Watts, Field(gt=0)] | None = None
    header: bool | None = None
    decimal: Word[Decimal] | None = None
    normalised: bool | None = None

    outage_rate: Annotated[Number, Field(gt=0)] | None = None
    bandwidth: Annotated[Hertz, Field(gt=0, lt=1e15)] | None = None

    harvester: Word[Literal["linear", *HARVESTERS]] = "linear"  # type: ignore[valid-type]
    saturation: Watts | None = None
    steepness: PerWatt | None = None
    midpoint: Watts | None = None
    sensitivity: Watts | None = None
    half_input: Watts | None = None
    received: Listed[Watts] | None = None
    harvested: Listed[Watts] | None = None
    harvester_file: str | None = None
    harvester_units: Names[str] | None = None
    harvester_columns: Names[int | str] | None = None
    harvester_variable: str | None = None

    antennas: Annotated[Whole, Field(ge=1, le=MOST_ARRAY_LINKS)] | None = None
    angle_deg: ByNode[Annotated[Number, Field(ge=-360, le=360)]] | None = None
    axes: Names[str] | None = None

    @model_validator(mode="after")
    def _agrees_with_itself(self) -> Self:
        refuse_conflicts(self)
        return self

    @property
    def links(self) -> int:
        return self.nodes * (self.antennas or 1)

    @property
    def curve(self) -> Harvester | None:
        if self.harvester == "linear":
            return None
        return HARVESTERS[self.harvester](
            *(getattr(self, key) for key in CURVE_KEYS[self.harvester])
        )

    @property
    def held_by(self) -> str | None:
        """The setting that keeps its epochs in memory. None if they are streamed."""
        if self.scheme in UNSTREAMED_SCHEMES:
            return f'scheme = "{self.scheme}"'
        if self.model == "static":
            return 'model = "static"'
        return "placement" if self.placement else "file" if self.file else None

    @property
    def distinct_epochs(self) -> int:
        """Without fading one epoch stands for all, except to a scheme that learns as they pass."""
        return 1 if self.model == "static" and self.scheme != "online" else self.epochs

    @property
    def path_loss_law(self) -> dict[str, float]:
        """The arguments of `channels.distance_loss_db`."""
        loss = self.reference_loss_db
        return {
            "exponent": self.path_loss_exponent or channels.gains.PATH_LOSS_EXPONENT,
            "reference_loss_db": channels.gains.REFERENCE_LOSS_DB if loss is None else loss,
        }

    @property
    def peak_power(self) -> float:
        return self.p_max or self.p_avg * (self.peak_ratio or DEFAULT_PEAK_RATIO)

    def settings(self) -> dict[str, Any]:
        """Only what differs from the defaults, so that a new setting keeps old points' names."""
        changed = self.model_dump(exclude_defaults=True)
        # JSON has no infinity.
        return {name: "inf" if value == math.inf else value for name, value in changed.items()}

    def brief_settings(self) -> dict[str, Any]:
        """With one value where all nodes share it."""
        return _brief({name: value for name, value in self if name != "file_sha256"})

    def used_settings(self) -> dict[str, Any]:
        """The same with the defaults that were used, and None where it had no effect."""
        used = dict(self) | {"p_max": self.peak_power}
        if self.p_max is None:
            used["peak_ratio"] = self.peak_ratio or DEFAULT_PEAK_RATIO
        if self.distance or self.placement:
            used["path_loss_exponent"], used["reference_loss_db"] = self.path_loss_law.values()
        if self.antennas and self.model != "rayleigh" and not (self.angle_deg or self.placement):
            used["angle_deg"] = tuple(channels.gains.spread_angles(self.nodes).tolist())
        used["memory"] = self.memory or math.inf
        idle = [name for name, (key, choices) in ONLY_FOR.items() if used[key] not in choices]
        return _brief(used) | dict.fromkeys(
            [*idle, *(set(DRAWING_KEYS) - {"antennas"} if self.file else ())]
        )

    @property
    def name(self) -> str:
        return hashlib.sha256(json.dumps(self.settings(), sort_keys=True).encode()).hexdigest()[:24]


def _brief(settings: dict[str, Any]) -> dict[str, Any]:
    return {k: v[0] if isinstance(v, tuple) and len(v) == 1 else v for k, v in settings.items()}
