import os
import subprocess
import sys

import numpy as np
import pytest

from tests.problems import GAINS
from wpcn_jax.cli import cache


def test_the_oldest_entries_go_beyond_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    for age, name in enumerate(["a-cache", "b-cache", "c-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    cache._shrink(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "b-cache", "notes.txt"]


@pytest.mark.slow
def test_a_truncated_entry_is_replaced_without_a_word(tmp_path):
    np.save(tmp_path / "gains.npy", GAINS)
    line = "-m wpcn_jax solve gains.npy --p-avg 1 --p-max 5 --noise 1e-12"
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "check": True}
    options["env"] = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    first = subprocess.run([sys.executable, *line.split()], timeout=120, **options)
    (entry,) = (tmp_path / "cache").glob("jit__solve-*")
    os.truncate(entry, 100)
    second = subprocess.run([sys.executable, *line.split()], timeout=120, **options)
    assert (second.stdout, second.stderr) == (first.stdout, first.stderr)
    assert entry.stat().st_size > 100
