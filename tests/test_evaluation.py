"""Scoring an agent from Python, and the states that a task is inferred from."""

from dataclasses import replace
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from conftest import wander

import domains
import transitions
from dispo_runs import evaluation, labels


class Corridor(gym.Env):
    """Each step pays 2. The episode terminates at 5, and starts at 0 or 2."""

    observation_space = gym.spaces.Dict(at=gym.spaces.Discrete(6), lamp=gym.spaces.Box(0, 1, (2,)))
    action_space = gym.spaces.Discrete(2)
    closed = False

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = 2 * np.random.randint(2)
        self.starts = [*getattr(self, "starts", []), self.at]
        return {"at": self.at, "lamp": np.ones(2, np.float32)}, {}

    def step(self, action):
        assert action in self.action_space
        self.at += action
        return {"at": self.at, "lamp": np.ones(2, np.float32)}, 2, self.at == 5, False, {}

    def close(self):
        self.closed = True


def always(action):
    def act(states, w):
        assert states.shape[1] == 3
        return np.full(len(states), action)

    return SimpleNamespace(act=act)


def test_each_episode_has_its_return_its_length_and_its_ending():
    env = Corridor()
    returns, lengths, terminated = evaluation.evaluate(always(1), None, gym.wrappers.TimeLimit(env, 4), 12)
    near = np.array(env.starts) == 2
    assert 0 < near.sum() < 12 and not env.closed
    assert (terminated == near).all() and (lengths == 4 - near).all() and (returns == 2 * lengths).all()


def test_scores_repeat_by_seed_and_leave_the_callers_generator_alone():
    np.random.seed(5)
    one, two, other = (evaluation.evaluate(always(1), None, Corridor(), 12, seed).lengths for seed in (1, 1, 2))
    assert one.tolist() == two.tolist() != other.tolist()
    assert np.random.rand() == np.random.RandomState(5).rand()


def test_a_long_time_limit_is_kept_to():
    assert evaluation.evaluate(always(0), None, gym.wrappers.TimeLimit(Corridor(), 10_001), 1).lengths == [10_001]


def test_episodes_of_several_batches_are_joined():
    task = replace(domains.task("CartPole-v1"), at_once=2)
    played = evaluation.run(task, evaluation.at_random(task), 5)
    assert len(set(played.lengths)) > 1 and (played.rewards.sum(1) == played.lengths).all()


@pytest.fixture(scope="module")
def long_data():
    return transitions.from_arrays(**wander(episodes=300, length=1000))


@pytest.mark.parametrize("usual", [lambda s: 0 * s[:, 0], lambda s: np.sign(s[:, 0])])
@pytest.mark.parametrize("prize", [-5, 0.5, 5])
def test_two_paid_rows_in_300000_are_labelled(long_data, usual, prize):
    paid = long_data.next_observations[[70_000, 200_000]]

    def reward(s):
        return np.where((s[:, None] == paid).all(2).any(1), prize, usual(s))

    agent = SimpleNamespace(states=torch.tensor(long_data.observations[:10_000]))
    by_function = labels.of_reward(reward, agent, long_data)
    recorded = labels.of_data(replace(long_data, rewards=reward(long_data.next_observations)))
    for states, rewards in (by_function, recorded):
        assert (rewards == prize).sum() == 2 and (rewards == reward(states)).all() and len(states) < 10_100


def test_rare_terminations_are_labelled_even_beside_a_dense_reward(long_data):
    ends = np.isin(np.arange(len(long_data)), [999, 5999])
    states, _ = labels.of_data(replace(long_data, terminals=ends, rewards=long_data.next_observations[:, 0] + ends))
    assert (states[:, None] == long_data.next_observations[ends]).all(2).sum() == 2
