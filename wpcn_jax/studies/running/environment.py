"""A learning environment from a study's keys."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.batteries.problem import check_size
from wpcn_jax.env.channel import Channel, Disc
from wpcn_jax.env.params import MODELS, Params
from wpcn_jax.model.compatibility import require
from wpcn_jax.studies.definition.keys import CHANNEL_KEYS, ONLY_FOR
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.definition.study import Study
from wpcn_jax.studies.definition.values import as_key
from wpcn_jax.studies.running.draws import Network, Source, working_precision

_TABLES = ("channel", "network")
_WITHOUT_EFFECT = {
    "seed": "Give it to reset",
    "topologies": "Each episode places its nodes anew",
    "grid": "Make an environment for each point",
    **dict.fromkeys(("outage_rate", "bandwidth"), "The reward is in bit/symbol"),
    **dict.fromkeys(
        ["scheme", *(name for name, (key, _) in ONLY_FOR.items() if key == "scheme")],
        "The agent is the scheme",
    ),
}


def environment(**keys: Any) -> Params:
    """A learning environment for a network whose gains each episode draws afresh.

    Args:
        **keys: `epochs`, and the keys of a study's `[channel]` and `[network]`, with their units.
            They may also stand in the dictionaries `channel` and `network`. Without a `capacity`,
            the nodes keep nothing. The gains of a `file` are replayed.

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
    check_size(point.epochs, point.nodes)
    point.fading.check(point.nodes)
    # Half of a disc's nodes lie beyond this distance.
    median = math.hypot(point.radius, point.min_distance) / math.sqrt(2) if point.radius else None
    placed = point.model_copy(update={"distance": (median,)} if median else {})
    network = Network.of(placed, dtype, study.data_files.arrivals(point))
    if point.file:
        return Params(network.problem((jnp.asarray(study.data_files.gains(point)), None)))
    means = jnp.ones((point.epochs, point.nodes), dtype)
    problem = network.problem((means, None if point.reciprocal else means))
    return Params(problem, _channel(point, median, dtype))


def _tables(keys: dict[str, Any]) -> dict[str, Any]:
    tables: dict[str, Any] = {name: dict(keys.pop(name, {})) for name in _TABLES}
    for given in (*keys, *tables["network"]):
        if remedy := _WITHOUT_EFFECT.get(as_key(given)):
            raise ValueError(f"{given} is no setting of an environment. {remedy}.")
    for key, value in keys.items():
        table = tables["channel" if as_key(key) in CHANNEL_KEYS else "network"]
        if key in table:
            raise ValueError(f"{key} is given twice. Keep one.")
        (tables if key == "epochs" else table)[key] = value
    return tables


def _channel(point: Point, median: float | None, dtype: np.dtype) -> Channel:
    source, disc = Source.of(point, dtype), None
    if median:
        ring = point.radius, point.min_distance, median, point.path_loss_law["exponent"]
        disc = Disc(*map(dtype.type, ring))
    shadowing_db = source.shadowing_db if any(point.shadowing_db) else None
    channel = Channel(source.fading, point.reciprocal, shadowing_db, disc)
    return jax.device_put(channel.versioned(point.epochs, jnp.ones(point.nodes, dtype)))
