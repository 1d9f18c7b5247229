"""Environments in Gymnasium's registry: for your own data, and for the simulator that a Minari dataset names."""

import contextlib
import io
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np

from domains.antmaze import goal_reward, goal_scores
from domains.task import Task
from transitions import state_parts

ROBOTICS = ("AntMaze_", "PointMaze_", "FrankaKitchen-", "Fetch", "AdroitHand")
INSTALL = 'pip install "gymnasium-robotics>=1.4" "mujoco<3.17"'
SAFE_KWARGS = ("maze_map", "reward_type")  # a dataset's other kwargs could name files to open


def import_robotics(name: str) -> None:
    """Register Gymnasium-Robotics' environments, or say what to install."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # it prints a notice about other environments
            import gymnasium_robotics  # noqa: F401
    except ImportError as error:
        raise ValueError(f"{name} needs Gymnasium-Robotics: {INSTALL}") from error
    version = tuple(int(part) for part in mujoco.__version__.split(".")[:2])
    if version >= (3, 17) and not name.startswith(("AntMaze_", "PointMaze_")):
        raise ValueError(f"{name} does not run on MuJoCo {mujoco.__version__}: {INSTALL}")


def exists(name: str) -> bool:
    """Only a registered id is ever made: `gym.make` would import the module in a name like "module:Env-v0"."""
    if name.startswith(ROBOTICS):
        import_robotics(name)
    return name in gym.registry


def flatten(observation: Any) -> np.ndarray:
    return np.concatenate([np.ravel(part) for part in state_parts(observation)])


def task(name: str, kwargs: dict[str, Any] | None = None, steps: int | None = None) -> Task:
    if not exists(name):
        raise ValueError(f"{name!r} is not in Gymnasium's registry")
    options = {key: value for key, value in (kwargs or {}).items() if key in SAFE_KWARGS}
    if is_maze := name.startswith(("AntMaze_", "PointMaze_")):
        options |= {"continuing_task": True, "reset_target": False}
    limit = steps if isinstance(steps, int) and steps > 0 else gym.spec(name).max_episode_steps or 1000

    def make() -> gym.Env:
        try:
            return gym.make(name, max_episode_steps=limit, **options)
        except (gym.error.Error, ImportError, TypeError) as error:
            raise ValueError(f"{name} could not be made: {error}") from error

    with make() as env:
        first, actions = env.reset(seed=0)[0], env.action_space
        is_flat = isinstance(env.observation_space, gym.spaces.Box) or isinstance(first, dict)
        if not (is_flat and isinstance(actions, gym.spaces.Box)):
            raise ValueError(f"{name} needs Box spaces, but has {env.observation_space} and {actions}")
    space = gym.spaces.Box(-np.inf, np.inf, flatten(first).shape, np.float64)

    def simulator() -> gym.Env:
        return gym.wrappers.TransformObservation(make(), flatten, space)

    if is_maze:  # one goal for all episodes, since a reward is a function of the state
        goal, settings = first["desired_goal"], {"focus": (0, 1), "length_scale": 0.5}
        return Task(name, simulator, limit, goal_reward(goal), goal_scores(goal, ant=False), settings)
    return Task(name, simulator, limit, reward=None)
