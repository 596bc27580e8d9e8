"""A program that uses every public name that release 0.2.0 added.

`output_0_2.json` is what it printed at commit 35b5cd8. Neither file may change. Like `program.py`,
it leaves out counts of passes, timings, and the digits of a gap that is rounding noise.
"""

import dataclasses
import json
import math
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import wpcn_jax as wpcn
from tests.released.program import FLAGS, NETWORK, draw, every_option, output_of, plain, read
from tests.released.program import shares as shares_of

SCHEMES = ["joint", "constant-power", "equal-energy", "equal-time", "common-throughput"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Exponential(wpcn.harvesters.Concave):
    saturation: float

    def harvest(self, received):
        return -self.saturation * jnp.expm1(-received / self.saturation)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ramp(wpcn.harvesters.StraightLines):
    top: float

    def points(self):
        return jnp.stack([0 * self.top, self.top]), jnp.stack([0 * self.top, self.top / 2])


def near(harvester):
    return wpcn.Problem(1e3 * draw(0), p_avg=0.5, p_max=8, noise=1e-8, harvester=harvester)


def array():
    channels = wpcn.channels.array(
        jax.random.key(1), 6, 3, 2, 60, k_factor=2, angle_deg=[0, 20, 50]
    )
    return wpcn.MultiAntennaProblem(channels, **NETWORK)


def in_parts(values):
    return [np.real(values), np.imag(values)]


def curve_of(figure):
    axes = figure.axes[0]
    return {"line": axes.lines[0].get_xydata()[:8], "x": axes.get_xlabel(), "y": axes.get_ylabel()}


def harvesters():
    kinds = wpcn.harvesters
    curves = {
        "logistic": kinds.Logistic(saturation=0.02, steepness=6400, midpoint=0.003),
        "clipped": kinds.Clipped(sensitivity=6e-6, saturation=1.6e-3),
        "rational": kinds.Rational(saturation=1e-3, half_input=8e-4),
        "measured": kinds.Measured(received=[1e-4, 1e-3, 5e-3], harvested=[4e-5, 3e-4, 6e-4]),
        "concave": Exponential(1e-3),
        "lines": Ramp(2e-3),
    }
    Path("curve.csv").write_text("Pin (dBm),Efficiency (%)\n-6.5,20\n0,38.5\n4.5,41.6\n10,30\n")
    points = wpcn.io.read_harvester("curve.csv", units="dBm,%", columns=[1, 2])
    fitted = kinds.fit(kinds.Rational, points)
    return {
        "curves": {name: curve(np.array([1e-4, 2e-3])) for name, curve in curves.items()},
        "solve": read(wpcn.solve(near(curves["rational"])), "throughput power tau0 status"),
        "points": read(points, "received harvested"),
        "fit": round(float(fitted(1e-3)), 8),
        "plot": curve_of(wpcn.plot.harvester(points, fitted, names=["a", "b"], dbm=(-10, 10))),
    }


def beams():
    problem = array()
    best = wpcn.solve(problem)
    mine = wpcn.BeamAllocation(best.power, best.tau0, best.tau, best.beam)
    wpcn.io.write_allocation("beams.npz", mine, names=["a", "b", "c"], rates=best.rates)
    np.save("channels.npy", np.transpose(problem.channels))
    return {
        "solve": read(best, "throughput tau0 status") | {"beam": in_parts(best.beam)},
        "size": read(problem, "epochs nodes antennas"),
        "along": problem.along(best.beam).gains,
        "strongest_node": shares_of(wpcn.baselines.strongest_node(problem)),
        "isotropic": shares_of(wpcn.baselines.isotropic(problem)),
        "stored": in_parts(wpcn.io.read_allocation("beams.npz").beam),
        "read": in_parts(wpcn.io.read_channels("channels.npy", "antenna,node,epoch")),
        "plot": curve_of(wpcn.plot.beam_pattern(problem, mine)),
    }


def offloading():
    problem = wpcn.offloading.Problem.as_in_droo(3 * draw(2), power=2)
    assert isinstance(problem, wpcn.offloading.Problem)
    fields = "mode tau0 tau rate status"
    return {
        "solve": read(wpcn.offloading.solve(problem, max_steps=1000), fields),
        "allocate": read(wpcn.offloading.allocate(problem, np.array([1, 0, 1])), fields),
    }


def schemes():
    problem = every_option()
    common = wpcn.baselines.common_throughput(problem)
    even = wpcn.baselines.equal_time(problem)
    by_energy = wpcn.EnergyAllocation(even.power * even.tau0, even.tau0, even.tau)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        wpcn.Problem(np.full((2, 2), 60.0), **NETWORK)
    return {
        "common_throughput": shares_of(common) | {"status": common.status, "ok": common.gap < 1e-9},
        "equal_time": shares_of(even),
        "epoch_rates": wpcn.epoch_rates(problem, by_energy),
        "certify": read(wpcn.certify(problem, by_energy), "throughput feasible"),
        "warned": [issubclass(warning.category, wpcn.InputWarning) for warning in caught],
        "distances": wpcn.channels.disc_distances(jax.random.key(0), 3, 10, min_distance=2),
        "rate_cdf": curve_of(wpcn.plot.rate_cdf(problem, {"even": even})),
        "bars": [bar.get_x() for bar in wpcn.plot.time_shares(problem, even).axes[0].patches],
    }


def studies():
    network = {"noise": "-90 dBm", "p_avg": 1, "outage_rate": 0.2, "bandwidth": "1 MHz"}
    rician = {"model": "rician", "k_factor": [1, 3], "distance": [9, 11], "reciprocal": False}
    grid = {"scheme": [*SCHEMES, "fair", "online"], "alpha": [math.inf], "memory": [50]}
    study = {"seed": 5, "epochs": 64, "channel": rician, "network": network, "grid": grid}
    results = wpcn.sweep(study | {"plot": {"y": "outage"}}, "results")
    # The fair optimum is found to 1e-7, and two of its nodes' rates need not agree any closer.
    exact = [result for result in results if result.point.scheme != "fair"]
    measured = "objective min_node_throughput outage outage_std_error bit_rate bits_per_joule"
    settings = "scheme model k_factor m alpha memory harvester saturation antennas"
    figure = wpcn.plot.curves([r.curve_point("outage") for r in exact], x="scheme", y="outage")
    legend = wpcn.plot.curves(
        [wpcn.plot.CurvePoint({"scheme": s, "p_avg": p}, p, None) for s in SCHEMES for p in (1, 2)]
    )
    return {
        "rows": [{k: v for k, v in r.row().items() if k != "gap"} for r in exact],
        "columns": list(results[0].row()),
        "results": [read(r, measured) for r in exact],
        "points": [{k: str(v) for k, v in read(r.point, settings).items()} for r in results],
        "statuses": [result.status for result in results],
        "ticks": [label.get_text() for label in figure.axes[0].get_xticklabels()],
        "legend": [text.get_text() for text in legend.legends[0].texts],
        "colours": [bars.lines[0].get_color() for bars in legend.axes[0].containers],
        "files": sorted(path.name for path in Path("results/points").iterdir()),
    }


def pytorch():
    import torch

    gains = torch.tensor(np.array(3 * draw(2)), requires_grad=True)
    constants = {"power": 3, "noise": 1e-10, "efficiency": 0.7, "bandwidth": 2e6, "overhead": 1.1}
    constants |= {"cycles_per_bit": 100, "capacitance": 1e-26}
    best = wpcn.torch.offloading.solve(gains, **constants)
    given = wpcn.torch.offloading.allocate(gains, best.mode, **constants)
    given.rate.sum().backward()
    return {"rate": best.rate.detach().numpy(), "slopes": gains.grad.numpy()}


def commands():
    def run(line):
        arguments = [sys.executable, "-m", "wpcn_jax", *line.split(), "--json"]
        done = subprocess.run(arguments, capture_output=True, text=True, timeout=300, check=True)
        return json.loads(done.stdout)

    def solve(flags):
        return {key: value for key, value in run(f"solve {flags}").items() if key != "gap"}

    np.save("gains.npy", plain().gains)
    np.save("channels.npy", array().channels)
    fair = solve(f"gains.npy {FLAGS} --alpha inf")
    return {
        "measures": solve(f"gains.npy {FLAGS} --bandwidth 1MHz --outage-rate 0.1 --plot p.svg"),
        "online": solve(f"gains.npy {FLAGS} --online --memory 3"),
        "fair": [fair["scheme"], fair["alpha"], fair["status"], round(fair["objective"], 5)],
        "alpha 0": solve(f"gains.npy {FLAGS} --alpha 0"),
        "beams": solve(f"channels.npy {FLAGS} --axes epoch,node,antenna --beam-plot b.png"),
        "offload": sorted(run("offload gains.npy --out modes.npz --droo-names --max-steps 999")),
        "modes": np.load("modes.npz")["output_obj"],
    }


PARTS = (harvesters, beams, offloading, schemes, studies, pytorch, commands)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = (f"{json.dumps(part.__name__)}: {json.dumps(output_of(part))}" for part in PARTS)
    print("{\n" + ",\n".join(lines).replace("NaN", "null").replace("Infinity", "1e999") + "\n}")
