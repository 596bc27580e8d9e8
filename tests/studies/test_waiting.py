import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.studies.examples import TEXT, tables
from wpcn_jax.numerics.stopwatch import Stopwatch
from wpcn_jax.studies.pace import Pace, in_order


def test_the_stopwatch_knows_when_jax_compiles():
    seen = []

    def traced(value):
        seen.append(watch.is_compiling)
        return value + 1

    with Stopwatch() as watch:
        jax.jit(traced)(1.0)
        assert (seen, watch.is_compiling, watch.read()[1] > 0) == ([True], False, True)
    compiling = watch.read()[1]
    jax.jit(lambda value: value + 2)(1.0)
    assert watch.read()[1] == compiling


def test_the_time_left_allows_for_unequal_points_and_for_compiling():
    grid = {"scheme": ["joint", "fair"], "nodes": [2, 4, 8], "p_avg": [1, 2, 3, 4]}
    channel = {"path_loss_db": 60, "correlation": 0.5}
    study = wpcn.Study.from_dict(tables(grid=grid, channel=channel, alpha=1, circuit_power=1e-6))
    listed, compiled, costs = [*in_order(study.points)], set(), []
    for (point,), _ in listed:
        work = point.nodes * (30 if point.scheme == "fair" else 1)
        costs.append((work, 20 * ((point.scheme, point.nodes) not in compiled)))
        compiled.add((point.scheme, point.nodes))
    clock = iter(np.cumsum([(0, 0), *costs], axis=0))
    pace = Pace(listed, lambda: next(clock))
    first, *others = map(pace.finished, listed)
    assert not first.is_whole
    for index, left in enumerate(others, 2):
        assert left == (pytest.approx(np.sum(costs[index:]), abs=1e-9), True)


@pytest.mark.slow
def test_a_terminal_says_that_it_is_compiling(tmp_path):
    pty = pytest.importorskip("pty")
    (tmp_path / "study.toml").write_text(TEXT)
    ours, theirs = pty.openpty()
    settings = os.environ | {"TERM": "xterm", "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "new")}
    line, shown = [sys.executable, "-m", "wpcn_jax", "sweep", "study.toml", "--out", "out"], b""
    with subprocess.Popen(line, cwd=tmp_path, env=settings, stderr=theirs) as process:
        os.close(theirs)
        with open(ours, "rb", buffering=0) as terminal:
            while b"Wrote" not in shown:
                shown += terminal.read(4096)
            assert process.wait(60) == 0
    assert b"Compiling: 0% of 2 points" in shown


@pytest.mark.slow
def test_xla_has_no_large_constant_to_fold():
    """It would warn of one that took it a second, as a maximum over a table of zeros did."""
    script = (
        "import numpy as np, wpcn_jax as wpcn\n"
        "problem = wpcn.Problem(np.full((300_000, 3), 1e-6), p_avg=1, p_max=5, noise=1e-12)\n"
        "wpcn.baselines.common_throughput(problem)"
    )
    settings = {"TF_CPP_MIN_LOG_LEVEL": "0", "TF_CPP_VMODULE": "hlo_constant_folding=5"}
    settings = os.environ | settings | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    log = subprocess.run(
        [sys.executable, "-c", script], env=settings, capture_output=True, text=True, check=True
    ).stderr
    folded = [line for line in log.splitlines() if "Constant folding" in line]
    assert folded
    assert not [line for line in folded if "[300000]" in line]
