"""Where work that goes step by step runs. None stands for wherever JAX would put it."""

import jax
import jax.numpy as jnp
import pytest

from wpcn_jax.numerics.devices import stepping_device


@pytest.fixture
def cpu(monkeypatch):
    """The CPU beside an accelerator."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    return jax.devices("cpu")[0]


def test_a_few_episodes_step_on_the_cpu_and_many_do_not(cpu):
    assert stepping_device(jnp.ones(3)) == stepping_device(side_by_side=8) == cpu
    assert stepping_device(side_by_side=10**6) is None


def test_what_the_caller_places_or_traces_stays_there(cpu):
    assert stepping_device({"gains": jax.device_put(1.0, cpu)}) is None
    found = []
    jax.make_jaxpr(lambda gains: found.append(stepping_device(gains)))(1.0)
    assert found == [None]
    for chosen in (cpu, "cpu"):
        with jax.default_device(chosen):
            assert stepping_device(side_by_side=10**6) == cpu
