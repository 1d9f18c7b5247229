"""The gridworld's figures."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from domains.grid import MOVES, STAY, Grid, Step


def board(ax: Axes, grid: Grid, title: str, values: np.ndarray | None = None, numbers: bool = True) -> None:
    """Draw the walls in grey, and a value in each free cell if given."""
    image = np.full(grid.shape, np.nan)
    image[grid.xy[:, 1], grid.xy[:, 0]] = 0 if values is None else values
    low = np.nanmin(image)
    high = np.nanmax(image)
    ax.imshow(image, cmap=plt.get_cmap("Blues").with_extremes(bad="0.35"), vmin=low, vmax=low + 2 * (high - low) + 1e-9)
    if values is not None and numbers:
        for (x, y), value in zip(grid.xy, values, strict=True):
            ax.text(x, y + 0.46, f"{value:.2f}", ha="center", fontsize=8)
    ax.set(title=title, xticks=[], yticks=[])


def arrows(ax: Axes, grid: Grid, steps: Iterable[Sequence[int]], colour: str = "k") -> None:
    """Draw each (state, action) as an arrow, or as a dot if it stays put."""
    for s, a in steps:
        if grid.next[s, a] == grid.next[s, STAY]:
            ax.plot(*grid.xy[s], "o", color=colour, ms=5)
        else:
            ax.arrow(*grid.xy[s], *0.18 * MOVES[a], color=colour, head_width=0.11, head_length=0.1, width=0.015)


def draws(points: np.ndarray, p: np.ndarray, count: int) -> np.ndarray:
    return points[np.random.default_rng(0).choice(len(p), count, p=p)]


def cloud(grid: Grid, start: int, goal: int, points: np.ndarray) -> Figure:
    figure, ax = plt.subplots(figsize=(7, 6), layout="constrained")
    board(ax, grid, "Every future of one cell, at its path's discounted mean position")
    w = grid.xy[goal] - grid.xy[start]
    shown = points[:: 1 + len(points) // 20_000]
    dots = ax.scatter(shown[:, 0], shown[:, 1], c=shown @ w, s=5, cmap="viridis", label="an outcome ψ")
    ax.plot(*grid.xy[start], "ks", ms=9, label="the state s")
    ax.arrow(
        *grid.xy[start], *0.7 * w / np.linalg.norm(w), color="C3", width=0.025, label="w: the reward rises this way"
    )
    ax.plot(*points[(points @ w).argmax()], "*", color="C3", ms=18, label="ψ*, the outcome furthest along w")
    figure.colorbar(dots, label="value w·ψ", shrink=0.6, ticks=[])
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def policies(grid: Grid, r: np.ndarray, actions: np.ndarray, earned: np.ndarray, Q: np.ndarray) -> Figure:
    figure, axes = plt.subplots(3, 3, figsize=(10, 8), layout="constrained")
    for i, (row, name) in enumerate(zip(axes, ["at the goal", "far from the goal", "random"], strict=True)):
        board(row[0], grid, f"Reward: {name}", r[:, i])
        board(row[1], grid, "DiSPO: action and value earned", earned[:, i])
        board(row[2], grid, "Value iteration: every best action", Q[..., i].max(1))
        arrows(row[1], grid, list(enumerate(actions[:, i])))
        arrows(row[2], grid, np.argwhere(Q[..., i] > Q[..., i].max(1, keepdims=True) - 1e-9).tolist())
    figure.suptitle("One set of tables, built with no reward, is optimal for each")
    return figure


def stitching(
    grid: Grid, trips: list[list[Step]], r: np.ndarray, names: dict[str, int], paths: dict[str, list[int]]
) -> Figure:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    titles = ["The data: A→B, B→C and A→D", *(f"{name}, from A" for name in paths)]
    for ax, title in zip(axes, titles, strict=True):
        board(ax, grid, title, r, numbers=False)
        for name, s in names.items():
            ax.text(*grid.xy[s] + (-0.45, -0.27), name + (f": r = {r[s]:.1g}" if r[s] else ""), fontsize=9)
    for i, trip in enumerate(trips):
        arrows(axes[0], grid, [step[:2] for step in trip], f"C{i + 1}")
    for ax, path in zip(axes[1:], paths.values(), strict=True):
        arrows(ax, grid, [step[:2] for step in grid.walk(path)])
    figure.suptitle("No trip goes from A to C. The backup joins two; copying the best trip ends at D")
    return figure


def shooting(particles: np.ndarray, curves: dict[float, dict[str, np.ndarray]]) -> Figure:
    figure, ax = plt.subplots(figsize=(7, 5), layout="constrained")
    for i, (error, curve) in enumerate(curves.items()):
        ax.plot(particles, curve["outcome"], f"C{i}o", label=f"beats the chosen outcome, model error ε = {error:g}")
        ax.plot(particles, curve["bound"], f"C{i}-", label=f"the bound τ + ε, ε = {error:g}")
    ax.plot(particles, curves[0]["Q"], "k:", label="beats Q(s, a), which is only a mean")
    ax.set(xscale="log", xlabel="outcomes drawn, N", ylabel="how often a random walk does better", ylim=(0, None))
    ax.set_title("The best of N outcomes is hard to beat, down to the model's error")
    ax.legend()
    return figure


def bridge(grid: Grid, clouds: dict[int, tuple[np.ndarray, np.ndarray]], samples: np.ndarray) -> Figure:
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    for ax, s in zip(axes, [0, len(grid) // 2, len(grid) - 1], strict=True):
        board(ax, grid, "From the cell ({}, {})".format(*grid.xy[s]))
        ax.scatter(*draws(*clouds[s], 3000).T, s=14, color="0.7", lw=0, label="exact p(ψ | s)")
        ax.scatter(*samples[s].T, s=4, color="C3", lw=0, label="the diffusion model's samples")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, markerscale=3)
    figure.suptitle("Learned outcomes over exact ones, each drawn at its path's discounted mean position")
    return figure


def save_and_show(figures: dict[str, Figure], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=100)
    print(f"Figures are in {folder}")
    if figure.canvas.required_interactive_framework:  # there is a screen
        plt.show()
