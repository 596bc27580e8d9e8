import jax
import mpmath
import numpy as np
import pytest

from wpcn_jax.kkt import node


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_threshold_has_full_accuracy_without_a_loop(dtype):
    costs = np.geomspace(1e-20, 1e30, 201).astype(dtype)
    found = np.asarray(jax.jit(node.threshold_point)(costs).log_snr)
    with mpmath.workdps(60):
        exact = [1 + mpmath.lambertw((mpmath.mpf(float(c)) - 1) / mpmath.e).real for c in costs]
    np.testing.assert_allclose(found, np.array(exact, float), rtol=16 * np.finfo(dtype).eps)
