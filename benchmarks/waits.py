"""The wait for a first result: new processes with no compiled code at hand."""

import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax

import wpcn_jax as wpcn
from benchmarks.harness import duration, isolated, race, seconds
from tests.problems import rayleigh

_START = "importing JAX and SciPy"
_STUDY = """
epochs = 20000
[channel]
path_loss_db = 60
[network]
p_avg = 1
noise = 1e-12
circuit_power = "1 uW"
[grid]
nodes = [2, 3, 4, 5, 6, 7, 8, 9, 10]
scheme = ["joint", "constant-power", "equal-time"]
"""
_SCRIPT = """
import jax, numpy as np, wpcn_jax as wpcn
jax.config.update("jax_enable_x64", True)
gains = np.random.default_rng(0).exponential(1e-3, (2800, 4))
network = dict(p_avg=0.5, p_max=8, noise=1e-8, circuit_power=1e-5, harvester={harvester})
for epochs in {lengths}:
    assert wpcn.solve(wpcn.Problem(gains[:epochs], **network)).status == wpcn.Status.OPTIMAL
"""
_LOOP = _SCRIPT.format(harvester=None, lengths="range(1000, 2801, 200)")
_LOGISTIC = _SCRIPT.format(harvester="wpcn.harvesters.Logistic(0.02, 6400, 0.003)", lengths=[1000])


def waits(report):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(_STUDY)
        counter = itertools.count()

        def python(*arguments):
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/{next(counter)}"}
            options = {"cwd": folder, "env": environment, "capture_output": True}
            subprocess.run([sys.executable, *arguments], check=True, **options)

        def sweep():
            python("-m", "wpcn_jax", "sweep", "study.toml", "--out", f"out{next(counter)}")

        contestants = {
            _START: lambda: python("-c", "import jax, scipy.io; jax.devices()"),
            "`wpcn sweep`: 2 to 10 nodes, 3 schemes, 20,000 epochs, 1 uW": sweep,
            "`solve` of ten lengths, 1,000 to 2,800 x 4, 10 uW": lambda: python("-c", _LOOP),
            "`solve` of 1,000 x 4 with `Logistic`, 10 uW": lambda: python("-c", _LOGISTIC),
        }
        times = race(contestants, rounds=5, burst=1)
    rows = [(name, duration(t), f"{t / times[_START]:.1f}") for name, t in times.items()]
    report.table("A first result, with an empty cache", ("job", "time", "over the import"), rows)


def shapes(report):
    """Inside `jit` each shape has a program. All kept, they would pass Linux's 65,530 mappings."""
    rows = []
    for name, count, traced in (("`solve`", 300, False), ("`solve` inside `jit`", 150, True)):
        found = isolated(_many_shapes, count, traced)
        figures = found["programs"], f"{found['mappings']:,}", f"{found['peak_bytes'] / 1e6:,.0f}"
        rows.append((name, count, duration(found["seconds"]), *figures))
    header = ("call", "shapes", "time", "programs compiled", "most mappings", "process, MB")
    report.table("Many shapes with a rational harvester, in one process", header, rows)


def _many_shapes(count, traced):
    network = {"p_avg": 0.5, "p_max": 8, "noise": 1e-8, "circuit_power": 1e-5}
    network["harvester"] = wpcn.harvesters.Rational(1e-3, 8e-4)
    gains, programs, mappings = 1e3 * rayleigh(10 * count + 100, 10), [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: programs.append(event.endswith("backend_compile_duration"))
    )

    def status(gains):
        return wpcn.solve(wpcn.Problem(gains, **network)).status

    def run():
        solve, maps = jax.jit(status) if traced else status, Path("/proc/self/maps")
        for index in range(count):
            if solve(gains[: 100 + 10 * index, : 2 + index % 9]).item() != wpcn.Status.OPTIMAL:
                raise SystemExit(f"Shape {index} is not optimal.")
            mappings.append(maps.read_bytes().count(b"\n") if maps.exists() else 0)

    return {"seconds": seconds(run), "programs": sum(programs), "mappings": max(mappings)}
