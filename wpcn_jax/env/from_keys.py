"""A learning environment from a study's keys."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.core.measures import STATION
from wpcn_jax.core.models import require
from wpcn_jax.env.params import MODELS, Channel, Disc, Params
from wpcn_jax.keys import as_key, keys_where
from wpcn_jax.models.batteries.problem import BatteryProblem
from wpcn_jax.numerics.precision import working_precision
from wpcn_jax.studies.network import Network, links_of, source_of
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.study import Study

_TABLES = ("channel", "network")
_IN_SYMBOLS = "The reward is in bit/symbol"
_IDLE_KEYS = {"seed": "Give it to reset", "topologies": "Each episode places its nodes anew"}
_IDLE_KEYS |= dict.fromkeys(("accuracy", "sampling"), "An episode's epochs run in time")
_IDLE_KEYS |= dict.fromkeys(("outage_rate", *STATION), _IN_SYMBOLS)
_IDLE_KEYS |= dict.fromkeys(["scheme", *keys_where(chooser="scheme")], "The agent is the scheme")
_IDLE_KEYS["grid"] = "Make an environment for each point"


def environment(**keys: Any) -> Params:
    """A learning environment for a network whose gains each episode draws afresh.

    Args:
        **keys: `epochs`, and the keys of a study's `[channel]` and `[network]`, with their units.
            They may also stand in the dictionaries `channel` and `network`. Without a `capacity`,
            the nodes keep nothing. The gains of a `file` are replayed. In a trace of arrivals with
            more rows than `epochs`, each episode starts at a random row.

    Returns:
        The `Params` for `env.reset` and `env.step`.

    Example:
        >>> import wpcn_jax as wpcn
        >>> params = wpcn.environment(
        ...     epochs=200, nodes=5, path_loss_db=60, p_avg=1, noise="-90 dBm", capacity="10 uJ"
        ... )
        >>> params.observation_size, params.action_size
        (17, 11)
    """
    study = Study.from_dict(_tables(keys))
    (point,), dtype = study.points, working_precision()
    require("The environment", point.network_model, MODELS)
    if point.bandwidth and not point.noise_density:
        raise ValueError(f"bandwidth is no setting of an environment. {_IN_SYMBOLS}.")
    BatteryProblem.check_size(point.epochs, point.nodes)
    point.fading.check(point.nodes)
    # Half of a disc's nodes lie beyond this distance.
    median = point.is_in_disc and math.hypot(point.radius, point.min_distance) / math.sqrt(2)
    placed = point.but(distance=(median,)) if median else point
    network, trace = Network.of(placed, dtype, study.data_files), None
    rows: Any = study.data_files.whole("arrivals", point) if point.arrivals_file else ()
    if len(rows) > point.epochs:
        trace = jnp.asarray(rows, dtype)
        network.fields["arrivals"] = rows.mean(axis=0, keepdims=True).astype(dtype)
    if point.file:
        return Params(network.problem(links_of(point, study.data_files)), None, trace)
    means = jnp.ones((point.epochs, point.nodes), dtype)
    problem = network.problem((means, None if point.reciprocal else means))
    return Params(problem, _channel(point, median, dtype), trace)


def _tables(keys: dict[str, Any]) -> dict[str, Any]:
    tables: dict[str, Any] = {name: dict(keys.pop(name, {})) for name in _TABLES}
    for given in (*keys, *tables["network"]):
        if remedy := _IDLE_KEYS.get(as_key(given)):
            raise ValueError(f"{given} is no setting of an environment. {remedy}.")
    for key, value in keys.items():
        table = tables["channel" if as_key(key) in keys_where(table="channel") else "network"]
        if key in table:
            raise ValueError(f"{key} is given twice. Keep one.")
        (tables if key == "epochs" else table)[key] = value
    return tables


def _channel(point: Point, median: float, dtype: np.dtype) -> Channel:
    source, disc = source_of(point, dtype), None
    if median:
        ring = point.radius, point.min_distance, median, point.path_loss_law["exponent"]
        disc = Disc(*map(dtype.type, ring))
    shadowing_db = source.shadowing_db if any(point.shadowing_db) else None
    channel = Channel(source.fading, point.reciprocal, shadowing_db, disc)
    return jax.device_put(channel.versioned(point.epochs, jnp.ones(point.nodes, dtype)))
