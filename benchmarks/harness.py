"""Interleaved timing, and the report that collects it."""

import contextlib
import importlib.metadata
import itertools
import json
import os
import platform
import re
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax


def race(contestants, rounds=15, burst=5, seldom=None):
    """Median warm seconds of each. They take turns, so that a noisy machine slows all alike.

    `seldom` names slow contestants, with the number of rounds from one of their turns to the next.
    """
    times = {name: [] for name in contestants}
    for run in contestants.values():
        jax.block_until_ready(run())
    for turn in range(rounds):
        for name, run in contestants.items():
            if turn % (seldom or {}).get(name, 1):
                continue
            time.sleep(0.05)  # The last contestant's threads may still be spinning on a core.
            until = time.perf_counter() + 0.25
            for _ in range(burst):
                times[name].append(seconds(run))
                if time.perf_counter() > until:
                    break
    return {name: statistics.median(values) for name, values in times.items()}


def seconds(run):
    began = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - began


def agree(values, tolerance):
    """Stop unless the contestants solved the same problem."""
    values = {name: float(value) for name, value in values.items()}
    if not all(abs(value / max(values.values()) - 1) <= tolerance for value in values.values()):
        raise SystemExit(f"The answers differ by more than {tolerance:g}: {values}")


def isolated(function, *arguments, settings=None):
    """Call a function in a new process, and add that process's peak memory to its dictionary."""
    script = (
        f"from {function.__module__} import {function.__name__} as run\n"
        f"from benchmarks.harness import _finish\n_finish(run, {arguments!r})"
    )
    command, environment = [sys.executable, "-c", script], os.environ | (settings or {})
    result = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(result.stdout.splitlines()[-1])


def _finish(run, arguments):
    jax.config.update("jax_enable_x64", True)
    measured = run(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with contextlib.suppress(OSError):  # On Linux, ru_maxrss also counts the parent's memory.
        peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    print(json.dumps(measured | {"peak_bytes": peak}))


def duration(value):
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms"


def machine(packages):
    processor = platform.processor()
    with contextlib.suppress(OSError, TypeError):
        processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    return (
        f"{processor}, {os.cpu_count()} cores. JAX device: {jax.devices()[0].device_kind}. "
        f"Python {platform.python_version()}, {versions}."
    )


class Report:
    """Markdown, printed and saved as it grows."""

    def __init__(self, path, title, about="", packages=()):
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path, self.text = path, ""
        self.line(f"# {title}\n\n{machine(packages)} {about}".rstrip())

    def table(self, title, header, rows):
        """Write each row as it comes, and return them all."""
        self.line(f"## {title}")
        written = []
        for row in itertools.chain([header, ["---"] * len(header)], rows):
            self._write("| " + " | ".join(map(str, row)) + " |\n")
            written.append(row)
        self._write("\n")
        return written[2:]

    def ratios(self, title, times):
        rows = [(name, duration(t), f"{t / times['wpcn-jax']:.4g}") for name, t in times.items()]
        self.table(title, ("solver", "time", "over wpcn-jax"), rows)

    def line(self, text):
        self._write(f"{text}\n\n")

    def _write(self, text):
        print(text, end="", flush=True)
        self.text += text
        self.path.write_text(self.text)
