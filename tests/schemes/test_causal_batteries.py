"""Greedy, the fixed fraction and `online`, with batteries."""

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.batteries.problems import random_fields
from tests.env.episodes import EPOCHS, NODES, audit, in_full
from tests.problems import PAPER, approx, rayleigh

pytestmark = pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")
SCHEMES = [wpcn.baselines.greedy, wpcn.baselines.fixed_fraction, wpcn.online]
each_scheme = pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: scheme.__name__)


def ordinary(epochs=EPOCHS, **changes):
    rng = np.random.default_rng(1)
    return PAPER | {
        "gains": rayleigh(epochs, NODES),
        "uplink_gains": rayleigh(epochs, NODES, seed=1),
        "circuit_power": np.linspace(2e-7, 1e-6, NODES),
        "efficiency": np.linspace(0.6, 0.8, NODES),
        "node_weights": np.linspace(1, 1.4, NODES),
        "capacity": np.linspace(1.5e-6, 6e-6, NODES),
        "initial": np.linspace(5e-7, 2e-7, NODES),
        "retention": 0.97,
        "arrivals": rng.uniform(0, 2e-7, (epochs, NODES)),
        "epoch_duration": rng.uniform(0.5, 2, epochs),
        **changes,
    }


def assert_keeps_the_promise(problem, allocation):
    seconds = np.asarray(problem.epoch_duration)
    radiated = np.cumsum(allocation.power * allocation.tau0 * seconds)
    limit = 1.004 * problem.p_avg * seconds.cumsum()
    limit += problem.p_max * np.maximum.accumulate(seconds) * float(problem.p_avg > 0)
    assert np.all(radiated <= limit * (1 + 1e-12))


@each_scheme
def test_hard_problems_get_feasible_allocations(scheme):
    for seed in range(60):
        problem = in_full(random_fields(np.random.default_rng(seed), EPOCHS, NODES))
        allocation = scheme(problem)
        if scheme is wpcn.online:
            assert_keeps_the_promise(problem, allocation)
            problem = problem.replace(p_avg=problem.p_max)
        found = audit(problem, vars(allocation))
        assert found.violation <= 1e-12, seed
        assert np.isfinite(found.throughput), seed


@each_scheme
@pytest.mark.parametrize("keep", [1, 12])
def test_the_future_never_changes_a_decision(scheme, keep):
    fields = ordinary()
    first = scheme(in_full(fields))
    for name in ("gains", "uplink_gains", "arrivals", "epoch_duration"):
        fields[name] = np.concatenate([fields[name][:keep], fields[name][keep:] * 30])
    second = scheme(in_full(fields))
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(one[:keep], other[:keep])
    assert not np.array_equal(first.spent[keep:], second.spent[keep:])


@pytest.mark.parametrize("p_avg", [0.2, 4.0])
def test_greedy_is_the_optimum_of_each_epoch_alone(p_avg):
    fields = ordinary(p_avg=p_avg)
    allocation = wpcn.baselines.greedy(in_full(fields))
    level = audit(in_full(fields), vars(allocation)).level
    kept = [fields["initial"], *np.maximum(0.97 * (level - allocation.spent), 0)]
    for epoch in range(6):
        names = "gains", "uplink_gains", "arrivals", "epoch_duration"
        now = {name: fields[name][epoch : epoch + 1] for name in names}
        alone = in_full(fields | now | {"initial": kept[epoch]})
        decided = {name: values[epoch : epoch + 1] for name, values in vars(allocation).items()}
        assert audit(alone, decided).throughput == approx(wpcn.solve(alone).throughput, rel=1e-7)


def test_the_fixed_fraction_is_the_mean_income_over_the_capacity(rng):
    arrivals = rng.uniform(0, 3e-6, (EPOCHS, NODES))
    fields = ordinary(p_avg=0.0, arrivals=arrivals, circuit_power=np.zeros(NODES))
    allocation = wpcn.baselines.fixed_fraction(in_full(fields))
    fractions = allocation.spent / audit(in_full(fields), vars(allocation)).level
    income = np.minimum(arrivals, fields["capacity"]).cumsum(axis=0)
    expected = income / np.arange(1, EPOCHS + 1)[:, None] / fields["capacity"][None]
    np.testing.assert_allclose(fractions[8:], expected[8:], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [2e-6, 10e-6, 100e-6])
def test_online_comes_close_to_the_offline_optimum(capacity):
    problem = wpcn.BatteryProblem(rayleigh(5000, 5), **PAPER, circuit_power=1e-6, capacity=capacity)
    allocation = wpcn.online(problem)
    assert_keeps_the_promise(problem.replace(epoch_duration=np.ones(5000)), allocation)
    earned = audit(problem, vars(allocation)).throughput
    assert 0.93 <= earned / wpcn.solve(problem).throughput <= 1
    assert earned > wpcn.throughput(problem, wpcn.baselines.greedy(problem))


@pytest.mark.slow
def test_online_by_hand_follows_the_batteries():
    fields = ordinary()
    problem = in_full(fields)
    state, spent = wpcn.causal.init(problem), []
    names = "gains", "uplink_gains", "epoch_duration", "arrivals"
    for epoch in zip(*(fields[name] for name in names), strict=True):
        state, decision = wpcn.causal.step(state, *epoch)
        spent.append(decision.spent)
    np.testing.assert_allclose(spent, wpcn.online(problem).spent, rtol=1e-6, atol=1e-15)
    without = wpcn.causal.init(wpcn.Problem(fields["gains"], **PAPER))
    with pytest.raises(ValueError, match="arrivals needs batteries"):
        wpcn.causal.step(without, fields["gains"][0], arrivals=1e-6)


@pytest.mark.slow
def test_a_study_runs_them_and_a_users_table_may_take_a_new_name():
    def idle(problem):
        return wpcn.Allocation(*np.zeros((2, problem.epochs)), np.zeros(problem.gains.shape))

    study = {
        "epochs": 64,
        "channel": {"path_loss_db": [60] * NODES},
        "network": PAPER | {"capacity": "10 uJ"},
        "grid": {"scheme": ["joint", "online", "greedy", "fixed-fraction"]},
    }
    rows = [result.row() for result in wpcn.sweep(study)]
    assert [row["status"] for row in rows] == ["optimal", "causal", "feasible", "feasible"]
    for row in rows[1:]:
        assert row["gap"] == approx(1 - row["throughput"] / rows[0]["throughput"], abs=1e-7)
    own = study | {"schemes": {"Greedy": {"code": idle}}, "grid": {"scheme": ["greedy"]}}
    assert wpcn.sweep(own)[0].throughput == 0
