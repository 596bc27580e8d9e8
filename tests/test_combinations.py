"""The manual's table of what works with what."""

import functools
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.batteries.problems import every_field
from tests.beams.test_optima import general
from tests.harvesters.test_optima import CURVES, fields_of, problem_of
from tests.offloading.test_offloading import FIELDS
from tests.problems import EVERY_OPTION
from tests.rates.formulas import problem_of as problem_of_rate
from wpcn_jax.schemes import Model
from wpcn_jax.schemes.catalogue import SCHEMES

REFERENCE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text()
HEADER, _, *ROWS = (
    [cell.strip().replace("`", "") for cell in line.split("|")[1:-1]]
    for line in re.search(r"## What works with what.*?((?:\n\|[^\n]*)+)", REFERENCE, re.S)[1]
    .strip()
    .split("\n")
)
COLUMNS = {"the paper's": Model.LINEAR} | {
    model.name.lower().replace("_", " "): model for model in Model
}

TABLE = {
    feature: {
        COLUMNS[model] for model, cell in zip(HEADER[1:], cells, strict=True) if cell == "yes"
    }
    for features, *cells in ROWS
    for feature in features.split(", ")
}
MODELS = {
    "the paper's": lambda: wpcn.Problem(**EVERY_OPTION),
    "harvester": lambda: problem_of(fields_of("clipped"), "measured"),
    "antennas": lambda: wpcn.MultiAntennaProblem(**general()),
    "batteries": every_field,
    "rate model": lambda: problem_of_rate("noma"),
    "offloading": lambda: wpcn.offloading.Problem(**FIELDS),
}

pytestmark = pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")


def best(problem):
    if isinstance(problem, wpcn.offloading.Problem):
        return wpcn.offloading.solve(problem).rate.mean()
    return wpcn.solve(problem).throughput


def in_pytorch(problem, **_):
    torch = pytest.importorskip("torch", reason="needs the torch extra")
    first, *others = problem.FIELDS
    tensors = jax.tree.map(
        lambda v: torch.tensor(np.asarray(v)) if hasattr(v, "shape") else v, vars(problem)
    )
    bridge = wpcn.torch.offloading if isinstance(problem, wpcn.offloading.Problem) else wpcn.torch
    return bridge.solve(tensors[first], **{name: tensors[name] for name in others})[0].numpy()


def in_float32(problem, **_):
    first, values = next(iter(vars(problem).items()))
    return best(
        problem.replace(**{first: values.astype("complex64" if first == "channels" else "float32")})
    )


def by_command(name, problem, command):
    if isinstance(problem, wpcn.offloading.Problem):
        if name == "sweep":
            channel, network = {"path_loss_db": 55}, {"offloading": True}
            return wpcn.sweep({"epochs": 12, "channel": channel, "network": network})[0].throughput
        result = command(name, "h.npy", "--cycles-per-bit", 100)
        assert result.status == 2
        raise ValueError(result.err)
    has_array = isinstance(problem, wpcn.MultiAntennaProblem)
    np.save("h.npy", problem.channels if has_array else problem.gains)
    network = {name: float(getattr(problem, name)) for name in ("p_avg", "p_max", "noise")}
    network |= {"capacity": 1e-6} if isinstance(problem, wpcn.BatteryProblem) else {}
    network |= {"rate_model": "noma"} if isinstance(problem, wpcn.CustomProblem) else {}
    channel = {"file": "h.npy"}
    channel |= {"axes": "epoch,node,antenna"} if has_array else {}
    if problem.harvester:
        np.savetxt(
            "curve.csv", np.transpose(CURVES["measured"]), delimiter=",", header="in (W),out (W)"
        )
    if name == "sweep":
        network |= {"harvester_file": "curve.csv"} if problem.harvester else {}
        return wpcn.sweep({"channel": channel, "network": network})[0].throughput
    flags = [
        f"--{key.replace('_', '-')}={value}"
        for key, value in (network | channel).items()
        if key != "file"
    ]
    result = command(
        name, "h.npy", *flags, *["--harvester=curve.csv"] * bool(problem.harvester), "--json"
    )
    assert result.status == 0, result.err
    return result.json["epochs"]


def printed_theorem(problem):
    is_plain = type(problem) is wpcn.Problem and problem.harvester is None
    lone = (
        wpcn.Problem(problem.gains[:, :1], p_avg=1, p_max=5, noise=1e-12) if is_plain else problem
    )
    return wpcn.baselines.printed_theorem(lone)


def solve_conic(problem):
    has_curve = getattr(problem, "harvester", None) is not None
    concave = {"harvester": wpcn.harvesters.Rational(*CURVES["rational"])} if has_curve else {}
    return wpcn.solve_conic(problem.replace(**concave))


def scheme(function):
    return lambda problem, **_: function(problem)


BASELINES = (
    "constant_power",
    "equal_energy",
    "equal_time",
    "common_throughput",
    "strongest_node",
    "isotropic",
    "greedy",
    "fixed_fraction",
)
FEATURES = {
    "jit": scheme(jax.jit(best)),
    "vmap": scheme(
        lambda p: jax.vmap(lambda noise: best(p.replace(noise=noise)))(p.noise * np.array([1.0, 2]))
    ),
    "grad": scheme(jax.grad(best)),
    "float32": in_float32,
    "PyTorch": in_pytorch,
    "joint": scheme(wpcn.solve),
    "printed_theorem": scheme(printed_theorem),
    "Newton": scheme(lambda p: wpcn.solve(p, wpcn.Newton())),
    "Bisection": scheme(lambda p: wpcn.solve(p, wpcn.Bisection())),
    "Smoothed": scheme(lambda p: wpcn.solve(p, wpcn.Smoothed())),
    "allocate": scheme(lambda p: wpcn.allocate(p, 0.1)),
    "certify": scheme(lambda p: wpcn.certify(p, wpcn.solve(p).allocation)),
    "online": scheme(wpcn.online),
    "fair": scheme(lambda p: wpcn.solve_fair(p, 1)),
    "energy-efficient": scheme(lambda p: wpcn.solve_efficiency(p, 1)),
    "least-power": scheme(lambda p: wpcn.solve_least_power(p, 0.01)),
    **{name: scheme(SCHEMES[name]().allocate) for name in ("all-local", "all-offload")},
    "GradientAscent": scheme(lambda p: wpcn.solve(p, wpcn.GradientAscent())),
    "solve_conic": scheme(solve_conic),
    "env": scheme(lambda p: wpcn.env.reset(jax.random.key(0), wpcn.env.Params(p))[0]),
    **{name.replace("_", "-"): scheme(getattr(wpcn.baselines, name)) for name in BASELINES},
    **{f"wpcn {name}": functools.partial(by_command, name) for name in ("solve", "check", "sweep")},
}
PAIRS = [
    pytest.param(feature, model, cell, marks=[pytest.mark.slow] * (cell == "yes"))
    for features, *cells in ROWS
    for model, cell in zip(HEADER[1:], cells, strict=True)
    for feature in features.split(", ")
]


def test_the_table_has_every_pair():
    assert len(PAIRS) == len(FEATURES) * len(MODELS)


def is_in_the_contract(pair):
    """tests/schemes/test_contract.py runs each scheme wherever it works."""
    return pair.values[0] in SCHEMES and pair.values[2] == "yes"


@pytest.mark.parametrize(
    ("feature", "model", "cell"), [p for p in PAIRS if not is_in_the_contract(p)]
)
@pytest.mark.sampled
def test_a_pair_works_or_is_refused_by_name(feature, model, cell, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = functools.partial(FEATURES[feature], MODELS[model](), command=command)
    if cell == "yes":
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(run()))
    else:
        named = (
            "offloading|cycles.per.bit" if model == "offloading" else f"{model}|MultiAntennaProblem"
        )
        with pytest.raises(
            (ValueError, TypeError), match=f"{named}|needs (batteries|offloading|antennas)"
        ):
            run()
