"""A recording and its simulator give the same rows, whatever their spaces are made of."""

from contextlib import nullcontext

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Text, Tuple

import domains
import transitions
from dispo_system.checks import Refusal
from dispo_system.rows import as_row
from domains import sources, spaces

PAIR = Box(-1, 1, (2,))
SENSORS = Dict([("right", Box(2, 3, (1,))), ("left", Box(4, 5, (2, 2)))])
STATES = {  # each space, and the part of it that is a state
    "unsorted": [Dict([("spin", PAIR), ("angle", Box(2, 3, (1,)))])] * 2,
    "nested": [Dict(observation=PAIR, sensors=SENSORS)] * 2,
    "long tuple": [Tuple([Box(i, i + 1, (1,)) for i in range(12)])] * 2,
    "tuple of dicts": [Tuple([SENSORS, MultiBinary(3)])] * 2,
    "goal": [Dict(observation=PAIR, desired_goal=PAIR), Dict(observation=PAIR)],
    "JPEG camera": [Dict(front=Box(0, 255, (32, 32, 3), np.uint8), position=PAIR), Dict(position=PAIR)],
    "grey camera": [Dict(front=Box(0, 255, (32, 32), np.uint8), position=PAIR), Dict(position=PAIR)],
}


class Noise(gym.Env):
    """Any state may follow any other."""

    def __init__(self, states=PAIR, actions=PAIR):
        self.observation_space, self.action_space = states, actions

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.observation_space.sample(), 0.0, False, False, {}


@pytest.mark.parametrize("name", STATES)
def test_minaris_rows_and_the_simulators_are_those_of_gymnasiums_flattening(name, minari_dataset, monkeypatch):
    space, kept = STATES[name]
    monkeypatch.setitem(globals(), "noise", lambda: Noise(space))
    monkeypatch.setitem(gym.registry, "Noise-v0", gym.envs.registration.EnvSpec("Noise-v0", "test_spaces:noise"))
    folder, _ = minari_dataset("Noise-v0", episodes=1)
    expected = gym.spaces.flatten(kept, Noise(space).reset(seed=0)[0])
    for read in (
        lambda: transitions.load(folder).observations[0],
        lambda: domains.as_rows(Noise(space)).reset(seed=0)[0],
    ):
        with pytest.warns(UserWarning, match="lacks .*front") if "camera" in name else nullcontext():
            np.testing.assert_array_equal(read(), expected)


def test_a_discrete_part_stays_one_number():
    space = Tuple([Discrete(3, start=1), MultiDiscrete([2, 5])])
    assert as_row(((3, np.array([1, 4])), {}), Noise(space)).tolist() == [3, 1, 4]
    assert spaces.bounds(space).tolist() == [[1, 0, 0], [3, 1, 4]]


@pytest.mark.parametrize(
    ("space", "cause"), [(Dict(mission=Text(9)), "fixed list of numbers"), (Dict(desired_goal=PAIR), "only .* goals")]
)
def test_a_state_with_no_numbers_is_refused(space, cause):
    with pytest.raises(Refusal, match=cause):
        spaces.bounds(space)


@pytest.mark.parametrize("space", [Box(0, 9, (2, 3)), Box(0, 9, (2, 3), np.int64), MultiDiscrete(np.full((2, 3), 9))])
def test_a_row_becomes_the_matrix_that_a_simulator_takes(space):
    action = spaces.as_taken(space, np.arange(6.0))
    assert space.contains(action) and action.tolist() == [[0, 1, 2], [3, 4, 5]]


def buffer(name):
    """The arrays of a Stable-Baselines3 replay buffer, for one episode of one environment."""
    env = gym.wrappers.RescaleAction(gym.make(name, max_episode_steps=200), np.float32(-1), np.float32(1))
    a = np.random.default_rng(0).uniform(-1, 1, (200, 1, 1)).astype("f4")
    s = np.array([env.reset(seed=0)[0], *(env.step(action[0])[0] for action in a)])[:, None]
    last = np.float32(np.arange(200) == 199)[:, None]
    return {"observations": s[:-1], "actions": a, "next_observations": s[1:], "dones": last, "timeouts": last}


def test_stable_baselines_actions_are_refused_where_the_simulator_takes_others():
    with pytest.warns(UserWarning, match="unscale_action"):
        car, pendulum = (transitions.from_arrays(**buffer(x)) for x in ("MountainCarContinuous-v0", "Pendulum-v1"))
    assert sources.misfit(car, domains.task("MountainCarContinuous-v0")) is None
    with pytest.warns(UserWarning, match="from -1 to 1, and not -2 to 2"):
        assert "unscale_action" in sources.misfit(pendulum, domains.task("Pendulum-v1"))


@pytest.mark.filterwarnings("error::UserWarning")
def test_actions_that_were_scaled_back_are_accepted():
    c = buffer("Pendulum-v1")
    data = transitions.from_arrays(**c | {"actions": 2 * c["actions"]})
    assert sources.misfit(data, domains.task("Pendulum-v1")) is None


@pytest.mark.filterwarnings("ignore:its keys are those", "ignore:the data's")
@pytest.mark.parametrize(("scale", "accepted"), [(0.4, True), (1, False)])
def test_cleanrls_buffer_has_the_same_keys_and_actions_that_fit_narrow_bounds(scale, accepted):
    c = buffer("Pendulum-v1")
    data = transitions.from_arrays(**c | {"actions": scale * c["actions"]})
    task = domains.Task("narrow", lambda: Noise(Box(-8, 8, (3,)), Box(-0.4, 0.4, (1,))), 9, None)
    assert (sources.misfit(data, task) is None) == accepted
