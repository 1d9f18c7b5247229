"""Push-T's reward (Chi et al., 2023), which its demonstrations do not hold. docs/domains.md has the command."""

from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np

ENV = "gym_pusht:gym_pusht/PushT-v0"


@cache
def _world() -> Any:
    env = gym.make(ENV).unwrapped
    env.reset(seed=0)
    return env


def coverage(states: np.ndarray) -> np.ndarray:
    """Return how much of the target the block covers, as a share of what counts as success."""
    world = _world()
    shares = []
    for _, _, x, y, angle in states.tolist():
        world.block.angle = angle  # first, since it turns the block about its centre of mass
        world.block.position = (x, y)
        shares.append(world._get_coverage() / world.success_threshold)
    return np.minimum(shares, 1)
