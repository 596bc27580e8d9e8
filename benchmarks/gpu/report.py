"""Compile the main programs for NVIDIA cards, with no card. Nothing runs, so nothing is timed."""

import argparse
import importlib.metadata
import os
import re
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np

from benchmarks.gpu.cards import CARDS
from benchmarks.gpu.counting import count
from benchmarks.gpu.programs import EPOCHS, NODES, PROGRAMS
from benchmarks.harness import Report
from wpcn_jax.numerics.compiling import WIDEST_VECTORS

HEADER = (
    *("program", "precision", "launches", "in loops", "open loops", "nested", "library calls"),
    *("temporaries, MB", "most registers", "spills, bytes"),
)
# The most launches and megabytes of temporaries that a float64 solve should take.
TARGETS = {"solve": (40, 6), "solve, 10 uW": (70, 30)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--card", action="append", choices=CARDS, help="all, if not given")
    parser.add_argument("--out", type=Path, default=Path("out/gpu-report.md"))
    arguments = parser.parse_args()
    # The plugin would otherwise look for a driver and for libraries that only running needs.
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    about = f"Compiled only, for {EPOCHS:,} epochs and {NODES} nodes. Nothing was run on a GPU."
    report = Report(arguments.out, "GPU report", about, ("jax", "nvidia-cuda-nvcc"))
    for name in arguments.card or CARDS:
        rows = [
            _measure(CARDS[name], program, dtype)
            for program in PROGRAMS
            for dtype in (np.dtype(np.float64), np.dtype(np.float32))
        ]
        report.table(name, HEADER, rows)
        for program, precision, launches, *_, megabytes, _, _ in rows:
            most = TARGETS.get(program)
            if most and precision == "float64" and (launches > most[0] or megabytes > most[1]):
                print(f"{program} misses its target of {most[0]} launches and {most[1]} MB.")


def _measure(card, program, dtype):
    # The library sizes its groups by the backend, which here is the CPU that compiles.
    as_on_a_card = mock.patch("jax.default_backend", return_value="gpu")
    with tempfile.TemporaryDirectory() as dump, jax.enable_x64(dtype == np.float64), as_on_a_card:
        options = {"xla_dump_to": dump, "xla_gpu_cuda_data_dir": str(_toolkit())}
        compiled = PROGRAMS[program](card.device(), dtype).compile(options | WIDEST_VECTORS)
        registers, spills = _assemble(card, Path(dump))
    megabytes = round(compiled.memory_analysis().temp_size_in_bytes / 1e6, 1)
    return (program, dtype.name, *count(compiled.as_text()), megabytes, registers, spills)


def _assemble(card, dump):
    """The most registers of any kernel, and the bytes that all of them spill."""
    log = ""
    for ptx in (file for file in dump.glob("*.ptx") if ".entry" in file.read_text()):
        target = re.search(r"^\.target (\w+)", ptx.read_text(), re.M)[1]
        if not target.startswith(card.architecture):
            raise SystemExit(f"XLA compiled for {target}, not for {card.architecture}.")
        command = [_toolkit() / "bin" / "ptxas", "-v", f"-arch={target}", ptx, "-o", dump / "cubin"]
        log += subprocess.run(command, check=True, capture_output=True, text=True).stderr
    registers = max(map(int, re.findall(r"Used (\d+) registers", log)))
    return registers, sum(map(int, re.findall(r"(\d+) bytes spill stores", log)))


def _toolkit():
    files = importlib.metadata.files("nvidia-cuda-nvcc")
    return Path(next(file for file in files if file.name == "ptxas").locate()).parents[1]


if __name__ == "__main__":
    main()
