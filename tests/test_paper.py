"""The paper's agent on its own."""

import os
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from conftest import ROOT, TINY, wander
from test_dispo import OneHot, chain

import transitions
from dispo import PLAIN, Config, DiSPO, PaperDiSPO
from dispo_runs.settings import PRESETS

QUICK = replace(PLAIN, width=16, batch=32, steps=6, backup_steps=2, bfloat16=False)
GOALS = [(-0.8, 0.7), (0.2, -0.1), (0.9, 0.9)]


def move(s, a):
    return (s + 0.1 * a).clip(-1, 1)


def finish(agent, data):
    list(agent.train_steps(data))
    return agent


@pytest.fixture(scope="module")
def agent():
    """Trained on single random steps in a square, which form no trajectories."""
    s, a = np.random.default_rng(0).uniform(-1, 1, (2, 20_000, 2))
    data = transitions.from_arrays(s, a, move(s, a))
    return finish(PaperDiSPO(data, replace(PLAIN, gamma=0.9, width=64, steps=2000, bfloat16=False)), data)


def distance_at_the_end(agent, w, goal):
    s = np.random.default_rng(1).uniform(-1, 1, (10, 2))
    for _ in range(50):
        s = move(s, agent.act(s, w))
    return np.linalg.norm(s - goal, axis=1).mean()


@pytest.mark.slow
@pytest.mark.parametrize("planner", ["shooting", "guided"])
@pytest.mark.parametrize("goal", GOALS)
def test_one_model_reaches_any_goal_whatever_the_rewards_units_and_offset(agent, planner, goal):
    agent.config = replace(agent.config, planner=planner)
    r = 5000 - 30 * np.linalg.norm(agent.states.numpy() - goal, axis=1)
    assert distance_at_the_end(agent, agent.infer_task(agent.states, r), goal) < 0.3


class Square(gym.Env):
    action_space = gym.spaces.Box(-1, 1, (2,), seed=0)

    def reset(self, seed=None, options=None):
        self.s, self.t = self.action_space.sample(), 0
        return self.s, {}

    def step(self, a):
        self.s, self.t = move(self.s, a), self.t + 1
        return self.s, -np.linalg.norm(self.s - GOALS[0]), False, self.t == 10, {}


@pytest.mark.slow
def test_a_task_is_learned_from_interaction(agent):
    agent.config = replace(agent.config, planner="shooting")
    assert distance_at_the_end(agent, agent.adapt_online(Square(), 400, explore=200), GOALS[0]) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("ends", [False, True])
def test_outcomes_reach_the_closed_form(ends):
    data, closed_form = chain(ends)
    agent = PaperDiSPO(data, replace(PLAIN, gamma=0.7, width=64, batch=64, steps=700, bfloat16=False), OneHot())
    starts = np.arange(5 - ends)
    np.testing.assert_allclose(finish(agent, data).outcomes(starts[:, None], 50).mean(1), closed_form[starts], atol=0.1)


def test_it_trains_acts_and_loads_without_the_departures_and_opens_their_runs_too(data):
    DiSPO(data, TINY).save("ours")
    np.savez("rows.npz", **wander())
    program = """
import sys, dispo, transitions
data = transitions.load("rows.npz")
agent = dispo.PaperDiSPO(data, dispo.PaperConfig(steps=2, width=8))
list(agent.train_steps(data))
agent.save("run")
dispo.PaperDiSPO.load("run").act([0, 0], agent.infer_task(agent.states, agent.states[:, 0]))
print("dispo_recipe" in sys.modules, type(dispo.PaperDiSPO.load("ours")).__name__)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert printed.split() == [b"False", b"DiSPO"]


def test_of_the_default_agents_settings_it_takes_what_was_changed_and_names_what_it_cannot(data):
    assert PaperDiSPO(data, Config(steps=7, gamma=0.9)).config == replace(PLAIN, steps=7, gamma=0.9)
    with pytest.warns(UserWarning, match="no setting lam"):
        assert PaperDiSPO(data, Config(lam=0.5)).config == PLAIN


def test_with_a_focus_its_waves_cross_those_columns_alone_and_it_says_so(data):
    agent = PaperDiSPO(data, replace(QUICK, focus=(1,)))
    assert agent.phi.omega[1].all() and not agent.phi.omega[0].any() and "columns [1]" in agent.describe()


@pytest.mark.parametrize("opener", [PaperDiSPO, DiSPO])
def test_a_saved_agent_resumes_to_the_same_bits(data, opener):
    stopped = PaperDiSPO(data, QUICK)
    next(stopped.train_steps(data))
    stopped.save("run")
    resumed = finish(opener.load("run"), data)
    assert type(resumed) is PaperDiSPO
    torch.testing.assert_close(resumed.state_dict(), finish(PaperDiSPO(data, QUICK), data).state_dict(), rtol=0, atol=0)


def test_either_class_opens_a_folder_as_the_class_that_saved_it(data):
    DiSPO(data, TINY).save("run")
    assert type(PaperDiSPO.load("run")) is DiSPO


@pytest.mark.slow
def test_the_plain_preset_trains_it_scores_it_and_warns_of_a_departure(cli, ant_file, short_episodes):
    command = ["--env", "antmaze-umaze", "--dataset", ant_file, "--preset", "plain", "--steps", 3, "--episodes", 1]
    assert "return" in cli(*command, "--out", "run") and type(DiSPO.load("run")) is PaperDiSPO
    assert "has 3 of its 3 updates" in cli(*command, "--out", "run")
    assert "return" in cli("--load", "run", "--goal", 8, 0, "--episodes", 1)
    np.savez("own.npz", **wander())
    with pytest.warns(UserWarning, match="lam is left out"):
        cli("--dataset", "own.npz", "--preset", "plain", "--steps", 3, "--set", "lam=0.9")
    assert "lam" not in Path("runs/own/config.json").read_text()


@pytest.mark.parametrize("kind", [PaperDiSPO, DiSPO])
def test_an_agent_suits_the_penalty_to_fourier_features(data, kind):
    agent = kind(data, replace(kind.defaults, feature_kind="fourier", features=64, length_scale=2))
    r = -(agent.states - 1).norm(dim=1)
    suited, light = agent.infer_task(agent.states, r), agent.fit_reward(agent.states, r, ridge=1e-8).w
    assert np.linalg.norm(suited[1:67]) < np.linalg.norm(light[1:67]) / 10  # the smooth features' weights


def test_the_paper_preset_has_the_appendixs_sizes_and_runs(data):
    c = PRESETS["paper"]
    assert (c.width, c.features, c.batch, c.steps, c.plan_steps) == (256, 128, 2048, 100_000, 50)
    agent = finish(PaperDiSPO(data, replace(c, width=16, batch=8, steps=1, backup_steps=2, plan_steps=2)), data)
    assert np.isfinite(agent.act([0, 0], np.ones(129))).all()


@pytest.mark.slow
def test_the_paper_preset_finds_a_known_optimum():
    """A step is -1 or 1 on the line from -2 to 2, and the best policy for a reward on x is plain."""
    s, a = np.repeat(np.arange(5.0), 2), np.tile([-1.0, 1], 5)
    data = transitions.from_arrays(s[:, None] - 2, a[:, None], (s + a).clip(0, 4)[:, None] - 2)
    small = {"width": 32, "features": 4, "batch": 64, "steps": 600, "lr": 3e-3, "ema": 0.9, "gamma": 0.5}
    steps = {"backup_steps": 4, "plan_steps": 10, "action_steps": 10, "guidance": 10.0}
    agent = finish(PaperDiSPO(data, replace(PRESETS["paper"], **small, **steps)), data)
    states = np.repeat([[-1.0], [0], [1]], 50, 0)
    for sign in (1, -1):
        with warnings.catch_warnings(action="ignore"):  # five states are too few to hold any out
            w = agent.infer_task(agent.states, sign * agent.states[:, 0])
        assert (sign * agent.act(states, w) > 0).mean() > 0.9
