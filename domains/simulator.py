"""What the project's MuJoCo simulators share. Nothing here renders, so no GL context is ever opened."""

from typing import Any

import gymnasium as gym
import mujoco
import numpy as np


class Simulator(gym.Env):
    """Dynamics without a reward or an end. All episodes of a batch share one compiled model."""

    def __init__(self, model: mujoco.MjModel, substeps: int, state_dim: int, action_dim: int) -> None:
        self.model = model
        self.data = mujoco.MjData(model)
        self.substeps = substeps
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (state_dim,), np.float64)
        self.action_space = gym.spaces.Box(-1, 1, (action_dim,), np.float32)

    def start(self, options: dict[str, Any]) -> None:
        """Draw the first state of an episode."""
        raise NotImplementedError

    def observe(self) -> np.ndarray:
        return np.concatenate([self.data.qpos, self.data.qvel])

    def control(self, action: np.ndarray) -> None:
        self.data.ctrl[:] = action

    def set_state(self, qpos: np.ndarray, qvel: np.ndarray) -> None:
        self.data.qpos[:] = qpos
        self.data.qvel[:] = qvel
        mujoco.mj_forward(self.model, self.data)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        mujoco.mj_resetData(self.model, self.data)
        self.start(options or {})
        return self.observe(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.control(action)
        mujoco.mj_step(self.model, self.data, self.substeps)
        return self.observe(), 0.0, False, False, {}
