"""Code that is typed in has no file, so its hash must see what it holds."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from wpcn_jax.user_code.hashing import sha256_of

CELL = """
import numpy as np
LEVEL, WEIGHTS, calls = 2, {"w": np.ones(3)}, []
def helper(x):
    return x + 1
def function(x, scale=1.5):
    calls.append(1)
    return [helper(v) * LEVEL * scale * WEIGHTS["w"] for v in x if v in {"a", "b", 1}]
class Class:
    def decide(self, x):
        return function(x)
"""


def typed(cell):
    namespace = {"__name__": "notebook"}
    exec(cell, namespace)
    return namespace


@pytest.mark.parametrize("name", ["function", "Class"])
@pytest.mark.parametrize(
    ("old", "new"), [("2,", "3,"), ("ones", "zeros"), ("x + 1", "x - 1"), ("1.5", "2.5")]
)
def test_it_changes_with_what_the_code_reads(name, old, new):
    first, second, edited = (typed(cell) for cell in (CELL, CELL, CELL.replace(old, new)))
    first["function"]([1])
    assert sha256_of(first[name]) == sha256_of(second[name]) != sha256_of(edited[name])


def test_a_new_value_of_a_global_drops_compiled_code(monkeypatch):
    cleared, namespace = [], typed(CELL)
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for level, expected in ((2, 0), (2, 0), (3, 1)):
        namespace["LEVEL"] = level
        sha256_of(namespace["Class"])
        assert len(cleared) == expected


@pytest.mark.slow
def test_it_is_the_same_in_another_process():
    script = f"from {__name__} import *; print(sha256_of(typed(CELL)['Class']()))"
    other = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=60
    )
    assert other.stdout.strip() == sha256_of(typed(CELL)["Class"]())


@pytest.mark.slow
def test_it_follows_a_networks_training():
    torch = pytest.importorskip("torch", reason="needs the torch extra")
    network = torch.nn.Linear(2, 2)

    def policy(problem):
        return network(np.asarray(problem))

    before = sha256_of(policy)
    network.bias.data += 1
    assert sha256_of(policy) != before
