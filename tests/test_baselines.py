"""Every baseline must steer a point to a goal, so that a low score in the maze is no bug."""

from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import wander

import transitions
from dispo import Config
from experiments import other_features
from experiments.baselines.clone import Clone
from experiments.baselines.dynamics import Dynamics
from experiments.baselines.fb import FB
from experiments.baselines.gciql import GCIQL
from experiments.baselines.model_based import COMBO, MOPO
from experiments.baselines.neighbours import Neighbours
from experiments.baselines.parts import Sight, draw, strides
from experiments.baselines.planner import Planner
from experiments.baselines.ramp import RaMP
from experiments.baselines.transformer import DecisionTransformer
from experiments.baselines.tuned import LARGE
from features import regress

pytestmark = pytest.mark.slow
SMALL = replace(
    Config(**LARGE), width=48, batch=128, steps=400, lr=1e-2, gamma=0.5, ema=0.9, features=32, bfloat16=False
)
STEPS, GOALS = 20, np.array([[0.6, -0.5], [-0.5, 0.6]])


def move(s, a):
    return (s + 0.2 * a).clip(-1, 1)


@cache
def point(dim=2):
    """Episodes that head, with much noise, for random places in a square, or on a line."""
    rng = np.random.default_rng(0)
    s, aims = rng.uniform(-1, 1, (2, 600, dim))
    rows = []
    for _ in range(STEPS):
        a = ((3 * (aims - s)).clip(-0.7, 0.7) + rng.normal(0, 0.4, s.shape)).clip(-1, 1)
        rows.append((s, a, s := move(s, a)))
    return transitions.from_arrays(*(np.stack(column, 1).reshape(-1, dim) for column in zip(*rows, strict=True)))


def miss(model, goal):
    """The mean distance from the goal at the end. Standing still gives about 1, or 0.65 on the line."""
    policy = model.adapt(lambda s: np.exp(-np.square(s - goal).sum(-1)))
    s = np.random.default_rng(1).uniform(-1, 1, (50, len(goal)))
    for _ in range(STEPS):
        s = move(s, policy(s))
    return np.linalg.norm(s - goal, axis=1).mean()


FARTHER = replace(SMALL, gamma=0.8, lr=3e-3, steps=500)
ZERO_SHOT = {
    "neighbours": partial(Neighbours, c=FARTHER, k=50),
    "ramp": partial(RaMP, c=SMALL, horizon=3),
    "gciql": partial(GCIQL, c=FARTHER),
    "gciql over several steps": partial(GCIQL, c=FARTHER, ahead=2, backup=3, noise=0.1),
}
RETRAINED = {
    "mopo": partial(MOPO, c=SMALL, caution=0.5, dynamics_steps=150),
    "combo": partial(COMBO, c=SMALL, caution=0.5, dynamics_steps=150),
    "transformer": partial(
        DecisionTransformer, c=replace(SMALL, width=32, batch=64, steps=300), context=2, quantile=0.99
    ),
}


@pytest.mark.parametrize("name", ZERO_SHOT)
def test_one_model_reaches_opposite_goals(name):
    model = ZERO_SHOT[name](point())
    assert max(miss(model, goal) for goal in GOALS) < 0.25


@pytest.mark.parametrize("name", RETRAINED)
def test_a_policy_trained_for_a_goal_reaches_it(name):
    assert miss(RETRAINED[name](point()), GOALS[0]) < 0.25


def test_the_planner_reaches_opposite_goals():
    model = Planner(point(), SMALL, horizon=6, hold=2)
    assert max(miss(model, goal) for goal in GOALS) < 0.15


@pytest.mark.parametrize(("pay", "action"), [(1, 0), (-1, 1)])
def test_the_planner_shuns_an_end_if_living_pays_and_else_seeks_it(pay, action):
    rng = np.random.default_rng(0)
    s, a = rng.uniform(-1, 1, (5000, 1)), rng.integers(2, size=5000)
    s_next = s + 0.3 * (2 * a[:, None] - 1)
    model = Planner(transitions.from_arrays(s, a, s_next, s_next[:, 0] > 1), SMALL, horizon=4, hold=1)
    assert model.adapt(lambda s: np.full(len(s), pay))(np.full((10, 1), 0.85)).tolist() == [[action]] * 10


def test_fb_with_cloning_reaches_opposite_goals_on_a_line():
    model = FB(point(1), replace(SMALL, features=8), cloning=0.1)
    assert max(miss(model, goal) for goal in GOALS[:, :1]) < 0.2


def test_fb_over_strides_reaches_opposite_goals_from_sparse_rewards():
    model = FB(point(), replace(FARTHER, steps=1500), ahead=2, ortho=10, greed=3, to_goals=0.9, noise=0.1)
    sparse = SimpleNamespace(adapt=lambda reward: model.adapt(lambda s: 1.0 * (reward(s) > 0.95)))
    assert max(miss(sparse, goal) for goal in GOALS) < 0.25


def test_a_stride_keeps_to_one_trajectory_and_its_action_explains_it():
    rows = wander(episodes=20, length=10)
    rows["actions"] = rows["next_observations"] - rows["observations"]
    data = strides(transitions.from_arrays(**rows), 4)
    assert len(data) == 20 * 7
    first, mean = np.hsplit(data.actions, 2)
    np.testing.assert_allclose(data.next_observations - data.observations, 4 * mean, atol=1e-5)
    np.testing.assert_allclose(first[:7], rows["actions"][:7], atol=1e-5)


def test_gciql_reaches_only_the_goals_it_was_allowed():
    model = GCIQL(point(), FARTHER, allowed=lambda s: s[:, 0] > 0.3)
    assert miss(model, GOALS[0]) < 0.25 and miss(model, GOALS[1]) > 0.5


def test_the_clone_copies_a_simple_behaviour():
    s = np.random.default_rng(0).uniform(-1, 1, (500, 2))
    clone = Clone(transitions.from_arrays(s, -0.8 * s, 0.2 * s), replace(SMALL, steps=300, lr=1e-2, action_steps=5))
    assert np.abs(clone.adapt(None)(s) + 0.8 * s).mean() < 0.06


def test_the_dynamics_model_predicts_a_step():
    s, a, s_next = draw(point(), 1000)
    guess, _ = Dynamics(point(), SMALL, Sight(s, SMALL), steps=150).step(s, a)
    assert (guess - s_next).abs().mean() < 0.2 * (s - s_next).abs().mean()


def test_learned_features_keep_what_their_loss_asks_for():
    """One column drifts, and seven are fresh noise at every step. Both losses should keep the first."""
    rng = np.random.default_rng(0)
    s, s_next = rng.normal(size=(2, 5000, 8))
    s_next[:, 0] = s[:, 0] + 0.01
    data, c = transitions.from_arrays(s, s[:, 1:2], s_next), replace(SMALL, features=4, steps=300)
    kinds = other_features.forward_dynamics, other_features.laplacian
    for learn in kinds:
        assert regress(learn(data, c)(torch.tensor(data.observations)), s[:, 0]).r2 > 0.8
    with pytest.warns(UserWarning, match="cannot express"):
        regress(other_features.Encoder(data, c)(torch.tensor(data.observations)), s[:, 0])
