"""Environments in Gymnasium's registry: for your own data, and for the simulator that a Minari dataset names."""

import contextlib
import io
import re
import warnings
from functools import partial
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np

from dispo_system.console import install_hint
from domains.antmaze import goal_reward, goal_scores
from domains.task import Task
from transitions import state_parts

MAZES = ("AntMaze_", "PointMaze_")
ROBOTICS = (*MAZES, "FrankaKitchen-", "Fetch", "AdroitHand")
INSTALL = install_hint("robotics")
SAFE_KWARGS = ("maze_map", "reward_type")  # besides any that are plain data


def import_robotics(name: str) -> None:
    """Register Gymnasium-Robotics' environments, or say what to install."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # it prints a notice about other environments
            import gymnasium_robotics  # noqa: F401
    except ImportError as error:
        raise ValueError(f"{name} needs Gymnasium-Robotics: {INSTALL}") from error
    version = tuple(int(part) for part in mujoco.__version__.split(".")[:2])
    if version >= (3, 12) and not name.startswith(MAZES):
        raise ValueError(f"{name} does not run on MuJoCo {mujoco.__version__}: {INSTALL}")


def exists(name: str) -> bool:
    """Only a registered id is ever made: `gym.make` would import the module in a name like "module:Env-v0"."""
    if name.startswith(ROBOTICS):
        import_robotics(name)
    return name in gym.registry


def flatten(observation: Any, space: gym.Space | None = None) -> np.ndarray:
    return np.concatenate([np.ravel(part) for part in state_parts(observation, space)])


def _is_plain(value: Any) -> bool:
    """Numbers, words, and lists and dicts of them. Any other text could name a file to open or a module to import."""
    if isinstance(value, dict):
        return all(_is_plain(part) for part in value.values())
    if isinstance(value, list | tuple):
        return all(_is_plain(part) for part in value)
    return not isinstance(value, str) or re.fullmatch(r"[\w -]*", value) is not None


def _options(name: str, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return the stored arguments that are passed on, and warn of the others."""
    options = {}
    for key, value in kwargs.items():
        if key in ("render_mode", "max_episode_steps") or value == gym.spec(name).kwargs.get(key, ...):
            continue
        names_a_file = re.search("file|path|dir|xml", key) and isinstance(value, str)
        if key in SAFE_KWARGS or (_is_plain(value) and not names_a_file):
            options[key] = value
        else:
            warnings.warn(f"the data was recorded with {key}={value!r}, which is not passed on to {name}", stacklevel=2)
    return options


def _as_taken(space: gym.Space, action: np.ndarray) -> Any:
    """Give an action the type and the shape that its space asks for."""
    if isinstance(space, gym.spaces.Box):
        return np.reshape(action, space.shape)
    return np.rint(action).astype(space.dtype).reshape(space.shape or ())[()]


def task(name: str, kwargs: dict[str, Any] | None = None, steps: int | None = None, sort_keys: bool = False) -> Task:
    """`sort_keys` joins a Dict state's parts in sorted order, and not in the order that the simulator gives them."""
    if not exists(name):
        raise ValueError(f"{name!r} is not in Gymnasium's registry")
    options = _options(name, kwargs or {})
    if name.startswith(MAZES):
        options |= {"continuing_task": True, "reset_target": False}
    limit = gym.spec(name).max_episode_steps or 1000
    if isinstance(steps, int) and steps > 0:
        limit = steps

    def make() -> gym.Env:
        try:
            return gym.make(name, max_episode_steps=limit, **options)
        except (gym.error.Error, ImportError, TypeError) as error:
            raise ValueError(f"{name} could not be made: {error}") from error

    with make() as env:
        first = env.reset(seed=0)[0]
        states = env.observation_space
        actions = env.action_space
    usable_states = gym.spaces.Box | gym.spaces.Dict | gym.spaces.Tuple
    usable_actions = gym.spaces.Box | gym.spaces.Discrete | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary
    if not (isinstance(states, usable_states) and isinstance(actions, usable_actions)):
        raise ValueError(f"{name} needs Box states, and Box or discrete actions, but has {states} and {actions}")
    join = partial(flatten, space=None if sort_keys else states)
    space = gym.spaces.Box(-np.inf, np.inf, join(first).shape, np.float64)

    def simulator() -> gym.Env:
        env = gym.wrappers.TransformAction(make(), partial(_as_taken, actions), actions)
        return gym.wrappers.TransformObservation(env, join, space)

    if name.startswith(MAZES):  # one goal for all episodes, since a reward is a function of the state
        goal = first["desired_goal"]
        return Task(name, simulator, limit, goal_reward(goal), goal_scores(goal, ant=False))
    at_once = 10 if name.startswith(ROBOTICS) else 100  # a kitchen takes 70 MB
    return Task(name, simulator, limit, reward=None, at_once=at_once)


def checked_spec(spec: dict[str, Any], states: np.ndarray) -> dict[str, Any]:
    """Warn of a Minari dataset's wrappers, and give its maze the map that agrees with its `states`."""
    if spec.get("wrappers"):
        wrappers = ", ".join(spec["wrappers"])
        warnings.warn(f"the data was recorded through wrappers that the simulator here lacks: {wrappers}", stacklevel=2)
    if not spec["id"].startswith(MAZES) or not spec.get("maps"):
        return spec
    size = 4 if spec["id"].startswith("Ant") else 1  # of a cell; the map is centred on the origin, with y upwards
    for rows in spec["maps"]:
        for candidate in (rows, [row[::-1] for row in rows], rows[::-1]):  # the umaze's evaluation map is mirrored
            walls = np.array([[mark == 1 for mark in row] for row in candidate])
            i = np.floor(walls.shape[0] / 2 - states[:, 1] / size).astype(int).clip(0, walls.shape[0] - 1)
            j = np.floor(walls.shape[1] / 2 + states[:, 0] / size).astype(int).clip(0, walls.shape[1] - 1)
            if walls[i, j].mean() < 0.002:
                return spec | {"kwargs": spec["kwargs"] | {"maze_map": candidate}}
    raise ValueError(f"its states lie in the walls of the maze that its metadata gives for {spec['id']}")
