"""The standard random variables that a node's fading is made of, under each kind of sampling."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy import special
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from wpcn_jax.channels import sobol
from wpcn_jax.core.fields import PerEpoch
from wpcn_jax.numerics.arrays import Scalar, Values
from wpcn_jax.numerics.elementary import log
from wpcn_jax.numerics.pytrees import Pytree, static
from wpcn_jax.numerics.search import falling_root

SAMPLINGS = RANDOM, SOBOL = "random", "sobol"


class Independent(Pytree):
    """A node's variates from its key. How each is drawn is part of the result format."""

    key: PRNGKeyArray
    epochs: int
    dtype: DTypeLike = static()

    def uniform(self, low: float = 0, high: float = 1) -> Scalar:
        return jax.random.uniform(self.key, (), self.dtype, low, high)

    def exponential(self) -> PerEpoch:
        return jax.random.exponential(self.key, (self.epochs,), self.dtype)

    def gamma(self, shape: Scalar) -> PerEpoch:
        return jax.random.gamma(self.key, shape, (self.epochs,), self.dtype)

    def normal(self) -> PerEpoch:
        return jax.random.normal(self.key, (self.epochs,), self.dtype)

    def normal_pair(self) -> Float[Array, "2 epochs"]:
        return jax.random.normal(self.key, (2, self.epochs), self.dtype)

    def normal_pairs(self, count: int) -> Float[Array, "count 2 epochs"]:
        pairs = jax.vmap(lambda key: jax.random.normal(key, (self.epochs, 2), self.dtype))
        return pairs(_keys(self.key, count)).swapaxes(1, 2)


class Inverted(NamedTuple):
    """A node's variates from its dimensions of Sobol points, by the inverse distribution."""

    uniforms: Float[Array, "*nodes dimensions epochs"]

    @classmethod
    def of(cls, points: Array, nodes: int) -> Self:
        """Each node takes its dimensions in turn, so the first nodes never depend on the rest."""
        return cls(points.reshape(nodes, len(points) // nodes, -1))

    def uniform(self, low: float = 0, high: float = 1) -> Scalar:
        return low + (high - low) * self.uniforms[0, 0]

    def exponential(self) -> PerEpoch:
        return -log(self.uniforms[0])

    def gamma(self, shape: Scalar) -> PerEpoch:
        below, log_gamma = self.uniforms[0], special.gammaln(shape)

        def miss_and_slope(log_x: Values) -> tuple[Values, Values]:
            x = jnp.exp(log_x)
            return below - special.gammainc(shape, x), -jnp.exp(shape * log_x - x - log_gamma)

        # The distribution lies below x^shape / shape!. The guess is Wilson and Hilferty's.
        least = (log(below) + log_gamma + jnp.log(shape)) / shape
        cube_root = 1 - 1 / (9 * shape) + self.normal() / jnp.sqrt(9 * shape)
        guess = jnp.log(shape * jnp.maximum(cube_root, 0) ** 3)
        most = jnp.full_like(least, jnp.log(2 * shape + 50))
        return jnp.exp(falling_root(miss_and_slope, least - 1e-3, most, guess))

    def normal(self) -> PerEpoch:
        return special.ndtri(self.uniforms[0])

    def normal_pair(self) -> Float[Array, "2 epochs"]:
        # In polar form, since a power gain depends mostly on the radius.
        radius, angle = jnp.sqrt(2 * self.exponential()), 2 * math.pi * self.uniforms[1]
        return jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle)])

    def normal_pairs(self, count: int) -> Float[Array, "count 2 epochs"]:
        return jax.vmap(Inverted.normal_pair)(Inverted.of(self.uniforms, count))


Variates = Independent | Inverted
Randomness = PRNGKeyArray | Inverted
"""A key, or the part of a study's Sobol points that one link takes."""
Size = tuple[Randomness, int, int, DTypeLike]
"""What a draw is made from, its epochs, its nodes and its precision."""


def by_node(size: Size, sampling: str = RANDOM, dimensions: int = 1) -> Variates:
    """All the nodes' variates, for `vmap`. Under Sobol sampling each takes these dimensions."""
    randomness, epochs, nodes, dtype = size
    if sampling not in SAMPLINGS:
        raise ValueError(f'sampling is {sampling!r}. Give "{RANDOM}" or "{SOBOL}".')
    if isinstance(randomness, Inverted):
        return randomness
    if sampling == RANDOM:
        return Independent(_keys(randomness, nodes), epochs, dtype)
    # In one order, the points of two keys would depend on each other.
    scramble_key, order_key = jax.random.split(randomness)
    indices = sobol.shuffle(order_key, epochs).astype(jnp.uint32)
    points = sobol.uniforms(scramble_key, indices, nodes * dimensions, dtype, replicates=1)
    return Inverted.of(points, nodes)


def _keys(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count, dtype=jnp.uint32))
