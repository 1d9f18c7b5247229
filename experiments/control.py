"""Gymnasium's control worlds, from random actions and with no settings. One model serves all of a world's rewards."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import domains
from dispo_runs import evaluation
from domains.task import Reward
from experiments.cells import SEEDS, Cell
from experiments.trials import Figures, Trial, play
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
VARIANTS: dict[str, dict[str, Any]] = {
    "DiSPO": {},
    "no improvement": {"improvement": 0},
    "no outcome model": {"improvement": 1e6, "particles": 1},  # the advantage then outweighs the readout entirely
}


def _play(env: str, reward: Reward, variant: str, agent: Any, data: Transitions, seed: int) -> Figures:
    task = replace(domains.task(env), reward=reward)
    if variant == "random":
        return evaluation.summary(task, evaluation.run(task, evaluation.at_random(task, seed), _EPISODES, seed))
    return play(task, _EPISODES, agent, data, seed, **VARIANTS[variant])


def cells() -> list[Cell]:
    found = []
    for env, rewards in WORLDS.items():
        trials: dict[str, Trial] = {
            f"{name}, {variant}": partial(_play, env, reward, variant)
            for name, reward in rewards.items()
            for variant in (*VARIANTS, "random")
        }
        found += [Cell(f"{env}-{seed}", env, trials, seed) for seed in SEEDS]
    return found
