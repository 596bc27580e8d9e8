import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.batteries.problems import battery, every_field, random_fields
from tests.env.episodes import EPOCHS, KEYS, NODES, audit, in_full, play, random_actions
from tests.problems import PAPER, approx, rayleigh
from wpcn_jax import env

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def drawn():
    return wpcn.environment(**KEYS)


@pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")
@pytest.mark.parametrize("seed", range(40))
def test_every_action_is_feasible_and_earns_what_the_oracle_says(seed):
    rng = np.random.default_rng(seed)
    problem = in_full(random_fields(rng, EPOCHS, NODES))
    params, inside = env.Params(problem), random_actions(rng)
    extremes = rng.choice([-np.inf, -1e300, -1, -1 + 1e-16, 0, 1, 7, np.inf], inside.shape)
    for actions in (inside, extremes, np.ones_like(inside), -np.ones_like(inside)):
        observations, _, rewards, _, _, info = jax.device_get(play(KEY, actions, params))
        expected = audit(problem, info)
        assert expected.violation <= 1e-13
        assert rewards.mean() == approx(expected.throughput, rel=1e-9, abs=1e-300)
        most = expected.level.max(axis=0) + 1e-300
        np.testing.assert_allclose(info["level"] / most, expected.level / most, atol=1e-12)
        assert np.all((observations >= 0) & (observations <= 100))


@pytest.mark.parametrize("build", [battery, every_field])
def test_the_optimum_can_be_played(build):
    problem = build(EPOCHS, NODES)
    best = wpcn.solve(problem)
    actions = env.actions_of(problem, best.allocation)
    assert abs(actions).max() <= 1
    assert play(KEY, actions, env.Params(problem))[2].mean() == approx(best.throughput, rel=1e-11)


@pytest.mark.slow
def test_the_papers_problem_is_an_environment_that_keeps_nothing(rng):
    weights = rng.uniform(0.5, 2, EPOCHS)
    problem = wpcn.Problem(rayleigh(EPOCHS, NODES), **PAPER, epoch_weights=weights)
    params = env.Params(problem)
    for allocation in (wpcn.solve(problem).allocation, wpcn.baselines.constant_power(problem)):
        _, states, rewards, *_ = play(KEY, env.actions_of(problem, allocation), params)
        assert rewards.mean() == approx(wpcn.throughput(problem, allocation), rel=1e-11)
        assert not states.kept.any()


@pytest.mark.slow
def test_a_drawn_episode_is_the_problem_that_its_key_gives(drawn, rng):
    _, _, rewards, _, _, info = play(KEY, random_actions(rng), drawn)
    problem = env.episode_problem(KEY, drawn)
    assert rewards.mean() == approx(audit(problem, info).throughput, rel=1e-12)
    allocation = wpcn.BatteryAllocation(info["power"], info["tau0"], info["tau"], info["spent"])
    np.testing.assert_allclose(info["rates"], wpcn.epoch_rates(problem, allocation), atol=1e-12)
    assert not np.allclose(problem.gains, env.episode_problem(jax.random.key(1), drawn).gains, 1, 0)


def test_the_observation_holds_what_the_manual_says(drawn, rng):
    observations, states, _, _, _, info = jax.device_get(play(KEY, random_actions(rng), drawn))
    problem = env.episode_problem(KEY, drawn)
    expected = np.column_stack(
        [
            np.log2(1 + problem.gains[1:] / 1e-6),
            np.log2(1 + problem.uplink_gains[1:] / 1e-6),
            (info["level"] - info["spent"])[:-1] / 4e-6,
            1 - np.arange(1, EPOCHS) / EPOCHS,
            1 - np.cumsum(info["power"] * info["tau0"])[:-1] / EPOCHS,
        ]
    )
    np.testing.assert_allclose(observations[:-1], expected, atol=1e-12)
    np.testing.assert_array_equal(states.time[:-1], np.arange(1, EPOCHS))


def test_it_resets_itself(drawn, rng):
    actions = random_actions(rng)
    observations, states, _, terminated, truncated, info = play(KEY, actions, drawn)
    np.testing.assert_array_equal(terminated, np.arange(EPOCHS) == EPOCHS - 1)
    assert not truncated.any()
    assert info["final_observation"][-1, -2] == 0
    np.testing.assert_array_equal(info["final_observation"][:-1], observations[:-1])

    last_but_one, other = jax.tree.map(lambda leaf: leaf[-2], states), jax.random.key(1)
    after = env.step(other, last_but_one, actions[-1], drawn)[:2]
    for one, expected in zip(*map(jax.tree.leaves, (after, env.reset(other, drawn))), strict=True):
        np.testing.assert_allclose(one, expected, rtol=1e-14)


@pytest.mark.slow
def test_vmap_over_keys_and_over_params(drawn, rng):
    actions, capacities = random_actions(rng), jnp.array([1e-6, 2e-5])
    keys = jax.random.split(KEY)

    def throughput(key, capacity):
        return play(key, actions, drawn.replace(capacity=capacity))[2].mean()

    one_by_one = [throughput(*each) for each in zip(keys, capacities, strict=True)]
    np.testing.assert_allclose(jax.vmap(throughput)(keys, capacities), one_by_one, rtol=1e-12)


@pytest.mark.slow
def test_the_gradient_matches_finite_differences(rng):
    params = env.Params(every_field(EPOCHS, NODES))

    def throughput(actions):
        return play(KEY, actions, params)[2].mean()

    gradient = jax.jit(jax.grad(throughput))
    # With small shares, time is left idle. With large ones, time and the budget run out.
    for actions in (0.99 * random_actions(rng), -0.8 + 0.19 * random_actions(rng)):
        direction = rng.normal(size=actions.shape)
        ends = [throughput(actions + step * direction) for step in (1e-7, -1e-7)]
        slope = (gradient(actions) * direction).sum()
        assert slope == approx((ends[0] - ends[1]) / 2e-7, rel=1e-5)
    for corner in (-np.ones_like(actions), np.ones_like(actions), np.sign(actions)):
        assert np.isfinite(gradient(corner)).all()


def test_nan_is_an_error_if_concrete_and_spoils_one_episode_if_traced(drawn, rng):
    actions, state = random_actions(rng), env.reset(KEY, drawn)[1]
    actions[5, 2] = np.nan
    for kind in (np.asarray, jnp.asarray, list):
        with pytest.raises(ValueError, match=r"action\[2\] is NaN"):
            env.step(KEY, state, kind(actions[5]), drawn)
    _, states, rewards, *_ = play(KEY, actions, drawn)
    np.testing.assert_array_equal(np.isnan(rewards), np.arange(EPOCHS) >= 5)
    assert all(np.isfinite(leaf[-1]).all() for leaf in jax.tree.leaves(states))


@pytest.mark.slow
def test_a_bad_traced_setting_gives_nan(drawn, rng):
    actions = random_actions(rng)
    rewards = jax.jit(lambda value: play(KEY, actions, drawn.replace(capacity=value))[2])
    assert np.isnan(rewards(-1e-6)).all()
    assert np.isfinite(rewards(1e-6)).all()


@pytest.mark.slow
def test_a_long_episode_keeps_its_budget_in_float32():
    with jax.enable_x64(False):
        params = wpcn.environment(**KEYS | {"epochs": 300_000, "p_avg": 0.5})
        actions = np.full((300_000, 7), -0.77, np.float32)
        _, _, rewards, terminated, _, info = jax.device_get(play(KEY, actions, params))
        assert rewards.dtype == np.float32
    assert np.mean(info["power"] * info["tau0"], dtype=float) == approx(0.5, rel=1e-6)
    assert terminated.sum() == terminated[-1] == 1


def test_refusals(drawn):
    state = env.reset(KEY, drawn)[1]
    with pytest.raises(ValueError, match=r"shape \(3,\), but must be \(7,\)"):
        env.step(KEY, state, np.zeros(3), drawn)
    with pytest.raises(TypeError, match="Expected Params, not BatteryProblem"):
        env.reset(KEY, drawn.problem)
    curved = wpcn.Problem(rayleigh(4, 2), **PAPER, harvester=wpcn.harvesters.Clipped(0, 1e-5))
    with pytest.raises(ValueError, match=r"The environment .* harvester"):
        env.Params(curved)
