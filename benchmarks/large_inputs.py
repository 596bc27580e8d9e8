"""Streamed points and big text files."""

import functools
import tempfile
import time

import numpy as np
import pandas as pd

import wpcn_jax as wpcn
from benchmarks.harness import duration, isolated, race
from tests.problems import PAPER, rayleigh


def stream(report, sizes=(10**7, 10**8)):
    rows = []
    for epochs in sizes:
        found = isolated(_stream_point, epochs)
        cost = f"{found['seconds'] / epochs * 1e9:.0f}"
        rows.append(
            (
                f"{epochs:.0e}",
                duration(found["seconds"]),
                cost,
                f"{found['peak_bytes'] / 1e6:.0f}",
                f"{found['gap']:.0e}",
            )
        )
    header = ("epochs", "time", "ns/epoch", "process, MB", "gap")
    report.table("A streamed point with 5 nodes", header, rows)


def billion(report):
    stream(report, [10**9])


def _stream_point(epochs, scheme="joint"):
    tables = {"channel": {"path_loss_db": 60}, "network": PAPER | {"nodes": 5, "scheme": scheme}}
    wpcn.sweep({"epochs": 10**5, **tables})
    began = time.perf_counter()
    (result,) = wpcn.sweep({"epochs": epochs, **tables})
    if not result.succeeded:
        raise SystemExit(f"It failed: {result}")
    return {"seconds": time.perf_counter() - began, "gap": result.gap}


def own_schemes(report, epochs=10**8):
    rows = []
    for base, name in (("Memoryless", "EqualTime"), ("Budgeted", "Threshold")):
        found = isolated(_stream_point, epochs, f"tests.schemes.examples:{name}")
        rows.append((base, duration(found["seconds"]), f"{found['peak_bytes'] / 1e6:.0f}"))
    title = f"A user's scheme on {epochs:.0e} epochs of 5 nodes, with the optimum for its gap"
    report.table(title, ("base", "time", "process, MB"), rows)


def text_files(report):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for epochs in (10**5, 10**6, 2 * 10**6):
            path = f"{folder}/{epochs}.csv"
            np.savetxt(path, rayleigh(epochs, 5), delimiter=",")
            readers = {
                "ours": lambda path=path: wpcn.io.read_channel_file(path),
                "loadtxt": lambda path=path: np.loadtxt(path, delimiter=","),
            }
            times, found = race(readers, rounds=2), isolated(_read, path)
            ratio = f"{times['ours'] / times['loadtxt']:.2f}"
            rows.append(
                (f"{epochs:,}", duration(times["ours"]), ratio, f"{found['peak_bytes'] / 1e6:.0f}")
            )
    report.table(
        "A CSV with 5 columns", ("rows", "time", "over `numpy.loadtxt`", "process, MB"), rows
    )


def traces_and_logs(report, rows=10**6):
    readings = 10 * np.log10(rayleigh(rows, 1)[:, 0])
    times, turns = pd.date_range("2020", periods=rows, freq="min"), np.arange(rows)
    jobs = {
        "a trace with time stamps": ({"time": times, "P (dBm)": readings}, wpcn.io.read_arrivals),
        "a log of 20 nodes": (
            {"time": turns // 20 / 100, "IMSI": turns % 20, "gain (dB)": readings},
            functools.partial(wpcn.io.read_channel_file, node_column="IMSI"),
        ),
    }
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (columns, read) in jobs.items():
            pd.DataFrame(columns).to_csv(path := f"{folder}/table.csv", index=False)
            readers = {"ours": read, "pandas": pd.read_csv}
            took = race({key: functools.partial(f, path) for key, f in readers.items()}, rounds=2)
            found.append((name, duration(took["ours"]), f"{took['ours'] / took['pandas']:.1f}"))
    report.table(f"A CSV of {rows:,} rows", ("file", "time", "over `pandas.read_csv`"), found)


def _read(path):
    return {"rows": len(wpcn.io.read_channel_file(path).gains)}
