"""Turn `--goal X Y` or `--reward FILE.py:FUNCTION` into a task, and say what is wrong with a bad one."""

import inspect
import re
import runpy
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dispo_system.checks import Refusal, as_rewards
from domains import antmaze
from domains.task import Reward, Task

_FARTHEST_GOAL = 2  # metres from a recorded state: half a corridor


def with_goal(task: Task, goal: np.ndarray, states: np.ndarray) -> Task:
    """Return `task` with another goal. `states` is a sample of the data."""
    name = f"goal {goal[0]:g} {goal[1]:g}"
    if task.maze is None:
        raise Refusal(f"--goal needs a maze, and {task.name} has none; use --reward")
    if np.isfinite(goal).all() and task.maze.cell(goal) in task.maze.cells("#"):
        raise Refusal(f"--{name} is inside a wall; cells are 4 m wide, and the start cell is centred on (0, 0)")
    gap = antmaze.distance(states, goal).min()
    if not gap <= _FARTHEST_GOAL:
        raise Refusal(f"--{name} is outside the data: the nearest recorded state is {gap:.1f} m away")
    return replace(with_reward(task, antmaze.goal_reward(goal), name), scores=antmaze.goal_scores(goal))


def with_reward(task: Task, reward: Reward, name: str) -> Task:
    """Return `task` with another reward. Its own idea of success no longer applies."""
    scores = antmaze.upside_down if task.maze else lambda states: {}
    return replace(task, name=Path(name).name, reward=reward, scores=scores, paper=None, goals=())


def from_file(spec: str) -> Reward:
    """Run a file, and return its function from states (N, S) to rewards (N,)."""
    file, _, name = spec.rpartition(":")
    if not file or not name.isidentifier():
        raise Refusal(f"--reward takes FILE.py:FUNCTION, not {spec!r}")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise Refusal(f"{file}: no such file")
    if b"\0" in path.read_bytes():  # UTF-16, as Windows' shell writes
        raise Refusal(f"{file}: Python cannot read this encoding; save it as UTF-8")
    for module in re.findall(r"(?:from|import) +(\w+)", path.read_text("latin-1")):
        neighbour = path.with_name(f"{module}.py")
        loaded = getattr(sys.modules.get(module), "__file__", None)
        if loaded and neighbour.exists() and not neighbour.samefile(loaded):
            raise Refusal(f"{file} would import {loaded} in place of its neighbour {neighbour.name}; rename that")
    sys.path.insert(0, str(path.parent))  # so that it finds its neighbours, as a script would
    function = runpy.run_path(str(path)).get(name)
    if not callable(function):
        raise Refusal(f"{file} has no function named {name!r}")
    try:
        with suppress(ValueError):  # a built-in function may not say what it takes
            inspect.signature(getattr(function, "forward", function)).bind("states")
    except TypeError as error:
        cause = "a reward can depend on the state that a step reaches, and not on the action"
        raise Refusal(f"{spec} must take the states alone: {cause}") from error
    return lambda states: as_rewards(function(states.astype(np.float32)), len(states)).numpy()
