"""Mixed data: the pendulum's random episodes, of which a share is replaced by good ones."""

import gymnasium as gym
import numpy as np

from domains.batch import rollout
from transitions import Transitions

_STEPS = 200
_NOISE = 0.3  # on a torque of at most 2


def steer(s: np.ndarray) -> np.ndarray:
    """Pump in the energy of standing upright, and near the top hold the pole there."""
    cos, sin, speed = s.T
    lacking = 15 * (1 - cos) - speed**2 / 2  # Gymnasium's pendulum accelerates by 15 sin θ
    return np.where(cos > 0.9, -12 * sin - 2.5 * speed, lacking * speed)[:, None]


def with_steered(share: float, data: Transitions) -> Transitions:
    rng = np.random.default_rng(0)
    envs = [gym.make("Pendulum-v1") for _ in range(round(share * len(data) / _STEPS))]
    starts = np.array([env.reset(seed=i + 1)[0] for i, env in enumerate(envs)])
    s, a, *_ = rollout(envs, lambda s: rng.normal(steer(s).clip(-2, 2), _NOISE).clip(-2, 2), starts, _STEPS)
    mixed = data[np.arange(len(data))]  # a copy
    rows = len(envs) * _STEPS
    mixed.observations[:rows] = s[:, :-1].reshape(rows, -1)
    mixed.actions[:rows] = a.reshape(rows, -1)
    mixed.next_observations[:rows] = s[:, 1:].reshape(rows, -1)
    return mixed
