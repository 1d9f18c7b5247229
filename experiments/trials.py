"""What a model is put through. With its first arguments bound, a trial maps (model, data, seed) to figures."""

import copy
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import domains
from dispo import PaperDiSPO
from dispo_runs import custom_tasks, evaluation
from domains.task import Reward
from experiments import pusht
from transitions import Transitions

Figures = dict[str, Any]
Trial = Callable[[Any, Transitions, int], Figures]


def play(task: Any, episodes: int, model: Any, data: Transitions, seed: int, **planning: Any) -> Figures:
    """Give DiSPO or a baseline the reward of a task, or of each of its goals. `planning` changes DiSPO's planner."""
    task = domains.task(task) if isinstance(task, str) else task  # by name, it is made only when it is needed
    if task.goals:
        results = [play(goal, episodes, model, data, seed, **planning) for goal in task.goals]
        return {key: float(np.mean([x[key] for x in results])) for key in results[0]}
    start = time.process_time()
    if isinstance(model, PaperDiSPO):
        model = copy.copy(model)  # it shares the weights, and the other trials keep their planner
        model.config = replace(model.config, **planning)
        policy = model.follow(model.infer_task(model.states, task.reward(model.states.cpu().numpy())))
    else:
        policy = model.adapt(task.reward)
    figures = {"task_seconds": time.process_time() - start}
    return figures | evaluation.summary(task, evaluation.run(task, policy, episodes, seed))


def step_by_step(trial: Trial, agent: Any, data: Transitions, seed: int) -> Figures:
    """Let the agent choose afresh at each step."""
    afresh = copy.copy(agent)
    afresh.follow = partial(PaperDiSPO.follow, agent)
    return trial(afresh, data, seed)


def play_clone(task: Any, episodes: int, clone: Any, data: Transitions, seed: int) -> Figures:
    """Score the clone by its mean and by its samples, and keep the better."""
    figures = []
    for steps in (1, 10):
        clone.steps = steps
        figures.append(play(task, episodes, clone, data, seed))
    return max(figures, key=lambda x: (x.get("success_rate", 0), x["return_mean"]))


def push_t(model: Any, data: Transitions, seed: int, **planning: Any) -> Figures:
    """Its benchmark's score is the best reward of an episode."""

    def scores(states: np.ndarray) -> dict[str, Any]:
        return {"success": [pusht.coverage(episode).max() for episode in states]}

    task = replace(domains.task(pusht.ENV), reward=pusht.coverage, scores=scores)
    return (play if isinstance(model, PaperDiSPO) else play_clone)(task, 100, model, data, seed, **planning)


def at_random(task: Any, episodes: int, model: Any, data: Transitions, seed: int) -> Figures:
    return evaluation.summary(task, evaluation.run(task, evaluation.at_random(task, seed), episodes, seed))


def goal_map(task: Any, episodes: int, model: Any, data: Transitions, seed: int) -> Figures:
    """Make each free cell's centre the goal in turn, for 400 steps, which cross the maze."""
    short = replace(task, steps=400)
    goals = [custom_tasks.with_goal(short, task.maze.centre(cell), data.observations) for cell in task.maze.cells()]
    return play(replace(task, goals=tuple(goals)), episodes, model, data, seed)


def against_opposite(task: Any, reward: Reward, agent: PaperDiSPO, data: Transitions, seed: int) -> Figures:
    """Measure how much more of a reward a step gets by seeking it than by shunning it, in the data's spread."""
    sought = play(replace(task, reward=reward), 10, agent, data, seed)["return_mean"]
    shunned = -play(replace(task, reward=lambda s: -reward(s)), 10, agent, data, seed)["return_mean"]
    return {"gain": (sought - shunned) / task.steps / float(reward(data.observations).std())}


def online(task: Any, episodes: int, agent: PaperDiSPO, data: Transitions, seed: int) -> Figures:
    w = evaluation.learn_online(agent, task, seed)
    return evaluation.summary(task, evaluation.run(task, agent.follow(w), episodes, seed))
