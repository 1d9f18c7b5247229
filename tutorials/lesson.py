"""What the notebooks share: a look for their figures, a small world, and the judge of their exercises."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

plt.rcParams |= {"figure.dpi": 80, "figure.constrained_layout.use": True, "axes.titlesize": 11}


def check(answer: Any, is_right: Callable[[Any], Any]) -> None:
    """Say how an exercise stands, without stopping the notebook."""
    print("Not answered yet." if answer is None else "Correct." if is_right(answer) else "Not right yet; try again.")


def panels(*titles: str, x: str = "x", y: str = "y", size: float = 3.2, **settings: Any) -> list[Axes]:
    """Make a row of labelled panels. `settings` go to each one's `set`."""
    _, axes = plt.subplots(1, len(titles), figsize=(size * len(titles) + 0.6, 3.2), squeeze=False)
    for ax, title in zip(axes[0], titles, strict=True):
        ax.set(title=title, xlabel=x, ylabel=y, **settings)
    return list(axes[0])


def draw_paths(ax: Axes, paths: np.ndarray, colour: str = "C0") -> None:
    """Draw paths (episodes, steps, 2 or more) in the plane, with a dot where each ends."""
    ax.plot(paths[..., 0].T, paths[..., 1].T, color=colour, lw=0.7, alpha=0.6)
    ax.plot(paths[:, -1, 0], paths[:, -1, 1], "o", color=colour, ms=4, mec="k")
