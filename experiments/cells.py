"""A cell trains one model and puts it through some trials. These are the cells that measure DiSPO in each domain."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from torch import nn

import domains
from domains import ant, antmaze, arm
from domains.batch import Episodes
from domains.task import Reward, Task
from experiments.baselines import _defaults
from experiments.baselines.clone import Clone
from experiments.trials import Trial, against_opposite, goal_map, online, play, play_clone, references, values
from settings import PRESETS, Config
from transitions import Transitions

SEEDS = (0, 1, 2)  # settings were chosen on seeds from 100 up


@dataclass(frozen=True)
class Cell:
    name: str
    env: str
    trials: dict[str, Trial]
    seed: int = 0
    twin: bool = False  # otherwise the env's stand-in
    settings: dict[str, Any] = field(default_factory=dict)
    baseline: partial | None = None  # a method with its options, in place of DiSPO
    prepare: Callable[[Transitions], Transitions] = lambda data: data
    phi: Callable[[Transitions, Config], nn.Module] | None = None
    hinted: bool = False  # for a baseline: start from settings that name the position
    preset: str = "cpu"

    def config(self) -> Config:
        task = domains.task(self.env)
        own = dict(task.settings) if self.preset == "cpu" else {}
        if self.baseline or self.hinted:
            own = _defaults.for_task(task, self.hinted)
        return replace(replace(PRESETS[self.preset], **own | self.settings), seed=self.seed)


def never_bootstrap(data: Transitions) -> Transitions:
    """Make every trajectory's last row a true end. With λ = 1, no target then depends on the model."""
    return replace(data, terminals=~data.continues)


MEDIUM = domains.task("antmaze-medium-diverse")
RING = "antmaze-preference-up"
PREFERENCES: dict[str, Trial] = {
    way: partial(play, domains.task(f"antmaze-preference-{way}"), 100) for way in ("up", "right")
}
GOAL, HAZARD = np.array([4.0, 20.0]), np.array([0.0, 14.0])  # the short way to this goal leads through the hazard
BODY: dict[str, Reward] = {
    "upright": ant.uprightness,
    "height": lambda states: states[:, 2],
    "speed": lambda states: np.hypot(states[:, 15], states[:, 16]),
}
_GAINS: dict[str, Trial] = {name: partial(against_opposite, MEDIUM, reward) for name, reward in BODY.items()}


def in_hazard(states: np.ndarray) -> np.ndarray:
    return antmaze.distance(states, HAZARD) < 3


def detour_scores(states: np.ndarray) -> dict[str, Any]:
    return antmaze.goal_scores(GOAL)(states) | {"hazard": in_hazard(states).any(1)}


PLAIN_GOAL = replace(MEDIUM, steps=500, reward=antmaze.goal_reward(GOAL), scores=detour_scores)
OTHER_REWARDS = {
    "goal": PLAIN_GOAL,
    "avoid": replace(
        PLAIN_GOAL, reward=lambda s: antmaze.goal_reward(GOAL)(s) - 2 * np.exp(-(antmaze.distance(s, HAZARD) ** 2) / 8)
    ),
    "fast": replace(PLAIN_GOAL, reward=BODY["speed"], scores=antmaze.upside_down),
}


def twin_cells() -> list[Cell]:
    cells = []
    for env in ("antmaze-umaze", "antmaze-umaze-diverse", "antmaze-medium-diverse", "antmaze-large-diverse"):
        task = domains.task(env)
        for seed in SEEDS:
            trials: dict[str, Trial] = {"default": partial(play, task, 100 if task is MEDIUM else 50)}
            if seed == 0:
                trials["references"] = partial(references, task)
            if task is MEDIUM:
                trials |= {"goal map": partial(goal_map, task, 2), "values": partial(values, task)} | _GAINS
            cells.append(Cell(f"{env}-twin-{seed}", env, trials, seed, twin=True))
    return cells


def compared(name: str, env: str, tasks: dict[str, Task], episodes: int, seeds: tuple[int, ...] = SEEDS) -> list[Cell]:
    """DiSPO and the clone on some tasks of one stand-in."""
    cells = []
    for seed in seeds:
        played: list[Episodes] = []  # the clone ignores the reward, so the same episodes serve every task
        ours: dict[str, Trial] = {label: partial(play, task, episodes) for label, task in tasks.items()}
        theirs: dict[str, Trial] = {label: partial(play_clone, task, episodes, played) for label, task in tasks.items()}
        if seed == 0:
            theirs |= {f"{label} references": partial(references, task) for label, task in tasks.items()}
        cells.append(Cell(f"{name}-{seed}", env, ours, seed))
        cells.append(Cell(f"{name}-clone-{seed}", env, theirs, seed, baseline=partial(Clone), hinted=True))
    return cells


def shared_cells(name: str, tasks: list[Task]) -> list[Cell]:
    """One model for all the rewards of a domain."""
    return compared(name, tasks[0].name, {task.name: task for task in tasks}, 20)


def transfer_cells() -> list[Cell]:
    umaze = domains.task("antmaze-umaze")
    medium, clone = compared("medium", MEDIUM.name, OTHER_REWARDS, 20, seeds=(0,))
    return [
        Cell("umaze-0", umaze.name, {"default": partial(play, umaze, 100), "online": partial(online, umaze)}),
        replace(medium, trials=medium.trials | _GAINS | {"goal map": partial(goal_map, MEDIUM, 5)}),
        clone,
        *(Cell(f"preference-{seed}", RING, PREFERENCES, seed) for seed in SEEDS),
    ]


def arm_cells() -> list[Cell]:
    cells = []
    for task in arm.TASKS:
        pair = compared(task.name, task.name, {task.name: task}, 100)
        plain = [
            replace(cell, name=f"{task.name}-no-bootstrap-{cell.seed}", settings={"lam": 1}, prepare=never_bootstrap)
            for cell in pair[::2]
        ]
        cells += pair + plain
    return cells
