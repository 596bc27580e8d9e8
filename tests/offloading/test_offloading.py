import json
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io

import wpcn_jax as wpcn
from tests import offloading_oracle as oracle
from tests.problems import approx
from wpcn_jax import offloading
from wpcn_jax.io.modes import read_modes

CASES = json.loads((Path(__file__).parents[1] / "cases-offloading.json").read_text())
FIELDS = oracle.droo_fields(12, 6)
MODES = np.random.default_rng(0).integers(2, size=(12, 6))
MODES[0], MODES[1] = 0, 1


def assert_feasible(fields, found):
    np.testing.assert_allclose(
        found.rate, oracle.rate(fields, found.mode, found.tau0, found.tau), 1e-10
    )
    np.testing.assert_allclose(found.tau0 + found.tau.sum(axis=-1), 1, 1e-13)
    assert found.tau.min() >= 0
    assert not found.tau[found.mode == 0].any()


def solved(fields, **options):
    found = jax.device_get(offloading.solve(offloading.Problem(**fields), **options))
    assert_feasible(fields, found)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_stored_optima(case):
    found = solved(case["problem"])
    assert (found.mode.tolist(), found.status.any()) == (case["mode"], False)
    np.testing.assert_allclose(found.rate, case["rate"], 1e-9)
    np.testing.assert_allclose(found.tau0, case["tau0"], atol=1e-6)


@pytest.mark.parametrize("nodes", [6, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 10))])
def test_full_enumeration_finds_no_better(nodes):
    counts = set()
    for seed in range(12 if nodes < 10 else 4):
        fields = oracle.random_fields(np.random.default_rng(seed), 12, nodes)
        found = solved(fields)
        assert not found.status.any()
        np.testing.assert_allclose(found.rate, oracle.enumerated(fields), 1e-9)
        counts |= set(found.mode.sum(axis=1).tolist())
    assert {0, min(nodes, 6)} <= counts


@pytest.mark.slow
def test_nothing_to_earn():
    for changes in ({"power": 0.0}, {"node_weights": np.zeros(6)}, {"gains": np.zeros((12, 6))}):
        problem = offloading.Problem(**FIELDS | changes)
        for found in (offloading.solve(problem), offloading.allocate(problem, MODES)):
            assert (found.rate.any(), found.status.any(), found.tau0.min()) == (False, False, 1)


def test_an_epoch_at_the_cap_has_a_true_gap():
    best, mixed = solved(FIELDS), False
    for steps in range(1, 12):
        capped = solved(FIELDS, max_steps=steps)
        assert (capped.rate / (1 - capped.gap) >= best.rate * (1 - 1e-12)).all()
        mixed |= {*capped.status.tolist()} == {wpcn.Status.OPTIMAL, wpcn.Status.MAX_STEPS}
    assert mixed


@pytest.mark.slow
def test_identical_nodes_do_not_multiply_the_work():
    gains = np.geomspace(1e-7, 1e-5, 50)[:, None] * np.ones(30)
    fields = oracle.DROO | {"gains": gains, "node_weights": np.ones(30)}
    found = solved(fields, max_steps=1000)
    assert not found.status.any()
    np.testing.assert_allclose(
        found.rate, oracle.best_rate(fields, np.tri(31, 30, -1)[:, None]).max(0), 1e-9
    )


def ring(weights=(1, 1.5)):
    """40 nearly identical nodes, strongest first, in epochs from weak to strong."""
    spread = 1 + 1e-3 * np.sort(np.random.default_rng(0).normal(size=(5, 40)))[:, ::-1]
    gains = np.array([[1e-6], [3e-6], [3e-6], [1e-5], [1e-4]]) * spread
    return oracle.DROO | {"gains": gains, "node_weights": np.resize(weights, 40)}


@pytest.mark.slow
@pytest.mark.parametrize("weights", [(1, 1.5), (1, 1)])
def test_forty_nearly_identical_nodes_are_proved(weights):
    found = solved(ring(weights), max_steps=2000)
    assert not found.status.any()
    # Any number of the strongest, among the even nodes and among the odd ones.
    counts = np.stack(np.meshgrid(range(21), range(21)), axis=-1).reshape(-1, 1, 2)
    modes = (np.arange(20)[:, None] < counts).reshape(-1, 1, 40)
    np.testing.assert_allclose(found.rate, oracle.best_rate(ring(weights), modes).max(0), 1e-9)


@pytest.mark.slow
def test_a_search_that_is_cut_short_keeps_the_bound_of_its_root():
    gain, local, unit = oracle.coefficients(fields := ring())
    prices, times = np.geomspace(0.2, 8, 400)[:, None, None], np.geomspace(1e-3, 1, 300)
    weights = fields["node_weights"]
    earnings = weights * gain * np.exp(-oracle._reply(0, prices / weights))
    profits = [
        np.maximum(local * t ** (1 / 3), earnings * t).sum(-1) - prices[..., 0] * t for t in times
    ]
    root = (prices[..., 0] + np.max(profits, axis=0)).min(axis=0) * unit
    found = solved(fields, max_steps=25)
    assert wpcn.Status.MAX_STEPS in found.status
    assert np.all(found.rate / (1 - found.gap) < 1.005 * root)


def test_nearly_identical_nodes_against_full_enumeration(rng):
    for _ in range(12):
        spread = 10 ** rng.uniform(-4, -0.5)
        fields = oracle.DROO | {
            "gains": 10 ** rng.uniform(-6, -2, (12, 1)) * np.exp(rng.normal(0, spread, (12, 6))),
            "capacitance": 10 ** rng.uniform(-31, -26),
            "node_weights": np.exp(rng.normal(0, spread * rng.integers(2), 6)),
        }
        np.testing.assert_allclose(solved(fields).rate, oracle.enumerated(fields), 1e-9)


@pytest.mark.slow
def test_all_stored_answers_of_droo(droo):
    stored = scipy.io.loadmat(droo)
    for dtype, tolerance in ((float, 1e-8), (np.float32, 1e-4)):
        problem = offloading.Problem.as_in_droo(stored["input_h"].astype(dtype))
        for found in (
            offloading.solve(problem),
            offloading.allocate(problem, stored["output_mode"]),
        ):
            assert (found.status.any(), found.rate.dtype) == (False, dtype)
            np.testing.assert_allclose(found.rate, stored["output_obj"][:, 0], tolerance)


@pytest.mark.slow
def test_given_modes_and_many_candidates():
    found = jax.device_get(offloading.allocate(offloading.Problem(**FIELDS), MODES))
    assert_feasible(FIELDS, found)
    assert not found.status.any()
    np.testing.assert_allclose(found.rate, oracle.best_rate(FIELDS, MODES), 1e-11)
    first = FIELDS | {"gains": FIELDS["gains"][:1]}
    candidates = offloading.allocate(offloading.Problem(**first), MODES.astype(bool))
    np.testing.assert_allclose(candidates.rate, oracle.best_rate(first, MODES), 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("best", [False, True])
def test_derivatives_by_every_field(best, rng):
    problem = offloading.Problem(**FIELDS | {"gains": FIELDS["gains"] * (np.arange(6) > 0)})
    direction = jax.tree.map(lambda leaf: leaf * rng.uniform(-1, 1, leaf.shape), problem)

    @jax.jit
    def loss(step):
        moved = jax.tree.map(lambda leaf, change: leaf + step * change, problem, direction)
        found = offloading.solve(moved) if best else offloading.allocate(moved, MODES)
        return 1e-6 * found.rate.sum() + (found.tau**2).sum() + (found.tau0**3).sum()

    slope = jax.jit(jax.grad(loss))
    assert slope(0.0) == approx((loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-7)
    if best:
        assert jax.grad(slope)(0.0) == approx((slope(1e-6) - slope(-1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_a_bad_instance_spoils_only_itself():
    def statuses(power, mode):
        problem = offloading.Problem(**FIELDS | {"power": power})
        return offloading.allocate(problem, mode).status, offloading.solve(problem).status

    modes = np.stack([MODES * 1.0] * 2)
    modes[0, 3, 0] = 0.5
    given, best = jax.vmap(statuses)(np.array([3.0, -1]), modes)
    assert np.flatnonzero(given[0]).tolist() == [3]
    assert (best[0].any(), set(given[1].tolist() + best[1].tolist())) == (False, {3})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: offloading.allocate(p, MODES * 0.7), r"mode\[1, 0\] is 0.7"),
        (lambda p: offloading.allocate(p, MODES.T), r"mode has shape \(6, 12\)"),
        (lambda p: offloading.allocate(p, MODES[:5]), "mode has shape"),
        (lambda p: offloading.solve(p, 0), "max_steps"),
        (lambda p: p.replace(capacitance=0), "capacitance is 0"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(offloading.Problem(**FIELDS))


@pytest.mark.slow
def test_pytorch():
    torch = pytest.importorskip("torch", reason="needs the torch extra")
    fields = {name: value for name, value in FIELDS.items() if name != "gains"}
    gains = torch.tensor(1e6 * FIELDS["gains"][:3], requires_grad=True)

    def rate(gains):
        return 1e-6 * wpcn.torch.offloading.allocate(1e-6 * gains, MODES[:3], **fields).rate

    assert torch.autograd.gradcheck(rate, gains)
    best = wpcn.torch.offloading.solve(torch.tensor(FIELDS["gains"]), **fields)
    np.testing.assert_array_equal(best.mode, solved(FIELDS).mode)


@pytest.mark.slow
def test_the_command(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("h.csv", FIELDS["gains"], delimiter=",")
    np.savetxt("modes.csv", MODES, "%d", delimiter=",")
    flags = ("--modes", "modes.csv", "--out", "a.mat", "--droo-names", "--json")
    result = command("offload", "h.csv", *flags)
    best, stored = solved(FIELDS), scipy.io.loadmat("a.mat")
    assert (result.status, "power 3 W, noise 1e-10 W" in result.err) == (0, True)
    assert result.json["compared"]["yours"]["mean_share"] == approx(
        np.mean(oracle.best_rate(FIELDS, MODES) / best.rate)
    )
    np.testing.assert_allclose(stored["output_obj"], best.rate[:, None])
    np.testing.assert_array_equal(stored["output_mode"], best.mode)
    assert "100.0000%" in command("offload", "a.mat", "--modes", "a.mat").out.splitlines()[-2]
    assert command("offload", "a.mat", "--max-steps", 1, "--bandwidth", "1 MHz").status == 1

    for modes, message in (
        (2 * MODES, "line 2, column 1: 2 is not a mode"),
        (MODES.T, "shape (6, 12)"),
    ):
        np.savetxt("modes.csv", modes, "%d", delimiter=",")
        refused = command("offload", "h.csv", "--modes", "modes.csv")
        assert (refused.status, message in refused.err) == (2, True), refused.err


def test_columns_of_modes_follow_the_names_of_the_nodes(tmp_path):
    (tmp_path / "modes.csv").write_text("far,near\n0,1\n")
    assert read_modes(tmp_path / "modes.csv", (1, 2), names=["near", "far"]).tolist() == [[1, 0]]
