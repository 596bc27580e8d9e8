"""A real Slurm of one node, which lives in a folder and listens on 127.0.0.1 alone."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

_PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "scancel", "sinfo", "squeue", "srun")
_LOOPBACK = "127.0.0.1"
_SETTINGS = """\
ClusterName=wpcn
SlurmUser={user}
SlurmdUser={user}
SlurmctldHost={host}({loopback})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName={host} NodeAddr={loopback} CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
"""


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        # Nothing of a cluster that this machine may belong to is inherited.
        inherited = ("SLURM", "SBATCH", "SRUN", "SQUEUE", "SCANCEL", "SINFO")
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith(inherited)}
        paths = (str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin")
        self.environment |= {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": ":".join(paths)}

    def run(self, *command, **environment):
        """A command's output."""
        options = {"cwd": self.folder, "env": self.environment | environment, "timeout": 600}
        return subprocess.check_output(command, text=True, **options).strip()

    def submit(self, *arguments):
        """A job's number."""
        (port,) = free_ports(1)
        return self.run(
            *("sbatch", "--parsable", *arguments),
            JAX_COORDINATOR_PORT=str(port),
            JAX_COORDINATOR_BIND_ADDRESS=f"{_LOOPBACK}:{port}",
        )

    def state(self, job):
        return self.run("squeue", "--noheader", "--states=all", "--format=%T", f"--jobs={job}")

    def is_idle(self):
        return not self.run("squeue", "--noheader")


@contextlib.contextmanager
def running(folder):
    """A `Cluster`. Its jobs and its daemons end with the block."""
    cluster, host = Cluster(folder), socket.gethostname()
    _check_machine(host, cluster.environment["PATH"])
    values = {"user": getpass.getuser(), "host": host.partition(".")[0], "ports": free_ports(2)}
    (folder / "slurm.conf").write_text(
        _SETTINGS.format(folder=folder, loopback=_LOOPBACK, **values)
    )
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(1024))
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "log", "seed")]
    with contextlib.ExitStack() as stack:

        def start(*command):
            log = stack.enter_context((folder / f"{command[0]}.log").open("w"))
            daemon = subprocess.Popen(command, env=cluster.environment, stdout=log, stderr=log)
            stack.enter_context(daemon)
            stack.callback(daemon.terminate)

        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists, "munge to start")
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(lambda: cluster.run("sinfo", "--noheader", "--format=%T") == "idle", "the node")
        try:
            yield cluster
        finally:
            cluster.run("scancel", "--partition=all")
            wait_until(cluster.is_idle, "the jobs to end")


def wait_until(holds, what, seconds=300):
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what}.")
        time.sleep(0.1)


def free_ports(count):
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server((_LOOPBACK, 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def _check_machine(host, path):
    if missing := [name for name in _PROGRAMS if not shutil.which(name, path=path)]:
        sys.exit(
            f"{', '.join(missing)} not found. On Debian, run: "
            "apt install slurmctld slurmd slurm-client munge"
        )
    # Slurm's daemons and the CPU's collectives listen on the address of the host's name.
    if {found[4][0] for found in socket.getaddrinfo(host, None)} != {_LOOPBACK}:
        sys.exit(f"The check listens on {_LOOPBACK} alone. Give {host} that address in /etc/hosts.")
