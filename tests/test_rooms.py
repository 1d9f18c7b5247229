"""The rooms of the detours table, and the pendulum's mixed data."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import domains
import transitions
from dispo import Config, DiSPO
from dispo_runs import evaluation
from domains import random_actions, rooms
from experiments import mixtures


def walk(name, *waypoints):
    """Head for each cell's centre in turn, and return the figures."""
    left = list(np.add(waypoints, 0.5))

    def policy(s):
        if len(left) > 1 and np.abs(left[0] - s[0, :2]).max() < 0.01:
            left.pop(0)
        return (left[0] - s[:, :2]) / rooms.STRIDE

    task = domains.task(f"room-{name}")
    return evaluation.summary(task, evaluation.run(task, policy, 1))


@pytest.mark.parametrize(
    ("name", "way"),
    [
        ("wall", [(1, 3), (1, 1), (6, 1), (6, 3), (5, 3)]),
        ("wall-straight", [(1, 3), (1, 5), (6, 5), (6, 3), (5, 3)]),
        ("key", [(1, 1), (1, 4), (1, 2), (3, 2), (3, 3), (5, 3), (5, 1)]),
        ("mud", [(1, 1), (1, 4), (6, 4), (6, 1)]),
        ("exit", [(1, 1), (1, 3), (3, 3), (3, 1), (5, 1)]),
    ],
)
def test_the_long_way_succeeds_and_pays_more_than_the_straight_one(name, way):
    long, straight = walk(name, *way), walk(name, way[-1])
    assert (long["success_rate"], straight["success_rate"]) == (1, 0)
    assert long["return_mean"] > straight["return_mean"]
    assert long["terminated_rate"] == (name == "exit")


def test_the_door_is_shut_without_the_key():
    assert walk("key", (3, 1), (3, 3), (5, 3), (5, 1))["success_rate"] == 0


def test_a_recording_terminates_at_the_exit_and_nowhere_else(monkeypatch):
    monkeypatch.setattr(rooms, "EPISODES", 40)
    data = transitions.from_arrays(**rooms.record("exit"))
    marks = rooms.Room("exit").mark(data.next_observations)
    assert data.terminals.any() and (data.terminals == (marks == "E")).all() and "#" not in marks
    assert (~data.continues).sum() == 40


def test_steered_episodes_replace_their_share_and_end_upright(monkeypatch):
    monkeypatch.setattr(random_actions, "_ROWS", 2000)
    monkeypatch.setattr(random_actions, "_TRIAL_ROWS", 10)
    data = transitions.from_arrays(**random_actions.stand_in(domains.task("Pendulum-v1")).record())
    before = replace(data).digest
    mixed = mixtures.with_steered(0.5, data)
    assert (mixed.observations[199:1000:200, 0] > 0.95).all() and (~mixed.continues).sum() == 10
    assert mixed[1000:].digest == data[1000:].digest and data.digest == before


def test_a_point_beyond_the_map_earns_nothing():
    beyond = np.array([[7.5, 1.5, 0], [-2.5, 1.5, 0], [5.5, -4.5, 0], [5.5, 1.5, 0]])
    assert domains.task("room-exit").reward(beyond).tolist() == [0, 0, 0, 1]


def test_a_pendulum_is_not_counted_however_much_of_its_data_rests_at_the_top():
    env = gym.make("Pendulum-v1")
    actions = np.random.default_rng(0).uniform(-2, 2, (150, 200, 1))
    states = [[env.reset(seed=i)[0]] + [env.step(a)[0] for a in episode] for i, episode in enumerate(actions)]
    data = mixtures.with_steered(0.9, transitions.from_arrays(np.array(states), actions))
    assert not DiSPO(data, Config(feature_kind="fourier", landmarks=600)).counts_moves
