"""Small rooms in which the straight way is the wrong one. A point moves up to a quarter of a cell along each axis.

In a map, # is a wall, S the start, G the goal, K a key, D the door that it opens, M mud, and E an exit that terminates.
"""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from domains.batch import rollout
from domains.task import Reward, StandIn, Task

MAPS = {
    "wall": "######## #......# #.####.# #..S#G.# #.####.# #......# ########",
    "key": "######## #..S#G.# #...#..# #.#.D..# #K#.#..# ########",
    "mud": "######## #S.MM.G# #..MM..# #.###..# #......# ########",
    "exit": "####### #S#..E# #.#.### #.....# #######",
}
STRIDE = 0.25
MUD = 10  # what a step in it costs; crossing then loses more than the way round does
EPISODES, STEPS = 1000, 100  # of a recording, and STEPS of a task too
TURN, NOISE = 0.1, 0.3  # the chance that the recorded point takes a new heading, and the noise on its actions


class Room(gym.Env):
    """State: x, y, and whether the point has the key. Action: its velocity."""

    def __init__(self, name: str) -> None:
        self.marks = np.array([list(line) for line in MAPS[name].split()]).T  # [x, y]
        self.observation_space = gym.spaces.Box(0, max(self.marks.shape), (3,), np.float64)
        self.action_space = gym.spaces.Box(-1, 1, (2,))

    def mark(self, s: np.ndarray) -> np.ndarray:
        """Beyond the map, where a learned model may stray, all is wall."""
        cell = s[..., :2].astype(int).clip(0, np.subtract(self.marks.shape, 1))
        return self.marks[cell[..., 0], cell[..., 1]]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        """Begin in the start's cell or, with the option `anywhere`, in any plain one and perhaps with the key."""
        super().reset(seed=seed)
        anywhere = bool(options and options["anywhere"])
        cell = self.np_random.choice(np.argwhere(self.marks == ("." if anywhere else "S")))
        has_key = anywhere and "K" in self.marks and self.np_random.random() < 0.5
        self.s = np.r_[cell + self.np_random.uniform(0.1, 0.9, 2), has_key]
        return self.s.copy(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        for axis in (0, 1):  # one at a time, so that the point slides along a wall
            moved = self.s.copy()
            moved[axis] += STRIDE * np.clip(action[axis], -1, 1)
            if self.mark(moved) not in (["#"] if self.s[2] else ["#", "D"]):
                self.s = moved
        self.s[2] = self.s[2] or self.mark(self.s) == "K"
        return self.s.copy(), 0.0, self.mark(self.s) == "E", False, {}


def record(name: str) -> dict[str, np.ndarray]:
    """The point wanders with no aim, and bumps into walls."""
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, EPISODES)

    def wander(s: np.ndarray) -> np.ndarray:
        turning = rng.random(EPISODES) < TURN
        angle[turning] = rng.uniform(0, 2 * np.pi, turning.sum())
        return np.clip(rng.normal(np.c_[np.cos(angle), np.sin(angle)], NOISE), -1, 1)

    envs = [Room(name) for _ in range(EPISODES)]
    starts = np.array([env.reset(seed=i, options={"anywhere": True})[0] for i, env in enumerate(envs)])
    s, a, _, lengths, terminated = rollout(envs, wander, starts, STEPS, label="recording")
    t = np.arange(1, a.shape[1] + 1)
    lived = t <= lengths[:, None]
    last = t == lengths[:, None]
    columns = {"observations": s[:, :-1], "actions": a, "next_observations": s[:, 1:]}
    columns |= {"terminals": last & terminated[:, None], "timeouts": last & ~terminated[:, None]}
    return {key: column[lived] for key, column in columns.items()}


def _tasks(name: str) -> list[Task]:
    room = Room(name)
    prize = np.argwhere(np.isin(room.marks, ["G", "E"]))[0] + 0.5

    def arrived(s: np.ndarray) -> np.ndarray:
        return np.isin(room.mark(s), ["G", "E"])

    def scores(s: np.ndarray) -> dict[str, np.ndarray]:
        return {"success": arrived(s[:, -1]) & (room.mark(s) != "M").all(1)}

    rewards: dict[str, Reward] = {name: lambda s: arrived(s) - MUD * (room.mark(s) == "M")}
    if name in ("wall", "key"):
        rewards[f"{name}-straight"] = lambda s: -np.linalg.norm(s[..., :2] - prize, axis=-1)
    data = StandIn(f"room-{name}", partial(record, name))
    return [Task(f"room-{x}", partial(Room, name), STEPS, r, scores, stand_in=data) for x, r in rewards.items()]


TASKS = [task for name in MAPS for task in _tasks(name)]
