"""Time, memory and compilation, by size, precision and model."""

import functools

import jax

import wpcn_jax as wpcn
from benchmarks import peers
from benchmarks.harness import duration, isolated, race, seconds
from tests.problems import PAPER, rayleigh

_SIZES = [
    *((10**power, 5, "float64", 0) for power in range(3, 8)),
    (10**5 + 1, 5, "float64", 0),
    *((10**5, nodes, "float64", 0) for nodes in (1, 100)),
    (10**5, 5, "float32", 0),
    *((epochs, 5, "float64", 1e-5) for epochs in (10**4, 10**5, 10**6)),
    (10**4, 50, "float64", 1e-5),
    (10**4, 5, "float32", 1e-5),
]
_KEEP_MEMORY = {
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1:glibc.malloc.arena_max=1:"
    "glibc.malloc.mmap_max=0:glibc.malloc.trim_threshold=17179869184"
}


def sizes(report):
    rows = []
    for epochs, nodes, dtype, cost in _SIZES:
        found = isolated(_measure, epochs, nodes, dtype, cost)
        rows.append(
            (
                f"{epochs:,} x {nodes}, {dtype}" + ", 10 uW" * bool(cost),
                duration(found["solve"]),
                f"{found['solve'] / epochs * 1e9:.0f}",
                f"{found['floor'] / epochs * 1e9:.1f}",
                found["passes"],
                duration(found["first"]),
                f"{found['buffers'] / 1e6:.3g}",
                f"{found['peak_bytes'] / 1e6:.0f}",
            )
        )
    header = ("problem", "solve", "ns/epoch", "floor, ns/epoch", "passes", "first call")
    report.table("Sizes, each in a new process", (*header, "buffers, MB", "process, MB"), rows)


def growth(report):
    """The cost per epoch, with the allocator as it comes and with one that keeps its memory."""
    counts, rows = (10**5, 10**6, 10**7), []
    for name, settings in (("default", None), ("keeps its memory", _KEEP_MEMORY)):
        # The sizes take turns in one process, so that a noisy machine slows all alike.
        times = isolated(_costs_per_epoch, counts, settings=settings)
        for kind in ("solve", "floor"):
            costs = [times[f"{kind} {count}"] for count in counts]
            cells = (f"{cost * 1e9:.0f} ({cost / costs[0]:.2f})" for cost in costs)
            rows.append((name, kind, *cells))
    header = ("allocator", "call", *(f"{count:,}" for count in counts))
    report.table("Nanoseconds per epoch, and their growth", header, rows)


def _costs_per_epoch(counts):
    contestants = {}
    for count in counts:
        problem = wpcn.Problem(rayleigh(count, 5), **PAPER)
        contestants[f"solve {count}"] = functools.partial(wpcn.solve, problem)
        contestants[f"floor {count}"] = functools.partial(peers.floor, problem.gains)
    return {name: t / int(name.split()[1]) for name, t in race(contestants, rounds=9).items()}


def _measure(epochs, nodes, dtype, cost):
    problem = wpcn.Problem(rayleigh(epochs, nodes).astype(dtype), **PAPER, circuit_power=cost)
    solve = jax.jit(lambda gains: wpcn.solve(problem.replace(gains=gains)))
    first = seconds(lambda: solve(problem.gains))
    status, passes = (int(getattr(solve(problem.gains), name)) for name in ("status", "steps"))
    if status != wpcn.Status.OPTIMAL:
        raise SystemExit(f"Not optimal: {problem}")
    contestants = {
        "solve": lambda: solve(problem.gains),
        "floor": lambda: peers.floor(problem.gains),
    }
    times = race(contestants, rounds=3 if epochs > 10**6 else 10)
    return times | {"first": first, "passes": passes, "buffers": buffers(solve, problem.gains)}


def buffers(compiled, *arguments):
    """The bytes that XLA plans for a call's outputs and temporaries."""
    plan = compiled.lower(*arguments).compile().memory_analysis()
    return plan.temp_size_in_bytes + plan.output_size_in_bytes
