import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.batteries.problems import battery
from tests.env.episodes import EPOCHS, KEYS, NODES, audit
from tests.problems import PAPER, approx, rayleigh
from wpcn_jax import env


def when_strong(observation):
    """Charge on a good downlink, and let each node send and spend on a good uplink."""
    down, up = observation[..., :NODES], observation[..., NODES : 2 * NODES]
    return np.concatenate([down.mean(axis=-1, keepdims=True) - 1.5, up - 1, up - 1], axis=-1)


class Foresight(wpcn.schemes.Scheme):
    def allocate(self, problem, key=None):
        return wpcn.solve(problem)


class Spendthrift(wpcn.schemes.Scheme):
    def allocate(self, problem, key=None):
        return wpcn.solve(problem.replace(p_avg=5.0, capacity=1.0)).allocation


@pytest.fixture(scope="module")
def drawn():
    return wpcn.environment(**KEYS)


@pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")
def test_the_optimum_scores_one_and_cheating_does_not_pay(drawn):
    best = env.score(Foresight(), drawn, episodes=4)
    assert 1 - 1e-8 <= best.share <= 1
    assert best.std_error < 1e-8
    cheat = env.score(Spendthrift(), drawn, episodes=4)
    np.testing.assert_array_equal(cheat.optima, best.optima)
    assert 0 < cheat.share < 0.99


@pytest.mark.slow
def test_batches_and_seeds_give_the_same_episodes(drawn, monkeypatch):
    alone = env.score(when_strong, drawn, episodes=4, seed=3)
    monkeypatch.setattr("wpcn_jax.env.scoring._LINKS_AT_ONCE", 2 * EPOCHS * NODES)
    together = env.score(when_strong, drawn, episodes=4, seed=3, batched=True)
    np.testing.assert_allclose(together.throughputs, alone.throughputs, rtol=1e-12)
    assert np.all((alone.throughputs > 0) & (alone.throughputs < alone.optima))
    assert len({*alone.optima, *env.score(when_strong, drawn, episodes=4).optima}) == 8


def test_the_error_bar_is_the_scatter_of_the_share(rng):
    optima = rng.gamma(9, size=(3000, 30))
    scores = [env.Score(row * rng.uniform(0.6, 0.9, 30), row) for row in optima]
    scatter = np.std([score.share for score in scores])
    assert np.mean([score.std_error for score in scores]) == approx(scatter, rel=0.05)
    one, nothing = env.Score(np.array([3.0]), np.array([4.0])), env.Score(*np.zeros((2, 5)))
    assert repr(one) == "Score(75.0% of the optimum, 3 of 4 bit/symbol, episodes=1)"
    assert (nothing.share, nothing.std_error) == (1, 0)


def test_a_policy_allocates_any_problem_in_the_units_that_it_learnt(drawn):
    seen = []

    def recording(observation):
        seen.append(observation)
        return when_strong(observation)

    # The gains are reciprocal and 10 dB stronger than in training.
    problem = battery(gains=10 * rayleigh(EPOCHS, NODES), uplink_gains=None)
    allocation = env.allocate(recording, problem, drawn)
    assert audit(problem, vars(allocation)).violation <= 1e-13
    expected = np.log2(1 + np.tile(problem.gains, 2) / 1e-6)
    np.testing.assert_allclose(np.array(seen)[:, : 2 * NODES], expected, rtol=1e-12)
    with pytest.raises(ValueError, match="has 2 nodes, but the policy's environment has 3"):
        env.allocate(when_strong, battery(nodes=2), drawn)


@pytest.mark.slow
def test_a_policy_is_a_scheme_in_a_study(drawn):
    def trained(problem):
        return env.allocate(when_strong, problem, drawn)

    study = {
        "epochs": 64,
        "channel": {"path_loss_db": [60] * NODES},
        "network": PAPER,
        "grid": {"scheme": [trained], "capacity": ["off", "4 uJ"]},
    }
    rows = [result.row() for result in wpcn.sweep(study)]
    assert [row["status"] for row in rows] == ["feasible", "feasible"]
    assert all(0 < row["gap"] < 1 for row in rows)


class Broken(wpcn.schemes.Scheme):
    def allocate(self, problem, key=None):
        return wpcn.Allocation(*np.full((2, EPOCHS), np.nan), np.zeros((EPOCHS, NODES)))


@pytest.mark.parametrize(
    ("policy", "options", "error", "message"),
    [
        (when_strong, {"episodes": 0}, ValueError, "episodes is 0"),
        (when_strong, {"seed": -1}, ValueError, "seed is -1"),
        (wpcn.schemes.Online, {}, TypeError, "an instance of a scheme"),
        ("greedy", {}, TypeError, "Give a function"),
        (lambda seen: np.full(7, np.nan), {}, ValueError, r"action\[0\] is NaN"),
        (lambda seen: (np.zeros(7), None), {}, ValueError, "The action"),
        (lambda seen: np.zeros(7), {"episodes": 2, "batched": True}, ValueError, r"be \(2, 7\)"),
        (Broken(), {}, ValueError, "Broken.* NaN"),
    ],
)
def test_refusals(drawn, policy, options, error, message):
    with pytest.raises(error, match=message):
        env.score(policy, drawn, **options)
