"""Users' own worlds meet the same adapter and the same check in the script, in `evaluate` and in `adapt_online`."""

import json
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest
from conftest import QUICK_FLAGS, trained
from gymnasium.spaces import Box, Dict, Discrete
from test_dispo import QUICK

import domains
import transitions
from dispo_runs import evaluation, run_folder
from dispo_system.checks import Refusal
from domains import random_actions, sources

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::features.PoorFitWarning", "ignore:.*WARN")


class Sled(gym.Env):
    observation_space = Box(-50, 50, (2,), np.float64)
    action_space = Box(-3, 3, (2,))
    place = None

    def seen(self):
        return self.place.copy()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.normal(size=2)
        return self.seen(), {}

    def step(self, action):
        self.place += action / 20
        return self.seen(), self.place[0], False, False, {}


class Parted(Sled):
    """Its parts are in no alphabetical order, and their sizes tell them apart."""

    observation_space = Dict([(name, Box(-50, 50, (1,), np.float64)) for name in ("y", "x", "desired_goal", "z")])

    def seen(self):
        return {
            "x": self.place[:1] + 10,
            "y": self.place[1:] + 20,
            "z": self.place[1:] + 30,
            "desired_goal": np.ones(1),
        }


@pytest.fixture
def register(monkeypatch):
    def register(world):
        monkeypatch.setitem(
            gym.registry, "Own-v0", gym.envs.registration.EnvSpec("Own-v0", world, max_episode_steps=20)
        )
        return "Own-v0"

    return register


def limited(world=Sled):
    return gym.wrappers.TimeLimit(world(), 20)


def recording(make=limited, rows=600):
    return random_actions._play(domains.Task("", lambda: domains.as_rows(make()), 1000, None), rows)


@pytest.fixture(scope="module")
def sled():
    data = transitions.from_arrays(**recording())
    agent = trained(data, QUICK)
    return agent, agent.infer_task(data.next_observations, data.rewards)


def in_parts(order):
    c = recording(lambda: limited(Parted))
    with h5py.File("parts.h5", "w") as file:
        for key in ("observations", "next_observations"):
            group, s = file.create_group(key, track_order=True), c.pop(key)
            group.update({name: s[:, "yxz".index(name)] for name in order})
        file.update(c)
    return Path("parts.h5")


@pytest.mark.parametrize("order", ["xyz", "zxy"])
def test_the_simulator_joins_a_state_as_the_file_does(register, order):
    data, task, run = sources.resolve(register(Parted), [in_parts(order)])
    run_folder.write_json(Path("config.json"), run | {"settings": {}})
    sizes = [{"x": 10, "y": 20, "z": 30}[name] for name in order]
    for world in (task, sources.task_of(run_folder.describe(Path()))):
        np.testing.assert_allclose(world.simulator().reset(seed=0)[0], sizes, atol=3)

    agent, met = trained(data, QUICK), []
    act = agent.act
    agent.act = lambda s, w: met.append(np.ravel(s)) or act(s, w)
    w = agent.adapt_online(limited(Parted), 60, explore=50)
    evaluation.evaluate(agent, w, limited(Parted), 1)
    assert len(met) == 30 and np.abs(np.subtract(met, sizes)).max() < 5
    with pytest.raises(Refusal, match="not a dict"):
        act(Parted().reset()[0], w)


def test_files_whose_parts_are_in_two_orders_are_not_joined():
    in_parts("xyz").rename("first.h5")
    assert transitions.load(["first.h5", in_parts("xyz")]).parts == tuple("xyz")
    with pytest.raises(Refusal, match="different orders"):
        transitions.load(["first.h5", in_parts("zxy")])


def test_blackjack_is_adapted_to_online():
    agent = trained(transitions.from_arrays(**recording(lambda: gym.make("Blackjack-v1"))), QUICK)
    assert np.isfinite(agent.adapt_online(gym.make("Blackjack-v1"), 110, explore=100)).all()


class OneEngine(Sled):
    engine = {}
    place = property(lambda self: self.engine["place"], lambda self, x: self.engine.update(place=x))


class OneLicence(Sled):
    held = set()

    def __init__(self):
        assert not self.held
        self.held.add(self)

    def close(self):
        self.held.clear()


@pytest.mark.parametrize("world", [OneEngine, OneLicence])
def test_copies_that_cannot_run_together_score_as_those_that_can(register, world):
    free = domains.task(register(Sled))
    expected = evaluation.run(free, np.negative, 4).rewards
    with pytest.warns(UserWarning, match="one at a time"):
        bound = domains.task(register(world))
    assert free.at_once > 1 and (evaluation.run(bound, np.negative, 4).rewards == expected).all()


def test_a_world_that_normalises_is_warned_of(register, sled):
    with pytest.warns(UserWarning, match="remembers past episodes"):
        domains.task(register(lambda: gym.wrappers.NormalizeObservation(Sled())))
    with pytest.warns(UserWarning, match="normalises as it goes"):
        evaluation.evaluate(*sled, gym.wrappers.NormalizeReward(limited()), 1)


def test_evaluate_holds_the_agents_data_against_the_world(sled):
    evaluation.evaluate(*sled, limited(), 1)
    with pytest.warns(UserWarning, match="actions .* from -3 to 3, and not -9 to 9"):
        evaluation.evaluate(*sled, gym.wrappers.RescaleAction(limited(), np.float32(-9), np.float32(9)), 1)
    with pytest.warns(UserWarning, match="states .* not 0 to 1"):
        evaluation.evaluate(*sled, gym.wrappers.RescaleObservation(limited(), 0.0, 1.0), 1)
    with pytest.raises(Refusal, match="wrong width"):
        evaluation.evaluate(*sled, gym.make("Pendulum-v1"), 1)


class Repeated(gym.Wrapper):
    def step(self, action):
        first = self.env.step(action)
        return first if any(first[2:4]) else self.env.step(action)


@pytest.mark.parametrize("name", ["Pendulum-v1", "CartPole-v1", "MountainCar-v0", "Hopper-v5"])
def test_data_at_another_control_rate_is_warned_of(name):
    def make():
        return gym.make(name, max_episode_steps=40)

    task = domains.task(name)
    assert sources.misfit(transitions.from_arrays(**recording(make, 1200)), task) is None
    with pytest.warns(UserWarning, match="another control rate"):
        sources.misfit(transitions.from_arrays(**recording(lambda: Repeated(make()), 1200)), task)


class Masked(Sled):
    def reset(self, **options):
        return super().reset(**options)[0], {"action_mask": np.ones(2)}


class MaskedByMethod(Sled):
    def action_masks(self):
        return np.ones(2)


@pytest.mark.parametrize("world", [Masked, MaskedByMethod])
def test_an_action_mask_is_not_ignored_in_silence(sled, world):
    for use in (lambda env: evaluation.evaluate(*sled, env, 1), lambda env: sled[0].adapt_online(env, 50)):
        with pytest.warns(UserWarning, match="action mask"):
            use(limited(world))


class FourValues(Sled):
    def step(self, action):
        return *super().step(action)[:3], {}


class NoInfo(Sled):
    def reset(self, **options):
        return super().reset(**options)[0]


class NoSeed(Sled):
    def reset(self):
        return super().reset()


@pytest.mark.parametrize("world", [FourValues, NoInfo, NoSeed])
def test_old_gyms_ways_are_refused_before_training(cli, register, world):
    cli("--env", register(world), *QUICK_FLAGS, fails="old Gym")
    assert not Path("runs").exists()


def test_a_vector_environment_is_refused(sled):
    for use in (lambda env: evaluation.evaluate(*sled, env), lambda env: sled[0].adapt_online(env, 50)):
        with pytest.raises(Refusal, match="vector"):
            use(gym.vector.SyncVectorEnv([limited] * 2))


def test_a_reward_in_an_array_counts_as_its_one_number(sled):
    boxed = gym.wrappers.TransformReward(limited(), np.atleast_1d)
    assert evaluation.evaluate(*sled, boxed, 1).returns == evaluation.evaluate(*sled, limited(), 1).returns
    assert np.isfinite(sled[0].adapt_online(boxed, 50)).all()
    with pytest.raises(Refusal, match="must be one number"):
        evaluation.evaluate(*sled, gym.wrappers.TransformReward(limited(), lambda r: [r, r]), 1)


def test_one_hot_actions_are_labels_in_a_discrete_world(cli, register, blank_pictures):
    class Geared(Sled):
        action_space = Discrete(3, start=-1)

    c = recording(lambda: limited(Geared))
    np.savez("hot.npz", **c | {"actions": np.eye(3)[c["actions"] + 1]})
    data = sources.resolve(register(Geared), [Path("hot.npz")])[0]
    assert data.actions.ravel().tolist() == c["actions"].tolist() and "one-hot" in str(data)
    cli("--env", "Own-v0", "--dataset", "hot.npz", "--out", "run", "--episodes", 1, *QUICK_FLAGS)
    assert json.loads(Path("run/results.json").read_text())["length_mean"] == 20
