"""The largest shapes that are accepted, and the programs that take longest to compile."""

import functools

import gymnasium

import wpcn_jax as wpcn
from benchmarks.harness import duration, isolated, seconds
from benchmarks.schemes import unequal_networks
from tests.problems import PAPER, rayleigh

_NETWORK = PAPER | {"circuit_power": 1e-6}
_LOGISTIC = {"harvester": "logistic", "saturation": 0.02, "steepness": 6400, "midpoint": 0.003}


def largest(report):
    near = {"path_loss_db": 30}
    jobs = {
        "Batteries, 10 million x 1": (_batteries, 10**7, 1),
        "Batteries, 1 x 314": (_batteries, 1, 314),
        "`joint` with a `correlation`, 78,125 x 256": (_point, 78_125, 256, {"correlation": 0.9}),
        "`fair`, 78,125 x 256": (_point, 78_125, 256, {}, {"scheme": "fair", "alpha": 1}),
        "`online`, 20 million x 1": (_point, 2 * 10**7, 1, {}, {"scheme": "online"}),
        "Streamed with `Logistic`, 65,536 x 256": (_point, 2**16, 256, near, _LOGISTIC),
        "Streamed, 65,536 x 1 x 1,024 antennas": (_point, 2**16, 1, {"antennas": 1024}),
        "Streamed, 1,024 x 32 x 32 antennas": (_point, 1024, 32, {"antennas": 32}),
        "Gymnasium, two episodes of 154,320 networks": (_episodes, 154_320, 2),
    }

    def row(name):
        found = isolated(*jobs[name])
        return name, duration(found["seconds"]), f"{found['peak_bytes'] / 1e9:.1f}", found["end"]

    header = "shape", "time", "process, GB", "end"
    report.table("The largest shapes, with compiling", header, map(row, jobs))


def _timed(run):
    ends = []
    return {"seconds": seconds(lambda: ends.append(run())), "end": ends[0]}


def _batteries(epochs, nodes):
    problem = wpcn.BatteryProblem(rayleigh(epochs, nodes), capacity=10e-6, **_NETWORK)
    return _timed(lambda: wpcn.Status(int(wpcn.solve(problem).status)).name.lower())


def _point(epochs, nodes, channel, network=()):
    tables = {"channel": {"path_loss_db": 60} | channel, "network": _NETWORK | dict(network)}
    tables["network"]["nodes"] = nodes
    return _timed(lambda: wpcn.sweep({"epochs": epochs, **tables})[0].status)


def _episodes(networks, count):
    """A vector keeps two episodes, so its memory peaks in the second."""
    vector = gymnasium.make_vec("wpcn_jax.gym:WPCN-v0", networks)
    actions = vector.action_space.sample()

    def run():
        for seed in range(count):
            vector.reset(seed=seed)
            for _ in range(vector.params.epochs):
                terminated = vector.step(actions)[2]
        return "terminated" if terminated.all() else "running"

    return _timed(run)


def fair_compiling(report):
    calls = "solve_fair", "solve_least_power", "common_throughput"
    rows = (
        (model, *(duration(isolated(_first_call, model, call)["seconds"]) for call in calls))
        for model in unequal_networks(1000)
    )
    report.table("A first call at 1,000 x 5, in a new process", ("model", *calls), rows)


def _first_call(model, call):
    arguments = {"solve_fair": [1], "solve_least_power": [1e-3], "common_throughput": []}[call]
    run = getattr(wpcn.baselines if call == "common_throughput" else wpcn, call)
    return {"seconds": seconds(functools.partial(run, unequal_networks(1000)[model], *arguments))}
