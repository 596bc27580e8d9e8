"""Real rectifiers, for a `Problem`. Calling one maps received to harvested watts."""

import itertools
from typing import Any, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from wpcn_jax.model.curves import Concave, Harvester, StraightLines
from wpcn_jax.model.harvesters import Clipped, Logistic, Measured, Rational

__all__ = [
    "Clipped",
    "Concave",
    "Harvester",
    "Logistic",
    "Measured",
    "Rational",
    "StraightLines",
    "fit",
]

Model = TypeVar("Model", bound=Harvester)


def fit(
    model: type[Model], received: ArrayLike | Measured, harvested: ArrayLike | None = None
) -> Model:
    """Fit a harvester model to measured points, with the least squared error in watts.

    Args:
        model: The class `Logistic`, `Rational` or `Clipped`. `Clipped` has a slope of 1, so divide
            the harvested powers by the efficiency first, and give that to `Problem`.
        received: The input powers in watts, `(points,)`, or one `Measured` curve.
        harvested: The output powers in watts, `(points,)`, unless `received` is a curve.

    Returns:
        The fitted curve, of that class.

    Example:
        >>> from wpcn_jax import harvesters
        >>> curve = harvesters.fit(harvesters.Rational, [1e-3, 3e-3, 9e-3], [5e-4, 7.5e-4, 9e-4])
        >>> print(f"{curve.saturation * 1e3:.2f} mW")
        1.00 mW
    """
    import scipy.optimize

    if model not in (Logistic, Rational, Clipped):
        raise ValueError(f"model is {model!r}. Give the class Logistic, Rational or Clipped.")
    points = received if isinstance(received, Measured) else Measured(received, harvested)  # type: ignore[arg-type]
    x, y = np.asarray(points.received, float), np.asarray(points.harvested, float)
    starts = _starts(model, x[x > 0], y.max())
    if len(np.unique(x[x > 0])) < len(starts[0]) or not y.any():
        raise ValueError(
            f"{model.__name__} has {len(starts[0])} parameters. Give at least as many points "
            "above 0 W, and not all without harvest."
        )

    def curve(logs: Any, exp: Any) -> Model:
        values = list(exp(logs))
        if model is Clipped:  # The saturation is fitted as its distance above the sensitivity.
            values[1] += values[0]
        return model.tree_unflatten(None, values)

    def errors(logs: Any) -> Any:
        return (curve(logs, jax.numpy.exp)(x) - y) / y.max()

    with jax.enable_x64(True):
        functions = jax.jit(errors), jax.jit(jax.jacfwd(errors))
        fits = [
            scipy.optimize.least_squares(functions[0], logs, functions[1], (logs - 25, logs + 25))
            for logs in np.log(starts)
        ]
    return model(*vars(curve(min(fits, key=lambda fit: fit.cost).x, np.exp)).values())


def _starts(model: type[Harvester], inputs: np.ndarray, most: float) -> list[tuple[float, ...]]:
    """Several, since the error has local minima."""
    knees = np.quantile(inputs, [0.1, 0.5, 0.9])
    if model is Logistic:
        return [(most, sharp / knee, knee) for knee, sharp in itertools.product(knees, (1, 8))]
    return [(most, knee) if model is Rational else (knee / 2, most) for knee in knees]
