import gc
import json
import os
import sys
from pathlib import Path

import jax
import jaxtyping
import numpy as np
import pytest
from hypothesis import settings

from wpcn_jax.core import models
from wpcn_jax.numerics.compiling import make_room_for_programs
from wpcn_jax.schemes import Model

jaxtyping.install_import_hook(["wpcn_jax.core.objective", "wpcn_jax.kkt.node"], "beartype.beartype")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The workers may share a GPU.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # Tracing makes so many objects that the default costs 4% of the time.

SHARES = 7

DROO = Path(__file__).parents[2] / "shared" / "data" / "droo" / "data_5.mat"


def pytest_addoption(parser):
    parser.addoption(
        "--share", metavar="COMMIT", help="run the share that this commit's hash picks"
    )


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """With `--share`, keep one of `SHARES` parts. A test's cases stay together unless `sampled`."""
    if (commit := config.getoption("share")) is None:
        return
    groups = {}
    for item in items:
        groups.setdefault(
            item.nodeid if item.get_closest_marker("sampled") else item.function, []
        ).append(item)
    turn = int(commit, 16) % SHARES
    kept = {item for group in [*groups.values()][turn::SHARES] for item in group}
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def pytest_configure(config):
    """Count the compiled programs, since they take most of the tests' time."""
    config.programs = programs = []

    def listen(event, seconds, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            programs.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    getattr(config, "workeroutput", {})["programs"] = programs


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    node.config.programs += getattr(node, "workeroutput", {}).get("programs", [])


def pytest_terminal_summary(terminalreporter, config):
    long = [seconds for seconds in config.programs if seconds > 1]
    terminalreporter.write_line(
        f"{len(config.programs)} programs took {sum(config.programs):.0f} s to compile or load. "
        f"The {len(long)} above a second took {sum(long):.0f} s."
    )


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One fresh cache for the workers and the commands that they start, or WPCN_TEST_CACHE."""
    root = tmp_path_factory.getbasetemp()
    folder = str((root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "compiled")
    folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("WPCN_TEST_CACHE", folder)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(autouse=True)
def _room_for_programs():
    make_room_for_programs()


@pytest.fixture(autouse=True)
def _our_models_alone(monkeypatch):
    """A model that a test registers ends with that test."""
    monkeypatch.setattr(models, "_REGISTERED", {model.name: model for model in Model})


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
