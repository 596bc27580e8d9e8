"""Run the manual's batch script under a real Slurm, cancel it halfway, and resume it."""

import csv
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.slurm.cluster import running, wait_until

SCRIPT = Path(__file__).parents[2] / "docs" / "studies" / "slurm.sh"
POINTS = 8
# Each shadowing has draws of its own, so the points finish one by one.
STUDY = f"""
epochs = 3_000_001
[channel]
path_loss_db = 60
[network]
nodes = 2
p_avg = 1
noise = 1e-12
circuit_power = "10 uW"
[grid]
shadowing_db = {list(range(1, POINTS + 1))}
"""


def check(cluster):
    folder = cluster.folder
    (folder / "power.toml").write_text(STUDY)
    (folder / "job.sh").write_text(re.sub(r"#SBATCH --gpus.*\n", "", SCRIPT.read_text()))
    cluster.environment |= {"JAX_PLATFORMS": "cpu", "XDG_CACHE_HOME": str(folder / "cache")}
    two_tasks = ("--nodes=1", "--ntasks-per-node=2")
    print(f"Under {cluster.run('sinfo', '--version')}, with two tasks on one node:")

    def stored():
        return {path: path.stat().st_mtime_ns for path in folder.glob("results/points/*.json")}

    job = cluster.submit(*two_tasks, "--output=cancelled.log", "job.sh")
    wait_until(lambda: len(stored()) >= POINTS // 2 or cluster.is_idle(), "half the points")
    cluster.run("scancel", job)
    wait_until(cluster.is_idle, "the cancelled job to end")
    before = stored()
    expect(cluster.state(job) == "CANCELLED", "the first job was cancelled")
    expect(POINTS // 2 <= len(before) < POINTS, f"it had stored {len(before)} of {POINTS} points")

    job = cluster.submit(*two_tasks, "--output=resumed.log", "job.sh")
    wait_until(cluster.is_idle, "the second job to end")
    log = (folder / "resumed.log").read_text()
    expect(cluster.state(job) == "COMPLETED", "the second job completed")
    expect("Running on 2 x cpu" in log, "its tasks joined")
    is_resumed = f"{len(before)} stored" in log and before.items() <= stored().items()
    expect(is_resumed, "it computed only the missing points")

    cluster.run("wpcn", "sweep", "power.toml", "--out", "alone")
    joined, alone = (throughputs(folder / name) for name in ("results", "alone"))
    error = np.abs(joined / alone - 1).max()
    expect(len(joined) == POINTS and error < 1e-10, f"it agrees with one process to {error:.0e}")


def throughputs(folder):
    with (folder / "results.csv").open() as file:
        return np.array([float(row["throughput"]) for row in csv.DictReader(file)])


def expect(holds, what):
    print(f"{'ok' if holds else 'FAILED'}: {what}", flush=True)
    if not holds:
        sys.exit(1)


if __name__ == "__main__":
    scratch = Path(tempfile.mkdtemp(prefix="wpcn-slurm-"))
    try:
        with running(scratch) as slurm:
            check(slurm)
        shutil.rmtree(scratch)
    finally:
        if scratch.exists():
            print(f"The logs are in {scratch}.", file=sys.stderr)
