"""Environments in Gymnasium's registry: for your own data, and for the simulator that a Minari dataset names."""

import contextlib
import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from dispo_system.checks import Refusal
from domains import spaces
from domains.antmaze import goal_reward, goal_scores
from domains.batch import NO_LIMIT, seeded_globals
from domains.extras import install_hint
from domains.task import Task
from transitions import Transitions

MAZES = ("AntMaze_", "PointMaze_")
ROBOTICS = (*MAZES, "FrankaKitchen-", "Fetch", "AdroitHand", "HandReach", "HandManipulate")
_MAZE_RADIUS = 0.45  # within which Gymnasium-Robotics counts a goal as reached


def import_robotics(name: str) -> None:
    """Register Gymnasium-Robotics' environments, or say what to install."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # it prints a notice about other environments
            import gymnasium_robotics  # noqa: F401
    except ImportError as error:
        raise Refusal(f"{name} needs Gymnasium-Robotics: {install_hint('robotics')}") from error
    version = tuple(int(part) for part in mujoco.__version__.split(".")[:2])
    if version >= (3, 12) and not name.startswith(MAZES):
        raise Refusal(f"{name} does not run on MuJoCo {mujoco.__version__}: {install_hint('robotics')}")


def exists(name: str) -> bool:
    """Only a registered id is ever made: `gym.make` would import the module in a name like "module:Env-v0"."""
    if name.startswith(ROBOTICS):
        import_robotics(name)
    return name in gym.registry


def imported(name: str) -> str:
    """Import the module of "module:Env-v0", which registers the environment, and return the id."""
    module, _, env_id = name.rpartition(":")
    if module.endswith(".py") or not all(word.isidentifier() for word in module.split(".")):
        raise Refusal(f"--env takes MODULE:ID, with the module as `import` takes it, with no .py, not {name!r}")
    if os.getcwd() not in sys.path:  # Python looks beside the script, and the user means here
        sys.path.append(os.getcwd())
    importlib.invalidate_caches()
    try:
        with seeded_globals(0):  # it may draw its map as it is imported
            importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):  # it was found, and an import of its own failed
            raise
        raise Refusal(f"--env {name}: {error}, here or on Python's path") from error
    if env_id not in gym.registry:
        raise Refusal(f"--env {name}: {module} does not register {env_id!r} with gymnasium.register")
    return env_id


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
        if _is_plain(value) and not names_a_file:
            options[key] = value
        else:
            warnings.warn(f"the data was recorded with {key}={value!r}, which is not passed on to {name}", stacklevel=2)
    return options


def as_rows(env: gym.Env, name: str, sort_keys: bool = False) -> gym.Env:
    """Have an environment give its states, and take its actions, as the rows of numbers that a dataset holds."""
    actions = env.action_space
    if not isinstance(actions, gym.spaces.Box | spaces.DISCRETE):
        raise Refusal(f"{name} needs Box or discrete actions, but has {actions}")
    try:
        low, high = spaces.bounds(env.observation_space, sort_keys)
    except Refusal as error:
        raise Refusal(f"{name} needs states that are vectors, but {error}") from error
    join = spaces.flattener(env.observation_space, sort_keys)
    env = gym.wrappers.TransformAction(env, partial(spaces.as_taken, actions), actions)
    return gym.wrappers.TransformObservation(env, join, gym.spaces.Box(low, high, dtype=np.float64))


def task(name: str, kwargs: dict[str, Any] | None = None, steps: int | None = None, sort_keys: bool = False) -> Task:
    """`sort_keys` joins a Dict state's parts in sorted order, and not in the order that the simulator gives them."""
    if not exists(name):
        raise Refusal(f"{name!r} is not in Gymnasium's registry; for one of your own, give --env MODULE:ID")
    options = _options(name, kwargs or {})
    if name.startswith(MAZES):
        options |= {"continuing_task": True, "reset_target": False}
    spec = gym.spec(name)
    limit = steps if isinstance(steps, int) and steps > 0 else spec.max_episode_steps
    own = not getattr(spec.entry_point, "__module__", str(spec.entry_point)).startswith("gymnasium")

    def make(**more: Any) -> gym.Env:
        try:
            return gym.make(name, max_episode_steps=limit, **options, **more)
        except (gym.error.Error, ImportError, TypeError) as error:  # a missing package, or a stored argument
            if own:
                raise
            raise Refusal(f"{name} could not be made: {error}") from error

    def start(seed: int) -> Any:
        with seeded_globals(seed), make() as env:
            return deepcopy(env.reset(seed=seed)[0])

    first = start(0)
    if own and not data_equivalence(first, start(0)):
        warnings.warn(f"{name} ignores its seed, so no result repeats; let it draw from self.np_random", stacklevel=2)
    with make() as env:
        can_draw = "rgb_array" in env.metadata.get("render_modes", ())
        as_rows(env, name, sort_keys)  # spaces that cannot serve are refused now
    actions = env.action_space
    join = spaces.flattener(env.observation_space, sort_keys)

    def simulator(**more: Any) -> gym.Env:
        return as_rows(make(**more), name, sort_keys)

    def adapt(data: Transitions) -> Transitions:
        return replace(data, discrete=data.discrete or isinstance(actions, spaces.DISCRETE))

    found = Task(name, simulator, limit or NO_LIMIT, reward=None, adapt=adapt, own=own)
    if name.startswith(MAZES):  # one goal for all episodes, since a reward is a function of the state
        goal = first["desired_goal"]
        return replace(found, reward=goal_reward(goal), scores=goal_scores(goal, ant=False, radius=_MAZE_RADIUS))
    if name.startswith(ROBOTICS):
        found = replace(found, at_once=10)  # a kitchen takes 70 MB
    has_goal = isinstance(first, dict) and "desired_goal" in first
    if has_goal and not data_equivalence(first["desired_goal"], start(1)["desired_goal"]):
        return _with_one_goal(found, first, join)
    return replace(found, drawing=partial(simulator, render_mode="rgb_array") if can_draw else None)


def _with_one_goal(task: Task, first: dict[str, Any], join: Callable[[Any], np.ndarray]) -> Task:
    """Where each episode has its own goal, recorded rewards are no one task. Ask the simulator about a single goal."""
    env: Any = task.simulator().unwrapped
    cause = f"{task.name} has a new goal in each episode, which is not in the state"
    if not hasattr(env, "compute_reward") or not isinstance(first.get("achieved_goal"), np.ndarray):
        warnings.warn(f"{cause}, so its recorded rewards are not used; give --reward", stacklevel=2)
        return replace(task, adapt=lambda data: replace(task.adapt(data), rewards=None))
    goal = first["desired_goal"]
    warnings.warn(f"{cause}, so its own task here is the one goal {goal.round(2).tolist()}", stacklevel=2)
    achieved = np.isnan(join(first | {"achieved_goal": np.full(goal.shape, np.nan)}))  # its columns of the state

    def reward(states: np.ndarray) -> np.ndarray:
        return np.array([env.compute_reward(state[achieved], goal, {}) for state in states], np.float64)

    return replace(task, reward=reward)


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
    raise Refusal(f"its states lie in the walls of the maze that its metadata gives for {spec['id']}")
