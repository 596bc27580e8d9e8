"""Test and time the library on a GPU. It runs from a checkout, and installs nothing."""

import argparse
import contextlib
import functools
import os
import queue
import re
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import jax

from benchmarks.gpu import correctness, speed
from benchmarks.gpu.workers import CallFailed, Worker
from benchmarks.harness import Report, duration
from wpcn_jax.numerics.devices import usable_cores

PARTS = ("correctness", "speed")
PASSED, FAILED = "passed", "FAILED"
_MOST_WORKERS = 16


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, help="both, if not given")
    parser.add_argument("--only", default="", metavar="REGEX", help="the rows to run, by name")
    parser.add_argument("--rehearse", action="store_true", help="small sizes, on any device")
    parser.add_argument("--minutes", type=float, default=9.5, help="the limit for each part")
    parser.add_argument("--out", type=Path, default=Path("out/gpu-check.md"))
    arguments = parser.parse_args(words)
    # Each process would otherwise reserve three quarters of the card.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    on_a_card, rehearse = jax.default_backend() == "gpu", arguments.rehearse
    if not (on_a_card or rehearse):
        parser.error(f"JAX sees only a {jax.default_backend().upper()}. Add --rehearse to use it.")

    def chosen(part, name):
        return arguments.part in (None, part) and re.search(arguments.only, name)

    tests = correctness.tests(epochs=100 if rehearse else 5000)
    tests = [test for test in tests if chosen("correctness", f"{test.name}, {test.precision}")]
    trials = [trial for trial in speed.trials(rehearse, on_a_card) if chosen("speed", trial.job)]
    if not (tests or trials):
        parser.error(f"no row matches {arguments.only!r}. Give a part of a row's name.")
    about = "A rehearsal at small sizes, whose times say nothing." * rehearse
    report, rows = Report(arguments.out, "GPU check", about, ("jax", "numpy")), []
    seconds = 60 * arguments.minutes
    with tempfile.TemporaryDirectory() as cache:
        if tests:
            header = ("test", "precision", "error", "seconds", "verdict")
            rows += report.table("Correctness", header, tested(tests, seconds, cache))
        if trials:
            header = ("job", "solver", "time", f"over {speed.OURS}", "verdict")
            rows += report.table("Speed", header, timed(trials, seconds, 0.05 if rehearse else 1))
    failures = sum(row[-1] != PASSED for row in rows)
    report.line(f"{len(rows) - failures} passed, {failures} failed")
    return int(failures > 0)


def tested(tests, seconds, cache):
    """Each test's row as it ends. One test may take half of the part's time."""
    left, idle = _countdown(seconds), queue.SimpleQueue()

    def row(test):
        worker, began = idle.get(), time.monotonic()
        try:
            error = worker.call(test, min(left(), seconds / 2))
            error, verdict = f"{error:.0e}", PASSED if error <= test.tolerance else FAILED
        except CallFailed as failure:
            error, verdict = "", _failed(failure)
        idle.put(worker)
        return test.name, test.precision, error, f"{time.monotonic() - began:.0f}", verdict

    with _running([{"JAX_COMPILATION_CACHE_DIR": cache}] * _at_once()) as (pool, workers):
        for worker in workers:
            idle.put(worker)
        for future in as_completed([pool.submit(row, test) for test in tests]):
            yield future.result()


def timed(trials, seconds, least_seconds):
    """Each trial's row as it ends. Several compile at once, and then each is timed alone."""
    left, ours = _countdown(seconds), {}
    for first in range(0, len(trials), _at_once()):
        group = trials[first : first + _at_once()]
        with _running([trial.settings for trial in group]) as (pool, workers):
            limit = min(left(), seconds / 4)
            prepared = [
                pool.submit(worker.call, functools.partial(speed.prepare, trial.build), limit)
                for trial, worker in zip(group, workers, strict=True)
            ]
            failures = [future.exception() for future in prepared]
            for trial, worker, failure in zip(group, workers, failures, strict=True):
                try:
                    if failure:
                        raise failure
                    measure = functools.partial(speed.measure, least_seconds)
                    measured = worker.call(measure, min(left(), seconds / 4))
                except CallFailed as failure:
                    yield trial.job, trial.solver, "", "", _failed(failure)
                    continue
                if trial.solver == speed.OURS:
                    ours[trial.job] = measured
                yield trial.job, trial.solver, *_compared(trial, measured, ours.get(trial.job))


def _compared(trial, measured, ours):
    """The time, its ratio to ours, and whether both found the same throughput."""
    (seconds, throughput), (our_seconds, expected) = measured, ours or (None, None)
    if ours is None:
        return duration(seconds), "", _failed("There is no result of ours to compare it with.")
    agrees = abs(throughput / expected - 1) <= trial.tolerance
    verdict = PASSED if agrees else _failed(f"It finds {throughput}, and we {expected}.")
    return duration(seconds), f"{seconds / our_seconds:.3g}", verdict


@contextlib.contextmanager
def _running(settings):
    """A worker with each of these settings, and as many threads to call them."""
    workers, pool = [Worker(each) for each in settings], ThreadPoolExecutor(len(settings))
    try:
        yield pool, workers
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.stop()


def _at_once():
    return min(usable_cores(), _MOST_WORKERS)


def _countdown(seconds):
    end = time.monotonic() + seconds
    return lambda: end - time.monotonic()


def _failed(reason):
    return f"{FAILED}: " + " ".join(str(reason).replace("|", "/").split())[:300]


if __name__ == "__main__":
    sys.exit(main())
