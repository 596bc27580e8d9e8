"""Sweeps in real processes: on several devices, on two hosts, and killed."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import wpcn_jax as wpcn
from tests.schemes import examples
from wpcn_jax.cli import cluster

pytestmark = pytest.mark.slow

STUDY = """
epochs = 500_001
[channel]
path_loss_db = 60
[network]
noise = 1e-12
nodes = 2
circuit_power = "10 uW"
p_avg = 1
[grid]
shadowing_db = [1, 2, 3, 4]
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "study.toml"
    path.write_text(STUDY)
    return path


@pytest.fixture(scope="module")
def expected(study):
    return [result.throughput for result in wpcn.sweep(study)]


@pytest.fixture
def start(study, tmp_path):
    with contextlib.ExitStack() as stack:
        # A shell's background job ignores Ctrl-C, and so would the processes that it starts.
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGINT, handler)

        def start_sweep(*flags, devices=1, study=study):
            process = subprocess.Popen(
                [sys.executable, "-m", "wpcn_jax", "sweep", study, "--out", tmp_path, *flags],
                env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)},
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start_sweep


@pytest.fixture
def start_pair(start, study):
    # Gloo, which carries the CPU's collectives, listens on the address of the host's name.
    if {a[4][0] for a in socket.getaddrinfo(socket.gethostname(), None)} != {"127.0.0.1"}:
        pytest.skip("this host's name is not 127.0.0.1, so the test would leave the loopback")

    def start_both(study=study):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        return [
            start("--coordinator", address, "--processes", "2", "--process-id", i, study=study)
            for i in "01"
        ]

    return start_both


def finish(process, status=0):
    _, errors = process.communicate(timeout=240)
    assert process.returncode == status, errors
    return errors


def wait_for(folder, pattern, count=1):
    deadline = time.monotonic() + 120
    while len(list(folder.glob(pattern))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_results(folder, expected):
    np.testing.assert_allclose(pd.read_csv(folder / "results.csv").throughput, expected, 1e-9)


@pytest.mark.parametrize("devices", [3, 4])
def test_simulated_devices_agree_with_one(start, tmp_path, expected, devices):
    assert f"Running on {devices} x" in finish(start(devices=devices))
    assert_results(tmp_path, expected)


def test_killed_at_any_moment_it_resumes(start, tmp_path, expected):
    for pattern, count, delay in [
        ("manifest.json", 1, 0),
        ("points/*", 1, 0),
        ("points/*.json", 2, 0.3),
    ]:
        process = start()
        wait_for(tmp_path, pattern, count)
        time.sleep(delay)
        process.kill()
        process.wait()
    assert "4 points: 0 stored" not in finish(start())
    assert_results(tmp_path, expected)
    assert not list(tmp_path.rglob("*.unfinished"))


def test_ctrl_c_resumes(start, tmp_path, expected):
    process = start()
    wait_for(tmp_path, "points/*.json")
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in finish(process, 130)
    finish(start())
    assert_results(tmp_path, expected)


@pytest.mark.parametrize("victim", [0, 1])
def test_two_processes_survive_the_death_of_one(start_pair, tmp_path, expected, victim):
    pair = start_pair()
    wait_for(tmp_path, "points/*.json")
    pair[victim].kill()
    _, errors = pair[1 - victim].communicate(timeout=240)
    assert pair[1 - victim].returncode != 0
    assert errors
    assert "Traceback" not in errors
    first, _ = map(finish, start_pair())
    assert "Running on 2 x" in first
    assert_results(tmp_path, expected)


@pytest.fixture(params=["three devices", "two processes"])
def spread_out(request):
    def run(study):
        if request.param == "two processes":
            processes = request.getfixturevalue("start_pair")(study)
        else:
            processes = [request.getfixturevalue("start")(devices=3, study=study)]
        for process in processes:
            finish(process)

    return run


def test_users_schemes_stream_over_devices_and_processes(spread_out, study, tmp_path):
    names = ", ".join(f'"{examples.__file__}:{name}"' for name in ("Coin", "Threshold"))
    own = study.with_name("own.toml")
    own.write_text(STUDY.replace("shadowing_db = [1, 2, 3, 4]", f"scheme = [{names}]"))
    spread_out(own)
    alone = wpcn.sweep(own)
    assert_results(tmp_path, [result.throughput for result in alone])
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "results.csv").gap, [r.gap for r in alone], 1e-8
    )


def test_an_accuracy_gives_the_same_over_devices_and_processes(spread_out, study, tmp_path):
    own = study.with_name("accuracy.toml")
    text = STUDY.replace("epochs = 500_001", "accuracy = 1e-3").replace("p_avg = 1", "p_avg = 3")
    grid = 'scheme = ["joint", "fair"]\nalpha = [0]\nshadowing_db = [6]'
    own.write_text(text.replace("shadowing_db = [1, 2, 3, 4]", grid))
    spread_out(own)
    alone = pd.DataFrame(result.row() for result in wpcn.sweep(own))
    columns = ["throughput", "std_error", "node_throughput_1_std_error", "epochs", "runs"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "results.csv")[columns], alone[columns], 1e-6)


def test_slurm_is_detected(monkeypatch):
    calls = []
    monkeypatch.setattr(cluster.jax.distributed, "initialize", lambda *a, **k: calls.append(k))
    for tasks in ("1", "8"):
        monkeypatch.setenv("SLURM_STEP_NUM_TASKS", tasks)
        with cluster.joined(None, None, None):
            pass
    assert [call["cluster_detection_method"] for call in calls] == ["slurm"]
