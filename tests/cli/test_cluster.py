"""Joining a cluster. JAX's start is mocked, or the only address is 127.0.0.1."""

import os
import signal
import socket
import subprocess
import sys

import jax
import pytest

from tests.studies.examples import TEXT
from wpcn_jax.cli import cluster


@pytest.fixture
def joins(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: calls.append(options))
    for name in [name for name in os.environ if name.startswith(("SLURM_", "CUDA_"))]:
        monkeypatch.delenv(name)
    return calls


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize("on_terminal", [True, False])
def test_an_interactive_shell_runs_alone(joins, monkeypatch, capsys, on_terminal):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    monkeypatch.setenv("SLURM_PTY_PORT", "1")
    monkeypatch.setattr(os, "isatty", lambda _: on_terminal)
    with cluster.joined(None, None, None):
        assert ("runs alone" in capsys.readouterr().err) == on_terminal == (not joins)


@pytest.mark.parametrize(
    ("settings", "gpus"),
    [
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x2)", "SLURM_LOCALID": "0"}, [0, 1, 2, 3]),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2)"}, [1]),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),2", "SLURM_NODEID": "2"}, [1, 3]),
        ({"SLURM_GPUS_PER_TASK": "1", "CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ({"SLURM_GPUS_PER_TASK": "2", "CUDA_VISIBLE_DEVICES": "0,1"}, [0, 1]),
        ({"CUDA_VISIBLE_DEVICES": "0"}, [0]),
        ({"JAX_LOCAL_DEVICE_IDS": "2"}, None),
    ],
)
def test_each_task_takes_its_share_of_the_gpus(joins, monkeypatch, settings, gpus):
    usual = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_LOCALID": "1", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}
    for name, value in (usual | settings).items():
        monkeypatch.setenv(name, value)
    with cluster.joined(None, None, None):
        assert joins[0]["local_device_ids"] == gpus


def test_the_slurm_port_is_the_one_that_jax_takes(joins, monkeypatch):
    from jax._src.clusters.slurm_cluster import SlurmCluster

    for name, value in {"JOB_ID": "123456", "PROCID": "0", "STEP_NODELIST": "127.0.0.1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (
        SlurmCluster.get_coordinator_address(1, None) == f"127.0.0.1:{cluster.coordinator_port()}"
    )


def test_a_port_in_use_is_refused(joins):
    with socket.create_server(("127.0.0.1", 0)) as server:
        busy = cluster.joined(f"127.0.0.1:{server.getsockname()[1]}", 2, 0)
        with pytest.raises(ValueError, match=r"cannot listen on 127.*free port"), busy:
            pass
    assert not joins


@pytest.mark.parametrize(("host", "is_kept"), [("127.0.0.1", True), ("node1", False)])
def test_a_host_name_that_is_loopback_here_is_not_bound(joins, monkeypatch, host, is_kept):
    resolve = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *a, **k: resolve("127.0.0.1", *a, **k))
    address = f"{host}:{free_port()}"
    with cluster.joined(address, 2, 0):
        assert joins[0]["coordinator_bind_address"] == (address if is_kept else None)


def test_an_error_from_jax_is_shown_and_ends_the_process(joins, monkeypatch, capsys):
    monkeypatch.setattr(os, "_exit", sys.exit)
    with pytest.raises(SystemExit), cluster.joined("127.0.0.1:1", 2, 1):
        raise jax.errors.JaxRuntimeError("NCCL: remote process exited")
    shown = capsys.readouterr().err
    assert "NCCL: remote process exited" in shown
    assert "to resume" in shown


@pytest.mark.slow
def test_waiting_for_peers_is_announced_and_ends_on_ctrl_c(tmp_path):
    (tmp_path / "study.toml").write_text(TEXT)
    port = free_port()
    flags = f"study.toml --out out --coordinator 127.0.0.1:{port} --processes 2 --process-id 0"
    command = [sys.executable, "-m", "wpcn_jax", "sweep", *flags.split()]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("Waiting until all 2" in line for line in process.stderr)
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(2)
            process.send_signal(signal.SIGINT)
            assert process.wait(10) == -signal.SIGINT
        finally:
            process.kill()
