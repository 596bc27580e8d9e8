import jax
import numpy as np

from wpcn_jax.numerics.compiling import jit_whole


def test_the_option_does_not_stop_a_callers_transformations():
    """JAX refuses compiler options anywhere but at the top of a program."""
    cube = jit_whole(lambda x: x**3)
    assert cube(2.0) == jax.jit(cube)(2.0) == 8
    assert jax.grad(cube)(2.0) == 12
    np.testing.assert_array_equal(jax.vmap(cube)(np.array([1.0, 2.0])), [1, 8])
    assert jax.lax.scan(lambda x, _: (cube(x), None), 2.0, length=2)[0] == 512
