"""Random channel gains, node positions and the path-loss law."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Complex

from wpcn_jax.channels.variates import RANDOM, SOBOL, Randomness, Size, Variates, by_node
from wpcn_jax.core.fields import BY_NODE, Field, Numbers, PerEpoch, PerNode, Table, check_count
from wpcn_jax.core.input_warnings import WarningKind, warn
from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.arrays import Values, constant, is_traced
from wpcn_jax.numerics.compiling import entry_point

EXPONENT, REFERENCE_LOSS_DB = 3.0, 30.0


_CORRELATION = Field(r"Correlation $\rho$ between epochs", r"$\rho$", "", BY_NODE, "[0, 1)", None)
PARAMETERS = {
    "path_loss_db": Field("Path loss", unit="dB", axes=BY_NODE, default=None),
    "shadowing_db": Field("Shadowing", unit="dB", axes=BY_NODE, default=(0.0,)),
    "k_factor": Field("Rician $K$-factor", "$K$-factor", axes=BY_NODE),
    "m": Field("Nakagami", "$m$", axes=BY_NODE, range="[0.5, inf)"),
    "correlation": _CORRELATION,
    "angle_deg": Field("Angle from broadside", "Angle", "degrees", BY_NODE, "[-360, inf)", None),
}


def rayleigh(
    key: Randomness,
    epochs: int,
    nodes: int,
    path_loss_db: Numbers = 0,
    dtype: DTypeLike = float,
    *,
    correlation: Numbers | None = None,
    sampling: str = RANDOM,
) -> Table:
    """Draw Rayleigh fading, whose power gain is exponential.

    Args:
        key: A JAX random key.
        epochs: The number of fading blocks.
        nodes: The number of nodes.
        path_loss_db: The mean loss in dB, so that 60 is a mean gain of 1e-6. Scalar or `(nodes,)`.
        dtype: The precision. The default follows JAX's x64 setting.
        correlation: Between neighbouring epochs, as for `rician`. None makes them independent.
        sampling: "random" for independent epochs, or "sobol" for evenly spread ones. A mean over
            those is far closer, above all if `epochs` is a power of two. They come shuffled, but
            are no channel in time, so batteries and causal schemes need "random".

    Returns:
        Linear power gains, `(epochs, nodes)`.

    Example:
        >>> import jax, wpcn_jax as wpcn
        >>> gains = wpcn.channels.rayleigh(jax.random.key(0), 10_000, 3, path_loss_db=60)
        >>> print(gains.shape, f"{gains.mean() * 1e6:.1f}")
        (10000, 3) 1.0
    """
    if correlation is not None:
        given: dict = {"k_factor": 0, "correlation": correlation, "sampling": sampling}
        return rician(key, epochs, nodes, path_loss_db, dtype, **given)
    return _draw(lambda v: v.exponential(), (key, epochs, nodes, dtype), path_loss_db, sampling)


def rician(
    key: Randomness,
    epochs: int,
    nodes: int,
    path_loss_db: Numbers = 0,
    dtype: DTypeLike = float,
    *,
    k_factor: Numbers,
    correlation: Numbers | None = None,
    sampling: str = RANDOM,
) -> Table:
    """Draw Rician fading: a direct path plus Rayleigh scattering.

    Args:
        key: A JAX random key.
        epochs: The number of fading blocks.
        nodes: The number of nodes.
        path_loss_db: The mean loss in dB, so that 60 is a mean gain of 1e-6. Scalar or `(nodes,)`.
        dtype: The precision. The default follows JAX's x64 setting.
        k_factor: The direct path's power over the scattered power, linear. Scalar or `(nodes,)`.
        correlation: A number r from 0 to below 1, which makes the scattered part a Gauss-Markov
            process, `h[i] = r h[i - 1] + sqrt(1 - r^2) noise`. Rayleigh power gains k epochs
            apart then correlate by r^(2k). None draws independent epochs.
        sampling: "random" or "sobol", as for `rayleigh`.

    Returns:
        Linear power gains, `(epochs, nodes)`.
    """

    def fading(variates: Variates, k: Array, r: Array | None) -> PerEpoch:
        in_phase, quadrature = _gauss_markov(variates.normal_pair(), r, sampling)
        return rician_power(in_phase, quadrature, k)

    given = {"k_factor": k_factor, "correlation": correlation}
    return _draw(fading, (key, epochs, nodes, dtype), path_loss_db, sampling, 2, **given)


def nakagami(
    key: Randomness,
    epochs: int,
    nodes: int,
    path_loss_db: Numbers = 0,
    dtype: DTypeLike = float,
    *,
    m: Numbers,
    sampling: str = RANDOM,
) -> Table:
    """Draw Nakagami-m fading, whose power gain is gamma distributed.

    Args:
        key: A JAX random key.
        epochs: The number of fading blocks.
        nodes: The number of nodes.
        path_loss_db: The mean loss in dB, so that 60 is a mean gain of 1e-6. Scalar or `(nodes,)`.
        dtype: The precision. The default follows JAX's x64 setting.
        m: The shape parameter, where 1 is Rayleigh fading. Scalar or `(nodes,)`.
        sampling: "random" or "sobol", as for `rayleigh`.

    Returns:
        Linear power gains, `(epochs, nodes)`.
    """
    size = key, epochs, nodes, dtype
    return _draw(lambda variates, m: variates.gamma(m) / m, size, path_loss_db, sampling, m=m)


def lognormal(
    key: Randomness,
    epochs: int,
    nodes: int,
    path_loss_db: Numbers = 0,
    dtype: DTypeLike = float,
    *,
    shadowing_db: Numbers,
    sampling: str = RANDOM,
) -> Table:
    """Draw log-normal shadowing. Multiply by another model's gains to combine it with fading.

    Args:
        key: A JAX random key.
        epochs: The number of fading blocks.
        nodes: The number of nodes.
        path_loss_db: The loss of the median gain, not the mean, in dB. Scalar or `(nodes,)`.
        dtype: The precision. The default follows JAX's x64 setting.
        shadowing_db: The standard deviation of the gain in dB. Scalar or `(nodes,)`.
        sampling: "random" or "sobol", as for `rayleigh`.

    Returns:
        Linear power gains, `(epochs, nodes)`.
    """

    def fading(variates: Variates, spread: Array) -> PerEpoch:
        return _from_db(spread * variates.normal())

    size = key, epochs, nodes, dtype
    return _draw(fading, size, path_loss_db, sampling, shadowing_db=shadowing_db)


@entry_point
def array(
    key: Randomness,
    epochs: int,
    nodes: int,
    antennas: int,
    path_loss_db: Numbers = 0,
    dtype: DTypeLike = float,
    *,
    k_factor: Numbers = 0,
    angle_deg: Numbers | None = None,
    correlation: Numbers | None = None,
    sampling: str = RANDOM,
) -> Complex[Array, "epochs nodes antennas"]:
    """Draw the complex channels of antennas in a line, half a wavelength apart.

    Under random sampling, an antenna's draws do not depend on how many there are.

    Args:
        key: A JAX random key.
        epochs: The number of fading blocks.
        nodes: The number of nodes.
        antennas: The number of antennas at the base station.
        path_loss_db: The mean loss from each antenna, in dB. Scalar or `(nodes,)`.
        dtype: The precision of the real and imaginary parts. The default follows JAX's x64 setting.
        k_factor: The Rician factor, linear, where 0 is Rayleigh fading. The direct path is
            exp(i pi n sin(angle)) at antenna n. Scalar or `(nodes,)`.
        angle_deg: The nodes' angles from broadside, in degrees, `(nodes,)`. None spreads them
            evenly from -60 to 60.
        correlation: Between neighbouring epochs, as for `rician`. None makes them independent.
        sampling: "random" or "sobol", as for `rayleigh`.

    Returns:
        The channels of a `MultiAntennaProblem`, `(epochs, nodes, antennas)`.
    """
    for name, count in (("epochs", epochs), ("nodes", nodes), ("antennas", antennas)):
        check_count(name, count)
    k = _per_node("k_factor", k_factor, nodes, dtype)
    angle = spread_angles(nodes) if angle_deg is None else angle_deg
    angle = jnp.deg2rad(_per_node("angle_deg", angle, nodes, dtype))
    mean = _from_db(-_per_node("path_loss_db", path_loss_db, nodes, dtype))

    r = None if correlation is None else _per_node("correlation", correlation, nodes, dtype)

    def node(variates: Variates, k: Array, angle: Array, mean: Array, r: Array | None) -> Array:
        scattered = _gauss_markov(variates.normal_pairs(antennas), r, sampling).swapaxes(1, 2)
        phase = math.pi * jnp.sin(angle) * jnp.arange(antennas, dtype=k.dtype)
        direct = jnp.stack([jnp.cos(phase), jnp.sin(phase)], axis=-1)[:, None]
        parts = jnp.sqrt(mean / (1 + k)) * (jnp.sqrt(k) * direct + scattered / math.sqrt(2))
        return jax.lax.complex(parts[..., 0], parts[..., 1])

    variates = by_node((key, epochs, nodes, dtype), sampling, 2 * antennas)
    return jnp.moveaxis(jax.vmap(node)(variates, k, angle, mean, r), -1, 0)


def spread_angles(nodes: int) -> np.ndarray:
    return np.linspace(-60, 60, nodes) * (nodes > 1)


def disc_distances(
    key: Randomness, nodes: int, radius: float, min_distance: float = 1, dtype: DTypeLike = float
) -> PerNode:
    """Place nodes at random in a ring round the base station, uniformly by area.

    Args:
        key: A JAX random key.
        nodes: The number of nodes.
        radius: The ring's outer radius, in metres.
        min_distance: Its inner radius, in metres.
        dtype: The precision. The default follows JAX's x64 setting.

    Returns:
        The distances in metres, `(nodes,)`.
    """
    check_count("nodes", nodes)
    if not is_traced(radius, min_distance) and not 0 < min_distance <= radius < math.inf:
        fault = f"radius is {radius} and min_distance is {min_distance}"
        raise ValueError(f"{fault}. Give metres above 0, with the radius the larger.")
    area = jax.vmap(lambda variates: variates.uniform())(by_node((key, 1, nodes, dtype)))
    return jnp.sqrt(min_distance**2 + area * (radius**2 - min_distance**2))


def disc_angles(key: Randomness, nodes: int, dtype: DTypeLike) -> PerNode:
    return jax.vmap(lambda variates: variates.uniform(-180, 180))(by_node((key, 1, nodes, dtype)))


def distance_loss_db(
    distance: Numbers, *, exponent: float = EXPONENT, reference_loss_db: float = REFERENCE_LOSS_DB
) -> Values:
    """The path loss at a distance, by the log-distance law.

    Args:
        distance: In metres, of any shape.
        exponent: The path-loss exponent.
        reference_loss_db: The loss at one metre, in dB.

    Returns:
        The loss in dB, in the shape of `distance`.

    Example:
        >>> import wpcn_jax as wpcn
        >>> print(f"{wpcn.channels.distance_loss_db(10):.0f} dB")
        60 dB
    """
    if not is_traced(distance) and not np.all(np.asarray(distance) > 0):
        raise ValueError(f"distance is {distance}. Give distances in metres, above 0.")
    if not is_traced(distance) and (least := np.min(np.asarray(distance))) < 1:
        fault = f"A distance of {least:g} m is below the reference metre, where the path-loss law"
        warn(WarningKind.SHORT_DISTANCE, f"{fault} does not hold. Give distances in metres.")
    return reference_loss_db + 10 * exponent * jnp.log10(jnp.asarray(distance, float))


def rician_power(in_phase: Values, quadrature: Values, k: Values) -> Values:
    """The power gain with mean 1, from the two standard normal parts of the scattered field."""
    return (jnp.square(in_phase + jnp.sqrt(2 * k)) + jnp.square(quadrature)) / (2 * (k + 1))


def innovation(noise: Values, correlation: Values) -> Values:
    """The part of a Gauss-Markov process that is new in an epoch."""
    return noise * jnp.sqrt(1 - correlation**2)


def _gauss_markov(noise: Values, correlation: Array | None, sampling: str) -> Values:
    """The stationary process along the last axis that this white noise drives."""
    if correlation is None:
        return noise
    if sampling == SOBOL:
        fault = "Sobol points have no order in time"
        raise ValueError(f'{fault}. Drop correlation or sampling="sobol".')
    driven = innovation(noise, correlation).at[..., 0].set(noise[..., 0])
    far = constant(1e9, noise)
    steps = pieces.Clipped(correlation, pieces.interleaved(driven), -far, far)
    return pieces.in_order(pieces.run_clipped(steps), noise.shape[-1])


@entry_point
def _draw(fading: Callable, size: Size, loss_db: Numbers, *sampling: Any, **given: Any) -> Table:
    """The gains of a fading of one node, with these parameters. `sampling` is as for `by_node`."""
    _, epochs, nodes, dtype = size
    check_count("epochs", epochs)
    check_count("nodes", nodes)
    shapes = [None if v is None else _per_node(n, v, nodes, dtype) for n, v in given.items()]
    mean = _from_db(-_per_node("path_loss_db", loss_db, nodes, dtype))
    return (jax.vmap(fading)(by_node(size, *sampling), *shapes) * mean[:, None]).T


def _per_node(name: str, value: Numbers, nodes: int, dtype: DTypeLike) -> Array:
    checked = PARAMETERS[name].checked(name, value, nodes=nodes)
    return jnp.broadcast_to(jnp.asarray(checked, dtype), (nodes,))


def _from_db(decibels: Values) -> Values:
    return jnp.exp(decibels * (math.log(10) / 10))
