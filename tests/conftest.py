import gc
import json
import os
import sys
import zlib
from collections import defaultdict
from pathlib import Path

import jax
import jaxtyping
import numpy as np
import pytest
from hypothesis import settings

from wpcn_jax.cli.cache import key_by_cores
from wpcn_jax.numerics.mappings import make_room_for_programs

jaxtyping.install_import_hook(
    ["wpcn_jax.model.objective", "wpcn_jax.epochs.node"], "beartype.beartype"
)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The workers may share a GPU.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # Tracing makes so many objects that the default costs 4% of the time.

DROO = Path(__file__).parents[2] / "shared" / "data" / "droo" / "data_5.mat"


def pytest_addoption(parser):
    parser.addoption("--sample", action="store_true", help="run a third of each `sampled` test")


def pytest_collection_modifyitems(config, items):
    """With `--sample`, keep a fixed third of the slow cases of each test marked `sampled`."""
    if not config.getoption("sample"):
        return
    cases = defaultdict(list)
    for item in items:
        if item.get_closest_marker("sampled") and item.get_closest_marker("slow"):
            cases[item.function].append(item)
    left_out = []
    for group in cases.values():
        # In their own order, every third case of a grid could have the same model.
        group.sort(key=lambda item: zlib.crc32(item.name.encode()))
        left_out += [item for place, item in enumerate(group) if place % 3]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One fresh cache for the workers and the commands that they start, or WPCN_TEST_CACHE."""
    root = tmp_path_factory.getbasetemp()
    folder = str((root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "compiled")
    folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("WPCN_TEST_CACHE", folder)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    key_by_cores()


@pytest.fixture(autouse=True)
def _room_for_programs():
    make_room_for_programs()


@pytest.fixture
def droo():
    path = Path(os.environ.get("WPCN_DROO_FILE", DROO))
    if not path.exists():
        pytest.skip("set WPCN_DROO_FILE to data_5.mat from github.com/revenol/DROO")
    return path


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def compilations():
    """The names of the functions that JAX prepares for the compiler during a test."""
    names = []

    def listen(event, _, fun_name=None, **__):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


class Outcome:
    def __init__(self, status, out, err):
        self.status, self.out, self.err = status, out, err

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def command(monkeypatch, capsys):
    """Run `wpcn` in this process."""
    from wpcn_jax.cli.app import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["wpcn", *map(str, arguments)])
        try:
            with pytest.raises(SystemExit) as stop:
                main()
        finally:
            jax.config.update("jax_enable_x64", True)
        return Outcome(stop.value.code, *capsys.readouterr())

    return run
