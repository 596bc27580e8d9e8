import os
import shutil
import stat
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
    (entry,) = (tmp_path / "cache").glob("jit__solution-*")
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


@pytest.mark.parametrize("change", ["_source", "_processor", "usable_cores", "jax", "flags"])
def test_what_a_program_depends_on_changes_its_name(monkeypatch, change):
    before = programs._surroundings()
    if change == "flags":
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    elif change == "jax":
        monkeypatch.setattr(jax, "__version__", "99")
    else:
        monkeypatch.setattr(programs, change, lambda: "another")
    assert programs._surroundings() != before


def test_a_folder_that_cannot_be_written_costs_no_result(new_run, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "file" / "cache")
    assert new_run(100).throughput > 0


def test_jax_keeps_an_entry_for_each_number_of_cores(monkeypatch, tmp_path):
    script = (
        "import jax; from wpcn_jax.cli import cache; cache.use()\n"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
        "for cores in (1, 2, 2):\n"
        "    cache.usable_cores = lambda: cores\n"
        "    jax.jit(lambda x: x + 1)(0.0)"
    )
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
    assert len(list(tmp_path.glob("jit__lambda*-cache"))) == 2


@pytest.fixture
def default_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = os.umask(0o002)
    yield tmp_path / "wpcn-jax"
    os.umask(before)


def test_the_default_folder_is_its_owners_alone(default_folder):
    assert cache._own_folder() == default_folder
    assert stat.S_IMODE(default_folder.stat().st_mode) == 0o700
    default_folder.chmod(0o755)
    assert cache._own_folder() == default_folder
    assert stat.S_IMODE(default_folder.stat().st_mode) == 0o700


@pytest.mark.parametrize("fault", ["folder", "entry", "owner"])
def test_a_folder_that_others_can_change_is_not_used(default_folder, monkeypatch, capsys, fault):
    default_folder.mkdir(0o775 if fault == "folder" else 0o755)
    (default_folder / "a.program").touch(0o664 if fault == "entry" else 0o644)
    with monkeypatch.context() as patch:
        patch.setattr(os, "geteuid", lambda: os.getuid() + (fault == "owner"))
        assert cache._own_folder() is None
    assert f"Delete {default_folder}" in capsys.readouterr().err
    shutil.rmtree(default_folder)
    assert cache._own_folder() == default_folder


@pytest.mark.slow
def test_a_solve_without_jit(new_run, tmp_path):
    with jax.disable_jit():
        found = new_run(8)
    assert not list(tmp_path.iterdir())
    assert found.throughput == approx(new_run(8).throughput, rel=1e-12)
