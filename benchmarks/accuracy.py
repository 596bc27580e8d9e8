"""Sweeps to a stated accuracy: their speed, and how often their intervals hold the truth."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

import wpcn_jax as wpcn
from benchmarks import numba_peers
from benchmarks.harness import agree, duration, race
from tests.problems import rayleigh

POWERS = np.geomspace(0.05, 5, 20)
ACCURACY = 1e-4
_SEEDS = 300


def _curve(size, channel=None, **network):
    return wpcn.Study.from_dict(
        {
            **size,
            "channel": {"path_loss_db": 60} | (channel or {}),
            "network": {"nodes": 5, "noise": 1e-12} | network,
            "grid": {"p_avg": POWERS},
        }
    )


def _solved(study):
    results = wpcn.sweep(study)
    for each in results:
        if not each.succeeded or each.std_error > (each.point.accuracy or 1) * each.throughput:
            raise SystemExit(f"Not optimal, or not accurate: {each}")
    return results


def _loop(gains, counts):
    return numba_peers.curve(gains, POWERS, 5.0, 1e-12, counts).sum(axis=1)


def _scipys_sobol(count, seed=0):
    return -1e-6 * np.log(qmc.Sobol(5, rng=seed).random(count) + 2**-31)


def _falling(counts):
    """The least counts that never rise along the curve, since the loop can only drop epochs."""
    return np.maximum.accumulate(np.asarray(counts, int)[::-1])[::-1].copy()


def _independent_counts():
    """The epochs that each point needs, from the spread of an epoch's rate less its cost."""
    gains, counts = rayleigh(200_000, 5), []
    for power in POWERS:
        found = wpcn.solve(wpcn.Problem(gains, p_avg=power, p_max=5 * power, noise=1e-12))
        profit = found.rates.sum(axis=1) - found.multiplier * found.power * found.tau0 / np.log(2)
        counts.append((profit.std() / (ACCURACY * found.throughput)) ** 2)
    return _falling(counts)


def _fewest_sobol_points():
    """The least power of two for each point, from the spread over 200 scrambles."""
    counts = np.zeros(len(POWERS), int)
    for count in 2 ** np.arange(16, 9, -1):
        runs = np.array([_loop(_scipys_sobol(count, seed), None) for seed in range(200)])
        counts[runs.std(axis=0) <= ACCURACY * runs.mean(axis=0)] = count
    return _falling(counts)


def accuracy(report):
    study = _curve({"accuracy": ACCURACY})
    results = _solved(study)
    ours, independent = _falling([r.point.epochs for r in results]), _independent_counts()
    most, fewest = np.full_like(ours, ours[0]), _fewest_sobol_points()
    peers = {
        "Numba, independent draws": (rayleigh, (5,), independent),
        "Numba, as many Sobol points as our longest point": (_scipys_sobol, (), most),
        "Numba, as many Sobol points as each of ours": (_scipys_sobol, (), ours),
        "Numba, the fewest Sobol points that do, with no error bar": (_scipys_sobol, (), fewest),
    }
    contestants = {"wpcn-jax": lambda: wpcn.sweep(study)}
    for name, (draw, rest, counts) in peers.items():
        contestants[name] = lambda d=draw, r=rest, c=counts: _loop(d(int(c[0]), *r), c)
        for result, theirs in zip(results, contestants[name](), strict=True):
            agree({"ours": result.throughput, name: theirs}, 6 * ACCURACY)
    times = race(contestants, rounds=30, seldom={"Numba, independent draws": 10})
    counts = [np.array([r.point.epochs for r in results]), *(peer[2] for peer in peers.values())]
    rows = [
        (name, f"{each.min():,} to {each.max():,}", duration(t), f"{t / times['wpcn-jax']:.3g}")
        for (name, t), each in zip(times.items(), counts, strict=True)
    ]
    header = "solver", "epochs of a point", "time", "over wpcn-jax"
    report.table("A sweep of 20 powers and 5 nodes, to 1e-4", header, rows)


def accuracies(report):
    size = {"accuracy": ACCURACY}
    studies = {
        "The paper's model": _curve(size),
        "The same to 1e-6": _curve({"accuracy": 1e-6}),
        "Circuit power 10 uW": _curve(size, circuit_power=1e-5),
        "A rational harvester": _curve(
            size, harvester="rational", saturation=1e-3, half_input=8e-4
        ),
        "4 antennas": _curve(size, {"antennas": 4}),
        "Nakagami fading, m = 2": _curve(size, {"model": "nakagami", "m": 2}),
    }
    _compare(report, "20 powers and 5 nodes, to 1e-4", studies)


def circuit(report):
    size = {"epochs": 4_000_000}
    studies = {"No circuit": _curve(size), "10 uW": _curve(size, circuit_power=1e-5)}
    _compare(report, "20 powers, 4e6 epochs and 5 nodes", studies)


def _compare(report, title, studies):
    epochs = {}

    def run(name):
        epochs[name] = [result.point.epochs for result in _solved(studies[name])]

    times = race({name: lambda name=name: run(name) for name in studies}, rounds=3)
    first = next(iter(times.values()))
    rows = [
        (name, f"{min(epochs[name]):,} to {max(epochs[name]):,}", duration(t), f"{t / first:.3g}")
        for name, t in times.items()
    ]
    report.table(title, ("study", "epochs of a point", "time", "over the first"), rows)


def jakes(key, epochs, nodes, doppler=0.002, paths=16):
    """Clarke's sum of paths. The gains stay alike for a hundred epochs or so."""
    angle, phase = jax.random.uniform(key, (2, 1, nodes, paths), maxval=2 * jnp.pi)
    time = jnp.arange(epochs, dtype=float)[:, None, None]
    field = jnp.exp(1j * (2 * jnp.pi * doppler * time * jnp.cos(angle) + phase)).sum(axis=2)
    return jnp.abs(field) ** 2 / paths


def _points_to_cover():
    def point(size, channel=None, **network):
        channel = channel or {}
        loss = {} if "placement" in channel else {"path_loss_db": 60}
        network = {"nodes": 5, "noise": 1e-12, "p_avg": 1, "p_max": 5} | network
        return {**size, "channel": loss | channel, "network": network}

    example = Path(__file__).parents[1] / "docs" / "studies" / "opportunistic.py"
    opportunistic = runpy.run_path(str(example))["opportunistic"]
    short, close, rough = {"epochs": 1000}, {"accuracy": ACCURACY}, {"accuracy": 1e-2}
    disc = {"placement": "disc", "radius": 15, "min_distance": 5}
    return {
        "Independent epochs": point(short),
        "One node at 1 mW of 5 W": point(short, nodes=1, p_avg=0.001),
        "`equal-energy`": point(short, scheme="equal-energy"),
        "`fair`": point(short, scheme="fair", alpha=1),
        "A user's Jakes fading": point(short, {"model": jakes}),
        "The same over 9 blocks": point({"epochs": 9 * 2**15}, {"model": jakes}, nodes=1),
        "`online` at 10 mW of 5 W": point(short, scheme="online", p_avg=0.01),
        "`opportunistic` at 10 mW of 5 W": point(short, scheme=opportunistic, p_avg=0.01),
        "5 topologies": point(short | {"topologies": 5}, disc),
        "32 topologies": point(short | {"topologies": 32}, disc),
        "Sobol, 1 node, to 1e-4": point(close, nodes=1),
        "Sobol, 5 nodes, to 1e-4": point(close),
        "Sobol, 5 nodes, to 1e-2": point(rough),
        "Sobol, 10 uW, to 1e-4": point(close, circuit_power=1e-5),
        "Sobol, Rician with shadowing, to 1e-3": point(
            {"accuracy": 1e-3}, {"model": "rician", "k_factor": 3, "shadowing_db": 6}
        ),
        "Sobol placements, to 1e-3": point({"accuracy": 1e-3}, disc | {"model": "static"}),
        "Sobol, `fair`, to 1e-3": point({"accuracy": 1e-3}, scheme="fair", alpha=1, nodes=2),
        "Sobol placements with fading, to 1e-2": point(rough, disc, nodes=2),
        "Independent epochs, to 1e-2": point(rough | {"sampling": "random"}),
    }


def coverage(report):
    """The truth is the seeds' mean, or under `accuracy` a sweep with a tenth of the error."""
    measures = "throughput", "node_throughput_1", "objective"

    def row(name, study):
        results = [wpcn.sweep(study | {"seed": seed})[0] for seed in range(_SEEDS)]
        truths = np.mean([[r.row()[measure] for measure in measures] for r in results], axis=0)
        errors = [r.std_error for r in results]
        if "accuracy" in study:
            finer = {"accuracy": np.median(errors) / truths[0] / 10, "seed": _SEEDS}
            truths = [*map(wpcn.sweep(study | finer)[0].row().get, measures)]
        held = [
            np.mean([low <= truth <= high for low, high in (r.interval(measure) for r in results)])
            if results[0].interval(measure)
            else None
            for measure, truth in zip(measures, truths, strict=True)
        ]
        spread = np.std([r.throughput for r in results]), np.sqrt(np.mean(np.square(errors)))
        verdict = (
            "ok" if all(0.9 <= share <= 0.99 for share in held if share is not None) else "FAILED"
        )
        return (
            name,
            *(f"{v:.2g}" for v in spread),
            *("none" if share is None else f"{share:.1%}" for share in held),
            verdict,
        )

    header = "point", "real spread", "reported", *measures, "from 90 to 99%"
    title = f"How often the 95% interval holds the truth, over {_SEEDS} seeds"
    rows = report.table(title, header, (row(*each) for each in _points_to_cover().items()))
    if any(each[-1] != "ok" for each in rows):
        raise SystemExit("An interval holds the truth too seldom or too often.")
