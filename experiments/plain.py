"""The paper's algorithm with no departure, beside the default recipe."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import domains
from dispo import PLAIN
from domains import hopper
from domains.task import Task
from experiments.cells import SEEDS, Cell
from experiments.trials import Figures, Trial, play, play_goals
from transitions import Transitions

_MAZES = ("pointmaze-medium-navigate", "pointmaze-large-navigate")


def _dense(goal: Task, states: np.ndarray) -> Task:
    """Label states with minus their straight distance to the goal, which is the middle of the paid ones."""
    assert goal.reward is not None
    middle = states[goal.reward(states) > 0].mean(0)
    return replace(goal, reward=lambda s: -np.linalg.norm(s - middle, axis=1))


def _play_dense(name: str, agent: Any, data: Transitions, seed: int) -> Figures:
    goals = [_dense(goal, data.observations) for goal in domains.task(name).goals]
    return play_goals(goals, 10, agent, data, seed)


def cells() -> list[Cell]:
    found = []
    umaze: dict[str, Trial] = {"default": partial(play, domains.task("antmaze-umaze"), 50)}
    hops: dict[str, Trial] = {task.name: partial(play, task, 20) for task in hopper.TASKS}
    plain = partial(Cell, preset="plain")
    for seed in SEEDS:
        for maze in _MAZES:
            dense: dict[str, Trial] = {"default": partial(_play_dense, maze)}
            found += [plain(f"plain-{maze}-{seed}", maze, dense, seed), Cell(f"dense-{maze}-{seed}", maze, dense, seed)]
        found += [
            plain(f"plain-hopper-{seed}", "hopper-forward", hops, seed),
            plain(f"plain-umaze-{seed}", "antmaze-umaze", umaze, seed),
        ]
    return [*found, plain("plain-umaze-x10-0", "antmaze-umaze", umaze, settings={"steps": 10 * PLAIN.steps})]
