import jax.numpy as jnp
import numpy as np
import pytest

from wpcn_jax.numerics import compiling, devices
from wpcn_jax.numerics.compiling import jit_whole


def test_a_program_too_large_for_the_machine_is_refused_before_it_runs():
    with pytest.raises(ValueError, match=r"needs 3.52e\+04 GB.*Use fewer epochs"):
        jit_whole(lambda x: jnp.outer(x, x))(np.zeros(2**21))


def test_one_that_fits_is_compiled_once(compilations, monkeypatch):
    checked = []
    monkeypatch.setattr(compiling, "_host_memory", lambda: checked.append(1) or 1e9)
    total = jit_whole(lambda x: x.sum())
    assert [float(total(np.ones(2**21))) for _ in range(2)] == [2**21] * 2
    assert (len(checked), len(compilations)) == (1, 1)


def test_large_calls_take_turns():
    assert [devices.within_memory(3, gains) for gains in (10**5, 4 * 10**6, 10**8)] == [3, 2, 1]
