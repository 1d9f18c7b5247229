"""What a model is put through. With its first arguments bound, a trial maps (model, data, seed) to figures."""

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import domains
from dispo import Config, DiSPO, PaperDiSPO
from dispo_runs import calibration, custom_tasks, evaluation
from domains.batch import Episodes, Policy
from domains.task import Reward, Task
from experiments.baselines.clone import Clone
from transitions import Transitions

Figures = dict[str, Any]
Trial = Callable[[Any, Transitions, int], Figures]


def with_planning(agent: PaperDiSPO, planning: dict[str, Any]) -> PaperDiSPO:
    """Return a copy that shares the weights, so that the cell's other trials keep their planner."""
    agent = copy.copy(agent)
    agent.config = replace(agent.config, **planning)
    return agent


def _adapted(task: Any, model: Any, planning: dict[str, Any]) -> tuple[Policy, Figures]:
    if not isinstance(model, PaperDiSPO):
        return model.adapt(task.reward), {}
    agent = with_planning(model, planning)
    w, r2 = agent.fit_reward(agent.states, task.reward(agent.states.numpy()))
    return partial(agent.act, w=w), {"r2": r2}


def play(task: Task, episodes: int, model: Any, data: Transitions, seed: int, **planning: Any) -> Figures:
    """Give DiSPO or a baseline the task's reward, and score it. `planning` changes DiSPO's planner."""
    start = time.process_time()
    policy, fit = _adapted(task, model, planning)
    seconds, played = time.process_time() - start, evaluation.run(task, policy, episodes, seed)
    return evaluation.summary(task, played) | fit | {"task_seconds": seconds}


def play_named(name: str, episodes: int, model: Any, data: Transitions, seed: int, slope: bool = True) -> Figures:
    """Play a task, or each of its goals. Without `slope`, DiSPO's w fits a sparse reward as it is."""
    task, model = domains.task(name), model if slope else with_planning(model, {"shaping": "none"})
    if not task.goals:
        return play(task, episodes, model, data, seed)
    return _play_goals(task.goals, episodes, model, data, seed)


def play_distance(name: str, model: Any, data: Transitions, seed: int) -> Figures:
    """Play each goal, with states labelled by minus their straight distance to the middle of the paid ones."""

    def relabelled(goal: Any) -> Task:
        middle = data.observations[goal.reward(data.observations) > 0].mean(0)
        return replace(goal, reward=lambda s: -np.linalg.norm(s - middle, axis=1))

    return _play_goals([relabelled(goal) for goal in domains.task(name).goals], 10, model, data, seed)


def play_shaped(name: str, model: Any, data: Transitions, seed: int) -> Figures:
    """Play each goal, with states labelled by the shaped reward of an untrained DiSPO."""
    task = domains.task(name)
    agent = DiSPO(data, Config(**task.settings, seed=seed))

    def relabelled(goal: Any) -> Task:
        w = agent.infer_task(agent.states, goal.reward(agent.states.numpy()))
        return replace(goal, reward=lambda s: agent.phi(agent.as_states(s)).numpy() @ w)

    return _play_goals([relabelled(goal) for goal in task.goals], 10, model, data, seed)


def _play_goals(goals: Sequence[Task], episodes: int, model: Any, data: Transitions, seed: int) -> Figures:
    rates = [play(goal, episodes, model, data, seed)["success_rate"] for goal in goals]
    return {"episodes": episodes * len(rates), "success_rate": float(np.mean(rates)), "goals": rates}


def against_opposite(task: Task, reward: Reward, agent: DiSPO, data: Transitions, seed: int) -> Figures:
    """Measure how much more of a reward the agent gets by seeking it than by shunning it, in the data's spread."""
    sought = play(replace(task, steps=500, reward=reward), 10, agent, data, seed)["return_mean"]
    shunned = -play(replace(task, steps=500, reward=lambda s: -reward(s)), 10, agent, data, seed)["return_mean"]
    return {"gain": (sought - shunned) / 500 / float(reward(data.observations).std())}


def values(task: Task, agent: DiSPO, data: Transitions, seed: int) -> Figures:
    assert task.reward is not None
    found = calibration.measure(agent, task, agent.infer_task(agent.states, task.reward(agent.states.numpy())), 40)
    return {key: found[key] for key in ("upright_gap", "flipped_gap", "spread")}


def play_timed(task: Task, episodes: int, agent: Any, data: Transitions, seed: int, **planning: Any) -> Figures:
    """Also time single actions, as a robot would ask for them."""
    policy, start = _adapted(task, agent, planning)[0], time.process_time()
    for state in data.observations[:200]:
        policy(state[None])
    ms = (time.process_time() - start) / 200 * 1000
    return {"action_ms": ms} | play(task, episodes, agent, data, seed, **planning)


def play_clone(
    task: Task, episodes: int, played: list[Episodes], clone: Clone, data: Transitions, seed: int
) -> Figures:
    """Score the clone by its samples and by its mean, and keep the better. All of a cell's tasks share `played`."""
    assert task.reward is not None
    if not played:
        played += [evaluation.run(task, clone.adapt(task.reward, steps), episodes, seed) for steps in (1, 10)]
    paid = [task.reward(np.concatenate(run.states[:, 1:])).reshape(episodes, -1) for run in played]
    runs = [run._replace(rewards=rewards) for run, rewards in zip(played, paid, strict=True)]
    return max((evaluation.summary(task, run) for run in runs), key=lambda figures: figures["return_mean"])


def references(task: Task, model: Any, data: Transitions, seed: int) -> Figures:
    """Score doing nothing, and the data: its mean reward times an episode's steps, and its trajectories' success."""
    assert task.reward is not None
    still = evaluation.summary(task, evaluation.run(task, evaluation.stand_still(task), 5, seed))
    paths = np.split(data.next_observations, np.flatnonzero(~data.continues)[:-1] + 1)
    success = sum(float(np.sum(task.scores(path[None]).get("success", 0))) for path in paths) / len(paths)
    mean = float(task.reward(data.next_observations).mean() * task.steps)
    return still | {"data_return_mean": mean, "data_success_rate": success}


def goal_map(task: Task, episodes: int, model: Any, data: Transitions, seed: int) -> Figures:
    """Make each free cell's centre the goal in turn, for 400 steps."""
    assert task.maze is not None
    short, states = replace(task, steps=400), data.observations[::10]
    goals = [custom_tasks.with_goal(short, task.maze.centre(cell), states) for cell in task.maze.cells()]
    results = [play(goal, episodes, model, data, seed) for goal in goals]
    means = {key: float(np.mean([x[key] for x in results])) for key in ("within_2m_rate", "task_seconds")}
    return means | {"episodes": episodes * len(goals), "cells": [x["within_2m_rate"] for x in results]}


def online(task: Task, agent: DiSPO, data: Transitions, seed: int) -> Figures:
    steps, returns, fits = zip(*evaluation.adapt_online(agent, task, seed=seed), strict=True)
    played = evaluation.run(task, partial(agent.act, w=fits[-1]), 50, seed)
    return evaluation.summary(task, played) | {"steps": steps, "returns": returns}
