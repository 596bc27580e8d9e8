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
from wpcn_jax.cli import runtime
from wpcn_jax.numerics.devices import usable_cores

NETWORK = ["--p-avg", "1", "--p-max", "5", "--noise", "1e-12"]


@pytest.fixture
def default_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = os.umask(0o002)
    yield tmp_path / "wpcn-jax"
    os.umask(before)


def test_the_default_folder_is_its_owners_alone(default_folder):
    assert runtime._own_folder() == default_folder
    assert stat.S_IMODE(default_folder.stat().st_mode) == 0o700


@pytest.mark.parametrize("mode", [0o775, 0o755, "owner"])
def test_a_folder_that_others_can_enter_is_not_used(default_folder, monkeypatch, capsys, mode):
    default_folder.mkdir(0o700 if mode == "owner" else mode)
    with monkeypatch.context() as patch:
        patch.setattr(os, "geteuid", lambda: os.getuid() + (mode == "owner"))
        assert runtime._own_folder() is None
    assert f"{default_folder} is not its owner's alone" in capsys.readouterr().err
    shutil.rmtree(default_folder)
    assert runtime._own_folder() == default_folder


def test_the_default_cache_has_a_limit_and_a_folder_for_each_number_of_cores(
    default_folder, monkeypatch
):
    settings = {}
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    runtime.start("float64")
    assert settings["jax_compilation_cache_dir"] == str(default_folder / f"{usable_cores()}-cores")
    assert settings["jax_compilation_cache_max_size"] == 2**29


@pytest.mark.slow
def test_a_repeated_command_compiles_nothing_and_survives_a_damaged_entry(default_folder, tmp_path):
    np.save(tmp_path / "gains.npy", GAINS)
    line = [sys.executable, "-m", "wpcn_jax", "solve", "gains.npy", *NETWORK]
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "check": True}
    options["env"] = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    first = subprocess.run(line, timeout=120, **options)
    (entry,) = default_folder.glob("*/jit__solve-*-cache")
    written = entry.stat().st_mtime_ns
    assert subprocess.run(line, timeout=120, **options).stdout == first.stdout
    assert [each.stat().st_mtime_ns for each in default_folder.glob("*/jit__solve-*-cache")] == [
        written
    ]
    os.truncate(entry, 100)
    assert subprocess.run(line, timeout=120, **options).stdout == first.stdout


def test_a_command_shares_one_solver_with_its_baselines_and_a_similar_length(
    command, compilations, tmp_path
):
    for epochs in (50, 60):
        np.save(tmp_path / "gains.npy", gains := rayleigh(epochs, 3))
        found = command("solve", tmp_path / "gains.npy", *NETWORK, "--json").json
        assert found["throughput"] == approx(
            wpcn.solve(wpcn.Problem(gains, **PAPER)).throughput, 1e-12
        )
    assert sum("_sol" in name for name in compilations) <= 1


@pytest.mark.slow
def test_a_solve_without_jit(command, tmp_path):
    np.save(tmp_path / "gains.npy", GAINS)
    with jax.disable_jit():
        found = command("solve", tmp_path / "gains.npy", *NETWORK, "--json").json
    assert found["throughput"] == approx(wpcn.solve(wpcn.Problem(GAINS, **PAPER)).throughput, 1e-9)
