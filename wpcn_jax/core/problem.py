"""The problem, in the user's units: an immutable pytree of checked arrays."""

import functools
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from wpcn_jax.core.fields import (
    ABOVE_ZERO,
    BY_NODE,
    FRACTION,
    ByNode,
    Field,
    Part,
    PerEpoch,
    PerNode,
    Table,
    declare,
    fields_of,
)
from wpcn_jax.core.input_warnings import warn_of_shape, warn_of_values
from wpcn_jax.core.models import Model, model_of, model_with, register
from wpcn_jax.numerics.arrays import Flag, Scalar, is_traced
from wpcn_jax.numerics.pytrees import Pytree, with_arrays

Arrays = dict[str, Array]

_IN_DB = "Convert dB with 10 ** (dB / 10), and drop epochs with missing values."
GAINS = Field("Gains", axes=("epochs", "nodes"), may_be_scalar=False)
GAINS = GAINS.but(hint=f"Gains are linear power gains. {_IN_DB}")
_WEIGHTS = Field("Node weights", "Weights", axes=BY_NODE, default=None, may_be_scalar=False)

_EPOCH_WEIGHTS = _WEIGHTS.but(label="Epoch weights", short="", axes=("epochs",))
_PEAK = Field("Peak power limit", r"$P_\mathrm{max}$", "W", range=ABOVE_ZERO)
_EFFICIENCY = Field("Harvesting efficiency", "Efficiency", "", BY_NODE, FRACTION)
_NO_PEAK, _PER_CENT = "A large one stands for no peak limit.", "It is a fraction: 70% is 0.7."


class BaseProblem(Pytree):
    """The base of every problem. A subclass is a frozen dataclass of fields from `declare`.

    The one positional field sets the sizes and the precision. A property takes an inherited
    field's place.
    """

    FIELDS: ClassVar[Mapping[str, Field]] = {}

    if TYPE_CHECKING:  # A field holds an array, and its argument may be any numbers.

        def __init__(self, *gains: Any, **fields: Any) -> None: ...

    def __init_subclass__(cls) -> None:
        replaced = [name for name in cls.FIELDS if isinstance(vars(cls).get(name), property)]
        cls.__annotations__ = inspect.get_annotations(cls) | dict.fromkeys(replaced, ClassVar)
        super().__init_subclass__(by_keyword=True)
        cls.FIELDS = fields_of(cls)

    def __post_init__(self) -> None:
        self._warn_if_unlikely(self._validated(), {"nodes", *self.FIELDS})

    @property
    def epochs(self) -> int:
        """The number of epochs."""
        return self._size("epochs")

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return self._size("nodes")

    @property
    def dtype(self) -> np.dtype:
        """The real floating-point type that it is solved in."""
        return jnp.finfo(getattr(self, first_field(self)).dtype).dtype

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, validated like any new problem.

        Args:
            **changes: New values, under the names of the constructor's arguments.

        Returns:
            The new problem. This one is unchanged.
        """
        if unknown := set(changes) - set(self.FIELDS):
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}.")
        problem = with_arrays(self, changes)
        given = problem._validated()
        problem._warn_if_unlikely(given, {*changes, *["nodes"] * (problem.nodes != self.nodes)})
        return problem

    @staticmethod
    def check_size(epochs: int, nodes: int) -> None:
        """Refuse a size that the model's solver could not finish."""

    @staticmethod
    def check_together(fields: Mapping[str, Any]) -> None:
        """Refuse concrete values that are each valid, but not together."""

    def is_consistent(self) -> Flag | bool:
        """`check_together` as a flag, for traced values."""
        return True

    def _validated(self) -> dict[str, Any]:
        """Check and convert the arrays in place, and return them as they were given."""
        given = {n: self.FIELDS[n].as_array(n, value) for n, value in arrays_of(self).items()}
        _check_shapes(given, self.FIELDS)
        self.check_size(*(first := given[first_field(self)]).shape[:2])
        for name, value in given.items():
            vars(self)[name] = converted(name, self.FIELDS[name], value, _precision_of(first))
        self.check_together({n: v for n, v in arrays_of(self).items() if not is_traced(v)})
        return given

    def _warn_if_unlikely(self, given: dict[str, Any], new: set[str]) -> None:
        """Warn of what is valid but unlikely, among the fields and sizes that are new."""
        warn_of_values(given, new)

    def _size(self, axis: str) -> int:
        """Counted from the end, since a batch has more axes in front."""
        axes = self.FIELDS[first := first_field(self)].axes
        return getattr(self, first).shape[axes.index(axis) - len(axes)]


def first_field(problem: BaseProblem | type[BaseProblem]) -> str:
    return next(iter(problem.FIELDS))


def is_valid(problem: BaseProblem) -> Flag:
    flags = (problem.FIELDS[name].holds(value) for name, value in arrays_of(problem).items())
    return functools.reduce(jnp.logical_and, flags) & problem.is_consistent()


def arrays_of(problem: BaseProblem) -> dict[str, Any]:
    """The fields that hold numbers, without the optional ones that are None."""
    fields = ((name, field, getattr(problem, name)) for name, field in problem.FIELDS.items())
    return {n: v for n, f, v in fields if f.kind in (float, complex) and not f.default is v is None}


def _check_shapes(arrays: Mapping[str, Array], fields: Mapping[str, Field]) -> None:
    """Refuse a field whose shape does not fit the sizes of the first."""
    first = next(iter(arrays))
    shape, axes = arrays[first].shape, fields[first].axes
    if len(shape) != len(axes):
        fault = f"{first} has shape {shape}, but must be ({', '.join(axes)})"
        remedy = f"Use {first}[:, None] for one node, {first}[None, :] for one epoch"
        raise ValueError(f"{fault}. {remedy}, and jax.vmap for a batch of problems.")
    if 0 in shape:
        raise ValueError(f"{first} is empty, with shape {shape}. Give at least one epoch and node.")
    sizes = dict(zip(axes, shape, strict=True))
    for name, value in arrays.items():
        if value.ndim or not fields[name].may_be_scalar:
            fields[name].check_shape(name, value.shape, sizes)


def _precision_of(first: Any) -> np.dtype:
    narrow = jnp.issubdtype(first.dtype, jnp.inexact) and jnp.finfo(first.dtype).bits <= 32
    return jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)


def converted(name: str, field: Field, value: Any, dtype: np.dtype) -> Array:
    dtype = np.result_type(dtype, np.complex64) if field.kind is complex else dtype
    if is_traced(value):
        return value.astype(dtype)
    # Constants stay concrete inside `jit`, so that `solve` can choose its path from them.
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        if value.dtype != dtype or getattr(value, "weak_type", True):
            value = value.astype(dtype)
        field.check_values(name, value)
        return value if isinstance(value, jax.Array) else jax.device_put(value)


class Problem(BaseProblem):
    """A harvest-then-transmit network, with its channel gains over some fading blocks (epochs).

    It is an immutable pytree, and each argument is also an attribute.

    Args:
        gains: Linear downlink power gains, `(epochs, nodes)`. They set the precision.
        p_avg: The limit on the base station's average power, in watts.
        p_max: The limit on its peak power, in watts.
        noise: The noise power at the base station, in watts.
        circuit_power: What a node draws while it transmits, in watts. Scalar or `(nodes,)`.
        efficiency: The share of received energy that a node stores. Scalar or `(nodes,)`.
        uplink_gains: Linear uplink power gains, `(epochs, nodes)`. None takes `gains`.
        node_weights: The weight of each node's rate in the objective, `(nodes,)`. None is 1.
        epoch_weights: Each epoch's probability up to scale, `(epochs,)`. None makes them equal.
        harvester: The nodes' rectifier, from `wpcn_jax.harvesters`. `efficiency` multiplies what
            it gives. None is the paper's, which is linear.

    Raises:
        ValueError: For a wrong shape or a bad concrete value. A bad traced value makes `solve`
            report `Status.INVALID_INPUT` instead.

    Warns:
        InputWarning: If the gains look transposed, or like path losses, or if most received
            powers lie outside the harvester's range.

    Example:
        >>> import wpcn_jax as wpcn
        >>> problem = wpcn.Problem([[1e-6], [3e-6]], p_avg=1.0, p_max=5.0, noise=1e-12)
        >>> problem.epochs, problem.nodes
        (2, 1)
        >>> float(problem.replace(p_avg=2.0).p_avg)
        2.0
    """

    gains: Table = GAINS.declared(kw_only=False)
    p_avg: Scalar = declare("Average power limit", r"$P_\mathrm{avg}$", unit="W")
    p_max: Scalar = _PEAK.but(hint=_NO_PEAK).declared()
    noise: Scalar = declare("Noise power", "Noise", unit="W", range=ABOVE_ZERO)
    circuit_power: ByNode = declare("Circuit power", "$p_c$", unit="W", axes=BY_NODE, default=0)
    efficiency: ByNode = _EFFICIENCY.but(default=1, hint=_PER_CENT).declared()
    uplink_gains: Table | None = GAINS.but(default=None).declared()
    node_weights: PerNode | None = _WEIGHTS.declared()
    epoch_weights: PerEpoch | None = _EPOCH_WEIGHTS.but(weighs_epochs=True).declared()
    harvester: Any = declare("Harvester", kind=Part, default=None)

    def is_consistent(self) -> Flag | bool:
        return self.harvester is None or self.harvester.prepared(self.dtype).is_valid()

    def _validated(self) -> dict[str, Any]:
        given, harvester = super()._validated(), self.harvester
        if harvester is None:
            return given
        if not isinstance(harvester, Part):
            remedy = "Give one from wpcn_jax.harvesters, such as Measured(received, harvested)"
            raise ValueError(f"harvester is {harvester!r}. {remedy} for your own curve.")
        model_with([model.key or "" for model in Model if isinstance(self, model.problem)])
        with jax.ensure_compile_time_eval():
            vars(self)["harvester"] = jax.tree.map(lambda v: jnp.asarray(v, self.dtype), harvester)
        harvester.check_for(self.gains, self.p_max)
        return given

    def _warn_if_unlikely(self, given: dict[str, Any], new: set[str]) -> None:
        if "nodes" in new:
            warn_of_shape(given)
        super()._warn_if_unlikely(given, new)
        if self.harvester is not None and "harvester" in new:
            self.harvester.warn_for(self.gains, self.p_avg, self.p_max)


_PAPERS: dict[str, Any] = {"noun": "the paper's model", "otherwise": "Give it another."}
register(Model("LINEAR", Problem, None, merges_nodes=True, **_PAPERS))


def model_of_single(problem: BaseProblem) -> Model:
    """The problem's model. It refuses what a pytree lets through: another type, or a batch."""
    model = model_of(problem)
    _check_shapes(arrays_of(problem), problem.FIELDS)
    return model


def require_single(problem: Problem) -> Model:
    """`model_of_single`, for the functions that need a budget."""
    if not (model := model_of_single(problem)).has_budget:
        raise TypeError(f"This does not work with {model.noun}. Use {model.key}.solve instead.")
    return model


def epoch_arrays(problem: Problem) -> Arrays:
    """The fields that have the epochs on their first axis."""
    shape, fields = (problem.epochs, problem.nodes), problem.FIELDS
    arrays = {name: v for name, v in arrays_of(problem).items() if "epochs" in fields[name].axes}
    whole = {n: shape[: len(fields[n].axes)] for n in arrays if fields[n].broadcasts}
    return arrays | {name: jnp.broadcast_to(arrays[name], whole[name]) for name in whole}


def varying_arrays(problem: Problem) -> Arrays:
    """Those of `epoch_arrays` that are not just one value, or one row, for all epochs."""
    arrays = ((name, v, getattr(problem, name)) for name, v in epoch_arrays(problem).items())
    return {n: v for n, v, given in arrays if given.ndim == v.ndim and len(given) == len(v)}


def with_duration(epoch: Problem, duration: Any) -> Problem:
    """A problem of one epoch with this weight, if its model needs one, and otherwise with none."""
    weights = ((name, field) for name, field in epoch.FIELDS.items() if field.weighs_epochs)
    return with_arrays(epoch, {n: None if f.default is None else duration for n, f in weights})


def with_unit_duration(epoch: Problem) -> Problem:
    """An epoch may last no time, but a valid problem may not."""
    return with_duration(epoch, jnp.ones((), epoch.dtype))
