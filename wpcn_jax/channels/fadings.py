"""The fading models of a study, as values. Their fields are a study's keys, one for each node."""

import abc
from collections.abc import Container, Mapping
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from wpcn_jax.channels import gains
from wpcn_jax.channels.gains import PARAMETERS
from wpcn_jax.channels.variates import Randomness
from wpcn_jax.core.fields import Numbers, PerNode, Table, as_real_array
from wpcn_jax.core.models import EVERY_MODEL, Model, ModelsWhere
from wpcn_jax.core.problem import GAINS
from wpcn_jax.numerics.compiling import jit_whole
from wpcn_jax.numerics.elementary import log
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.pytrees import Pytree
from wpcn_jax.user_code import UserFunction, function_of

_SAMPLE_EPOCHS = 1024


class Fading(Pytree, abc.ABC):
    """A distribution of power gains before the path loss.

    Attributes:
        models: What it works with. With antennas, it also needs an `array_k_factor`.
        is_random: Whether the gains differ from one epoch to the next.
        dimensions: The uniform numbers that make one gain. None if nothing is known of its epochs,
            not even that they are independent.
    """

    models: ClassVar[Container[Model]] = ModelsWhere(lambda model: not model.has_phases)
    is_random: ClassVar[bool] = True
    dimensions: ClassVar[int | None] = 1

    @abc.abstractmethod
    def draw(self, key: Randomness, epochs: int, nodes: int, dtype: DTypeLike) -> Table: ...

    def draw_epoch(self, key: PRNGKeyArray, nodes: int, dtype: DTypeLike) -> PerNode:
        """One epoch that is independent of all others. It need not be a row of `draw`."""
        return self.draw(key, 1, nodes, dtype)[0]

    @property
    def array_k_factor(self) -> Numbers | None:
        """The Rician K of an array's channels. None if they have no direct path."""
        return None

    @property
    def memory(self) -> Any:
        """The correlation between epochs. None if they are independent."""
        return vars(self).get("correlation")

    def check(self, nodes: int) -> None:
        """Refuse a user's fading whose draws are not power gains, from a sample."""


class Rayleigh(Fading):
    correlation: PerNode | None = PARAMETERS["correlation"].declared()

    models = EVERY_MODEL

    def draw(self, key: Randomness, epochs: int, nodes: int, dtype: DTypeLike) -> Table:
        return gains.rayleigh(key, epochs, nodes, 0, dtype, correlation=self.correlation)

    def draw_epoch(self, key: PRNGKeyArray, nodes: int, dtype: DTypeLike) -> PerNode:
        # A key for each node would cost as much again as the draw.
        return -log(stored(1 - jax.random.uniform(key, (nodes,), dtype)))


class Rician(Fading):
    k_factor: PerNode = PARAMETERS["k_factor"].declared()
    correlation: PerNode | None = PARAMETERS["correlation"].declared()

    models = EVERY_MODEL
    dimensions = 2

    def draw(self, key: Randomness, epochs: int, nodes: int, dtype: DTypeLike) -> Table:
        return gains.rician(key, epochs, nodes, 0, dtype, **vars(self))

    @property
    def array_k_factor(self) -> Numbers:
        return self.k_factor


class Nakagami(Fading):
    m: PerNode = PARAMETERS["m"].declared()

    def draw(self, key: Randomness, epochs: int, nodes: int, dtype: DTypeLike) -> Table:
        return gains.nakagami(key, epochs, nodes, 0, dtype, m=self.m)


class ShadowingAlone(Fading):
    """A fading whose gains are all 1, since a study adds shadowing to any model."""

    dimensions = 0

    def draw(self, key: Randomness, epochs: int, nodes: int, dtype: DTypeLike) -> Table:
        return jnp.ones((epochs, nodes), dtype)


class Static(ShadowingAlone):
    """The same gains in every epoch."""

    models = EVERY_MODEL
    is_random = False

    @property
    def array_k_factor(self) -> Numbers:
        return 1e30  # No scattering.


FADINGS: dict[str, type[Fading]] = {"rayleigh": Rayleigh, "rician": Rician, "nakagami": Nakagami}
FADINGS |= {"lognormal": ShadowingAlone, "static": Static}
"""By their names in a study."""


class _UserFading(Fading):
    """A user's function of `(key, epochs, nodes)`."""

    function: UserFunction

    dimensions = None

    def draw(self, key: Randomness, epochs: int, nodes: int, dtype: DTypeLike) -> Table:
        with self.function.reporting_errors():
            table = as_real_array("What it returns", self.function(key, epochs, nodes))
            if table.shape != (epochs, nodes):
                fault = f"It returns shape {table.shape}"
                raise ValueError(f"{fault}. Return (epochs, nodes) = {(epochs, nodes)}.")
        return jnp.asarray(table).astype(dtype)

    def check(self, nodes: int) -> None:
        with self.function.reporting_errors():
            first, second = np.asarray(_two_samples(self, nodes))
            if (wrong := ~GAINS.accepts(first)).any():
                fault = f"It gives {first[wrong][0]:g}"
                raise ValueError(f"{fault}. Return finite linear power gains of 0 or more.")
            if np.array_equal(first, second) and np.ptp(first, axis=0).any():
                fault = "It gives the same gains for any key, so each block would repeat the first"
                raise ValueError(f"{fault}. Draw them with jax.random from the key.")


def fading_from(what: str, target: Any, parameters: Mapping[str, Any]) -> Fading:
    """A user's function or class, with these parameters."""
    return _UserFading(function_of(what, target, parameters, ["key", "epochs", "nodes"]))


@partial(jit_whole, static_argnums=[1])
def _two_samples(fading: Fading, nodes: int) -> Float[Array, "2 epochs nodes"]:
    keys = jax.random.split(jax.random.key(0))
    return jax.lax.map(lambda key: fading.draw(key, _SAMPLE_EPOCHS, nodes, float), keys)
