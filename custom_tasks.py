"""Turn `--goal X Y` or `--reward FILE.py:FUNCTION` into a task, and say what is wrong with a bad one."""

import runpy
import sys
import traceback
from dataclasses import replace
from pathlib import Path

import numpy as np

from domains import antmaze
from domains.task import Reward, Task
from features import as_rewards


def with_goal(task: Task, goal: np.ndarray, states: np.ndarray) -> Task:
    """Return `task` with another goal. `states` is a sample of the data."""
    name = f"the goal ({goal[0]:g}, {goal[1]:g})"
    if task.maze is None:
        raise ValueError(f"--goal needs a maze, and {task.name} has none; use --reward")
    if not np.isfinite(goal).all():
        raise ValueError(f"{name} is not a point")
    if task.maze.cell(goal) in task.maze.cells("#"):
        raise ValueError(f"{name} is inside a wall; cells are 4 m wide, and the start cell is centred on (0, 0)")
    if (gap := antmaze.distance(states, goal).min()) > 2:
        raise ValueError(f"{name} is outside the data: the nearest recorded state is {gap:.1f} m away")
    reward, scores = antmaze.goal_reward(goal), antmaze.goal_scores(goal)
    return replace(task, name=f"goal {goal[0]:g} {goal[1]:g}", reward=reward, scores=scores, paper=None)


def with_reward(task: Task, reward: Reward, name: str) -> Task:
    """Return `task` with another reward. Its own idea of success no longer applies."""
    scores = antmaze.upside_down if task.maze else lambda states: {}
    return replace(task, name=Path(name).name, reward=reward, scores=scores, paper=None)


def from_file(spec: str, sample: np.ndarray) -> Reward:
    """Load a function from states (N, S) to rewards (N,), by running its file, and try it on `sample`."""
    file, _, name = spec.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(f"--reward takes FILE.py:FUNCTION, not {spec!r}")
    if not Path(file).is_file():
        raise FileNotFoundError(f"{file}: no such file")

    def blame(error: Exception) -> ValueError:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        return ValueError(f"{spec} raised {type(error).__name__}{f' at line {lines[-1]}' if lines else ''}: {error}")

    sys.path.append(str(Path(file).resolve().parent))  # it may import its neighbours
    try:
        function = runpy.run_path(file).get(name)
    except Exception as error:
        raise blame(error) from error
    if not callable(function):
        raise ValueError(f"{file} has no function named {name!r}")

    def reward(states: np.ndarray) -> np.ndarray:
        try:
            values = function(states.copy())
        except Exception as error:
            raise blame(error) from error
        try:
            return as_rewards(values, len(states))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{spec}: {error}") from error

    if np.ptp(values := reward(sample)) == 0:
        raise ValueError(f"{spec} is constant ({values[0]:g}) over the data, so no outcome beats another")
    return reward
