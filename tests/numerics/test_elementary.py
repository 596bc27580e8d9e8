"""The library's own elementary functions, against mpmath."""

import jax
import mpmath
import numpy as np
import pytest

from wpcn_jax.numerics import elementary


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["expm1", "log1p", "log"])
def test_within_four_units_of_the_last_place(rng, name, dtype):
    info = np.finfo(dtype)
    largest = np.log(info.max) - 1 if name == "expm1" else info.max / 4
    # The seams are where the power of 2 changes, and the series is at its widest.
    seams = np.log(2) * (np.arange(40) + 0.5)
    seams = {"expm1": seams, "log1p": np.expm1(seams), "log": np.exp(seams - 20 * np.log(2))}[name]
    near_seams = seams[:, None] * (1 + float(info.eps) * np.arange(-3, 4))
    everywhere = np.geomspace(1e3 * float(info.tiny), float(largest), 1000)
    values = np.concatenate([everywhere, near_seams.ravel(), rng.uniform(0, 3, 1000)]).astype(dtype)

    found = np.asarray(jax.jit(getattr(elementary, name))(values))

    exact = getattr(mpmath, name)
    with mpmath.workdps(40):
        errors = [abs(float(y) / exact(float(x)) - 1) for x, y in zip(values, found, strict=True)]
    assert found.dtype == dtype
    assert max(errors) <= 4 * float(info.eps)


@pytest.mark.parametrize("function", [elementary.expm1, elementary.log1p])
def test_zero_and_nan_stay(function):
    np.testing.assert_array_equal(jax.jit(function)(np.array([0, np.nan])), [0, np.nan])


@pytest.mark.slow
def test_the_cube_root_and_its_slope():
    values = np.geomspace(1e-300, 1e300, 601)
    roots, slopes = jax.vmap(jax.value_and_grad(elementary.cbrt))(np.append(values, 0))
    np.testing.assert_allclose(roots, np.append(np.cbrt(values), 0), rtol=1e-13)
    np.testing.assert_allclose(slopes, np.append(np.cbrt(values) / values / 3, 0), rtol=1e-13)
