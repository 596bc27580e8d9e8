import math

import jax
import numpy as np
import pytest

from wpcn_jax.numerics.reductions import sums_and_maxima


@pytest.mark.parametrize("platform", ["cpu", "default"])
@pytest.mark.parametrize("length", [1, 64, 101])
def test_sums_and_maxima_in_each_platforms_form(platform, length, rng, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *rows, **by: by[platform](*rows))
    summed, compared = rng.exponential(size=(3, length)), -rng.exponential(size=(2, length))
    compared[1] = -np.inf
    found = jax.jit(lambda *rows: sums_and_maxima(*rows))(tuple(summed), tuple(compared))
    np.testing.assert_allclose(found, [*map(math.fsum, summed), *map(max, compared)], rtol=1e-14)
