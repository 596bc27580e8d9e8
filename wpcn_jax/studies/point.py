"""One point of a study: every setting that its result depends on."""

import hashlib
import json
import math
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from wpcn_jax.io.units import parse_number, parse_power

MOST_NODES = 256
MOST_EPOCHS = 10**12
MOST_UNSTREAMED_GAINS = 2 * 10**7
"""Epochs times nodes, for the schemes that hold all epochs at once."""

DEFAULT_PEAK_RATIO = 5.0
UNSTREAMED_SCHEMES = ("fair", "online")


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    if isinstance(value, str):
        return math.inf if _word(value) in ("inf", "infinity") else parse_number(value)
    return value


def _watts(value: Any) -> Any:
    return parse_power(value) if isinstance(value, str) else _number(value)


def _word(value: Any) -> Any:
    return "-".join(value.lower().replace("_", " ").split()) if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _not_empty(values: tuple[float, ...]) -> tuple[float, ...]:
    if not values:
        raise ValueError("the list is empty")
    return values


Value = TypeVar("Value")
Number = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Unbounded = Annotated[float, BeforeValidator(_number)]
Watts = Annotated[float, BeforeValidator(_watts), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_number)]
# One value for all nodes, or one for each.
ByNode = Annotated[tuple[Value, ...], BeforeValidator(_listed), AfterValidator(_not_empty)]
Scheme = Literal["joint", "constant-power", "equal-energy", "fair", "online"]
Fading = Literal["rayleigh", "rician", "nakagami", "lognormal"]

CHANNEL_KEYS = (
    "model",
    "path_loss_db",
    "distance",
    "path_loss_exponent",
    "reference_loss_db",
    "k_factor",
    "m",
    "shadowing_db",
    "reciprocal",
)
ONLY_FOR = {
    "k_factor": ("model", "rician"),
    "m": ("model", "nakagami"),
    "alpha": ("scheme", "fair"),
    "memory": ("scheme", "online"),
}


class Point(BaseModel):
    """The settings of docs/sweeps.md, validated, with powers in watts."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    epochs: Annotated[Whole, Field(ge=1, le=MOST_EPOCHS)]

    model: Annotated[Fading, BeforeValidator(_word)] = "rayleigh"
    path_loss_db: ByNode[Annotated[Number, Field(ge=0, le=300)]] | None = None
    distance: ByNode[Annotated[Number, Field(gt=0)]] | None = None
    path_loss_exponent: Annotated[Number, Field(gt=0)] | None = None
    reference_loss_db: Number | None = None
    k_factor: ByNode[Annotated[Number, Field(ge=0)]] | None = None
    m: ByNode[Annotated[Number, Field(ge=0.5)]] | None = None
    shadowing_db: ByNode[Annotated[Number, Field(ge=0, le=50)]] = (0.0,)
    reciprocal: bool = True

    scheme: Annotated[Scheme, BeforeValidator(_word)] = "joint"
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

    @model_validator(mode="after")
    def _agrees_with_itself(self) -> Self:
        for name, value in self:
            if isinstance(value, tuple) and len(value) not in (1, self.nodes):
                raise ValueError(
                    f"{name} has {len(value)} values, but nodes is {self.nodes}. Give one value, "
                    f"or one for each node. To sweep over these values, move {name} to [grid]"
                )
        if (self.path_loss_db is None) == (self.distance is None):
            raise ValueError("give either path_loss_db or distance in [channel]")
        if self.distance is None and (self.path_loss_exponent, self.reference_loss_db) != (
            None,
            None,
        ):
            raise ValueError("path_loss_exponent and reference_loss_db need a distance")
        if self.p_max is not None and self.peak_ratio is not None:
            raise ValueError("give either p_max or peak_ratio, not both")
        if not 0 < self.peak_power < math.inf:
            raise ValueError(
                f"p_avg = {self.p_avg:g} makes the peak {self.peak_power:g}. Give p_max"
            )
        for name, (key, choice) in ONLY_FOR.items():
            if getattr(self, key) == choice and getattr(self, name) is None and name != "memory":
                raise ValueError(f'{key} = "{choice}" needs a value for {name}')
        if self.scheme in UNSTREAMED_SCHEMES and self.epochs * self.nodes > MOST_UNSTREAMED_GAINS:
            raise ValueError(
                f'scheme = "{self.scheme}" holds all epochs in memory, so epochs x nodes may be '
                f"at most {MOST_UNSTREAMED_GAINS:,}. Use fewer epochs"
            )
        return self

    @property
    def peak_power(self) -> float:
        return self.p_max or self.p_avg * (self.peak_ratio or DEFAULT_PEAK_RATIO)

    def settings(self) -> dict[str, Any]:
        """Only what differs from the defaults, so that a new setting keeps old points' names."""
        changed = self.model_dump(exclude_defaults=True)
        # JSON has no infinity.
        return {name: "inf" if value == math.inf else value for name, value in changed.items()}

    @property
    def name(self) -> str:
        return hashlib.sha256(json.dumps(self.settings(), sort_keys=True).encode()).hexdigest()[:24]
