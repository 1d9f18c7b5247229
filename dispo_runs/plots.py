"""Pictures of a task and its episodes. They use no screen and no GL, so they work on a server."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image  # Matplotlib's own GIF writer

from dispo_system.files import atomic
from domains.ant import CELL, Maze, build_model, is_ant, uprightness
from domains.batch import Episodes

_SHOWN_COLUMNS = 4  # of the state, where there is no maze to draw
_SHOWN_EPISODES = 5


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as partial:
        figure.savefig(partial, dpi=100)


def walls(ax: Axes, maze: Maze, title: str = "") -> None:
    for cell in maze.cells("#"):
        x, y = maze.centre(cell) - CELL / 2
        ax.add_patch(Rectangle((x, y), CELL, CELL, color="0.35", lw=0))
    right = CELL * (len(maze.rows[0]) - 2) - 1
    top = CELL * (len(maze.rows) - 2) - 1
    ax.set(xlim=(-3, right), ylim=(-3, top), aspect="equal", title=title, xlabel="x (m)", ylabel="y (m)")


def paths(ax: Axes, maze: Maze, data: np.ndarray, states: np.ndarray, title: str) -> None:
    """Draw episodes (E, T, S) over a sample of the data (N, S)."""
    walls(ax, maze, title)
    ax.scatter(data[:, 0], data[:, 1], s=2, color="0.8", lw=0, label="data")
    ax.add_collection(
        LineCollection(list(states[..., :2]), lw=0.6, alpha=max(0.25, len(states) ** -0.4), label="paths")
    )
    flipped = uprightness(states[:, -1]) < 0 if is_ant(states) else np.zeros(len(states), bool)
    ax.plot(*states[~flipped, -1, :2].T, "ko", ms=3, label="end")
    if flipped.any():
        ax.plot(*states[flipped, -1, :2].T, "x", color="C3", ms=5, label="end, upside down")


def earnings(ax: Axes, episodes: Episodes) -> None:
    ax.plot(episodes.rewards[:20].T, color="C0", lw=0.5, alpha=0.3)
    ax.plot(episodes.rewards.mean(0), color="k", label="mean of the episodes")
    ax.set(title="Reward along the episodes", xlabel="step", ylabel="reward")


def _returns(ax: Axes, episodes: Episodes, chance: Episodes) -> None:
    """Draw the reward as it adds up: the mean of the episodes, in a band that holds eight in ten of them."""
    steps = max(episodes.rewards.shape[1], chance.rewards.shape[1])
    for played, colour, name in [(chance, "0.5", "random actions"), (episodes, "C0", "DiSPO")]:
        so_far = np.pad(played.rewards, [(0, 0), (1, steps - played.rewards.shape[1])]).cumsum(1)
        ax.fill_between(range(steps + 1), *np.quantile(so_far, [0.1, 0.9], 0), color=colour, alpha=0.2, lw=0)
        ax.plot(so_far.mean(0), color=colour, label=f"{name}: {so_far[:, -1].mean():.4g}")
    ax.set(title="Return so far", xlabel="step", ylabel="sum of rewards")


def _courses(axes: Sequence[Axes], episodes: Episodes, chance: Episodes) -> None:
    """Draw the columns of the state in which the agent's episodes differ most from random ones."""
    levels = np.linspace(0.1, 0.9, 9)
    own, random = (np.quantile(played.states, levels, (0, 1)) for played in (episodes, chance))
    difference = np.abs(own - random).mean(0) / (np.ptp([*own, *random], axis=0) + 1e-30)
    for ax, column in zip(axes, np.sort(np.argsort(-difference)[: len(axes)]), strict=True):
        for played, colour in [(chance, "0.7"), (episodes, "C0")]:
            for states in played.states[:_SHOWN_EPISODES]:
                moves = np.flatnonzero(np.diff(states, axis=0).any(1))  # an episode that is over repeats its last state
                ax.plot(states[: moves.max(initial=0) + 2, column], color=colour, lw=0.9)
        ax.set(title=f"Column {column} of the state", xlabel="step")


def promises(ax: Axes, calibration: dict[str, Any]) -> None:
    """Draw what the agent expected from some states against what it then got."""
    promised = np.array(calibration["promised"])
    realised = np.array(calibration["realised"])
    flipped = np.array(calibration.get("flipped", [False] * len(promised)))
    ax.plot(promised[~flipped], realised[~flipped], "o", ms=4, label="a start")
    if flipped.any():
        ax.plot(promised[flipped], realised[flipped], "x", color="C3", label="upside down")
    ax.axline((realised.mean(),) * 2, slope=1, color="k", lw=0.7, label="promise kept")
    title = "Values, before policy improvement" if calibration.get("improved") else "Values"
    ax.set(title=title, xlabel="promised, w·ψ*", ylabel="realised discounted return")
    ax.legend(frameon=False)


def rewarded_paths(ax: Axes, maze: Maze, states: np.ndarray, r: np.ndarray, episodes: Episodes, title: str) -> None:
    """Draw episodes over the reward that they pursue."""
    walls(ax, maze, title)
    ax.scatter(states[:, 0], states[:, 1], c=r, s=8, lw=0)
    ax.add_collection(LineCollection(list(episodes.states[..., :2]), lw=1, color="C1"))
    ax.plot(*episodes.states[:, -1, :2].T, "o", color="C3", mec="w")


def picture(
    title: str,
    maze: Maze | None,
    states: np.ndarray,
    asked: np.ndarray,
    seen: np.ndarray,
    r2: float,
    episodes: Episodes,
    calibration: dict[str, Any] | None = None,
    others: Sequence[tuple[str, np.ndarray, Episodes]] = (),
    chance: Episodes | None = None,
) -> Figure:
    """Draw the reward as asked and as w·φ(s) on sample `states`, beside what the agent did about it.

    A second row shows `others`: the name, the rewards of `states` and the episodes of the same model's other tasks.
    Where there is no maze, it shows how the state moves, beside episodes of random actions, `chance`.
    """
    columns = (2 if maze is None else 3) + (calibration is not None)
    rows = 2 if (maze is not None and others) or (maze is None and chance is not None) else 1
    figure = Figure((4 * columns, 0.5 + 3.7 * rows), layout="constrained")
    figure.suptitle(title, parse_math=False)  # a $ in a file's name is just that
    grid = figure.add_gridspec(rows, 1)
    axes = grid[0].subgridspec(1, columns).subplots(squeeze=False)[0]
    seen_title = f"As the agent sees it, R² = {r2:.3f}"
    if maze is None:
        axes[0].scatter(asked, seen, s=3, alpha=0.3)
        axes[0].set(title=seen_title, xlabel="the reward as asked", ylabel="w·φ(s)")
        if chance is None:
            earnings(axes[1], episodes)
        else:
            _returns(axes[1], episodes, chance)
            below = grid[1].subgridspec(1, min(_SHOWN_COLUMNS, states.shape[1])).subplots(squeeze=False)[0]
            _courses(list(below), episodes, chance)
        axes[1].legend(frameon=False)
    else:
        for ax, values, name in [(axes[0], asked, "The reward as asked"), (axes[1], seen, seen_title)]:
            walls(ax, maze, name)
            figure.colorbar(ax.scatter(states[:, 0], states[:, 1], c=values, s=8, lw=0), shrink=0.7)
        paths(axes[2], maze, states, episodes.states, "The paths taken")
        axes[2].legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=4, frameon=False, fontsize=8)
    if calibration is not None:
        promises(axes[-1], calibration)
    if maze is not None and others:
        below = grid[1].subgridspec(1, len(others)).subplots(squeeze=False)[0]
        for ax, (name, rewards, played) in zip(below, others, strict=True):
            rewarded_paths(ax, maze, states, rewards, played, f"Same model: {name}")
    return figure


def online_curve(steps: Sequence[int], returns: Sequence[float], offline: float | None) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    ax.plot(steps, returns, "o-", label="while learning w online (the first round is random)")
    if offline is not None:
        ax.axhline(offline, color="k", ls="--", label="with w fitted offline")
    ax.set(xlabel="interaction steps", ylabel="mean return of a round", xlim=(0, None))
    ax.legend()
    return figure


def legs(maze: Maze, states: np.ndarray) -> list[np.ndarray]:
    """Return each ant's limbs as line segments, seen from above."""
    segments: list[np.ndarray] = []
    model = build_model(maze)
    data = mujoco.MjData(model)
    limbs = model.geom_type == int(mujoco.mjtGeom.mjGEOM_CAPSULE)
    for state in states:
        data.qpos[:] = state[:15]
        mujoco.mj_kinematics(model, data)
        centre = data.geom_xpos[limbs, :2]
        half = data.geom_xmat[limbs][:, [2, 5]] * model.geom_size[limbs, 1:2]
        segments.extend(np.stack([centre - half, centre + half], 1))
    return segments


def animate(path: Path, images: Sequence[np.ndarray], fps: int = 25) -> None:
    """Write images (height, width, 3) as a GIF."""
    first, *rest = (Image.fromarray(image.astype(np.uint8)) for image in images)
    first.save(path, save_all=True, append_images=rest, duration=1000 // fps, loop=0)


def video(path: Path, maze: Maze | None, episodes: Episodes, frames: int = 120) -> None:
    """Write a GIF: up to five ants from above, or in other domains the reward as it comes in."""
    figure = Figure((4.5, 4.5))
    states = episodes.states[:5]
    ax = figure.subplots()
    trails = LineCollection([], lw=0.7, alpha=0.6)
    ants = LineCollection([], lw=2, color="C1")
    if maze is None:
        earnings(ax, episodes)
        cursor = ax.axvline(0, color="C1")
    else:
        walls(ax, maze)
        ax.add_collection(trails)
        ax.add_collection(ants)
    writer = PillowWriter(fps=12)
    with writer.saving(figure, str(path), dpi=80):
        for t in np.unique(np.linspace(0, states.shape[1] - 1, frames).astype(int)):
            if maze is None:
                cursor.set_xdata([t, t])
            else:
                trails.set_segments(list(states[:, : t + 1, :2]))
                ants.set_segments(legs(maze, states[:, t]) if is_ant(states) else [])
            ax.set_title(f"step {t}")
            writer.grab_frame()
