"""A program that uses every public name of release 0.1.0.

`output.json` is what it printed at commit 706a661. Neither file may change. It leaves out what
no release promises: counts of passes, timings, and the digits of a gap that is rounding noise.
"""

import contextlib
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import optax

import wpcn_jax as wpcn

NETWORK = {"p_avg": 1.0, "p_max": 5.0, "noise": 1e-12}
FLAGS = "--p-avg 1 --p-max 5W --noise=-90dBm"
STUDY = """
seed = 3
epochs = 40_000
[channel]
distance = [9, 11]
[network]
noise = "-90 dBm"
circuit_power = "2 uW"
[grid]
scheme = ["joint", "constant-power", "equal-energy"]
p_avg = [0.5, 2]
"""


def draw(seed):
    return wpcn.channels.rayleigh(jax.random.key(seed), epochs=6, nodes=3, path_loss_db=60)


def plain():
    return wpcn.Problem(draw(0), **NETWORK)


def every_option():
    return wpcn.Problem(
        draw(0),
        **NETWORK,
        circuit_power=[2e-6, 1e-6, 1e-5],
        efficiency=[0.9, 0.5, 0.7],
        uplink_gains=draw(1),
        node_weights=[1, 2, 1.5],
        epoch_weights=[1, 2, 3, 1, 2, 3],
    )


def read(thing, names):
    return {name: getattr(thing, name) for name in names.split()}


def shares(allocation):
    return read(allocation, "power tau0 tau")


def verdict(solution):
    assert solution.steps > 0
    return {"status": wpcn.Status(int(solution.status)).name, "closed": solution.gap < 1e-6}


def whole(solution):
    return read(solution, "power tau0 tau rates throughput multiplier") | verdict(solution)


def solvers():
    problems = {
        "plain": plain(),
        "slack": plain().replace(p_avg=4.5),
        "marginal": plain().replace(circuit_power=1e-5),
        "weighted": plain().replace(node_weights=[1, 2, 3]),
        "every option": every_option(),
    }
    found = {name: whole(wpcn.solve(problem)) for name, problem in problems.items()}
    bisection = wpcn.Bisection(tolerance=1e-8, max_steps=400)
    ascent = wpcn.GradientAscent(optimizer=optax.sgd(0.1), max_steps=5)
    conic = wpcn.solve_conic(plain())
    return found | {
        "size": read(plain(), "epochs nodes"),
        "newton": whole(wpcn.solve(plain(), solver=wpcn.Newton(tolerance=1e-8, max_steps=50))),
        "bisection": whole(wpcn.solve(every_option(), bisection)),
        "ascent": whole(wpcn.solve(plain(), ascent)),
        "history": read(ascent.history(plain()), "throughput gap"),
        "conic": verdict(conic) | {"throughput": round(float(conic.throughput), 5)},
        "statuses": {status.name: [int(status), bool(status.message)] for status in wpcn.Status},
    }


def transformations():
    def loss(problem):
        solution = wpcn.solve(problem)
        return solution.throughput + solution.multiplier + (solution.tau0**2).sum()

    batch = jax.vmap(lambda p: wpcn.solve(plain().replace(p_avg=p)))(np.array([0.5, -1, 2]))
    return {
        "gradient": vars(jax.jit(jax.grad(loss))(every_option())),
        "batch": read(batch, "throughput status"),
    }


def measures():
    problem = every_option()
    mine = wpcn.Allocation(np.full(6, 3.0), np.full(6, 0.4), np.full((6, 3), 0.2))
    by_node = wpcn.node_throughput(problem, mine)
    figures = "throughput upper_bound gap violation feasible average_power peak_power time_sum"
    certificate = wpcn.certify(problem, mine, tolerance=1e-6)
    assert isinstance(certificate, wpcn.Certificate)
    assert isinstance(wpcn.solve(problem), wpcn.Solution)
    return {
        "allocate": shares(wpcn.allocate(problem, multiplier=0.2)),
        "throughput": wpcn.throughput(problem, mine),
        "node_throughput": by_node,
        "average_power": wpcn.average_power(problem, mine),
        "jain_index": wpcn.jain_index(by_node),
        "certificate": read(certificate, f"{figures} negativity"),
    }


def schemes():
    problem = every_option()
    lone = wpcn.Problem(draw(0)[:, :1], **NETWORK | {"p_avg": 0.3}, circuit_power=1e-7)
    state = wpcn.causal.init(plain(), memory=50)
    state, decision = wpcn.causal.step(state, draw(0)[0], uplink_gains=draw(1)[0], weight=2.0)
    assert isinstance(state, wpcn.causal.OnlineState)
    fair = {alpha: wpcn.solve_fair(problem, alpha) for alpha in (1, math.inf)}
    return {
        "constant_power": shares(wpcn.baselines.constant_power(problem)),
        "equal_energy": shares(wpcn.baselines.equal_energy(problem)),
        "printed_theorem": shares(wpcn.baselines.printed_theorem(lone)),
        "fair": {a: [verdict(s), round(float(s.throughput), 5)] for a, s in fair.items()},
        "online": shares(wpcn.online(problem, memory=3)),
        "step": shares(decision) | read(state, "multiplier overspent"),
    }


def channels():
    size = (jax.random.key(5), 2, 2, [50, 60])
    return {
        "rayleigh": wpcn.channels.rayleigh(*size),
        "rician": wpcn.channels.rician(*size, k_factor=3),
        "nakagami": wpcn.channels.nakagami(*size, m=2),
        "lognormal": wpcn.channels.lognormal(*size, shadowing_db=6),
        "loss": wpcn.channels.distance_loss_db([2, 10], exponent=2.5, reference_loss_db=40),
    }


def studies():
    Path("study.toml").write_text(STUDY)
    calls = []
    study = wpcn.Study.read("study.toml")
    results = wpcn.sweep(study, out="results", progress=lambda *done: calls.append(done))
    measured = "throughput std_error average_power multiplier status node_throughput jain_index"
    curve = [result.curve_point() for result in results]
    assert isinstance(curve[0], wpcn.plot.CurvePoint)
    wpcn.plot.save(wpcn.plot.curves(curve), "curves.svg")
    return {
        "points": len(wpcn.Study.from_dict(study.source).points),
        "progress": calls[-1],
        "results": [read(r, measured) | read(r.point, "scheme p_avg") for r in results],
        "files": sorted(path.name for path in Path("results/points").iterdir()),
    }


def files():
    Path("log.csv").write_text("time;near;far\n10:00:01;-27,5;-33\n10:00:02;-29;-31,5\n")
    Path("weights.txt").write_text("3\n1\n")
    best = wpcn.solve(plain()).allocation
    found = wpcn.io.read_channel_file("log.csv", columns=["near", "far"], tx_power="1 W")
    stored = {}
    for suffix in ("npz", "mat", "csv"):
        wpcn.io.write_allocation(f"best.{suffix}", best)
        stored[suffix] = shares(wpcn.io.read_allocation(f"best.{suffix}"))
    policy = wpcn.plot.policy(plain(), best, ["a", "b", "c"])
    history = wpcn.GradientAscent(max_steps=3).history(plain())
    return stored | {
        "channel_file": read(found, "gains names"),
        "gains": wpcn.io.read_gains("log.csv", columns=[2, 3], unit="db", decimal="comma"),
        "weights": wpcn.io.read_weights("weights.txt"),
        "powers": [wpcn.io.parse_power(text) for text in ("500mW", "-90 dBm", "2")],
        "policy": policy.axes[0].lines[0].get_xydata(),
        "convergence": wpcn.plot.convergence({"run": history}).axes[0].lines[0].get_xydata(),
    }


def pytorch():
    import torch

    gains = torch.tensor(np.array(draw(0)), requires_grad=True)
    solution = wpcn.torch.solve(gains, **NETWORK)
    solution.throughput.backward()
    return {"throughput": solution.throughput.item(), "slopes": gains.grad.numpy()}


def commands():
    def run(line):
        arguments = [sys.executable, "-m", "wpcn_jax", *line.split()]
        done = subprocess.run(arguments, capture_output=True, text=True, timeout=300, check=True)
        return json.loads(done.stdout) if "--json" in line else done.stdout

    np.save("gains.npy", draw(0))
    solved = run(f"solve gains.npy {FLAGS} --out best.npz --json")
    judged = run(f"check gains.npy {FLAGS} --allocation best.npz --tolerance 1e-6 --json")
    run("figure --out figure --epochs 500 --peak-ratio 4 --seed 2")
    figure = np.genfromtxt("figure/results.csv", delimiter=",", names=True)
    return {
        "solve": {name: value for name, value in solved.items() if name != "gap"},
        "check": {name: judged[name] for name in ("throughput", "upper_bound", "passed")},
        "figure": figure["throughput"],
    }


PARTS = (solvers, transformations, measures, schemes, channels, studies, files, pytorch, commands)


def output_of(part):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return json.loads(json.dumps(part(), default=lambda array: np.asarray(array).tolist()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = (f"{json.dumps(part.__name__)}: {json.dumps(output_of(part))}" for part in PARTS)
    print("{\n" + ",\n".join(lines).replace("NaN", "null") + "\n}")
