"""Compile the main programs for NVIDIA cards, with no card. Nothing is timed."""

import argparse
import functools
import importlib.metadata
import os
import re
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

from benchmarks.gpu.cards import CARDS
from benchmarks.gpu.counting import Counts, count
from benchmarks.gpu.programs import EPOCHS, NODES, PROGRAMS
from benchmarks.gpu.turns import as_on_a_gpu, mean_turns
from benchmarks.harness import Report
from wpcn_jax.numerics.compiling import WIDEST_VECTORS
from wpcn_jax.studies.shards import mesh_of

HEADER = (
    *("program", "precision", "launches", "waits", "library calls"),
    *("temporaries, MB", "most registers", "spills, bytes"),
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--card", action="append", choices=CARDS, help="all, if not given")
    parser.add_argument("--only", default="", metavar="REGEX", help="the programs, by name")
    parser.add_argument("--out", type=Path, default=Path("out/gpu-report.md"))
    arguments = parser.parse_args()
    # The plugin would otherwise look for a driver and for libraries that only running needs.
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    about = (
        f"Compiled only, for {EPOCHS:,} epochs and {NODES} nodes unless a size is given. "
        "The turns of open loops are those of a run on the CPU, in float64."
    )
    report = Report(arguments.out, "GPU report", about, ("jax", "nvidia-cuda-nvcc"))
    for name in arguments.card or CARDS:
        rows = (
            _measure(CARDS[name], program, dtype)
            for program in filter(re.compile(arguments.only).search, PROGRAMS)
            for dtype in (np.dtype(np.float64), np.dtype(np.float32))
        )
        report.table(name, HEADER, rows)


@functools.cache
def _turns(name):
    with jax.enable_x64(True):
        with as_on_a_gpu():
            program = PROGRAMS[name](jax.devices()[0], np.dtype(np.float64))
        return mean_turns(program.function, program.arguments)


def _measure(card, name, dtype):
    device = card.device()
    sharding = jax.NamedSharding(mesh_of([device]), jax.P())
    with tempfile.TemporaryDirectory() as dump, jax.enable_x64(dtype == np.float64):
        with as_on_a_gpu():
            function, arguments, repeats = PROGRAMS[name](device, dtype)
            shapes = jax.tree.map(
                lambda value: jax.ShapeDtypeStruct(value.shape, value.dtype, sharding=sharding),
                arguments,
            )
            lowered = jax.jit(function).lower(*shapes)
        options = {"xla_dump_to": dump, "xla_gpu_cuda_data_dir": str(_toolkit())}
        # From JAX 0.11 on, the PTX is dumped only with this.
        compiled = lowered.compile(options | {"xla_dump_emitter_re": "ptx"} | WIDEST_VECTORS)
        registers, spills = _assemble(card, Path(dump))
    megabytes = round(compiled.memory_analysis().temp_size_in_bytes / 1e6, 1)
    # Only float64's loops were run, and float32 may have others.
    counts = count(compiled.as_text(), _turns(name), repeats) if dtype == np.float64 else ()
    counts = [f"{number:,}" for number in counts] or [""] * len(Counts._fields)
    return name, dtype.name, *counts, megabytes, registers, spills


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
