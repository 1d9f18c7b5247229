"""Every measurement in docs/results.md. A cell trains one model and puts it through some trials."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

import custom_tasks
import domains
import evaluation
import pretrained
from dispo import DiSPO
from domains import antmaze, arm, hopper, kitchen
from domains.task import Task
from experiments.clone import Clone
from settings import Config, parse
from transitions import Transitions

SEEDS = (0, 1, 2)  # settings were chosen on seeds from 100 up
Trial = Callable[[Any, Transitions, int], dict[str, Any]]  # (model, data, seed) -> figures


@dataclass(frozen=True)
class Cell:
    name: str
    env: str
    trials: dict[str, Trial]
    seed: int = 0
    twin: bool = False  # otherwise the env's stand-in
    settings: dict[str, Any] = field(default_factory=dict)
    clone: bool = False
    prepare: Callable[[Transitions], Transitions] = lambda data: data


def play(task: Task, episodes: int, agent: DiSPO, data: Transitions, seed: int, **planning: Any) -> dict[str, Any]:
    assert task.reward is not None
    default, agent.config = agent.config, replace(agent.config, **planning)
    w, r2 = agent.fit_reward(agent.states, task.reward(agent.states.numpy()))
    played = evaluation.run(task, partial(agent.act, w=w), episodes, seed)
    agent.config = default
    return evaluation.summary(task, played) | {"r2": r2}


def play_clone(task: Task, episodes: int, clone: Clone, data: Transitions, seed: int) -> dict[str, Any]:
    """Score the clone by its samples and by its mean, and keep the better."""
    assert task.reward is not None
    if not clone.played:  # it ignores the reward, so the same episodes serve all the tasks of its cell
        clone.played = [evaluation.run(task, partial(clone.act, steps=steps), episodes, seed) for steps in (1, 10)]
    paid = [task.reward(np.concatenate(run.states[:, 1:])).reshape(episodes, -1) for run in clone.played]
    runs = [run._replace(rewards=rewards) for run, rewards in zip(clone.played, paid, strict=True)]
    return max((evaluation.summary(task, run) for run in runs), key=lambda figures: figures["return_mean"])


def references(task: Task, model: Any, data: Transitions, seed: int) -> dict[str, Any]:
    """Score doing nothing, and the data: its mean reward times an episode's steps, and its trajectories' success."""
    assert task.reward is not None
    still = evaluation.summary(task, evaluation.run(task, evaluation.stand_still(task), 5, seed))
    paths = np.split(data.next_observations, np.flatnonzero(~data.continues)[:-1] + 1)
    success = sum(float(np.sum(task.scores(path[None]).get("success", 0))) for path in paths) / len(paths)
    mean = float(task.reward(data.next_observations).mean() * task.steps)
    return still | {"data_return_mean": mean, "data_success_rate": success}


def goal_map(task: Task, agent: DiSPO, data: Transitions, seed: int) -> dict[str, Any]:
    assert task.maze is not None
    rates = []
    for cell in task.maze.cells():
        goal = custom_tasks.with_goal(replace(task, steps=400), task.maze.centre(cell), agent.states.numpy())
        rates.append(play(goal, 5, agent, data, seed)["within_2m_rate"])
    return {"within_2m_rate": float(np.mean(rates)), "episodes": 5 * len(rates), "cells": rates}


def online(task: Task, agent: DiSPO, data: Transitions, seed: int) -> dict[str, Any]:
    steps, returns, fits = zip(*evaluation.adapt_online(agent, task, seed=seed), strict=True)
    played = evaluation.run(task, partial(agent.act, w=fits[-1]), 50, seed)
    return evaluation.summary(task, played) | {"steps": steps, "returns": returns}


def never_bootstrap(data: Transitions) -> Transitions:
    """Make every trajectory's last row a true end. With λ = 1, no target then depends on the model."""
    return replace(data, terminals=~data.continues)


MEDIUM = domains.task("antmaze-medium-diverse")
GOAL, HAZARD = np.array([4.0, 20.0]), np.array([0.0, 14.0])  # the short way to this goal leads through the hazard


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
    "fast": replace(PLAIN_GOAL, reward=lambda s: np.hypot(s[:, 15], s[:, 16]), scores=antmaze.upside_down),
}

ONE_STEP = Config().one_step()
DEPARTURES: dict[str, dict[str, Any]] = {
    "nothing": {},
    "lam": {name: getattr(ONE_STEP, name) for name in ("lam", "refresh", "backup_steps", "ema")},
    "short_gamma": {"short_gamma": 0},
    "plan_on_focus": {"plan_on_focus": False},
    "still_weight": {"still_weight": 1},
    "action_steps": {"action_steps": 10},
    "components": {"components": 0},
    "feature_kind": {"feature_kind": "network"},
    "denoiser": {"denoiser": "unet", "width": 32, "plan_steps": 10, "action_steps": 10},
    "bfloat16": {"bfloat16": False},
}
GUIDANCE: dict[str, dict[str, Any]] = {"guided_particles": {"guided_particles": 1}}


def twin_cells() -> list[Cell]:
    cells = []
    for env in ("antmaze-umaze", "antmaze-umaze-diverse", "antmaze-medium-diverse", "antmaze-large-diverse"):
        task = domains.task(env)
        for seed in SEEDS:
            trials: dict[str, Trial] = {"default": partial(play, task, 100)}
            if seed == 0:
                trials |= {"guided": partial(play, task, 50, planner="guided"), "references": partial(references, task)}
            if seed == 0 and task is MEDIUM:
                trials |= {name: partial(play, task, 30, planner="guided", **off) for name, off in GUIDANCE.items()}
            cells.append(Cell(f"{env}-twin-{seed}", env, trials, seed, twin=True))
    return cells


def departure_cells() -> list[Cell]:
    trials: dict[str, Trial] = {"default": partial(play, MEDIUM, 30)}
    return [
        Cell(f"without-{name}", MEDIUM.name, trials, twin=True, settings=off | {"steps": 1500})
        for name, off in DEPARTURES.items()
    ]


def compared(name: str, env: str, tasks: dict[str, Task], episodes: int, seeds: tuple[int, ...] = SEEDS) -> list[Cell]:
    """DiSPO and the clone on some tasks of one stand-in."""
    cells = []
    for seed in seeds:
        ours: dict[str, Trial] = {label: partial(play, task, episodes) for label, task in tasks.items()}
        theirs: dict[str, Trial] = {label: partial(play_clone, task, episodes) for label, task in tasks.items()}
        if seed == 0:
            theirs |= {f"{label} references": partial(references, task) for label, task in tasks.items()}
        cells += [Cell(f"{name}-{seed}", env, ours, seed), Cell(f"{name}-clone-{seed}", env, theirs, seed, clone=True)]
    return cells


def transfer_cells() -> list[Cell]:
    umaze, ways = domains.task("antmaze-umaze"), ("up", "right")
    medium, clone = compared("medium", MEDIUM.name, OTHER_REWARDS, 20, seeds=(0,))
    preferences: dict[str, Trial] = {way: partial(play, domains.task(f"antmaze-preference-{way}"), 100) for way in ways}
    return [
        Cell("umaze-0", umaze.name, {"default": partial(play, umaze, 100), "online": partial(online, umaze)}),
        replace(
            medium,
            settings=parse(pretrained.SETTINGS.split()),
            trials=medium.trials | {"goal map": partial(goal_map, MEDIUM)},
        ),
        replace(clone, settings=parse(pretrained.SETTINGS.split())),
        Cell("preference-0", "antmaze-preference-up", preferences),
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


TABLES = {
    "antmaze": twin_cells(),
    "departures": departure_cells(),
    "transfer": transfer_cells(),
    "hopper": compared("hopper", "hopper-stand", {task.name: task for task in hopper.TASKS}, 10),
    "arm": arm_cells(),
    "kitchen": compared("kitchen", "kitchen-mixed", {task.name: task for task in kitchen.TASKS}, 10),
}
CELLS = {cell.name: cell for cells in TABLES.values() for cell in cells}
