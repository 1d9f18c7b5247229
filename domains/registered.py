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
from dispo_system.rows import as_row
from domains.antmaze import goal_reward, goal_scores
from domains.batch import NO_LIMIT, seeded_globals
from domains.extras import install_hint
from domains.spaces import DISCRETE, Order, as_rows
from domains.task import Task
from transitions import Transitions

MAZES = ("AntMaze_", "PointMaze_")
ROBOTICS = (*MAZES, "FrankaKitchen-", "Fetch", "AdroitHand", "HandReach", "HandManipulate")
_MAZE_RADIUS = 0.45  # within which Gymnasium-Robotics counts a goal as reached
_FEW_COLUMNS = 4  # such a world, as the pendulum, is learnt as well in half the usual updates
_TRIAL_STEPS = 100  # enough for copies that share a body, a goal or a clock to disturb each other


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
    versions = [known for known in gym.registry if known.rpartition("-v")[0] == name.rpartition("-v")[0] != ""]
    if versions and name not in versions:
        raise Refusal(f"this Gymnasium has no {name}, but it has {' and '.join(versions)}")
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


def _trial(*envs: gym.Env) -> bytes:
    """Step copies of a world in turn, with the same draws every time. Return all that the first of them gave."""
    actions = deepcopy(envs[0].action_space)
    actions.seed(0)
    plan = [actions.sample() for _ in range(_TRIAL_STEPS)]
    over = [True] * len(envs)
    given = []
    for t in range(_TRIAL_STEPS):
        for i, env in enumerate(envs):
            with seeded_globals(t):
                returned: tuple = env.reset(seed=t + i) if over[i] else env.step(plan[t - i])
            over[i] = any(returned[2:4])
            given.append(np.hstack(returned[:-1]))
    return (np.hstack(given[:: len(envs)]).round(9) + 0.0).tobytes()  # a physics engine's last digits may vary


def _runs_side_by_side(simulator: Callable[[], gym.Env], name: str) -> bool:
    """Try out a user's world before any training, and warn of what would spoil its scores."""
    with seeded_globals(0), simulator() as env:
        alone, reused = _trial(env), _trial(env)
    with seeded_globals(0), simulator() as env:
        repeats = _trial(env) == alone
    if not repeats:
        warnings.warn(f"{name} ignores its seed, so no result repeats; let it draw from self.np_random", stacklevel=2)
    elif reused != alone:
        warnings.warn(f"{name} remembers past episodes, as if it normalised; here each gets a new copy", stacklevel=2)
    with contextlib.suppress(Exception), seeded_globals(0), simulator() as env, simulator() as other:  # one may be all
        if _trial(env, other) == alone or not repeats:
            return True
    warnings.warn(f"copies of {name} share something, so its episodes run one at a time, which is slow", stacklevel=2)
    return False


def _as_choices(space: gym.Space, data: Transitions) -> Transitions:
    """A discrete world's actions are labels, even if they were saved as floats, or one-hot as TorchRL saves them."""
    a = data.actions
    if isinstance(space, gym.spaces.Discrete) and data.discrete and a.shape[1] == space.n and (a.sum(1) == 1).all():
        labels = (space.start + a.argmax(1, keepdims=True)).astype(np.float32)
        return replace(data, actions=labels, notes=(*data.notes, "one-hot actions read as labels"))
    return replace(data, discrete=data.discrete or isinstance(space, DISCRETE))


def task(name: str, kwargs: dict[str, Any] | None = None, steps: int | None = None, order: Order = None) -> Task:
    if not exists(name):
        raise Refusal(f"{name!r} is not in Gymnasium's registry; for one of your own, give --env MODULE:ID")
    options = _options(name, kwargs or {})
    if name.startswith(MAZES):
        options |= {"continuing_task": True, "reset_target": False}
    spec = gym.spec(name)
    limit = steps if isinstance(steps, int) and steps > 0 else spec.max_episode_steps
    own = not getattr(spec.entry_point, "__module__", str(spec.entry_point)).startswith("gymnasium")

    def simulator(**more: Any) -> as_rows:
        try:
            return as_rows(gym.make(name, max_episode_steps=limit, **options, **more), order)
        except (gym.error.Error, ImportError, TypeError) as error:  # a missing package, or a stored argument
            if own:
                raise
            raise Refusal(f"{name} could not be made: {error}") from error

    found = Task(name, simulator, limit or NO_LIMIT, reward=None, own=own)
    if own and not _runs_side_by_side(simulator, name):
        found = replace(found, at_once=1)
    with seeded_globals(0), simulator() as env:
        first, second = (deepcopy(env.env.reset(seed=seed)[0]) for seed in (0, 1))
    found = replace(found, adapt=partial(_as_choices, env.action_space))
    if gym.spaces.flatdim(env.observation_space) <= _FEW_COLUMNS:
        found = replace(found, settings={"steps": 2000})
    if name.startswith(MAZES):  # one goal for all episodes, since a reward is a function of the state
        goal = first["desired_goal"]
        return replace(found, reward=goal_reward(goal), scores=goal_scores(goal, ant=False, radius=_MAZE_RADIUS))
    if name.startswith(ROBOTICS):
        found = replace(found, at_once=10)  # a kitchen takes 70 MB
    has_goal = isinstance(first, dict) and "desired_goal" in first
    if has_goal and not data_equivalence(first["desired_goal"], second["desired_goal"]):
        return _with_one_goal(found, first, env)
    can_draw = "rgb_array" in env.metadata.get("render_modes", ())
    return replace(found, drawing=partial(simulator, render_mode="rgb_array") if can_draw else None)


def _with_one_goal(task: Task, first: dict[str, Any], wrapped: as_rows) -> Task:
    """Where each episode has its own goal, recorded rewards are no one task. Ask the simulator about a single goal."""
    env: Any = task.simulator().unwrapped
    cause = f"{task.name} has a new goal in each episode, which is not in the state"
    if not hasattr(env, "compute_reward") or not isinstance(first.get("achieved_goal"), np.ndarray):
        warnings.warn(f"{cause}, so its recorded rewards are not used; give --reward", stacklevel=2)
        return replace(task, adapt=lambda data: replace(task.adapt(data), rewards=None))
    goal = first["desired_goal"]
    warnings.warn(f"{cause}, so its own task here is the one goal {goal.round(2).tolist()}", stacklevel=2)
    marked = first | {"achieved_goal": np.full(goal.shape, np.nan)}
    achieved = np.isnan(as_row((marked, {}), wrapped.env, wrapped.order))  # its columns of the state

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
