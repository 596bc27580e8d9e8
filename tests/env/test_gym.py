import copy
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import wpcn_jax as wpcn
from tests.batteries.problems import battery
from tests.env.episodes import EPOCHS, KEYS, audit, random_actions
from tests.env.test_scoring import when_strong
from tests.problems import approx
from wpcn_jax import gym

NAME = "wpcn_jax.gym:WPCN-v0"


def rewards_of(environment, actions):
    return np.array([environment.step(action)[1] for action in actions])


@pytest.mark.parametrize(
    "keys",
    [
        KEYS,
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"problem": battery()}, marks=pytest.mark.slow),
    ],
)
def test_gymnasium_finds_no_fault(keys):
    check_env(gymnasium.make(NAME, **keys).unwrapped)  # Any warning is an error here.


def test_a_seed_repeats_an_episode_and_those_after_it(rng):
    environment, actions = gymnasium.make(NAME, **KEYS), random_actions(rng)

    def run(seed):
        environment.reset(seed=seed)
        return rewards_of(environment, actions)

    first, second, other = run(1), run(None), run(2)
    np.testing.assert_array_equal([run(1), run(None)], [first, second])
    assert len({first.sum(), second.sum(), other.sum()}) == 3


def test_the_episode_goes_to_certify(rng):
    environment = gymnasium.make(NAME, **KEYS)
    environment.reset(seed=0)
    steps = [environment.step(action) for action in random_actions(rng)]
    observations, rewards, terminated, truncated, _ = zip(*steps, strict=True)
    assert all(observation in environment.observation_space for observation in observations)
    assert terminated == (False,) * (EPOCHS - 1) + (True,)
    assert not any(truncated)
    problem, allocation = environment.unwrapped.episode()
    certificate = wpcn.certify(problem, allocation)
    assert certificate.feasible
    assert certificate.throughput == approx(np.mean(rewards), rel=1e-12)
    assert problem.p_avg == 1
    with pytest.raises(gymnasium.error.ResetNeeded, match="has ended"):
        environment.step(np.zeros(7))


def test_an_unfinished_episode_is_feasible_although_it_is_ahead_of_its_budget():
    environment = gymnasium.make(NAME, **KEYS)
    environment.reset(seed=0)
    rewards = rewards_of(environment, np.ones((5, 7)))
    problem, allocation = environment.unwrapped.episode()
    expected = audit(problem, vars(allocation))
    assert (problem.epochs, problem.p_avg) == (5, approx(5 / 4))
    assert expected.violation <= 1e-13
    assert expected.throughput == approx(rewards.mean(), rel=1e-12)


def test_a_refused_action_and_a_copy_leave_the_episode_as_it_was(rng):
    environment, actions = gym.WPCNEnv(**KEYS), random_actions(rng)
    environment.reset(seed=0)
    environment.step(actions[0])
    copies = copy.deepcopy(environment), pickle.loads(pickle.dumps(environment))
    with pytest.raises(ValueError, match=r"action\[6\] is NaN"):
        environment.step(np.append(actions[1, :6], np.nan))
    with pytest.raises(ValueError, match="The action has shape"):
        environment.step(actions[:1])
    expected = rewards_of(environment, actions[1:].tolist())
    for each in copies:
        np.testing.assert_array_equal(rewards_of(each, actions[1:]), expected)


def test_the_vector_environment(rng):
    vector, single = gymnasium.make_vec(NAME, 2, **KEYS), gymnasium.make(NAME, **KEYS)
    assert isinstance(vector, gym.WPCNVectorEnv)
    recorded = gymnasium.wrappers.vector.RecordEpisodeStatistics(vector)
    actions = np.stack([random_actions(rng), random_actions(rng)], axis=1)
    first, _ = recorded.reset(seed=4)
    assert first in vector.observation_space
    np.testing.assert_array_equal(first[0], single.reset(seed=4)[0])
    *_, (_, _, terminated, _, info) = map(recorded.step, actions)
    assert terminated.all()
    for index, total in enumerate(info["episode"]["r"]):
        problem, allocation = vector.episode(index)
        assert total / EPOCHS == approx(audit(problem, vars(allocation)).throughput, rel=1e-12)

    fresh, rewards, terminated, *_ = recorded.step(actions[0])
    assert not rewards.any()
    assert not terminated.any()
    np.testing.assert_array_equal(fresh[:, -2:], 1)
    assert not np.array_equal(fresh, first)
    with pytest.raises(ValueError, match=r"action\[1, 0\] is NaN"):
        vector.step(actions[0] * [[1], [np.nan]])


def test_scoring_gives_the_policy_what_gymnasium_would():
    environment = gymnasium.make(NAME, **KEYS)

    def policy(observation):
        assert observation in environment.observation_space
        return when_strong(observation).astype(float)

    score = gym.score(policy, environment, episodes=3)
    expected = wpcn.env.score(when_strong, environment.unwrapped.params, episodes=3)
    assert score.share == approx(expected.share, rel=1e-5)
    assert score.std_error == approx(expected.std_error, rel=1e-3)


def test_refusals():
    environment = gym.WPCNEnv(**KEYS)
    with pytest.raises(gymnasium.error.ResetNeeded):
        environment.episode()
    with pytest.raises(ValueError, match="no option 'epochs'"):
        environment.reset(options={"epochs": 3})
    environment.reset()
    with pytest.raises(ValueError, match="Take a step first"):
        environment.episode()
    with pytest.raises(ValueError, match="capacity cannot apply"):
        gym.WPCNEnv(battery(), capacity=1)
    with pytest.raises(ValueError, match="num_envs is 0"):
        gym.WPCNVectorEnv(0)
    with pytest.raises(TypeError, match="no render_mode"):
        gym.WPCNEnv(render_mode="human")


def test_score_refuses_a_wrapper_that_it_would_bypass():
    environment = gymnasium.wrappers.RecordEpisodeStatistics(gymnasium.make(NAME, **KEYS))
    assert 0 < wpcn.gym.score(when_strong, environment, episodes=3).share < 1
    rescaled = gymnasium.wrappers.RescaleAction(environment, *np.float32([0, 1]))
    with pytest.raises(ValueError, match="RescaleAction would have no effect"):
        wpcn.gym.score(when_strong, gymnasium.wrappers.RecordEpisodeStatistics(rescaled))


def test_a_vector_past_the_limit_is_refused():
    with pytest.raises(ValueError, match=r"num_envs is 100,000,000.*at most 154,320"):
        gymnasium.make_vec(NAME, 10**8)
