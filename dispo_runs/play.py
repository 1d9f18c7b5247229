"""Steer the shipped ant with the mouse: python -m dispo_runs.play

A left click sets a goal, and a right click a place to avoid. Each is a new reward, which costs one regression.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.animation import FuncAnimation
from matplotlib.backend_bases import MouseButton, MouseEvent
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from tqdm import trange

import domains
import pretrained
from dispo import DiSPO
from dispo_runs import console, plots
from dispo_system.checks import Refusal
from domains.antmaze import distance
from features import RIDGE

_ENV = "antmaze-medium-diverse"
_VISITED = 1.0  # metres; dozens of the agent's sample of states lie this close to a point of a corridor
_RADIUS = 1.8  # metres, of the hill at a goal and of the pit at a hazard; the features cannot fit much narrower ones
_HEIGHTS = {MouseButton.LEFT: 1.0, MouseButton.RIGHT: -6.0}  # deep enough to make the long way round worth it
_STEPS_SHOWN = 30  # a future is stretched to this many steps, or the ant would cover it
_FUTURES = 100  # that are shown, and that the ant chooses among; a single ant can afford so many
_TRAIL = 60  # steps
_TICK_MS = 30  # between steps, each of which is a tenth of a second for the ant
_HINT = "Left click: go there. Right click: keep away."
_FILM = {3: (MouseButton.LEFT, 0, 20), 24: (MouseButton.RIGHT, 0, 13), 210: (MouseButton.LEFT, 12, 4)}  # by step
_FILM_STEPS = 540
_FILM_EVERY = 4  # steps to a frame


class Game:
    """The ant, its task, and a picture of both."""

    def __init__(self, figure: Figure) -> None:
        self.agent = DiSPO.load(pretrained.FOLDER)
        self.agent.config = replace(self.agent.config, particles=_FUTURES)
        self.agent.survey()
        self.states = self.agent.states.numpy()
        task = domains.task(_ENV)
        assert task.maze is not None
        self.maze = task.maze
        self.env = task.simulator()
        self.path = [self.env.reset(seed=0)[0]]
        self.clicks: dict[MouseButton, np.ndarray] = {}
        # With x or y as the reward, (1 - β) w·ψ is the mean position of a future.
        self.short = 1 - self.agent.beta
        fits = [self.agent.fit_reward(self.states, x, ridge=RIDGE).w for x in self.states.T[:2]]
        self.to_map = self.short * np.transpose(fits)
        self.w = np.zeros(len(self.to_map))  # with no task, any outcome will do
        self.policy = self.agent.follow(self.w)

        self.ax = figure.subplots()
        plots.walls(self.ax, self.maze, _HINT)
        self.danger = self.ax.scatter([], [], s=900, color="C3", alpha=0.35, lw=0)
        self.cloud = self.ax.scatter([], [], c=[], s=10)
        (self.trail,) = self.ax.plot([], [], color="0.6", lw=1)
        self.star = self.ax.scatter([], [], s=250, marker="*", color="C2")
        self.legs = LineCollection([], lw=2, color="C1", zorder=3)
        self.ax.add_collection(self.legs)
        self.ax.set(xticks=[], yticks=[], ylabel="", xlabel="The dots are imagined futures, and yellow is best.")
        figure.subplots_adjust(0.02, 0.06, 0.98, 0.93)
        figure.canvas.mpl_connect("button_press_event", self.click)

    def click(self, event: Any) -> None:
        zooms = self.ax.get_navigate_mode()
        if event.inaxes is not self.ax or event.button not in _HEIGHTS or zooms:
            return
        point = np.array([event.xdata, event.ydata])
        if distance(self.states, point).min() > _VISITED:
            self.ax.set_title("The ant has never been there. Click in a corridor.")
        else:
            self.clicks[event.button] = point
            near = {b: np.exp(-((distance(self.states, x) / _RADIUS) ** 2) / 2) for b, x in self.clicks.items()}
            self.w = self.agent.infer_task(self.states, sum(_HEIGHTS[b] * near[b] for b in near))
            self.policy = self.agent.follow(self.w)
            (self.star if event.button == MouseButton.LEFT else self.danger).set_offsets(point)
            self.ax.set_title(_HINT)
        self.ax.figure.canvas.draw_idle()

    def step(self, frame: int = 0) -> list[Any]:
        """Take one action, and return what must be drawn again."""
        s = self.env.step(self.policy(self.path[-1]))[0]
        self.path = [*self.path[-_TRAIL:], s]
        futures = self.agent.outcomes(s, _FUTURES)[0]
        self.cloud.set_offsets(s[:2] + max(1, _STEPS_SHOWN * self.short) * (futures @ self.to_map - s[:2]))
        u = self.agent.objective(self.agent.as_states(s), self.w)[0].numpy()
        self.cloud.set_array(futures[:, : len(u)] @ u)
        self.cloud.autoscale()
        self.trail.set_data(*np.transpose(self.path)[:2])
        self.legs.set_segments(plots.legs(self.maze, s[None]))
        return [self.danger, self.cloud, self.trail, self.star, self.legs]


def press(game: Game, button: MouseButton, x: float, y: float) -> None:
    """Click on a point of the maze, as a mouse would."""
    canvas = game.ax.figure.canvas
    across, up = game.ax.transData.transform((x, y))
    canvas.callbacks.process("button_press_event", MouseEvent("button_press_event", canvas, across, up, button))


def _film(path: Path) -> None:
    torch.manual_seed(0)
    figure = Figure((4.6, 5), dpi=80)
    game = Game(figure)
    images = []
    for t in trange(_FILM_STEPS, desc="filming", disable=None):
        if t in _FILM:
            press(game, *_FILM[t])
        game.step()
        if t % _FILM_EVERY == 0:
            images.append(plots.snapshot(figure))
    plots.animate(path, images, fps=10)
    print(f"Saved in {path}")


def _window() -> None:
    try:
        figure = plt.figure("DiSPO", (6.4, 7))
    except ImportError:  # a backend was asked for that needs a screen
        figure = Figure()
    if figure.canvas.required_interactive_framework is None:
        raise Refusal("there is no display, or no Tk or Qt to open a window with; --gif FILE needs neither")
    game = Game(figure)
    _ = FuncAnimation(figure, game.step, interval=_TICK_MS, blit=True, cache_frame_data=False)  # runs while it is held
    plt.show()


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--gif", type=Path, metavar="FILE", help="open no window, and film a few clicks instead")
    args = parser.parse_args(argv)
    return console.exit_code(lambda: _film(args.gif) if args.gif else _window())


if __name__ == "__main__":
    sys.exit(main())
