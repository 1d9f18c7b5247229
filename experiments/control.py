"""Gymnasium's control worlds, from random actions and with no settings. One model serves all of a world's rewards."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import domains
from dispo_runs import evaluation
from domains.task import Reward, Task
from experiments.baselines.planner import Planner
from experiments.cells import SEEDS, Cell
from experiments.trials import Figures, Trial, play, play_timed, with_planning
from transitions import Transitions

_EPISODES = 20
WORLDS: dict[str, dict[str, Reward]] = {
    "Pendulum-v1": {
        "swing up": lambda s: -(np.arctan2(s[:, 1], s[:, 0]) ** 2) - 0.1 * s[:, 2] ** 2,
        "spin": lambda s: s[:, 2],
    },
    "CartPole-v1": {"balance": lambda s: np.ones(len(s))},
    "MountainCar-v0": {"the flag": lambda s: -np.ones(len(s)), "height": lambda s: np.sin(3 * s[:, 0])},
    "Acrobot-v1": {"swing up": lambda s: -np.ones(len(s))},
    "Reacher-v5": {"reach": lambda s: -np.linalg.norm(s[:, 8:10], axis=1)},
    "HalfCheetah-v5": {"forward": lambda s: s[:, 8], "backward": lambda s: -s[:, 8]},
}
_MODEL = {"width": 96, "steps": 3000}  # trained for longer, it is so sure of no end that nothing leads the acrobot up
_SHORT_PLANS = ("Reacher-v5", "HalfCheetah-v5")  # where they did better than long ones


def _at_random(task: Task, agent: Any, data: Transitions, seed: int) -> Figures:
    return evaluation.summary(task, evaluation.run(task, evaluation.at_random(task, seed), _EPISODES, seed))


def _without_outcomes(task: Task, agent: Any, data: Transitions, seed: int) -> Figures:
    """Let the push outweigh the readout entirely, and give its second look nothing to see."""
    blind: Any = with_planning(agent, {"improvement": 1e6, "particles": 1})
    blind._task = None
    blind._best_values = lambda w: agent._best_values(0 * w)
    return play(task, _EPISODES, blind, data, seed)


def cells() -> list[Cell]:
    found = []
    for env, rewards in WORLDS.items():
        tasks = {name: replace(domains.task(env), reward=reward) for name, reward in rewards.items()}
        trials: dict[str, Trial] = {name: partial(play_timed, task, _EPISODES) for name, task in tasks.items()}
        ours = trials | {f"{name}, random": partial(_at_random, task) for name, task in tasks.items()}
        for name, task in tasks.items():  # the same trained agent, with one half switched off
            ours[f"{name}, no improvement"] = partial(play, task, _EPISODES, improvement=0)
            ours[f"{name}, no outcome model"] = partial(_without_outcomes, task)
        planner = partial(Planner, horizon=15, hold=3) if env in _SHORT_PLANS else partial(Planner, horizon=30, hold=5)
        for seed in SEEDS:
            found.append(Cell(f"{env}-{seed}", env, ours, seed))
            found.append(Cell(f"plain-{env}-{seed}", env, trials, seed, preset="plain"))
            found.append(Cell(f"{env}-planner-{seed}", env, trials, seed, settings=_MODEL, baseline=planner))
    return found
