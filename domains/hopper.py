"""Hopper: four rewards on Gymnasium's hopper, which here never terminates. One model serves them all."""

from functools import cache, partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
import torch

from domains import ppo
from domains.batch import as_columns
from domains.simulator import Simulator
from domains.task import Reward, StandIn, Task

HEIGHT, TILT, SPEED, RISE = 0, 1, 5, 6  # columns of the state
LEARNING_STEPS = 300_000  # for each of the four agents


@cache
def build_model() -> mujoco.MjModel:
    return mujoco.MjModel.from_xml_path(str(Path(gym.__file__).parent / "envs/mujoco/assets/hopper.xml"))


class Hopper(Simulator):
    """State: 5 positions (all but x) and 6 velocities, clipped to ±10. Action: 3 torques, at 125 Hz."""

    def __init__(self) -> None:
        super().__init__(build_model(), substeps=4, state_dim=11, action_dim=3)

    def start(self, options: dict[str, Any]) -> None:
        qpos, qvel = self.np_random.uniform(-0.005, 0.005, (2, 6))
        self.set_state(self.model.qpos0 + qpos, qvel)

    def observe(self) -> np.ndarray:
        return np.concatenate([self.data.qpos[1:], self.data.qvel.clip(-10, 10)])

    def restore(self, state: np.ndarray) -> None:
        self.set_state(np.r_[0, state[:5]], state[5:])


def near(z: np.ndarray, height: float) -> np.ndarray:
    return 0.1 ** ((np.maximum(0, height - z) / height) ** 2)


REWARDS: dict[str, Reward] = {
    "forward": lambda s: 2 * s[..., SPEED],
    "backward": lambda s: -2 * s[..., SPEED],
    "stand": lambda s: near(s[..., HEIGHT], 1.2),
    "jump": lambda s: near(s[..., HEIGHT], 1.5) + np.maximum(0, s[..., RISE]),
}


class Lesson(gym.Wrapper):
    """What a behaviour agent learns on: the task's reward, a bonus for staying up, and a new start after a fall."""

    def __init__(self, reward: Reward) -> None:
        super().__init__(gym.wrappers.TimeLimit(Hopper(), 800))
        self.reward = reward

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        state, _, _, truncated, info = self.env.step(action)
        return state, 1 + float(self.reward(state)), state[HEIGHT] < 0.7 or abs(state[TILT]) > 0.7, truncated, info


def view(states: np.ndarray) -> np.ndarray:
    return (states - 1.25 * np.eye(11)[HEIGHT]) / np.array([0.15, 0.15, 0.3, 0.3, 0.4, 1, 1, 1.5, 2, 2, 4])


def record() -> dict[str, np.ndarray]:
    """Train one agent on each task, and keep all that the four went through."""
    stretches = []
    for seed, reward in enumerate(REWARDS.values()):
        torch.manual_seed(seed)
        rounds = list(ppo.train(ppo.ActorCritic(11, 3), partial(Lesson, reward), view, LEARNING_STEPS, 0.99, seed))
        # Put each environment's rounds end to end, so that its episodes stay whole.
        stretches += [(s[i, :-1], a[i], s[i, 1:]) for i in range(ppo.ENVS) for s, a in rounds]
    return as_columns(stretches)


PAPER = {"forward": "566 ± 63", "backward": "367 ± 15", "stand": "800 ± 0", "jump": "832 ± 22"}
TASKS = [
    Task(
        f"hopper-{name}",
        Hopper,
        800,
        reward,
        settings={"steps": 12_000},
        paper_settings={"planner": "shooting"},
        paper=PAPER[name],
        stand_in=StandIn("hopper", record),
    )
    for name, reward in REWARDS.items()
]
