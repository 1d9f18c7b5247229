"""The walker: an ant that runs in the direction it is given. `python -m domains.walker` trains walker.npz again."""

from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from domains import ppo
from domains.ant import Ant, Maze, uprightness
from domains.batch import Policy

WEIGHTS = Path(__file__).with_name("walker.npz")
TOP_SPEED = 2.5  # m/s; more earns nothing, which leaves room for balance
STEPS = 4_000_000


def view(x: np.ndarray) -> np.ndarray:
    """Turn (state, unit heading) (..., 31) into what the walker sees (..., 28): everything in its own frame."""
    w = x[..., 3:4]
    u = x[..., 4:7]

    def own(v: np.ndarray) -> np.ndarray:  # rotate by the inverse of the torso's quaternion (w, u)
        return v + 2 * np.cross(u, np.cross(u, v) - w * v)

    heading = np.concatenate([x[..., 29:], np.zeros_like(w)], -1)
    joints = 2 * (x[..., 7:15] - 0.87 * np.array([0, 1, 0, -1, 0, -1, 0, 1]))  # about the middle of their ranges
    up = own(np.array([0.0, 0.0, 1.0]))
    height = 5 * (x[..., 2:3] - 0.6)
    pose = [2 * own(heading)[..., :2], 2 * up, height, joints]
    speeds = [own(x[..., 15:18]), x[..., 18:21] / 2, x[..., 21:29] / 3]
    return np.concatenate(pose + speeds, -1)


class FollowHeading(gym.Wrapper):
    """An open floor, a heading that turns now and then, and the speed along it as the reward."""

    def __init__(self) -> None:
        super().__init__(gym.wrappers.TimeLimit(Ant(Maze(())), 500))

    def with_heading(self, state: np.ndarray) -> np.ndarray:
        return np.concatenate([state, [np.cos(self.angle), np.sin(self.angle)]])

    def reset(self, **kwargs: Any) -> tuple[np.ndarray, dict]:
        state, info = self.env.reset(**kwargs)
        self.angle = self.np_random.uniform(-np.pi, np.pi)
        self.xy = state[:2]
        return self.with_heading(state), info

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        state, _, _, truncated, info = self.env.step(action)
        vx, vy = (state[:2] - self.xy) / 0.1
        self.xy = state[:2]
        along = vx * np.cos(self.angle) + vy * np.sin(self.angle)
        across = vy * np.cos(self.angle) - vx * np.sin(self.angle)
        up = uprightness(state)
        if self.np_random.random() < 0.025:
            self.angle += self.np_random.normal(0, 1.5)
        reward = min(along, TOP_SPEED) - 0.2 * abs(across) + 2 * up - 1.5
        return self.with_heading(state), reward, bool(up < 0.3), truncated, info


def load() -> Policy:
    """Return the shipped walker's mean action, as a function of (state, unit heading)."""
    net = ppo.mlp(28, 8).requires_grad_(False)
    net.load_state_dict({name: torch.tensor(array) for name, array in np.load(WEIGHTS).items()})
    return lambda x: net(torch.tensor(view(x)).float()).numpy().clip(-1, 1)


def main() -> None:
    print(f"This takes about 25 minutes of one core, and then replaces {WEIGHTS.name}.", flush=True)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    agent = ppo.ActorCritic(28, 8)
    for states, _ in ppo.train(agent, FollowHeading, view, STEPS, gamma=0.98, seed=0):
        speed = (states[..., 15:17] * states[..., 29:]).sum(-1).mean()
    print(f"It now runs at {speed:.2f} m/s.")
    weights: dict[str, Any] = {name: tensor.numpy() for name, tensor in agent.mean.state_dict().items()}
    np.savez(WEIGHTS, **weights)


if __name__ == "__main__":
    main()
