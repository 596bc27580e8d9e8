import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import EVERY_OPTION, PAPER, approx, paper, rayleigh

EPOCHS = 100_000


def share_of_optimum(problem, allocation):
    return wpcn.throughput(problem, allocation) / wpcn.solve(problem).throughput


@pytest.mark.slow
@pytest.mark.parametrize("shift_db", [-20, -10, 0, 10, 20])
@pytest.mark.parametrize(
    ("nodes", "circuit_power"),
    [
        (5, 0),
        (1, 1e-5),
        pytest.param(1, 0, marks=pytest.mark.slow),
        pytest.param(5, 1e-5, marks=pytest.mark.slow),
    ],
)
def test_comes_close_to_the_offline_optimum(nodes, circuit_power, shift_db):
    gains = rayleigh(EPOCHS, nodes) * 10 ** (shift_db / 10)
    problem = wpcn.Problem(gains, **PAPER, circuit_power=circuit_power)
    allocation = wpcn.online(problem)
    assert share_of_optimum(problem, allocation) >= 0.99
    assert wpcn.average_power(problem, allocation) <= 1 + 1e-12
    elapsed = np.arange(1, EPOCHS + 1)
    assert np.all(np.cumsum(allocation.power * allocation.tau0) <= 1.004 * elapsed + 5 + 1e-6)


@pytest.mark.slow
def test_memory_follows_a_change():
    gains = rayleigh(EPOCHS, 1) * np.where(np.arange(EPOCHS) < EPOCHS / 2, 1, 0.1)[:, None]
    problem = wpcn.Problem(gains, **PAPER, circuit_power=1e-5)

    def power_after_the_change(memory):
        allocation = wpcn.online(problem, memory)
        return (allocation.power * allocation.tau0)[51_000:53_000].mean()

    assert power_after_the_change(500) == approx(1, abs=0.2)
    assert power_after_the_change(np.inf) < 0.5


@pytest.mark.parametrize("keep", [1, 2, 40])
def test_the_future_never_changes_a_decision(keep, rng):
    fields = EVERY_OPTION | {"gains": rayleigh(80, 3), "uplink_gains": rayleigh(80, 3, seed=1)}
    fields["epoch_weights"] = rng.uniform(0.5, 2, 80)
    first = wpcn.online(wpcn.Problem(**fields))
    for name in ("gains", "uplink_gains", "epoch_weights"):
        fields[name] = np.concatenate([fields[name][:keep], fields[name][keep:] * 1e4])
    second = wpcn.online(wpcn.Problem(**fields))
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(one[:keep], other[:keep])
    assert not np.array_equal(first.tau0[keep:], second.tau0[keep:])


@pytest.mark.slow
def test_steps_by_hand_and_under_scan_equal_online_until_its_budget_ends():
    gains = rayleigh(30, 2)
    gains[:3] = 0
    problem = wpcn.Problem(gains, **PAPER)
    state, shares = wpcn.causal.init(problem), []
    for row in gains:
        state, decision = wpcn.causal.step(state, row)
        shares.append(decision.tau0)
    _, scanned = jax.lax.scan(wpcn.causal.step, wpcn.causal.init(problem), gains)
    assert state.overspent > 0
    within_budget = np.minimum(np.cumsum(shares), 30 / 5)
    np.testing.assert_allclose(within_budget, wpcn.online(problem).tau0.cumsum(), rtol=1e-12)
    np.testing.assert_allclose(shares, scanned.tau0, rtol=1e-12)
    assert state.overspent == approx(5 * sum(shares) - 30)
    assert state.multiplier > 0
    assert not wpcn.online(problem.replace(p_avg=0)).power.any()


def test_refusals():
    problem = paper(30, 2)
    with pytest.raises(ValueError, match="memory is 0"):
        wpcn.online(problem, memory=0)
    with pytest.raises(ValueError, match=r"Give \(2,\)"):
        wpcn.causal.step(wpcn.causal.init(problem), [1e-6])
