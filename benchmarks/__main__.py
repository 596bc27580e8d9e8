"""python -m benchmarks [NAME ...] [--out DIR]"""

import argparse
from pathlib import Path

import jax

from benchmarks import (
    accuracy,
    batteries,
    charging,
    commands,
    conic_batches,
    efficiency,
    environment,
    gradients,
    large_inputs,
    limits,
    offloading,
    rates,
    scaling,
    schemes,
    speed,
    stress,
    stress_pairs,
    waits,
)
from benchmarks.harness import Report

USUAL = [
    *(speed.headline, speed.general, speed.weighted, speed.sweep, speed.topologies, speed.batch),
    *(accuracy.accuracy, accuracy.accuracies, accuracy.circuit),
    *(charging.harvesters, charging.rational, charging.beams),
    *(offloading.given_modes, offloading.best_modes),
    *(batteries.batteries, batteries.episodes, batteries.battery_sizes),
    *(rates.noma, rates.rate_sizes),
    *(environment.environment, environment.causal_schemes),
    *(scaling.sizes, scaling.growth, commands.commands, waits.waits),
    *(gradients.cost, gradients.smoothed, gradients.in_float32),
    *(gradients.layers, conic_batches.moreau),
    *(schemes.ascent, schemes.fairness, efficiency.efficiency, schemes.online),
    *(large_inputs.text_files, large_inputs.traces_and_logs),
    *(large_inputs.stream, large_inputs.own_schemes),
]
ON_REQUEST = [
    *(stress.stress, stress.stress_models, stress_pairs.stress_pairs, batteries.stress_batteries),
    *(rates.stress_rates, efficiency.stress_efficiency),
    *(large_inputs.billion, waits.shapes, accuracy.coverage),
    *(limits.largest, limits.fair_compiling),
]
BY_NAME = {benchmark.__name__: benchmark for benchmark in USUAL + ON_REQUEST}

parser = argparse.ArgumentParser(usage=__doc__)
parser.add_argument("names", nargs="*", help=f"any of: {', '.join(BY_NAME)}")
parser.add_argument("--out", type=Path, default=Path("out/bench"))
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(BY_NAME):
    parser.error(f"there is no benchmark {min(unknown)!r}. Choose from: {', '.join(BY_NAME)}")

jax.config.update("jax_enable_x64", True)
packages = ("jax", "numpy", "scipy", "numba", "cvxpy", "clarabel", "cvxpylayers", "moreau")
packages += ("gymnasium",)
report = Report(arguments.out / "results.md", "Benchmarks", packages=packages)
for benchmark in [BY_NAME[name] for name in arguments.names] or USUAL:
    benchmark(report)
