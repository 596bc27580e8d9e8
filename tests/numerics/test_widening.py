import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wpcn_jax.numerics.widening import with_float64_derivatives

POINTS = np.array([0.5, 1, 2], np.float32)


def cube(x):
    """Its derivatives are all rounding in float32."""
    return with_float64_derivatives(lambda x: ((x + 1e4) * x * x - 1e4 * x * x, x > 1), x)[0]


def forward(function):
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("derivative", "expected"),
    [
        (jax.grad(cube), 3 * POINTS**2),
        (forward(jax.jit(cube)), 3 * POINTS**2),
        (jax.jit(jax.hessian(cube)), 6 * POINTS),
        (jax.grad(jax.grad(forward(cube))), 6 + 0 * POINTS),
        (jax.grad(lambda x: jax.lax.map(cube, jnp.stack([x, x])).mean()), 3 * POINTS**2),
        (jax.grad(lambda x: jax.vmap(cube)(jnp.stack([x, x])).mean()), 3 * POINTS**2),
    ],
)
def test_every_transformation_works_in_float64_between_float32_ends(derivative, expected, x64):
    with jax.enable_x64(x64):
        found = jax.vmap(derivative)(POINTS * np.float32(1 + 1e-6))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, rtol=1e-5)
