"""The window in which the shipped ant is steered, through Matplotlib's own events."""

import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

import matplotlib
import numpy as np
import pytest
import torch
from conftest import ROOT
from matplotlib.backend_bases import MouseButton
from matplotlib.figure import Figure
from PIL import Image

import domains
from dispo_runs import evaluation, play
from domains.antmaze import distance


@pytest.fixture(autouse=True)
def plain_layout(monkeypatch):
    """Importing the course's helpers changes it for every figure."""
    monkeypatch.setitem(matplotlib.rcParams, "figure.constrained_layout.use", False)


@pytest.fixture
def game():
    torch.manual_seed(0)
    return play.Game(Figure((5, 5)))


def seen(game, point):
    """The reward that the ant expects near a point."""
    return (game.agent.phi(game.agent.states[distance(game.states, point) < 1]).numpy() @ game.w).mean()


def steps_to(game, goal):
    """Click, and count the steps that the ant takes to get there."""
    play.press(game, MouseButton.LEFT, *goal)
    for steps in range(200):
        game.step()
        if distance(game.path[-1], goal) < 2:
            return steps
    return np.inf


@pytest.mark.slow
def test_most_ants_go_to_a_click_and_turn_back_for_the_next(game):
    taken = []
    for seed in range(7):  # any one ant may stall or fall, and which does depends on the processor's rounding
        game.path = [game.env.reset(seed=seed)[0]]
        taken.append(steps_to(game, (4, 8)) + steps_to(game, (0, 0)))
    assert np.median(taken) < 260
    assert len(game.cloud.get_offsets()) == 100 and np.ptp(game.cloud.get_array()) > 0


@pytest.mark.slow
@pytest.mark.parametrize(("goal", "hazard"), [((20, 4), None), ((0, 20), (0, 13))])
def test_most_ants_go_round_a_wall_and_round_a_place_to_avoid(game, goal, hazard):
    play.press(game, MouseButton.LEFT, *goal)
    if hazard:
        play.press(game, MouseButton.RIGHT, *hazard)
    task = replace(domains.task(play._ENV), steps=400)
    paths = evaluation.run(task, partial(game.agent.act, w=game.w), 5).states
    assert np.median(distance(paths, goal).min(1)) < 2
    assert not hazard or np.median(distance(paths, hazard).min(1)) > 3


def test_a_right_click_makes_its_place_the_worst_and_keeps_the_goal(game):
    play.press(game, MouseButton.LEFT, 0, 20)
    play.press(game, MouseButton.RIGHT, 0, 13)
    assert seen(game, (0, 13)) + 2 < seen(game, (0, 0)) < seen(game, (0, 20)) - 0.4


@pytest.mark.parametrize("point", [(8, 0), (-10, -10)])
def test_a_click_in_a_wall_or_beside_the_maze_changes_no_task(game, point):
    play.press(game, MouseButton.LEFT, *point)
    assert not game.w.any() and ("never been" in game.ax.get_title()) == (point == (8, 0))


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is always a display")
@pytest.mark.parametrize("backend", ["", "TkAgg"])
@pytest.mark.slow
def test_with_no_display_it_says_so_in_one_line(backend):
    environment = {name: x for name, x in os.environ.items() if "DISPLAY" not in name} | {"MPLBACKEND": backend}
    command = [sys.executable, "-m", "dispo_runs.play"]
    result = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True, timeout=100)
    assert result.returncode == 1 and result.stderr.count("\n") == 1 and "no display" in result.stderr


def test_the_film_needs_no_window(monkeypatch):
    monkeypatch.setattr(play, "_FILM_STEPS", 9)
    assert play.main(["--gif", "play.gif"]) == 0 and Image.open("play.gif").n_frames == 3
