"""Stitching with an arm: stand-ins for the paper's three Roboverse tasks, with a Cartesian arm and real contacts.

The data holds each phase of a task on its own, among behaviour that leads nowhere, and never a whole task.
The state's last column says whether the task is done, and is the reward.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from tqdm import trange

from domains.batch import Row, as_columns
from domains.simulator import Simulator
from domains.task import StandIn, Task

HAND, FINGER, CUBE, DRAWER, BLOCKER, DONE = slice(0, 3), 3, slice(4, 7), 7, 8, 9  # columns of the state
REACH = 0.04  # metres that a full action moves the hand
LOW, HIGH = np.array([-0.2, -0.2, 0.015]), np.array([0.2, 0.2, 0.2])  # where the fingertips may go
TRAY, CLEAR = np.array([-0.12, 0.13]), 0.14  # CLEAR is a height above everything
OPEN = -1.0
SHUT = 1.0
EPISODES, NOISE = 4000, 0.15


@cache
def build_model() -> mujoco.MjModel:
    return mujoco.MjModel.from_xml_string(Path(__file__).with_suffix(".xml").read_text())


class Arm(Simulator):
    """State: hand, finger opening, cube, both drawers, and whether the task is done. Action: a move, and a grip."""

    def __init__(self, task: str) -> None:
        super().__init__(build_model(), substeps=20, state_dim=10, action_dim=4)
        self.task = task

    def start(self, options: dict[str, Any]) -> None:
        hand = np.array([-0.04, 0, 0.16]) + self.np_random.uniform(-0.03, 0.03, 3)
        cube = [-0.06, -0.1, 0.015] if self.task == "pick-place" else [0.22, 0, 0.024]
        cube += np.append(self.np_random.uniform(-0.02, 0.02, 2), 0)
        blocker = 0.14 * (self.task == "blocked-drawer")
        self.set_state(np.r_[hand, 0.035, 0.035, 0, blocker, cube, 1, 0, 0, 0], np.zeros(self.model.nv))

    def observe(self) -> np.ndarray:
        q = self.data.qpos
        in_tray = np.abs(q[7:9] - TRAY).max() < 0.05 and q[9] < 0.03
        return np.concatenate([q[:4], q[7:10], q[5:7], [in_tray if self.task == "pick-place" else q[9] > 0.08]])

    def control(self, action: np.ndarray) -> None:
        self.data.ctrl[:3] = (self.data.qpos[:3] + REACH * np.clip(action[:3], -1, 1)).clip(LOW, HIGH)
        self.data.ctrl[3] = 0.035 * (action[3] < 0)


# A skill maps a state to (where the hand should go, the grip), or to None when it has finished.
Aim = tuple[Any, float] | None
Skill = Callable[[np.ndarray], Aim]


def holding(s: np.ndarray) -> bool:
    return bool(s[FINGER] < 0.017 and np.abs(s[HAND] - s[CUBE]).max() < 0.025)


def come_down(s: np.ndarray, x: float, y: float, z: float) -> list[float]:
    """Reach a point from above: rise clear of things, move across, then descend."""
    if np.hypot(s[0] - x, s[1] - y) < 0.025:
        return [x, y, z]
    return [x, y, CLEAR] if s[2] > CLEAR - 0.03 else [s[0], s[1], CLEAR + 0.02]


def pick(s: np.ndarray) -> Aim:
    if holding(s):
        return None if s[2] > 0.11 else ([s[0], s[1], CLEAR], SHUT)
    return come_down(s, *s[CUBE] - [0, 0, 0.005]), SHUT if np.abs(s[HAND] - s[CUBE]).max() < 0.014 else OPEN


def carry(to: np.ndarray, s: np.ndarray) -> Aim:
    arrived = np.linalg.norm(s[:2] - to) < 0.025
    return ([*to, 0.1], OPEN if arrived else SHUT) if holding(s) else None


def open_drawer(s: np.ndarray) -> Aim:
    gap = 0.115 - s[DRAWER]  # between the handle and the drawer's front
    if s[DRAWER] > 0.15:
        return None if s[2] > 0.11 else ([gap, 0, CLEAR], OPEN)
    return ([-0.2, 0, 0.025] if s[2] < 0.045 and abs(s[0] - gap) < 0.035 else come_down(s, gap, 0, 0.02)), OPEN


def shut_blocker(s: np.ndarray) -> Aim:
    if s[BLOCKER] < 0.015:
        return None
    return ([0.2, 0, 0.085] if s[2] < 0.105 and abs(s[1]) < 0.04 else come_down(s, -0.03, 0, 0.085)), OPEN


def wander(to: np.ndarray, grip: float, s: np.ndarray) -> Aim:
    return None if np.abs(s[HAND] - to).max() < 0.015 else (to, grip)


PHASES: dict[str, list[Skill]] = {
    "pick-place": [pick, partial(carry, TRAY)],
    "closed-drawer": [open_drawer, pick],
    "blocked-drawer": [shut_blocker, open_drawer, pick],
}


def perform(env: Arm, skill: Skill, steps: int, linger: int = 0) -> list[Row]:
    """Follow a skill with noise until it finishes, then keep still for `linger` steps. Return the (s, a, s') rows."""
    s = env.observe()
    grip = OPEN
    rows = []
    for _ in range(steps):
        aim = skill(s)
        if aim is None:
            linger -= 1
        if linger < 0:
            break
        target, grip = aim or (s[HAND], grip)
        move = (target - s[HAND]) / REACH
        action = np.append(move / max(1, np.abs(move).max()), grip) * 0.9 + env.np_random.normal(0, NOISE, 4)
        s_next = env.step(action)[0]
        rows.append((s, action.clip(-1, 1), s_next))
        s = s_next
    return rows


def episode(task: str, seed: int) -> list[Row]:
    """Set the scene for one phase, unrecorded. Then record that phase or, two times in three, something useless."""
    env = Arm(task)
    env.reset(seed=seed)
    rng = env.np_random
    phases = PHASES[task]
    phase = rng.integers(len(phases))
    for skill in phases[:phase]:
        perform(env, skill, 30)
    if rng.random() < 1 / 3:
        return perform(env, phases[phase], 30, linger=8 * (phase == len(phases) - 1))
    # To one side, away from the work. Moves in all directions would cancel, and leave a clone's mean action useful.
    elsewhere = ([0.15, 0.1, 0.17] if task == "pick-place" else [-0.15, -0.15, 0.17]) + rng.uniform(-0.03, 0.03, 3)
    return perform(env, partial(wander, elsewhere, rng.choice([OPEN, SHUT])), 12, linger=3)


def record(task: str, episodes: int = EPISODES) -> dict[str, np.ndarray]:
    seeds = trange(episodes, desc="recording", disable=None)
    return as_columns([row for seed in seeds for row in episode(task, seed)])


TASKS = [
    Task(
        f"arm-{name}",
        partial(Arm, name),
        steps,
        lambda states: states[..., DONE],
        lambda states: {"success": states[..., DONE].any(1)},
        paper_settings={"guidance": 0.05},
        paper=f"{paper}% success",
        stand_in=StandIn(f"arm-{name}", partial(record, name)),
    )
    for name, steps, paper in [("pick-place", 40, 49), ("closed-drawer", 50, 40), ("blocked-drawer", 80, 66)]
]
