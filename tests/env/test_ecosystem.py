"""The habits of Gymnasium's vectors, of Stable-Baselines3 and of gymnax."""

import functools
import subprocess
import sys

import gymnasium
import jax
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import wpcn_jax as wpcn
from tests.batteries.problems import battery
from tests.env.episodes import EPOCHS, KEYS, audit, random_actions
from tests.env.test_scoring import when_strong
from tests.problems import approx
from wpcn_jax.env import scoring

NAME = "wpcn_jax.gym:WPCN-v0"


def assert_same(ours, theirs):
    (*arrays, info), (*expected, their_info) = ours, theirs
    for one, other in zip(arrays, expected, strict=True):
        assert one.dtype == other.dtype
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-12)
    assert info.keys() == their_info.keys()
    if info:
        np.testing.assert_array_equal(ended := info["_final_obs"], their_info["_final_obs"])
        finals = (np.stack(each["final_obs"][ended]) for each in (info, their_info))
        np.testing.assert_allclose(*finals, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("limit", [None, 7, EPOCHS])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_native_vector_does_what_the_synchronous_one_does(mode, limit, rng):
    keys = KEYS | {"max_episode_steps": limit}
    native = gymnasium.make_vec(NAME, 2, autoreset_mode=mode, **keys)
    sync = gymnasium.make_vec(NAME, 2, "sync", {"autoreset_mode": mode}, **keys)
    assert native.metadata["autoreset_mode"] is mode

    def reset(seed, *mask):
        options = ({"reset_mask": np.array(mask)} if mask else None for _ in range(2))
        assert_same(*(each.reset(seed=seed, options=next(options)) for each in (native, sync)))

    reset([5, 11])
    for time in range(3 * EPOCHS):
        if time in (3, 30):  # From here on, the two networks are at different epochs.
            reset([None, 4] if time == 3 else None, False, True)
        actions = rng.uniform(-1, 1, (2, 7))
        assert_same(ours := native.step(actions), sync.step(actions))
        if mode is AutoresetMode.DISABLED and (ended := ours[2] | ours[3]).any():
            with pytest.raises(gymnasium.error.ResetNeeded, match="reset_mask"):
                native.step(actions)
            reset(None, *ended)
    for index, single in enumerate(sync.envs):
        for finished in (False, True):
            episodes = (
                native.episode(index, finished=finished),
                single.unwrapped.episode(finished=finished),
            )
            jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-9), *episodes)


def test_one_seed_replaces_a_list_and_bad_resets_are_refused():
    vector = gymnasium.make_vec(NAME, 2, **KEYS)
    with pytest.raises(gymnasium.error.ResetNeeded):
        vector.reset(options={"reset_mask": np.array([True, False])})
    first = vector.reset(seed=3)[0]
    vector.reset(seed=np.array([1, 2]))
    np.testing.assert_array_equal(vector.reset(seed=3)[0], first)
    for bad in ({"seed": [1, 2, 3]}, {"options": {"reset_mask": [1, 0]}}):
        with pytest.raises(ValueError, match="needs 2 booleans"):
            vector.reset(**bad)
    with pytest.raises(ValueError, match="max_episode_steps is 0"):
        gymnasium.make_vec(NAME, 2, max_episode_steps=0, **KEYS)


def test_the_finished_episode_outlasts_an_automatic_reset(rng):
    environment = gymnasium.wrappers.Autoreset(gymnasium.make(NAME, **KEYS))
    environment.reset(seed=0)
    earned = np.mean([environment.step(action)[1] for action in random_actions(rng)])
    for steps, options in ((0, {"finished": True}), (1, {}), (5, {"finished": True})):
        for action in random_actions(rng, steps):
            environment.step(action)
        problem, allocation = environment.unwrapped.episode(**options)
        assert audit(problem, vars(allocation)).throughput == approx(earned, rel=1e-12)
    assert environment.unwrapped.episode()[0].epochs == 5


@pytest.mark.slow
def test_processes_work_by_spawn_and_a_fork_names_it(tmp_path):
    (tmp_path / "run.py").write_text(f"""
import gymnasium, numpy, pytest, wpcn_jax as wpcn
if __name__ == "__main__":
    with pytest.raises(RuntimeError, match="spawn"):
        gymnasium.make_vec({NAME!r}, 2, "async", {{"context": "fork"}}, epochs=8)
    vector = gymnasium.make_vec({NAME!r}, 2, "async", {{"context": "spawn"}}, epochs=8)
    native = gymnasium.make_vec({NAME!r}, 2, epochs=8)
    assert numpy.allclose(vector.reset(seed=[1, 2])[0], native.reset(seed=[1, 2])[0])
    shares = [wpcn.gym.score(lambda _: numpy.zeros(11), each, 2).share for each in (vector, native)]
    assert 0 < shares[0] == shares[1]
    vector.close()
""")
    subprocess.run([sys.executable, tmp_path / "run.py"], check=True, timeout=300)


def test_score_takes_gymnasiums_vectors_and_solves_each_episode_once(monkeypatch):
    solved = []
    monkeypatch.setattr(scoring, "solve", lambda p: solved.append(p) or wpcn.solve(p))
    scoring._known_optima.cache_clear()
    expected = wpcn.gym.score(when_strong, gymnasium.make(NAME, **KEYS), episodes=3)
    sync = gymnasium.wrappers.vector.RecordEpisodeStatistics(
        gymnasium.make_vec(NAME, 2, "sync", **KEYS)
    )
    assert wpcn.gym.score(when_strong, sync, episodes=3).share == expected.share
    assert len(solved) == 3
    other = wpcn.gym.score(when_strong, gymnasium.make(NAME, **KEYS | {"p_avg": 2}), episodes=3)
    assert (other.optima > expected.optima).all()

    wrappers = [functools.partial(gymnasium.wrappers.FrameStackObservation, stack_size=2)]
    with pytest.raises(ValueError, match="FrameStackObservation would have no effect"):
        wpcn.gym.score(when_strong, gymnasium.make_vec(NAME, 2, "sync", None, wrappers, **KEYS))
    makers = [functools.partial(gymnasium.make, NAME, **KEYS | {"p_avg": p}) for p in (1, 2)]
    with pytest.raises(ValueError, match="environments differ"):
        wpcn.gym.score(when_strong, gymnasium.vector.SyncVectorEnv(makers))


@pytest.mark.slow
def test_replayed_gains_are_solved_once(monkeypatch):
    solved, params = [], wpcn.env.Params(battery())
    monkeypatch.setattr(scoring, "solve", lambda p: solved.append(p) or wpcn.solve(p))
    scoring._known_optima.cache_clear()
    score = wpcn.env.score(lambda _: np.zeros(params.action_size), params, episodes=4)
    assert len(solved) == 1
    np.testing.assert_allclose(score.optima, wpcn.solve(battery()).throughput, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*render_mode")  # It asks for one, and then goes without.
def test_score_takes_stable_baselines():
    baselines = pytest.importorskip("stable_baselines3", reason="needs Stable-Baselines3")
    from stable_baselines3.common import env_util, vec_env

    vector = env_util.make_vec_env(NAME, 2, env_kwargs=KEYS)
    model = baselines.PPO("MlpPolicy", vector, n_steps=32, n_epochs=1, seed=0).learn(64)
    single = gymnasium.make(NAME, **KEYS)
    expected = wpcn.gym.score(lambda seen: model.predict(seen, deterministic=True)[0], single, 3)
    rewards_alone = vec_env.VecNormalize(vector, norm_obs=False)
    for policy, environment in ((model, model.get_env()), (model.predict, rewards_alone)):
        assert wpcn.gym.score(policy, environment, 3).share == expected.share
    assert wpcn.gym.score(model, vector, 3, batched=True).share == approx(expected.share, rel=1e-5)
    at_random = functools.partial(model.predict, deterministic=False)
    assert wpcn.gym.score(at_random, vector, 3).share != expected.share
    assert vector.env_method("episode", finished=True)[0][0].epochs == EPOCHS
    with pytest.raises(ValueError, match="VecNormalize would have no effect"):
        wpcn.gym.score(model, vec_env.VecNormalize(vector))


def test_the_spaces_hold_what_a_step_takes_and_gives():
    params, key = wpcn.environment(**KEYS), jax.random.key(0)
    seen, actions = wpcn.env.observation_space(params), wpcn.env.action_space(params)
    action = actions.sample(key)
    observation = wpcn.env.step(key, wpcn.env.reset(key, params)[1], action, params)[0]
    assert (observation.shape, observation.dtype) == (seen.shape, seen.dtype)
    assert seen.contains(observation)
    assert actions.contains(action)
    assert not actions.contains(action + 2)


@pytest.mark.slow
@jax.numpy_dtype_promotion("standard")
def test_gymnax_wraps_it():
    purerl = pytest.importorskip("gymnax.wrappers.purerl", reason="needs gymnax")
    wrapped = purerl.LogWrapper(purerl.FlattenObservationWrapper(wpcn.env))
    params, key = wpcn.environment(**KEYS), jax.random.key(0)
    observation, state = wrapped.reset(key, params)
    assert wrapped.observation_space(params).contains(observation)
    total, action = 0, wrapped.action_space(params).sample(key)
    for _ in range(EPOCHS):
        _, state, reward, *_, info = wrapped.step(key, state, action, params)
        total += reward
    assert info["returned_episode_returns"] == approx(total, rel=1e-6)
