"""The types and the limits of a study's settings."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, create_model

from wpcn_jax.io.formats import Decimal, Layout
from wpcn_jax.io.gain_units import Unit
from wpcn_jax.schemes.catalogue import OPTIMUM
from wpcn_jax.studies.definition.keys import ONLY_FOR
from wpcn_jax.studies.definition.values import (
    ByNode,
    FiniteJoules,
    Hertz,
    Joules,
    Listed,
    Names,
    Number,
    PerWatt,
    Ratio,
    Rows,
    Seconds,
    Unbounded,
    Watts,
    Whole,
    Word,
)

MOST_NODES = 256
MOST_ARRAY_LINKS = 1024
"""Nodes times antennas."""
MOST_EPOCHS = 10**12
MOST_TOPOLOGIES = 10**6


class _Listed(BaseModel):
    """The settings of docs/sweeps.md, validated, with powers in watts."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    epochs: Annotated[Whole, Field(ge=1, le=MOST_EPOCHS)]

    model: str = "rayleigh"
    path_loss_db: ByNode[Annotated[Number, Field(ge=0, le=300)]] | None = None
    distance: ByNode[Annotated[Number, Field(gt=0)]] | None = None
    path_loss_exponent: Annotated[Number, Field(gt=0)] | None = None
    reference_loss_db: Number | None = None
    k_factor: ByNode[Annotated[Number, Field(ge=0)]] | None = None
    m: ByNode[Annotated[Number, Field(ge=0.5)]] | None = None
    shadowing_db: ByNode[Annotated[Number, Field(ge=0, le=50)]] = (0.0,)
    reciprocal: bool = True

    scheme: str = OPTIMUM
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

    harvester: str = "linear"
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

    # New settings go last, since this is also the order of the columns of results.csv.
    rows: Rows | None = None
    gain_scale: Annotated[Ratio, Field(gt=0)] | None = None
    harvester_rows: Rows | None = None
    harvester_header: bool | None = None
    harvester_decimal: Word[Decimal] | None = None
    harvester_layout: Word[Layout] | None = None
    min_rates: ByNode[Annotated[Number, Field(ge=0)]] | None = None
    correlation: ByNode[Annotated[Number, Field(ge=0, lt=1)]] | None = None
    capacity: ByNode[Joules] | None = None
    initial: ByNode[FiniteJoules] | None = None
    retention: ByNode[Annotated[Number, Field(ge=0, le=1)]] | None = None
    epoch_duration: Seconds | None = None
    arrivals: ByNode[FiniteJoules] | None = None
    arrivals_file: str | None = None
    arrivals_sha256: str | None = None
    arrivals_unit: str | None = None
    arrivals_variable: str | None = None
    arrivals_columns: Names[int | str] | None = None
    arrivals_rows: Rows | None = None
    arrivals_header: bool | None = None
    arrivals_decimal: Word[Decimal] | None = None
    arrivals_layout: Word[Layout] | None = None


LATER_SETTINGS = tuple(_Listed.model_fields)[list(_Listed.model_fields).index("rows") :]
"""Those since format 2. Each has a column only in a study that sets it, so no other moves."""

if TYPE_CHECKING:
    Settings = _Listed
else:
    # A built-in scheme's parameter is a number, and needs no line above.
    _UNLISTED = [name for name in ONLY_FOR if name not in _Listed.model_fields]
    Settings = create_model(
        "Settings", __base__=_Listed, **dict.fromkeys(_UNLISTED, (Unbounded | None, None))
    )
