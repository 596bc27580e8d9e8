"""The tests of the GPU check. Each runs on JAX's default device, and returns its relative error."""

import csv
import functools
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir, suppress
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import wpcn_jax as wpcn
from benchmarks.gpu.speed import PAPER, paper_study
from benchmarks.gpu.workers import CHECKOUT
from wpcn_jax.models.harvesters.built_in import HARVESTERS
from wpcn_jax.studies.network import problem_of

_STORED = CHECKOUT / "tests"
_MODELS = ("linear", "rational", "logistic", "antennas", "batteries", "noma")
_BASELINES = {
    **dict.fromkeys(("constant_power", "equal_energy", "equal_time"), "linear"),
    **{"common_throughput": "linear", "printed_theorem": "one node"},
    **dict.fromkeys(("strongest_node", "isotropic"), "antennas"),
}
_FADINGS = {
    "rayleigh": {},
    "rician": {"k_factor": 2, "correlation": 0.9},
    "nakagami": {"m": 2},
    "lognormal": {"shadowing_db": 6},
    "array": {"antennas": 4, "k_factor": 1},
}


class Test(NamedTuple):
    name: str
    precision: str
    tolerance: float
    error: Callable

    def __call__(self):
        jax.config.update("jax_enable_x64", self.precision == "float64")
        return float(self.error())


def tests(epochs):
    """Every test. Those that compile longest come first, so that the workers end together."""

    def both(name, function, *arguments, tolerances=(1e-9, 1e-4)):
        for precision, tolerance in zip(("float64", "float32"), tolerances, strict=False):
            yield Test(name, precision, tolerance, functools.partial(function, *arguments))

    def float64(name, function, *arguments):
        return both(name, function, *arguments, tolerances=[1e-9])

    to_the_gap = {"tolerances": (1e-6, 1e-3)}  # Two answers may differ by what each proves.
    for model in ("antennas", "rational", "linear"):
        yield from both(f"fairness, {model}", _as_in_float64, _fair, model, epochs, **to_the_gap)
    for folder in sorted(path.parent for path in _STORED.glob("**/manifest.json")):
        yield from float64(f"stored sweep, {folder.name}", _stored_sweep, folder)
    for model in _MODELS:
        yield from both(f"gradient, {model}", _gradient, model, epochs, tolerances=(1e-5, 1e-3))
    yield from float64("wpcn solve, twice", _command_twice)
    yield from float64("resumed sweep", _resumed_sweep, 20 * epochs)
    for name, network in (("no circuit", {}), ("10 uW", {"circuit_power": 1e-5})):
        yield from float64(f"streamed sweep, {name}", _streamed_sweep, 400 * epochs + 1, network)
        yield from float64(f"sweep to an accuracy, {name}", _accurate_sweep, 0.1 / epochs, network)
    for file in sorted(_STORED.glob("cases*.json")):
        kind = file.stem.partition("-")[2] or "linear"
        tolerances = 1e-8 if kind == "batteries" else 1e-9, 1e-4
        for case in json.loads(file.read_text()):
            yield from both(f"stored, {kind}, {case['name']}", _stored, case, tolerances=tolerances)
    for name, model in _BASELINES.items():
        yield from both(f"baseline, {name}", _as_in_float64, _baseline, name, model, epochs)
    causal = {"online": "linear", "greedy": "batteries", "fixed_fraction": "batteries"}
    for name, model in (*causal.items(), ("online", "batteries")):
        yield from both(f"causal, {name}, {model}", _causal, name, model, **to_the_gap)
    for name in _FADINGS:
        yield from both(f"draws, {name}", _as_on_a_cpu, _draws, name, epochs)
    yield from both("environment, JAX", _as_on_a_cpu, _rewards_in_jax)
    for networks in (1, 1024):
        yield from both(f"environment, Gymnasium, {networks}", _as_on_a_cpu, _rewards, networks)
    yield from both("small solve, with no copy to the host", _small_solve)
    yield from both("PyTorch, busy stream", _torch_on_a_busy_stream, 20 * epochs)


def _error(found, expected):
    """The largest difference in any array, over that array's largest entry. NaN stays NaN."""
    pairs = zip(*map(jax.tree.leaves, jax.device_get((found, expected))), strict=True)
    return np.max([np.abs(one - other).max() / np.abs(other).max() for one, other in pairs])


def _require(condition, message):
    if not condition:
        raise AssertionError(message)


def _optimal(solution):
    _require(not np.any(solution.status), f"status {solution.status}, gap {solution.gap}")
    return solution


def _as_on_a_cpu(function, *arguments):
    found = jax.device_get(function(*arguments))
    with jax.default_device(jax.devices("cpu")[0]):
        return _error(found, function(*arguments))


def _as_in_float64(function, *arguments):
    """The error from a CPU's result in float64."""
    found = jax.device_get(function(*arguments))
    with jax.default_device(jax.devices("cpu")[0]), jax.enable_x64(True):
        return _error(found, function(*arguments))


def _problem(model, epochs):
    rng, means = np.random.default_rng(0), np.array([2, 0.8, 0.4])
    gains = rng.exponential(1e-6, (epochs, 3)) * means
    network = PAPER | {"circuit_power": 1e-6, "node_weights": [1, 2, 1.5]}
    if model == "one node":
        return wpcn.Problem(gains[:, :1], **PAPER, circuit_power=1e-7)
    if model == "antennas":
        channels = rng.normal(size=(epochs, 3, 4, 2)).view(complex)[..., 0]
        return wpcn.MultiAntennaProblem(channels * np.sqrt(1e-6 * means)[:, None] / 2, **network)
    if model == "batteries":
        return wpcn.BatteryProblem(gains, capacity=4e-6, **network)
    if model == "noma":
        return wpcn.NomaProblem(gains, **network | {"circuit_power": 0})
    curve = {"rational": (1e-3, 8e-4), "logistic": (0.02, 6400, 0.003)}.get(model)
    if curve is None:
        return wpcn.Problem(gains, **network)
    harvester = HARVESTERS[model](*curve)
    return wpcn.Problem(1e3 * gains, **network | {"noise": 1e-8}, harvester=harvester)


def _stored(case):
    fields = {name: np.array(value, float) for name, value in case["problem"].items()}
    if "mode" in case:
        found = _optimal(wpcn.offloading.solve(wpcn.offloading.Problem(**fields)))
        _require(found.mode.tolist() == case["mode"], f"modes {found.mode.tolist()}")
        return _error(found.rate, np.array(case["rate"]))
    kind = wpcn.BatteryProblem if "capacity" in fields else wpcn.Problem
    if "channels" in case:
        real, imaginary = map(np.array, case["channels"].values())
        kind, fields["channels"] = wpcn.MultiAntennaProblem, real + 1j * imaginary
    if curve := dict(case.get("harvester", {})):
        fields["harvester"] = HARVESTERS[curve.pop("kind")](**curve)
    return _error(_optimal(wpcn.solve(kind(**fields))).throughput, case["throughput"])


def _fair(model, epochs):
    """The objectives of proportional and max-min fairness, and the sum with a guarantee."""
    problem = _problem(model, epochs)
    proportional, max_min = (
        np.asarray(_optimal(wpcn.solve_fair(problem, alpha, 0)).rates).mean(axis=0)
        for alpha in (1, math.inf)
    )
    guaranteed = _optimal(wpcn.solve_fair(problem, 0, float(max_min.min()) / 2))
    weights = np.asarray(problem.node_weights)
    return (
        np.exp(weights @ np.log(proportional) / weights.sum()),
        max_min.min(),
        guaranteed.throughput,
    )


def _baseline(name, model, epochs):
    problem = _problem(model, epochs)
    return wpcn.throughput(problem, getattr(wpcn.baselines, name)(problem))


def _causal(name, model):
    """A scheme runs on the CPU until its problem is placed, and earns the same in both places."""
    scheme = wpcn.online if name == "online" else getattr(wpcn.baselines, name)
    problem, device = _problem(model, 200), jax.devices()[0]
    by_default, placed = scheme(problem), scheme(jax.device_put(problem, device))
    places = by_default.tau.device, placed.tau.device
    _require(places == (jax.devices("cpu")[0], device), f"It ran on {places}.")
    return _error(*(wpcn.throughput(problem, found) for found in (placed, by_default)))


def _gradient(model, epochs):
    """The throughput's slope along a change of the gains, against differences in float64."""
    shape = epochs, 3, *[1] * (model == "antennas")

    def throughput(step):
        # Drawn here, since JAX keeps a constant in the precision in which it first saw it.
        direction = np.random.default_rng(1).uniform(size=shape)
        problem = _problem(model, epochs)
        name = next(iter(problem.FIELDS))
        links = getattr(problem, name)
        changed = problem.replace(**{name: links * (1 + step * direction).astype(links.dtype)})
        found = wpcn.solve(changed)
        return found.throughput, found

    slope = jax.jit(jax.grad(throughput, has_aux=True))
    found, solution = jax.device_get(slope(0.0))
    _optimal(solution)
    with jax.enable_x64(True):
        above, below = (float(slope(step)[1].throughput) for step in (1e-3, -1e-3))
    return _error(found, (above - below) / 2e-3)


def _draws(name, epochs):
    draw = getattr(wpcn.channels, name)
    return draw(jax.random.key(0), epochs, 5, path_loss_db=60, **_FADINGS[name])


def _rewards_in_jax():
    params = wpcn.gym.WPCNEnv().params
    actions = np.random.default_rng(0).uniform(-1, 1, (64, params.epochs, params.action_size))

    def rewards(key, actions):
        def turn(state, action):
            return wpcn.env.step(key, state, action, params)[1:3]

        return jax.lax.scan(turn, wpcn.env.reset(key, params)[1], actions)[1].mean()

    return jax.jit(jax.vmap(rewards))(jax.random.split(jax.random.key(0), 64), actions)


def _rewards(networks):
    vector, rng = wpcn.gym.WPCNVectorEnv(networks, epochs=20), np.random.default_rng(0)
    vector.reset(seed=0)
    return sum(vector.step(rng.uniform(-1, 1, vector.action_space.shape))[1] for _ in range(20))


def _small_solve():
    problem = _problem("linear", 1000)
    wpcn.solve(problem)
    with jax.transfer_guard_device_to_host("disallow"):
        found = wpcn.solve(problem)
    exact = jax.jit(wpcn.solve)(problem)
    return _error(*((s.throughput, s.rates.mean(axis=0)) for s in (_optimal(found), exact)))


def _stored_sweep(folder):
    """A released folder's seed gives its numbers again."""
    with chdir(folder.parent):
        results = wpcn.sweep(json.loads((folder / "manifest.json").read_text())["study"])
    rows = csv.DictReader((folder / "results.csv").read_text().splitlines())
    # A later release corrected these two schemes.
    pairs = [
        (r.throughput, float(row["throughput"]))
        for r, row in zip(results, rows, strict=True)
        if row["scheme"] not in ("online", "common-throughput")
    ]
    return _error(*map(list, zip(*pairs, strict=True)))


def _accurate_sweep(accuracy, network):
    return _streamed_sweep(None, network, {"accuracy": accuracy})


def _streamed_sweep(epochs, network, top=None):
    """Streamed points, against solves that hold the same draws."""
    results = wpcn.sweep(paper_study(epochs, {"p_avg": [0.1, 0.5, 2]}, **network) | (top or {}))
    errors = [result.std_error / result.throughput for result in results]
    _require(max(errors) <= (results[0].point.accuracy or 1), f"The errors are {errors}.")
    _require(all(result.succeeded for result in results), [result.status for result in results])
    whole = [_optimal(wpcn.solve(problem_of(result.point))) for result in results]
    return _error([result.throughput for result in results], [s.throughput for s in whole])


def _resumed_sweep(epochs):
    study = paper_study(epochs, {"p_avg": [0.1, 1], "scheme": ["joint", "constant-power"]})

    def interrupt(done, total):
        if done >= total / 2:
            raise InterruptedError

    stored = []
    with tempfile.TemporaryDirectory() as folder:
        with suppress(InterruptedError):
            wpcn.sweep(study, folder, interrupt)
        resumed = wpcn.sweep(study, folder, lambda done, _: stored.append(done))
    _require(stored[0] == 2, f"{stored[0]} points were stored, not 2.")
    devices = {result.device for result in resumed}
    _require(devices == {jax.devices()[0].device_kind}, f"The folder names {devices}.")
    return _error(*([r.throughput for r in results] for results in (resumed, wpcn.sweep(study))))


def _command_twice():
    """The second run loads what the first has compiled."""
    case = json.loads((_STORED / "cases.json").read_text())[0]
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(gains := Path(folder, "gains.csv"), case["problem"]["gains"], delimiter=",")
        command = [sys.executable, "-m", "wpcn_jax", "solve", gains, "--json"]
        command += [f"--{name.replace('_', '-')}={value}" for name, value in PAPER.items()]
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
        runs = [subprocess.run(command, env=settings, capture_output=True, text=True) for _ in "12"]
    for run in runs:
        _require(run.returncode == 0 and jax.devices()[0].device_kind in run.stderr, run.stderr)
    return _error([json.loads(run.stdout)["throughput"] for run in runs], [case["throughput"]] * 2)


def _torch_on_a_busy_stream(epochs):
    """Results and gradients survive while both libraries reuse whatever memory is free."""
    import torch

    kind = "cuda" if jax.default_backend() == "gpu" else "cpu"
    gains = (
        np.random.default_rng(0).exponential(1e-6, (8, epochs, 5)).astype(jnp.result_type(float))
    )
    matrix, found = torch.rand((4096 if kind == "cuda" else 8,) * 2, device=kind), []

    def keep_busy():
        for _ in range(4):
            torch.full((epochs, 5), math.nan, dtype=torch.from_numpy(gains).dtype, device=kind)
            matrix @ matrix
        return [jnp.full((epochs, 5), math.nan) for _ in range(8)]

    with torch.cuda.stream(torch.cuda.Stream() if kind == "cuda" else None):
        for table in torch.from_numpy(gains).to(kind):
            keep_busy()
            table = table.clone().requires_grad_()
            solution = wpcn.torch.solve(table, **PAPER)
            keep_busy()
            solution.throughput.backward()
            found.append((solution.rates.detach(), table.grad))
        keep_busy()
        found = [tuple(tensor.cpu().numpy() for tensor in pair) for pair in found]

    @jax.jit
    def in_jax(table):
        def solved(table):
            solution = wpcn.solve(wpcn.Problem(table, **PAPER))
            return solution.throughput, solution.rates

        return jax.grad(solved, has_aux=True)(table)[::-1]

    return _error(found, [in_jax(table) for table in gains])
