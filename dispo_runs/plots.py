"""Pictures of a maze, and films of episodes. They use no screen and no GL, so they work on a server."""

from collections.abc import Sequence
from pathlib import Path

import mujoco
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image  # Matplotlib's own GIF writer

from dispo_system.checkpoints import atomic
from domains.ant import CELL, Maze, build_model, is_ant, uprightness
from domains.batch import Episodes

_SHOWN_EPISODES = 5
_FRAMES = 120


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
    faint = max(0.25, len(states) ** -0.4)
    ax.add_collection(LineCollection(list(states[..., :2]), lw=0.6, alpha=faint, label="paths"))
    flipped = uprightness(states[:, -1]) < 0 if is_ant(states) else np.zeros(len(states), bool)
    ax.plot(*states[~flipped, -1, :2].T, "ko", ms=3, label="end")
    if flipped.any():
        ax.plot(*states[flipped, -1, :2].T, "x", color="C3", ms=5, label="end, upside down")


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


def snapshot(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def frames(maze: Maze | None, episodes: Episodes) -> list[np.ndarray]:
    """Draw a few ants from above, or in other domains the return as it comes in."""
    figure = Figure((4.5, 4.5), dpi=80)
    states = episodes.states[:_SHOWN_EPISODES]
    ax = figure.subplots()
    if maze is None:
        ax.plot(episodes.rewards[:_SHOWN_EPISODES].cumsum(1).T)
        ax.set(xlabel="step", ylabel="return so far")
    else:
        walls(ax, maze)
    trails = LineCollection([], lw=0.7, alpha=0.6)
    ants = LineCollection([], lw=2, color="C1")
    ax.add_collection(trails)
    ax.add_collection(ants)
    images = []
    for t in np.unique(np.linspace(0, states.shape[1] - 1, _FRAMES).astype(int)):
        if maze is None:
            ax.set_xlim(0, t + 1)
        else:
            trails.set_segments(list(states[:, : t + 1, :2]))
            ants.set_segments(legs(maze, states[:, t]) if is_ant(states) else [])
        ax.set_title(f"step {t}")
        images.append(snapshot(figure))
    return images


def animate(path: Path, images: Sequence[np.ndarray], fps: int = 20) -> None:
    """Write images (height, width, 3) as a GIF."""
    first, *rest = (Image.fromarray(image.astype(np.uint8)) for image in images)
    with atomic(path) as partial:
        first.save(partial, "GIF", save_all=True, append_images=rest, duration=1000 // fps, loop=0)
