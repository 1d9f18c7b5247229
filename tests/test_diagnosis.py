"""The report and the picture: each planted fault is named, and a healthy run names none."""

import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from conftest import TINY_FLAGS, trained
from matplotlib.collections import QuadMesh

import train_d4rl
import transitions
from dispo import PaperConfig, PaperDiSPO
from dispo_runs import report
from dispo_runs.picture import picture, telling_columns

pytestmark = pytest.mark.filterwarnings("ignore::features.PoorFitWarning")


class Line(gym.Env):
    """Step left or right along 20 cells, of which the last pays. In a `gamble`, chance picks the way."""

    observation_space = gym.spaces.Box(-100, 100, (2,))
    action_space = gym.spaces.Discrete(2)

    def __init__(self, start=(0, 20), lamp=0, gamble=False, charge=0):
        self.start, self.lamp, self.gamble, self.charge = start, lamp, gamble, charge

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = self.np_random.integers(*self.start)
        return np.float32([self.at, self.lamp]), {}

    def step(self, action):
        way = 2 * action - 1
        if self.gamble:
            way = self.np_random.choice([-1, 1])
        if self.lamp:  # a lit lamp swaps left and right
            way = -way
        bumps = self.at + way == 20
        self.at = np.clip(self.at + way, 0, 19)
        return np.float32([self.at, self.lamp]), (self.at == 19) - self.charge * bumps, False, False, {}


def record(keep=lambda s, s_next: True, episodes=100, **world):
    env, rows = Line(**world), []
    env.action_space.seed(0)
    for seed in range(episodes):
        s = env.reset(seed=seed)[0]
        for t in range(40):
            a = env.action_space.sample()
            s_next, r, *_ = env.step(a)
            rows += [(s, a, s_next, r, t == 39)] * bool(keep(s, s_next))
            s = s_next
    names = ("observations", "actions", "next_observations", "rewards", "timeouts")
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


@pytest.fixture
def run(cli, blank_pictures, monkeypatch):
    def run(columns, *flags, **world):
        np.savez("line.npz", **columns)
        monkeypatch.setitem(gym.registry, "Line-v0", gym.envs.registration.EnvSpec("Line-v0", Line, kwargs=world))
        gym.registry["Line-v0"].max_episode_steps = 40
        said = cli("--dataset", "line.npz", "--out", "run", "--episodes", 30, *flags)
        return said, json.loads(next(Path("run").rglob("results.json")).read_text())

    return run


def test_a_healthy_run_names_no_cause_and_stands_beside_random_actions_and_the_data(run):
    columns = record()
    said, results = run(columns, "--env", "Line-v0")
    assert results["causes"] == [] and "no better" not in said and "Likely" not in said
    assert results["data_return"] == pytest.approx(columns["rewards"].sum() / 100)
    assert results["return_mean"] > 25 > 5 > results["random_return"]
    assert results["discounted_return"] == pytest.approx(results["expected_return"], rel=0.01)
    assert [line.split()[0] for line in said.splitlines() if line.startswith("  ")][:3] == ["return", "random", "the"]


def gap(s, s_next):
    return {s[0], s_next[0]} != {9, 10}


@pytest.mark.parametrize(
    ("recorded", "world", "cause"),
    [
        ({"charge": 1.5}, {"charge": 1.5}, "they depend on the action"),
        ({}, {"lamp": 1}, "leave the data for 100% of their steps, most in column 1"),
        ({"gamble": True, "episodes": 6, "start": (12, 20)}, {"gamble": True, "start": (16, 20)}, "takes luck"),
        ({"keep": gap}, {"start": (0, 9)}, "no path in the data leads from 100% of the starts"),
    ],
    ids=["fit", "outside", "luck", "cut off"],
)
def test_a_planted_fault_is_named_alone(run, recorded, world, cause):
    said, results = run(record(**recorded), "--env", "Line-v0", **world)
    assert len(results["causes"]) == 1 and cause in results["causes"][0] and results["causes"][0] in said
    assert "The agent does no better than random actions" in said


def test_with_no_simulator_it_says_what_it_expects_and_what_that_rests_on(run, cli, monkeypatch):
    columns = record()
    said, results = run(columns)
    steps = 19 - columns["observations"][::40, 0]
    assert results["untested_return"] == pytest.approx(np.mean(0.998**steps / 0.002), rel=0.01)
    assert "No episode has tested it" in said and Path("run/picture.png").exists()
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text("left = lambda s: 2.0 * (s[:, 0] == 0)")
    cli("--load", "run", "--reward", "mine.py:left", "--columns", 0)
    other = json.loads(next(Path("run/tasks").rglob("results.json")).read_text())
    assert 950 < other["untested_return"] < 1000 and other["data_return"] is None
    cli("--load", "run", "--columns", 0, 2, fails="columns 0 to 1")


@pytest.mark.parametrize(("ours", "chance", "shown"), [(0.00042, 0.00011, "0.000420"), (-6e7 + 2, -6e7, "9998.00")])
def test_the_digits_show_the_gain_over_random_actions(ours, chance, shown):
    results = {"task": "", "data": "", "causes": [], "episodes": 9, "return_std": 0, "random_return": chance}
    said = report.describe(results | {"return_mean": ours})
    assert shown in said and "no better" not in said


def test_piped_output_holds_no_progress_bar(capfd):
    train_d4rl.main(["--env", "room-exit", "--episodes", "2", *TINY_FLAGS, "outcome_gamma=0.8"])
    said = "".join(capfd.readouterr())
    assert "Saved update 5 of 20" in said and "our recording" in said and "\r" not in said and "it/s" not in said


def test_the_columns_are_those_that_the_reward_and_the_value_vary_over():
    s = np.random.default_rng(0).normal(size=(3000, 12))
    assert telling_columns(s, [s[:, 7] > 1, s[:, 7] - np.abs(s[:, 3])]) == [3, 7]


def test_the_picture_shows_the_true_values_actions_and_route():
    agent = trained(transitions.from_arrays(**record()))
    labels = agent.states, agent.states[:, 0] == 19
    panels = {ax.get_title().split(":")[0]: ax for ax in picture(agent, agent.infer_task(*labels), labels).axes}

    def cells(title):
        return next(x for x in panels[title].collections if isinstance(x, QuadMesh)).get_array().ravel()

    np.testing.assert_allclose(cells("The reward as fitted"), np.arange(20) == 19, atol=1e-3)
    np.testing.assert_allclose(cells("The value"), 0.998 ** np.arange(19, -1, -1) / 0.002, rtol=1e-3)
    assert (cells("The chosen action, and where it leads") == 1).all()
    assert panels["Routes"].lines[0].get_xdata().tolist() == list(range(int(agent.states[0, 0]), 20))


@pytest.mark.parametrize("columns", [None, [1]])
def test_the_papers_agent_is_drawn_too(data, columns):
    agent = PaperDiSPO(data, PaperConfig(steps=20, width=16, particles=2))
    list(agent.train_steps(data))
    figure = picture(agent, agent.infer_task(agent.states, agent.states[:, 0]), columns=columns)
    assert sum(bool(ax.get_title()) for ax in figure.axes) == 5
