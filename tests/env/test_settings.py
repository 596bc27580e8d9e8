"""`wpcn.environment` takes a study's keys, and draws what they say."""

import jax
import numpy as np
import pytest
from scipy import stats

import wpcn_jax as wpcn
from tests.env.episodes import KEYS, play
from tests.problems import approx, rayleigh
from wpcn_jax import env

NETWORK = {"p_avg": 1, "noise": 1e-12, "capacity": "10 uJ"}
EPOCHS = 20_000
slow = pytest.mark.slow


def episode(seed=0, **channel):
    """The downlink and uplink gains, over their mean."""
    params = wpcn.environment(epochs=EPOCHS, nodes=2, path_loss_db=60, **NETWORK, **channel)
    problem = env.episode_problem(jax.random.key(seed), params)
    return [np.asarray(g) * 1e6 for g in (problem.gains, problem.uplink_gains) if g is not None]


def correlation(one, other):
    return np.corrcoef(one, other)[0, 1]


@pytest.mark.parametrize(
    ("channel", "law"),
    [
        ({}, stats.expon()),
        pytest.param({"model": "rician", "k_factor": 3}, stats.ncx2(2, 6, scale=1 / 8), marks=slow),
        pytest.param({"model": "nakagami", "m": 2}, stats.gamma(2, scale=1 / 2), marks=slow),
    ],
)
def test_fading_follows_its_law(channel, law):
    down, up = episode(reciprocal=False, **channel)
    for gains in (*down.T, *up.T):
        assert stats.kstest(gains, law.cdf).pvalue > 1e-3
    other = episode(seed=1, reciprocal=False, **channel)[0]
    pairs = [down.T, (down[:, 0], up[:, 0]), (down[1:, 0], down[:-1, 0])]
    # Neighbouring seeds must not give shifted copies of each other.
    pairs += [(down[:, 0], np.roll(other[:, 0], shift)) for shift in (-1, 0, 1)]
    assert all(abs(correlation(*pair)) < 4 / np.sqrt(EPOCHS) for pair in pairs)


@slow
def test_correlated_fading_is_stationary_and_remembers():
    (gains,) = episode(correlation=0.8)
    for lag in (1, 3):
        assert correlation(gains[lag:, 0], gains[:-lag, 0]) == approx(0.64**lag, abs=0.04)
    assert stats.kstest(gains[::20].ravel(), "expon").pvalue > 1e-3
    params = wpcn.environment(epochs=5, nodes=1, path_loss_db=60, correlation=0.99, **NETWORK)
    first = jax.vmap(env.reset, (0, None))(jax.random.split(jax.random.key(0), 4000), params)[0]
    assert stats.kstest(2 ** first[:, 0] - 1, "expon").pvalue > 1e-3


@slow
def test_a_users_fading_and_shadowing_multiply():
    def steady(key, epochs, nodes):
        return jax.numpy.full((epochs, nodes), 2.0)

    down, up = episode(model=steady, shadowing_db=4, reciprocal=False)
    np.testing.assert_array_equal(down, up)
    assert stats.kstest(10 * np.log10(down.ravel() / 2), stats.norm(0, 4).cdf).pvalue > 1e-3


@slow
def test_each_episode_places_its_nodes_anew():
    disc = {"placement": "disc", "radius": 10, "min_distance": 2, "model": "static"}
    params = wpcn.environment(epochs=3, nodes=2, path_loss_exponent=2, **disc, **NETWORK)
    keys = jax.random.split(jax.random.key(0), 2000)
    gains = np.asarray(jax.vmap(env.episode_problem, (0, None))(keys, params).gains)
    np.testing.assert_array_equal(gains[:, 0], gains[:, 2])
    squares = 10 ** (-wpcn.channels.distance_loss_db(1.0, exponent=2) / 10) / gains[:, 0].ravel()
    assert stats.kstest(squares, stats.uniform(4, 96).cdf).pvalue > 1e-3


def test_files_of_gains_and_arrivals_are_replayed(tmp_path, rng):
    gains, arrivals = rayleigh(24, 3), rng.uniform(0, 1e-6, (24, 3))
    np.save(tmp_path / "gains.npy", gains)
    np.save(tmp_path / "sun.npy", arrivals)
    files = {"file": str(tmp_path / "gains.npy"), "arrivals": str(tmp_path / "sun.npy")}
    problem = env.episode_problem(jax.random.key(5), wpcn.environment(**files, **NETWORK))
    np.testing.assert_allclose(problem.gains, gains, rtol=1e-15)
    np.testing.assert_allclose(problem.arrivals, arrivals, rtol=1e-15)


def test_keys_may_stand_in_their_tables():
    channel = {"path_loss_db": [57, 60]}
    problem = wpcn.environment(epochs=9, channel=channel, network=NETWORK, p_max="33 dBm").problem
    assert (problem.epochs, problem.nodes) == (9, 2)
    assert (problem.capacity, problem.p_max) == (approx(1e-5), approx(10**0.3))
    np.testing.assert_allclose(problem.gains[0], [10**-5.7, 1e-6])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"seed": 1}, "seed is no setting of an environment. Give it to reset"),
        ({"scheme": "joint"}, "The agent is the scheme"),
        ({"network": {"p_avg": 2}}, "p_avg is given twice"),
        ({"capacty": 1}, "capacity"),
        ({"capacity": "10 uW"}, "10 uW"),
        ({"capacity": "off", "antennas": 4}, "The environment .*(array|antennas)"),
        ({"epochs": 10**7 + 1, "nodes": 1}, "too many with batteries"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ValueError, match=message):
        wpcn.environment(**{"epochs": 9, "path_loss_db": 60} | NETWORK | keys)


@pytest.mark.slow
def test_a_users_fading_is_drawn_as_a_whole_episode():
    level = {"mean": 1}

    def rising(key, epochs, nodes):
        sums = jax.random.exponential(key, (epochs, nodes)).cumsum(axis=0)
        return level["mean"] * sums / sums.mean(axis=0, keepdims=True)

    key = jax.random.key(0)
    for level["mean"] in (1, 2):
        params = wpcn.environment(**KEYS, model=rising)
        problem = wpcn.env.episode_problem(key, params)
        for gains in (problem.gains, problem.uplink_gains):
            np.testing.assert_allclose(gains.mean(axis=0), level["mean"] * 1e-6)
            assert np.all(np.diff(gains, axis=0) > 0)
    # The last step starts the same key's episode again.
    seen = play(key, np.zeros((2 * problem.epochs, 7)), params)[0][:, :3]
    expected = np.roll(np.log2(1 + problem.gains / 1e-6), -1, axis=0)
    np.testing.assert_allclose(seen, np.tile(expected, (2, 1)), rtol=1e-12)


def test_each_episode_starts_at_a_random_place_in_a_longer_trace(tmp_path):
    trace = 1e-7 * (1 + np.arange(30) * 7 % 30)
    np.save(tmp_path / "sun.npy", trace)
    keys = {"arrivals": str(tmp_path / "sun.npy"), "arrivals_window": "3..", "p_avg": 0, "p_max": 1}
    params = wpcn.environment(epochs=24, nodes=3, path_loss_db=60, noise=1e-12, capacity=1, **keys)
    seeds = jax.random.split(jax.random.key(0), 500)
    drawn = np.asarray(jax.vmap(lambda key: env.episode_problem(key, params).arrivals)(seeds))[
        ..., 0
    ]
    starts = np.argmax(drawn[:, :1] == trace, axis=1)
    np.testing.assert_array_equal(drawn, trace[starts[:, None] + np.arange(24)])
    assert set(starts) == {2, 3, 4, 5, 6}
    assert stats.chisquare(np.bincount(starts)[2:]).pvalue > 1e-3
    state, levels = env.reset(seeds[0], params)[1], []
    for _ in range(24):
        _, state, *_, info = env.step(seeds[1], state, -np.ones(7), params)
        levels.append(info["level"][0])
    np.testing.assert_allclose(levels, np.cumsum(drawn[0]))
    np.testing.assert_allclose(state.kept, 0)
    assert params.replace(capacity=2)._trace is params._trace
    assert params.replace(arrivals=0)._trace is None
