"""What the notebooks share: their figures' look, the verdicts on their exercises, and one another's code."""

import contextlib
import io
import json
import re
import tempfile
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import judges
import matplotlib.pyplot as plt
import numpy as np
import torch
from IPython.display import Image
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

torch.set_num_threads(1)  # more gain little on nets this small, and stall beside another busy program
plt.rcParams |= {"figure.dpi": 80, "figure.constrained_layout.use": True, "axes.titlesize": 11}

SOLUTION = re.compile(r"<summary>Solution</summary>.*?```python\n(.*?)```", re.S)


def check(answer: Any, is_right: Callable[[Any], Any]) -> None:
    """Say how an exercise stands, without stopping the notebook. Capitals in an answer make no difference."""
    if isinstance(answer, str):
        answer = answer.strip().lower()
    print("Not answered yet." if answer is None else "Correct." if is_right(answer) else "Not right yet; try again.")


def _cells(notebook: str) -> list[dict[str, Any]]:
    return json.loads(Path(__file__).with_name(f"{notebook}.ipynb").read_text(encoding="utf-8"))["cells"]


def adopt(agent_class: type, method: Any, try_on: tuple = ()) -> None:
    """Give a class the student's method if it is right, and otherwise the hidden solution."""
    name = method.__name__
    text = "".join(line for cell in _cells("4b_departures" if try_on else "4_dispo") for line in cell["source"])
    defined: dict[str, Any] = {}
    exec(next(code for code in SOLUTION.findall(text) if code.startswith(f"def {name}(")), method.__globals__, defined)
    setattr(agent_class, name, defined[name])
    try:  # lesson 4's methods each have a judge, and 4b's must agree with their solutions on the arguments `try_on`
        judges.compare(method, defined[name], try_on) if try_on else judges.judge(agent_class, method)
    except NotImplementedError:
        print("Not answered yet. The lesson goes on with the solution.")
    except Exception as error:  # a mistake can raise anything
        print(error if isinstance(error, judges.Mistake) else traceback.format_exc(limit=-1).strip())
        print("Not right yet; try again. Until then the lesson goes on with the solution.")
    else:
        print("Correct.")
        setattr(agent_class, name, method)


def recall(notebook: str, *names: str) -> list[Any]:
    """Return what another lesson built, as it was last saved, by running its cells that are tagged `keep`."""
    built: dict[str, Any] = {}
    with contextlib.redirect_stdout(io.StringIO()):
        for cell in _cells(notebook):
            if "keep" in cell["metadata"].get("tags", []):
                exec("".join(cell["source"]), built)
    return [built[name] for name in names]


def panels(*titles: str, x: str = "x", y: str = "y", size: float = 3.2, **settings: Any) -> list[Axes]:
    """Make a row of labelled panels. `settings` go to each one's `set`."""
    _, axes = plt.subplots(1, len(titles), figsize=(size * len(titles) + 0.6, 3.2), squeeze=False)
    for ax, title in zip(axes[0], titles, strict=True):
        ax.set(title=title, xlabel=x, ylabel=y, **settings)
    return list(axes[0])


def legend(ax: Axes, **options: Any) -> None:
    """Put a panel's legend under the whole figure, where it covers no data."""
    handles, labels = ax.get_legend_handles_labels()
    ax.figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False, **options)


def draw_paths(ax: Axes, paths: np.ndarray, colour: str = "C0") -> None:
    """Draw paths (episodes, steps, 2 or more) in the plane, with a dot where each ends."""
    ax.plot(paths[..., 0].T, paths[..., 1].T, color=colour, lw=0.7, alpha=0.6)
    ax.plot(paths[:, -1, 0], paths[:, -1, 1], "o", color=colour, ms=4, mec="k")


def animate(figure: Any, show: Callable[[Any], Any], frames: Iterable[Any], per_second: int = 6) -> Image:
    """Make a GIF of a figure, which `show(frame)` changes for each frame."""
    figure.canvas.draw()
    figure.set_layout_engine("none")  # or the axes would twitch as the title changes
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "animation.gif")
        FuncAnimation(figure, show, list(frames)).save(path, "pillow", per_second, dpi=80)
        plt.close(figure)
        return Image(path.read_bytes(), format="gif")
