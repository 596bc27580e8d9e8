import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import GAINS, PAPER, approx, rayleigh
from wpcn_jax.cli import cache, programs
from wpcn_jax.schemes.joint import Joint


def test_the_oldest_entries_go_beyond_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    for age, name in enumerate(["a-cache", "b-cache", "c.program", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    cache._shrink(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "b-cache", "notes.txt"]


@pytest.mark.slow
def test_a_truncated_entry_is_replaced_without_a_word(tmp_path):
    np.save(tmp_path / "gains.npy", GAINS)
    line = "-m wpcn_jax solve gains.npy --p-avg 1 --p-max 5 --noise 1e-12 --alpha 1"
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "check": True}
    options["env"] = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    first = subprocess.run([sys.executable, *line.split()], timeout=120, **options)
    (entry,) = (tmp_path / "cache").glob("jit__solve_fair-*")
    os.truncate(entry, 100)
    second = subprocess.run([sys.executable, *line.split()], timeout=120, **options)
    assert (second.stdout, second.stderr) == (first.stdout, first.stderr)
    assert entry.stat().st_size > 100


@pytest.fixture
def new_run(monkeypatch, tmp_path):
    """Solve as a new process would, with the programs in this test's folder."""
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)

    def solve(epochs, **fields):
        monkeypatch.setattr(programs, "_LOADED", {})
        problem = wpcn.Problem(rayleigh(epochs, 2), **PAPER | fields)
        solution = programs.solve(problem, Joint())
        assert solution.status == wpcn.Status.OPTIMAL
        assert solution.tau.shape == (epochs, 2)
        return solution

    return solve


def test_a_stored_program_serves_a_similar_length(new_run, compilations, rng):
    new_run(100)
    compilations.clear()
    fields = {"p_avg": 0.5, "epoch_weights": rng.random(107)}
    solution = new_run(107, **fields)
    assert compilations == []
    expected = wpcn.solve(wpcn.Problem(rayleigh(107, 2), **PAPER | fields))
    assert solution.throughput == approx(expected.throughput, rel=1e-12)
    np.testing.assert_allclose(solution.tau, expected.tau, 1e-10)


@pytest.mark.slow
def test_a_damaged_or_foreign_program_is_replaced(new_run, tmp_path):
    plain = new_run(100).throughput
    (entry,) = tmp_path.iterdir()
    whole = entry.read_bytes()
    weighted = new_run(100, node_weights=[1, 2]).throughput
    (other,) = set(tmp_path.iterdir()) - {entry}
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    for content in (b"", whole[:100], flipped, other.read_bytes()):
        entry.write_bytes(content)
        assert new_run(100).throughput == plain != weighted
        assert entry.read_bytes() != content


@pytest.mark.parametrize("change", ["source", "processor", "jax", "flags"])
def test_what_a_program_depends_on_changes_its_name(monkeypatch, change):
    before = programs._surroundings()
    if change == "flags":
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    elif change == "jax":
        monkeypatch.setattr(jax, "__version__", "99")
    else:
        monkeypatch.setattr(programs, f"_{change}", lambda: "another")
    assert programs._surroundings() != before


def test_a_folder_that_cannot_be_written_costs_no_result(new_run, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "file" / "cache")
    assert new_run(100).throughput > 0
