"""FB and USFA in a two-dimensional maze, against the exact optimum. A line would hide a wrong successor measure."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import transitions
from dispo import Config
from experiments.baselines.fb import FB
from experiments.baselines.successor import USFA

pytestmark = pytest.mark.slow
WALLS = np.array([[mark == "#" for mark in row] for row in ["#####", "#...#", "###.#", "#...#", "#####"]])
CELLS = np.argwhere(~WALLS)
GAMMA, STEPS, BAR = 0.9, 40, 0.8
SMALL = Config(gamma=GAMMA, width=64, batch=128, steps=2500, lr=3e-3, ema=0.9, features=16, bfloat16=False)
SMALL = replace(SMALL, length_scale=0.5)  # broader waves blur the wall, and then some seeds stick behind it


def move(s, a):
    """Move up to half a cell along each axis in turn, unless that ends in a wall."""
    for step in np.eye(2):
        there = s + 0.5 * a * step
        s = np.where(WALLS[tuple(np.rint(there).astype(int).T)][:, None], s, there)
    return s


def paid(goal, s):
    return 1.0 * (np.abs(s - goal).max(-1) < 0.5)


def optimum(goal):
    """Value iteration on a lattice of 16 points to a cell, which moves of a quarter or a half keep to."""
    points = np.array([cell + shift for cell in CELLS for shift in 0.25 * (np.array(list(np.ndindex(4, 4))) - 1.5)])
    moves = np.array(list(np.ndindex(5, 5))) / 2 - 1
    after = np.array([np.abs(move(points, a)[:, None] - points).sum(-1).argmin(1) for a in moves])
    values = np.zeros(len(points))
    for _ in range(STEPS):
        values = (paid(goal, points) + GAMMA * values)[after].max(0)
    return points, values


def share_of_the_optimum(model, goal):
    s, best = optimum(goal)
    policy, earned = model.adapt(partial(paid, goal)), 0
    for t in range(STEPS):
        s = move(s, policy(s))
        earned += GAMMA**t * paid(goal, s)
    return np.mean(earned / best)


def random_steps():
    rng = np.random.default_rng(0)
    s = rng.choice(CELLS, 20_000) + rng.uniform(-0.5, 0.5, (20_000, 2))
    a = rng.uniform(-1, 1, s.shape)
    return transitions.from_arrays(s, a, move(s, a))


METHODS = {
    "fb": partial(FB, c=SMALL, ortho=10),
    "usfa": partial(USFA, c=replace(SMALL, features=96, gamma=0.95)),  # a far goal must outweigh the fit's ripples
}


@pytest.mark.parametrize("name", METHODS)
def test_one_model_nears_the_optimum_of_every_goal(name):
    model = METHODS[name](random_steps())
    assert min(share_of_the_optimum(model, goal) for goal in CELLS) > BAR


def test_fb_weighted_by_advantage_arrives_from_everywhere():
    """Its action is a mean of recorded ones, so it is slower than the optimum."""
    model = FB(random_steps(), SMALL, ortho=10, greed=3)
    for goal in CELLS:
        policy, s = model.adapt(partial(paid, goal)), optimum(goal)[0]
        for _ in range(STEPS):
            s = move(s, policy(s))
        assert paid(goal, s).mean() > 0.9


def test_heading_straight_for_the_goal_would_not_pass():
    straight = SimpleNamespace(adapt=lambda reward: lambda s: np.sign(CELLS[0] - s))
    assert share_of_the_optimum(straight, CELLS[0]) < BAR
