"""Harvesters with derivatives, batches, other schemes, commands and sweeps."""

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests import rectifier_oracle as oracle
from tests.harvesters.test_optima import CURVES, fields_of, problem_of, solve
from tests.problems import approx
from tests.studies.examples import tables
from wpcn_jax.schemes.catalogue import SCHEMES
from wpcn_jax.studies.network import problem_of as drawn_problem

pytestmark = pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")
OUTPUTS = ("throughput", "multiplier", "power", "tau0", "tau", "rates")


def outputs(problem):
    return {name: getattr(found, name) for found in [solve(problem)] for name in OUTPUTS}


tangents = jax.jit(lambda problem, direction: jax.jvp(outputs, (problem,), (direction,))[1])


def regime(problem, found):
    inputs = np.asarray(found.power[:, None] * problem.gains)
    corners = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(problem.harvester)])
    on_corner = np.isclose(inputs[..., None], corners, rtol=1e-12, atol=0).any(axis=(1, 2))
    if (found.tau0 + found.tau.sum(axis=1) < 0.999).any():
        return "marginal"
    if found.multiplier < 1e-9:
        return "slack"
    return "free" if ((found.power > 0) & (found.power < 8) & ~on_corner).any() else "corners"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "regimes"),
    [
        ("measured", {"marginal", "corners", "free", "slack"}),
        ("clipped", {"marginal", "corners", "free"}),
        ("logistic", {"marginal", "free"}),
        ("rational", {"free", "slack"}),
    ],
)
@pytest.mark.sampled
def test_derivatives_by_every_field_and_the_curve(kind, regimes, rng):
    seen = set()
    for p_avg in np.geomspace(0.003, 7, 40):
        problem = problem_of(fields_of("clipped", p_avg=p_avg), kind)
        found = solve(problem)
        if found.gap > 1e-10 or 0 < found.multiplier < 1e-6:
            continue
        seen.add(regime(problem, found))
        direction = jax.tree.map(lambda leaf: leaf * rng.uniform(-1, 1, leaf.shape), problem)
        up, down = (
            outputs(jax.tree.map(lambda leaf, d, step=step: leaf + step * d, problem, direction))
            for step in (1e-6, -1e-6)
        )
        for name, exact in tangents(problem, direction).items():
            difference, scale = (up[name] - down[name]) / 2e-6, np.abs(up[name]).max()
            np.testing.assert_allclose(
                exact, difference, 1e-4, 1e-5 * scale, err_msg=f"{name} at {p_avg}"
            )
    assert regimes <= seen


@pytest.mark.slow
def test_second_derivatives_and_a_batch_with_a_bad_curve():
    problem = problem_of(fields_of("rational"), "rational")

    def value(half_input):
        return wpcn.solve(
            problem.replace(harvester=wpcn.harvesters.Rational(1e-3, half_input))
        ).throughput

    slopes = jax.vmap(jax.value_and_grad(value))(np.array([8e-4 + 1e-9, 8e-4 - 1e-9, -1]))
    assert np.isnan(slopes[0]).tolist() == [False, False, True]
    assert jax.hessian(value)(8e-4) == approx((slopes[1][0] - slopes[1][1]) / 2e-9, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["logistic", "measured"])
@pytest.mark.sampled
def test_other_schemes_are_feasible_and_no_better(kind):
    fields = fields_of("clipped")
    problem, network = problem_of(fields, kind), oracle.Network(fields, kind, CURVES[kind])
    names = ("constant_power", "equal_energy", "equal_time", "common_throughput")
    values = {}
    for scheme in [*(getattr(wpcn.baselines, name) for name in names), wpcn.online]:
        found = scheme(problem)
        shares = [np.asarray(getattr(found, name)) for name in ("power", "tau0", "tau")]
        verdict = wpcn.certify(problem, found)
        assert verdict.throughput == approx(network.throughput(*shares), rel=1e-9)
        assert scheme is wpcn.online or (verdict.feasible and verdict.gap > 0)
        values[scheme.__name__] = verdict.throughput
    assert values["equal_energy"] > values["constant_power"] > values["equal_time"]
    best = wpcn.solve(problem)
    by_energy = wpcn.EnergyAllocation(best.power * best.tau0, best.tau0, best.tau)
    assert wpcn.throughput(problem, by_energy) == approx(best.throughput, rel=1e-10)


def test_the_printed_theorem_is_refused_by_name():
    with pytest.raises(ValueError, match="does not work with a harvester"):
        wpcn.baselines.printed_theorem(problem_of(fields_of("rational"), "rational"))


@pytest.mark.slow
def test_pytorch_reaches_the_curve():
    torch = pytest.importorskip("torch", reason="needs the torch extra")
    fields = {"p_avg": 0.1, "p_max": 8, "noise": 1e-8}
    gains = torch.tensor(fields_of("rational")["gains"], dtype=torch.float64)

    def tau0(half_input):
        curve = wpcn.harvesters.Rational(1e-3, 1e-3 * half_input)
        return wpcn.torch.solve(gains, harvester=curve, **fields).tau0

    assert torch.autograd.gradcheck(
        tau0, torch.tensor([0.8, 2], dtype=torch.float64, requires_grad=True)
    )
    with pytest.raises(ValueError, match="half_input is -0"):
        tau0(torch.tensor(-1.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "scheme"),
    [
        ({"harvester": "clipped", "sensitivity": "-22 dBm"}, "joint"),
        ({"harvester": "logistic", "steepness": 9000, "midpoint": "0.5 mW"}, "joint"),
        ({"harvester": "rational", "half_input": "1 mW"}, "equal-energy"),
    ],
)
@pytest.mark.sampled
def test_a_streamed_grid_of_curves_equals_solve(curve, scheme):
    grid, channel = {"saturation": ["-8 dBm", "1 mW"]}, {"path_loss_db": 33}
    study = tables(70_001, 1, channel, grid, nodes=2, noise=1e-8, p_avg=0.1, scheme=scheme, **curve)
    for result in wpcn.sweep(study):
        problem = drawn_problem(result.point)
        found = SCHEMES[scheme]().run_on(problem)
        assert result.status == "optimal"
        assert result.throughput == approx(found.throughput, rel=1e-7)


@pytest.mark.slow
def test_from_a_data_sheet_to_a_checked_answer(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields = fields_of("measured")
    np.savetxt("h.csv", fields["gains"], delimiter=",")
    rows = (f"{1e6 * y},{1e3 * x}" for x, y in zip(*CURVES["measured"], strict=True))
    (tmp_path / "curve.csv").write_text("\n".join(["Pout (uW),Pin (mW)", *sorted(rows)]))
    flags = f"h.csv --p-avg {fields['p_avg']} --p-max 8 --noise 1e-8 --harvester curve.csv".split()
    report = command("solve", *flags, "--json", "--out", "a.npz", "--plot", "a.png").json
    assert report["throughput"] == approx(3.443149039, rel=1e-9)
    assert command("check", *flags, "--allocation", "a.npz").status == 0
    assert set(command("check", *flags, "--json").json["skipped"]) == {"conic"}
    assert command("solve", *flags, "--out", "curve.csv").status == 2

    network = {"p_avg": fields["p_avg"], "p_max": 8, "noise": 1e-8, "harvester_file": "curve.csv"}
    study = {"channel": {"file": "h.csv"}, "network": network}
    assert wpcn.sweep(study, "out")[0].throughput == approx(report["throughput"], rel=1e-10)
    (tmp_path / "curve.csv").write_text("Pin (mW),Pout (uW)\n1,5\n")
    with pytest.raises(ValueError, match=r"contents of curve\.csv have changed"):
        wpcn.sweep(study, "out")
