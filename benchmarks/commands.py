"""The commands, each run as a new process."""

import itertools
import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks.harness import duration, race
from tests.problems import rayleigh

_START = "importing JAX and SciPy"
_ROUNDS = 9
_NETWORK = "--p-avg 1 --p-max 5 --noise 1e-12"


def commands(report):
    with tempfile.TemporaryDirectory() as folder:
        gains, counter = rayleigh(10_100, 5), itertools.count()
        lengths = range(10_000, 10_000 + 2 * _ROUNDS + 2)
        for rows in lengths:
            np.savetxt(f"{folder}/{rows}.csv", gains[:rows], delimiter=",")
        files = iter(lengths)
        parts = np.random.default_rng(0).normal(0, 7e-4, (2, 10_000, 4, 8))
        np.save(f"{folder}/array.npy", parts[0] + 1j * parts[1])

        def python(*arguments, warm=True):
            cache = f"{folder}/cache{'' if warm else next(counter)}"
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            options = {"cwd": folder, "env": environment, "capture_output": True}
            subprocess.run([sys.executable, *arguments], check=True, **options)

        def wpcn(line, warm=True):
            python("-m", "wpcn_jax", *line.split(), warm=warm)

        def solve(warm):
            wpcn(f"solve {next(files)}.csv {_NETWORK}", warm)

        def solve_array():
            line = "solve array.npy --axes epochs,nodes,antennas --circuit-power 1e-5"
            wpcn(f"{line} {_NETWORK}")

        slow = {
            "`wpcn solve --axes`, 10 uW": solve_array,
            "`wpcn figure`": lambda: wpcn("figure"),
            "`wpcn figure`, empty cache": lambda: wpcn("figure", warm=False),
        }
        contestants = {
            _START: lambda: python("-c", "import jax, scipy.io; jax.devices()"),
            "`wpcn --help`": lambda: wpcn("--help"),
            "`wpcn solve`, a new length": lambda: solve(warm=True),
            "`wpcn solve`, empty cache": lambda: solve(warm=False),
        }
        times = race(contestants | slow, _ROUNDS, burst=1, seldom=dict.fromkeys(slow, 3))
    rows = [(name, duration(t), f"{t / times[_START]:.2f}") for name, t in times.items()]
    report.table("Commands", ("command", "time", "over the import"), rows)
